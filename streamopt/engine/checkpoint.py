"""A solver's state on disk, with enough about the run to refuse it to any other."""

from dataclasses import dataclass
from typing import Any

from streamopt.base.archive import read_archive, stored, write_archive
from streamopt.base.errors import InputError, listing
from streamopt.base.options import flag
from streamopt.base.sizes import format_size
from streamopt.base.storage import file_size
from streamopt.engine.ledger import Record

VERSION = 1
_REMEDY = "Delete it, or name another file with --checkpoint."


@stored("checkpoint")
@dataclass(frozen=True)
class Saved:
    """`options` are those that shape the search. `data` is a checksum of the rows, or the files' stamps."""

    options: dict[str, str]
    data: str
    budget: int
    method: str
    history: list[Record]


class Checkpoint:
    def __init__(self, path: str, options: dict[str, str], budget: int) -> None:
        self._path, self._options, self._budget = path, options, budget
        self.saved: Saved | None = None
        if file_size(path):
            self.saved = read_archive(path, "checkpoint", VERSION, item=0)
            self._check_options(self.saved)

    def resume(self, data: str, method: str) -> tuple[Any, list[Record]] | None:
        """The saved state and history. The state is read only now, when its solver's classes are imported."""
        saved, self.saved = self.saved, None
        if saved is not None and saved.data != data:
            raise InputError(f"{self._path} is a checkpoint of other data. {_REMEDY}")
        if saved is not None and saved.method != method:
            raise InputError(f"{self._path} was made by another method, chosen for another --memory. {_REMEDY}")
        return None if saved is None else (read_archive(self._path, "checkpoint", VERSION, item=1), saved.history)

    def write(self, data: str, method: str, state: Any, history: list[Record]) -> None:
        saved = Saved(self._options, data, self._budget, method, history)
        write_archive(self._path, "checkpoint", VERSION, [saved, state])

    def _check_options(self, saved: Saved) -> None:
        names = saved.options.keys() | self._options.keys()
        differing = sorted(name for name in names if saved.options.get(name) != self._options.get(name))
        if differing:
            raise InputError(
                f"{self._path} is a checkpoint of other options: {listing(map(flag, differing))}. {_REMEDY}"
            )
        if saved.budget > self._budget:
            raise InputError(f"{self._path} needs the --memory it was made with, {format_size(saved.budget)}, or more.")
