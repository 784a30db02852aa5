"""Files by path or by URI. URIs go through pyarrow's filesystems, with a bounded number of retries."""

import contextlib
import io
import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import IO, Any, TypeVar
from urllib.parse import parse_qsl, unquote, urlsplit

from streamopt.base.errors import InputError, OptionError, first_line
from streamopt.base.sizes import KIB, MIB

T = TypeVar("T")
# Seconds to wait before each further attempt.
RETRY_PAUSES = (0.1, 0.4, 1.6, 3.2)
_LASTING_FAILURE = re.compile("ACCESS_DENIED|NO_SUCH_|INVALID_ACCESS_KEY|SIGNATURE_DOES_NOT|status 30|PERMISSION")
_URI = re.compile(r"([a-zA-Z][a-zA-Z0-9+]+)://([^/?]*)(.*?)(?:\?(\w+=[^?]*))?", re.DOTALL)
_S3_SETTINGS = ("region", "endpoint_override", "scheme", "anonymous")
_LEAST_WINDOW, _MOST_WINDOW = 64 * KIB, 2 * MIB
_UPLOAD_PIECE = MIB
_LARGEST_S3_COPY = 5 * 10**9


def is_remote(path: str) -> bool:
    return _URI.fullmatch(path) is not None and not path.startswith("file://")


def local_path(path: str) -> str:
    return unquote(urlsplit(path).path) if path.startswith("file://") else path


def retried(action: Callable[[], T]) -> T:
    """The result of `action`, tried again after each failure that may pass."""
    for pause in RETRY_PAUSES:
        try:
            return action()
        except (FileNotFoundError, PermissionError, IsADirectoryError, NotADirectoryError):
            raise
        except OSError as error:
            if _LASTING_FAILURE.search(str(error)):
                raise
        time.sleep(pause)
    return action()


@dataclass(frozen=True)
class Remote:
    """The path `key` on a pyarrow filesystem. `name` is its URI, less any settings, for messages."""

    filesystem: Any
    key: str
    name: str

    @classmethod
    def parse(cls, uri: str) -> "Remote":
        match = _URI.fullmatch(uri)
        assert match is not None
        scheme, authority, path, query = match.groups("")
        scheme, path = scheme.lower(), path.rstrip("/")
        name = f"{scheme}://{authority}{path}"
        if scheme in ("s3", "s3a") and ("@" in authority or ":" in authority):
            raise OptionError("Keep keys out of an s3:// address: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY.")
        from pyarrow import ArrowException, fs

        try:
            if scheme in ("s3", "s3a"):
                return cls(_s3(authority, dict(parse_qsl(query))), authority + path, name)
            # The real path stays out of it, so that it is taken as typed and not percent-decoded.
            filesystem, key = fs.FileSystem.from_uri(f"{scheme}://{authority}/_{query and '?'}{query}")
        except (ArrowException, OSError, ImportError) as error:
            known = "Unrecognized filesystem" not in str(error)
            cause = first_line(error) if known else f"{scheme}:// is not one of s3://, gs://, abfs:// and hdfs://"
            raise OptionError(f"Cannot reach {name}: {cause}.") from error
        return cls(filesystem, (key.removesuffix("_") + path[1:]).rstrip("/"), name)

    def at(self, key: str) -> "Remote":
        """Another path on the same filesystem."""
        shared = len(os.path.commonprefix([self.key, key]))  # noqa: RUF071 (by character, on purpose)
        return replace(self, key=key, name=self.name[: len(self.name) - len(self.key) + shared] + key[shared:])

    def hidden_sibling(self) -> "Remote":
        folder, _, name = self.key.rpartition("/")
        return self.at(f"{folder}/.{name[:100]}.{os.urandom(4).hex()}.partial")

    def info(self) -> Any:
        return retried(lambda: self.filesystem.get_file_info(self.key))

    def version(self) -> tuple[object, ...]:
        """Changes with the content. Times on S3 are in whole seconds, so its tag is used where there is one."""
        with retried(lambda: self.filesystem.open_input_file(self.key)) as file:
            tag = file.metadata().get("ETag")
            return file.size(), tag or self.info().mtime_ns

    def upload(self, source: IO[bytes]) -> None:
        """Put the whole of `source` here, or leave what was here."""
        size, kind = source.seek(0, os.SEEK_END), self.filesystem.type_name
        if kind == "s3" and size > _LARGEST_S3_COPY:
            retried(lambda: self._write(source))
            return
        # pyarrow completes an upload that is abandoned halfway, so it goes under a hidden name first.
        partial = self.hidden_sibling()
        publish = self.filesystem.copy_file if kind in ("s3", "gcs") else self.filesystem.move
        try:
            retried(lambda: partial._write(source))
            retried(lambda: publish(partial.key, self.key))
        finally:
            with contextlib.suppress(OSError):
                self.filesystem.delete_file(partial.key)

    def _write(self, source: IO[bytes]) -> None:
        source.seek(0)
        with self.filesystem.open_output_stream(self.key, compression=None) as stream:
            while piece := source.read(_UPLOAD_PIECE):
                stream.write(piece)


