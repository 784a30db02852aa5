"""From whatever a user passes as the source to a list of Tables."""

import contextlib
import numbers
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamopt.base.errors import InputError, listing
from streamopt.base.options import Settings
from streamopt.sources.doubts import mixed_splits
from streamopt.sources.files import File
from streamopt.sources.limits import check_column_count
from streamopt.sources.listing import find_files
from streamopt.sources.parquet import FooterCache, ParquetTable
from streamopt.sources.table import Table
from streamopt.sources.views import innermost, with_hive_keys

_FORMATS = "Parquet, Arrow IPC, .npy, CSV or LIBSVM"
_MOST_TABLE_WARNINGS = 3


@dataclass
class Found:
    """The tables that have rows, and every path looked at. `doubts` matter only to a run that trains."""

    tables: list[Table] = field(default_factory=list)
    paths: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)

    @property
    def warnings(self) -> list[str]:
        """What the user should be told once the run has ended."""
        own = dict.fromkeys(warning for table in self.tables for warning in innermost(table).warnings)
        return self.notes + list(own)[:_MOST_TABLE_WARNINGS]

    def release(self) -> None:
        """To be called however a run ends: an open query keeps the caller's database connection busy."""
        for table in self.tables:
            table.release()

    @contextlib.contextmanager
    def released_on_failure(self) -> Iterator[None]:
        try:
            yield
        except BaseException:
            self.release()
            raise


def discover(source: Any, settings: Settings, beside: Mapping[str, Any], *, may_be_empty: bool = False) -> Found:
    """`beside` holds per-row arrays, such as labels, that were passed apart from an in-memory matrix."""
    items = source if isinstance(source, list | tuple) and source and not _is_row(source[0]) else [source]
    if beside and (len(items) > 1 or _is_path(items[0])):
        raise InputError(f"With files, give the {listing(beside)} as a column name, not as an array.")
    found, footers = Found(), FooterCache()
    files: dict[int, File] = {}
    for item in items:
        if not _is_path(item):
            found.tables += _open_object(item, items, beside, footers)
        elif isinstance(item, str) and item == "-":
            from streamopt.sources.streams import StandardInput

            found.tables.append(StandardInput(settings.resources.memory))
        else:
            for file, table in _open_files(find_files(os.fspath(item)), found, footers, settings):
                files[len(found.tables)] = file
                found.tables.append(table)
    for place, table in zip(files, with_hive_keys([found.tables[at] for at in files], [*files.values()]), strict=True):
        found.tables[place] = table
    for table in found.tables:
        check_column_count(len(table.schema), table.name)
    filled = [table for table in found.tables if any(part.rows != 0 for part in table.parts)]
    if not filled and not (may_be_empty and found.tables):
        raise InputError(f"There are no rows in {listing([table.name for table in found.tables] or found.paths, 3)}.")
    found.tables = filled or found.tables[:1]
    return found


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _is_row(item: object) -> bool:
    return isinstance(item, list | tuple | numbers.Number) or (isinstance(item, np.ndarray) and item.ndim == 1)


def _open_object(item: Any, items: Any, beside: Mapping[str, Any], footers: FooterCache) -> list[Table]:
    from streamopt.sources.objects import is_relation, tables_of

    if is_relation(item) and sum(map(is_relation, items)) > 1:
        raise InputError("DuckDB streams one result at a time. Pass one relation: first.union(second).")
    return tables_of(item, beside, footers)


def _open_files(files: list[File], found: Found, footers: FooterCache, settings: Settings) -> list[tuple[File, Table]]:
    opened, passed_over = [], []
    for file in files:
        found.paths.append(file.path)
        if file.size == 0:
            continue
        table = _open_file(file, footers, settings)
        if table is not None:
            opened.append((file, table))
        elif file.named:
            raise InputError(f"{file.path} is not in a format that streamopt reads: {_FORMATS}.")
        else:
            passed_over.append(file.path)
    if passed_over and not opened:
        raise InputError(f"None of these files is {_FORMATS}: {listing(passed_over, 3)}.")
    if passed_over:
        found.notes.append(f"Passed over files that are not data: {listing(passed_over, 3)}.")
    found.doubts += mixed_splits([file for file, _ in opened])
    return opened


def _open_file(file: File, footers: FooterCache, settings: Settings) -> Table | None:
    """The file as a table, going by its content and then its name; None if it is in no format that we read."""
    start, suffix = file.head(8), os.path.splitext(file.path)[1].lower()
    is_arrow = start.startswith(b"ARROW1\0") or (start.startswith(b"\xff\xff\xff\xff") and start[7:] == b"\0")
    if start[:4] in (b"PAR1", b"PARE") or (suffix in (".parquet", ".parq", ".pq") and not is_arrow):
        return ParquetTable(file, footers)
    if start.startswith(b"FEA1") and suffix == ".feather":
        raise InputError(f"{file.path} is in the first Feather format. Write it again with a current pyarrow.")
    if is_arrow or suffix in (".arrow", ".arrows", ".feather", ".ipc"):
        from streamopt.sources.ipc import IpcTable

        return IpcTable(file)
    if start.startswith(b"\x93NUMPY") or suffix == ".npy":
        from streamopt.sources.npy import NpyTable

        return NpyTable(file)
    from streamopt.sources.text import open_text

    return open_text(file, settings)
