"""What the operating system says about this process, and the little that a run asks of it."""

import contextlib
import ctypes
import os
import resource
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from typing import Any


def _first_word(path: str, after: str = "") -> str | None:
    try:
        with open(path) as file:
            return next((line[len(after) :].split()[0] for line in file if line.startswith(after)), None)
    except (OSError, IndexError):
        return None


def peak_rss() -> int:
    # On Linux, getrusage would report the parent's peak if that is higher.
    if kibibytes := _first_word("/proc/self/status", "VmHWM:"):
        return int(kibibytes) * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def current_rss() -> int:
    try:
        with open("/proc/self/statm", "rb", buffering=0) as file:
            return int(file.read(200).split()[1]) * resource.getpagesize()
    except OSError:
        return peak_rss()


def memory_limit(root: str = "/sys/fs/cgroup") -> int:
    """The container's memory limit, or else the machine's memory."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    group = _first_word("/proc/self/cgroup", "0::") or ""
    for path in (f"{group}/memory.max", "/memory.max", "/memory/memory.limit_in_bytes"):
        if (word := _first_word(root + path)) and word.isdigit():
            limits.append(int(word))
    return min(limits)


def cores(root: str = "/sys/fs/cgroup") -> int:
    """The cores that this process may use, within the container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with contextlib.suppress(OSError, ValueError), open(f"{root}/cpu.max") as file:
        quota, period = map(int, file.read().split())
        count = min(count, -(-quota // period))
    return count


def scratch_folder() -> str | None:
    """The temporary folder, but on a disk if possible: files in a tmpfs count against a container's limit."""
    try:
        usual = tempfile.gettempdir()
    except OSError:
        return None
    if usual == "/tmp" and os.access("/var/tmp", os.W_OK):
        with contextlib.suppress(OSError), open("/proc/self/mounts") as mounts:
            in_memory = {words[1] for words in map(str.split, mounts) if words[2] == "tmpfs"}
            if usual in in_memory and "/var/tmp" not in in_memory:
                return "/var/tmp"
    return usual


_malloc_trim = getattr(ctypes.CDLL(None), "malloc_trim", None)


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed, where no other thread can use it; hand it back."""
    if _malloc_trim is not None:
        _malloc_trim(0)


_imports: list[tuple[float, int]] = []


@contextlib.contextmanager
def noting_import_cost() -> Iterator[None]:
    before = current_rss()
    yield
    _imports.append((time.monotonic(), max(0, current_rss() - before)))


def take_import_cost() -> int:
    """The memory that a moment ago went on importing NumPy and pyarrow: to the user, part of this call."""
    recent = sum(size for moment, size in _imports if time.monotonic() < moment + 5)
    _imports.clear()
    return recent


class HeapWatch:
    """Releases freed memory whenever the process has grown.

    A few rows kept from each batch can pin the space of its buffers, which then stays resident unused.
    """

    _SECONDS = 0.01
    _GROWTH = 6 << 20

    def __init__(self) -> None:
        self._in_use, self._due = current_rss(), 0.0

    def look(self) -> None:
        if time.monotonic() >= self._due:
            self._due, rss = time.monotonic() + self._SECONDS, current_rss()
            if rss > self._in_use + self._GROWTH:
                release_freed_memory()
                self._in_use = max(self._in_use, current_rss())


class _BlasLimit:
    """One BLAS thread while any run is active: the workers fill the cores, and each thread has buffers."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._runs = 0
        self._limiter: Any = None

    @contextlib.contextmanager
    def __call__(self) -> Iterator[None]:
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._runs:
                self._limiter = threadpool_limits(1, user_api="blas")
            self._runs += 1
        try:
            yield
        finally:
            with self._lock:
                self._runs -= 1
                if not self._runs:
                    self._limiter.restore_original_limits()


one_blas_thread = _BlasLimit()