def _s3(bucket: str, settings: dict[str, str]) -> Any:
    from pyarrow import fs

    for name in settings.keys() - _S3_SETTINGS:
        raise OptionError(f"An s3:// address takes the settings {', '.join(_S3_SETTINGS)}, not {name!r}.")
    variable = os.environ.get
    endpoint = settings.get("endpoint_override") or variable("AWS_ENDPOINT_URL_S3") or variable("AWS_ENDPOINT_URL")
    region = settings.get("region") or variable("AWS_REGION") or variable("AWS_DEFAULT_REGION")
    scheme, _, host = (endpoint or "").rpartition("://")
    return fs.S3FileSystem(
        region=region or ("us-east-1" if endpoint else retried(lambda: fs.resolve_s3_region(bucket))),
        endpoint_override=host.rstrip("/") or None,
        scheme=scheme or settings.get("scheme"),
        anonymous=settings.get("anonymous", "").lower() in ("1", "true"),
        connect_timeout=10,
        request_timeout=60,
        # Parts that wait to be sent would be held outside the budget.
        background_writes=False,
        # `retried` does it, and also after a response that breaks off.
        retry_strategy=fs.AwsStandardS3RetryStrategy(max_attempts=1),
    )


class RemoteReader(io.RawIOBase):
    """Reads by byte ranges. While reads follow on from each other it fetches ever further ahead."""

    def __init__(self, remote: Remote, count_bytes: Callable[[int], None] = lambda count: None) -> None:
        self._file = retried(lambda: remote.filesystem.open_input_file(remote.key))
        self._size, self._count_bytes = int(self._file.size()), count_bytes
        self._position = self._window_start = self._ahead = 0
        self._window = memoryview(b"")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        position = offset + (0, self._position, self._size)[whence]
        if position < 0:
            raise OSError("the file is shorter than its format needs")
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        space = memoryview(buffer).cast("B")[: max(0, self._size - self._position)]
        filled = 0
        while filled < len(space):
            if not 0 <= self._position - self._window_start < len(self._window):
                self._fetch(len(space) - filled)
            piece = self._window[self._position - self._window_start :][: len(space) - filled]
            space[filled : filled + len(piece)] = piece
            filled += len(piece)
            self._position += len(piece)
        return filled

    def close(self) -> None:
        if hasattr(self, "_file"):
            self._file.close()
        super().close()

    def _fetch(self, wanted: int) -> None:
        start = self._position
        follows = 0 <= start - self._window_start - len(self._window) <= KIB and len(self._window) > 0
        self._ahead = min(_MOST_WINDOW, max(_LEAST_WINDOW, 2 * self._ahead)) if follows else 0
        size = min(max(wanted, self._ahead, KIB), 2 * _MOST_WINDOW, self._size - start)
        self._window, self._window_start = memoryview(b""), start

        def whole() -> bytes:
            data: bytes = self._file.read_at(size, start)
            if len(data) < size:
                raise OSError("the response ended early")
            return data

        self._window = memoryview(retried(whole))
        self._count_bytes(size)


def open_input(path: str) -> IO[bytes]:
    """A local or remote file to read. Failures are OSErrors."""
    if is_remote(path):
        return io.BufferedReader(RemoteReader(Remote.parse(path)))
    return open(local_path(path), "rb")


def file_size(path: str) -> int | None:
    """The size of a regular file, or None if there is none at `path`."""
    if not is_remote(path):
        return os.path.getsize(local_path(path)) if os.path.isfile(local_path(path)) else None
    remote = Remote.parse(path)
    try:
        info = remote.info()
    except OSError as error:
        raise InputError(f"Cannot read {remote.name}: {remote_cause(error)}.") from error
    return int(info.size) if info.is_file else None


def remote_cause(error: BaseException) -> str:
    """An error's first line, less the preamble in which pyarrow repeats the path."""
    _, marker, cause = str(error).partition("AWS Error")
    return first_line(OSError(marker + cause) if marker else error)
