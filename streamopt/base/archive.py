"""The container of models and checkpoints: a zip of one JSON tree and the arrays that it points to.

Only plain values, numeric arrays and dataclasses marked `@stored` go in or come out, so opening a file
runs no code from it. Tags and field names are part of the format: to change one, raise the version.
"""

import dataclasses
import json
import math
import os
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any, TypeVar

import numpy as np

from streamopt.base.errors import InputError, StreamoptError, first_line
from streamopt.base.outputs import atomic_output
from streamopt.base.storage import file_size, open_input, remote_cause

T = TypeVar("T")
MANIFEST = "streamopt.json"
_TYPES: dict[str, Any] = {}
_TAGS: dict[type, str] = {}


def stored(tag: str) -> Callable[[type[T]], type[T]]:
    """Let a dataclass be written to, and read from, an archive under the lasting name `tag`."""

    def register(kind: type[T]) -> type[T]:
        _TYPES[tag], _TAGS[kind] = kind, tag
        return kind

    return register


class Streamed:
    """Bytes too many to hold at once, which enter and leave an archive piece by piece."""

    def __init__(self, pieces: Callable[[], Iterator[bytes]]) -> None:
        self.pieces = pieces


def write_archive(path: str | os.PathLike[str], kind: str, version: int, content: object) -> None:
    with atomic_output(path) as file, zipfile.ZipFile(file, "w") as archive:
        tree = _encode(content, archive)
        manifest = {"format": f"streamopt {kind}", "version": version, "content": tree}
        archive.writestr(zipfile.ZipInfo(MANIFEST), json.dumps(manifest))


def read_archive(path: str | os.PathLike[str], kind: str, version: int, item: int | None = None) -> Any:
    """The content, or one `item` of it, of an archive of this `kind` in format `version` or an earlier one."""
    path = os.fspath(path)
    try:
        with _open(path) as file, zipfile.ZipFile(file) as archive:
            if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
                raise ValueError("it has been repacked")
            manifest = json.loads(archive.read(MANIFEST))
            if manifest["format"] != f"streamopt {kind}":
                raise InputError(f"{path} is a {manifest['format']} file, not a {kind}.")
            if manifest["version"] > version:
                raise InputError(
                    f"{path} is a {kind} in format {manifest['version']}, newer than this streamopt reads "
                    f"({version}). Upgrade streamopt."
                )
            return _decode(manifest["content"] if item is None else manifest["content"][item], archive, path)
    except StreamoptError:
        raise
    except Exception as error:  # a damaged zip fails in many ways, and all mean the same to the user
        raise InputError(f"{path} is not a streamopt {kind}, or is damaged: {first_line(error)}.") from error


def is_archive(path: str) -> bool:
    if not file_size(path):
        return False
    try:
        with _open(path) as file:
            start = file.read(64)
    except OSError:
        return False
    # Judged by the first member's name, so that a truncated archive is known for one too.
    return start.startswith(b"PK\x03\x04") and start[30:].startswith((b"0.npy", b"0.bin", MANIFEST.encode()))


def _open(path: str) -> IO[bytes]:
    try:
        return open_input(path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {remote_cause(error)}.") from error


def _new_member(archive: zipfile.ZipFile, suffix: str) -> tuple[str, IO[bytes]]:
    name = f"{len(archive.filelist)}.{suffix}"
    return name, archive.open(zipfile.ZipInfo(name), "w", force_zip64=True)


def _encode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$": "float", "text": repr(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.ndarray):
        name, member = _new_member(archive, "npy")
        with member:
            np.lib.format.write_array_header_1_0(
                member, {"descr": value.dtype.str, "fortran_order": False, "shape": value.shape}
            )
            member.write(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
        return {"$": "array", "member": name}
    if isinstance(value, bytes | Streamed):
        name, member = _new_member(archive, "bin")
        with member:
            for piece in [value] if isinstance(value, bytes) else value.pieces():
                member.write(piece)
        return {"$": "bytes" if isinstance(value, bytes) else "streamed", "member": name}
    if isinstance(value, list):
        return [_encode(item, archive) for item in value]
    if isinstance(value, tuple):
        return {"$": "tuple", "items": _encode(list(value), archive)}
    if isinstance(value, dict):
        return {"$": "dict", "items": _encode([list(pair) for pair in value.items()], archive)}
    names = [field.name for field in dataclasses.fields(value) if field.init]
    return {"$": _TAGS[type(value)]} | {name: _encode(getattr(value, name), archive) for name in names}


def _decode(node: Any, archive: zipfile.ZipFile, path: str) -> Any:
    if isinstance(node, list):
        return [_decode(item, archive, path) for item in node]
    if not isinstance(node, dict):
        return node
    parts = {name: _decode(item, archive, path) for name, item in node.items() if name != "$"}
    match node["$"]:
        case "float":
            return float(parts["text"])
        case "array":
            with archive.open(parts["member"]) as member:
                array = np.lib.format.read_array(member, allow_pickle=False)
                # The checksum is compared at the member's end, which a damaged header could hide.
                if member.read(1):
                    raise ValueError("an array is longer than its header says")
            return array
        case "bytes":
            return archive.read(parts["member"])
        case "streamed":
            return Streamed(lambda: _pieces(path, parts["member"]))
        case "tuple":
            return tuple(parts["items"])
        case "dict":
            return dict(parts["items"])
        case tag:
            return _TYPES[tag](**parts)


def _pieces(path: str, name: str) -> Iterator[bytes]:
    try:
        with _open(path) as file, zipfile.ZipFile(file) as archive, archive.open(name) as member:
            while piece := member.read(1 << 20):
                yield piece
    except zipfile.BadZipFile as error:
        raise InputError(f"{path} is damaged: {first_line(error)}.") from error
