"""Finding the files behind paths, folders and globs, and reading them with the bytes counted."""

import glob
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from streamopt.base.errors import InputError, first_line


class CountingReader:
    """A read-only file, as pyarrow wants one, that reports each read."""

    def __init__(self, path: str, count_bytes: Callable[[int], None]) -> None:
        self._file = open(path, "rb", buffering=0)  # noqa: SIM115
        self._count_bytes = count_bytes
        self.seek, self.tell, self.close = self._file.seek, self._file.tell, self._file.close

    @property
    def closed(self) -> bool:
        return self._file.closed

    def read(self, size: int = -1) -> bytes:
        data = self._file.read(size)
        self._count_bytes(len(data))
        return data

    def __enter__(self) -> "CountingReader":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


@dataclass(frozen=True)
class File:
    """`named` files were given by the user; the others were found under `root` or by a glob."""

    path: str
    size: int
    named: bool
    root: str | None = None

    def open(self, count_bytes: Callable[[int], None] = lambda count: None) -> CountingReader:
        try:
            return CountingReader(self.path, count_bytes)
        except OSError as error:
            raise InputError(f"Cannot read {self.path}: {first_line(error)}.") from error

    def head(self, size: int) -> bytes:
        with self.open() as reader:
            return reader.read(size)

    def stamp(self) -> tuple[int, ...]:
        try:
            status = os.stat(self.path)
        except OSError:
            return ()
        return status.st_size, status.st_mtime_ns, status.st_ino


def find_files(pattern: str) -> list[File]:
    """The files that a path, folder or glob stands for, in name order, less markers and hidden files."""
    pattern = os.path.expanduser(pattern)
    if os.path.isdir(pattern):
        files = list(_walk(pattern))
    elif os.path.exists(pattern):
        files = [_file(pattern, named=True)]
    elif glob.has_magic(pattern):
        files = []
        for path in sorted(glob.glob(pattern, recursive=True)):
            if _is_marker(os.path.basename(path)) and not os.path.basename(pattern).startswith(("_", ".")):
                continue
            if not os.path.isdir(path):
                files.append(_file(path, named=False))
            elif "**" not in pattern:  # a recursive glob lists the folder's files itself
                files.extend(_walk(path))
    else:
        raise InputError(f"{pattern}: no such file or folder.")
    if not files:
        raise InputError(f"{pattern}: no data files found.")
    return files


def _is_marker(name: str) -> bool:
    hidden = name.startswith(".") or (name.startswith("_") and "=" not in name)
    return hidden or name.endswith((".crc", "_$folder$"))


def _walk(root: str) -> Iterator[File]:
    def refuse(error: OSError) -> None:
        raise InputError(f"Cannot list {error.filename}: {first_line(error)}.") from error

    seen: set[str] = set()
    for folder, subfolders, names in os.walk(root, onerror=refuse, followlinks=True):
        if os.path.realpath(folder) in seen:
            subfolders.clear()
            continue
        seen.add(os.path.realpath(folder))
        subfolders[:] = sorted(name for name in subfolders if not _is_marker(name))
        for name in sorted(names):
            if not _is_marker(name):
                yield _file(os.path.join(folder, name), named=False, root=root)


def _file(path: str, *, named: bool, root: str | None = None) -> File:
    try:
        size = os.stat(path).st_size
    except OSError as error:
        raise InputError(f"Cannot read {path}: {first_line(error)}.") from error
    if not os.path.isfile(path):
        raise InputError(f"{path} is not a regular file, so it cannot be read more than once.")
    return File(path, size, named, root)
