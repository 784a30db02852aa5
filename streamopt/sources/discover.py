"""From whatever a user passes as the source to a list of Tables."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa

from streamopt.base.errors import InputError, listing
from streamopt.base.options import Settings
from streamopt.sources.files import File, find_files
from streamopt.sources.memory import ArrayTable, ArrowTable
from streamopt.sources.parquet import FooterCache, ParquetTable
from streamopt.sources.table import Table


@dataclass
class Found:
    """The tables that have rows, every path looked at, and what the user should be warned of."""

    tables: list[Table] = field(default_factory=list)
    paths: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)


def discover(source: Any, settings: Settings, beside: Mapping[str, Any]) -> Found:
    """`beside` holds per-row arrays, such as labels, that were passed apart from an in-memory matrix."""
    found = Found()
    items = source if isinstance(source, list | tuple) and source and not _is_row(source[0]) else [source]
    if beside and (len(items) > 1 or _is_path(items[0])):
        raise InputError(f"With files, give the {listing(beside)} as a column name, not as an array.")
    footers = FooterCache()
    for item in items:
        if _is_path(item):
            _add_files(find_files(os.fspath(item)), found, footers, settings)
        else:
            found.tables.append(_in_memory(item, beside))
    names = [table.name for table in found.tables] or found.paths
    found.tables = [table for table in found.tables if any(part.rows != 0 for part in table.parts)]
    if not found.tables:
        raise InputError(f"There are no rows in {listing(names, 3)}.")
    return found


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _is_row(item: object) -> bool:
    return isinstance(item, list | tuple | int | float) or (isinstance(item, np.ndarray) and item.ndim == 1)


def _add_files(files: list[File], found: Found, footers: FooterCache, settings: Settings) -> None:
    passed_over = []
    for file in files:
        found.paths.append(file.path)
        if file.size == 0:
            continue
        table = _open_file(file, footers, settings)
        if table is not None:
            found.tables.append(table)
        elif file.named:
            raise InputError(f"{file.path} is not a Parquet file.")
        else:
            passed_over.append(file.path)
    if passed_over:
        found.warnings.append(f"Passed over files that are not data: {listing(passed_over, 3)}.")


def _open_file(file: File, footers: FooterCache, settings: Settings) -> Table | None:
    """The file as a table, going by its content; None if it is in no format that we read."""
    if file.head(4) in (b"PAR1", b"PARE") or file.path.lower().endswith((".parquet", ".parq", ".pq")):
        return ParquetTable(file, footers)
    return None


def _in_memory(item: Any, beside: Mapping[str, Any]) -> Table:
    if isinstance(item, pa.Table | pa.RecordBatch):
        return ArrowTable(pa.table(item), beside)
    if isinstance(item, Mapping):
        return ArrayTable({**item, **beside})
    if isinstance(item, np.ndarray | list | tuple):
        return ArrayTable.of_matrix(item, beside)
    raise InputError(
        f"Cannot read a {type(item).__name__}. Pass a path, a folder, a glob, an Arrow table or a NumPy array."
    )
