"""Tables that the caller already holds: Arrow tables and NumPy arrays. They are read a slice at a time."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from streamopt.base.arrays import Array, Ints
from streamopt.base.errors import InputError
from streamopt.sources import arrow
from streamopt.sources.table import ROW_OVERHEAD, Footprint, Part, Request, Table

_PART_ENTRIES = 1 << 20
_MOST_PARTS = 256
# A contiguous copy, its float64 form and a fold's temporaries.
_ENTRY_BYTES = 32


def pandas_index_columns(schema: pa.Schema) -> frozenset[str]:
    try:
        listed = (schema.pandas_metadata or {}).get("index_columns", [])
    except ValueError:
        listed = []
    unnamed = [name for name in schema.names if name.startswith("__index_level_")]
    return frozenset(name for name in [*listed, *unnamed] if isinstance(name, str))


class SlicedTable(Table):
    """A table of known length whose rows can be fetched by position."""

    seekable = True

    def __init__(self, rows: int, entries: Mapping[str, float]) -> None:
        self._entries = entries
        wanted = _PART_ENTRIES / max(1, sum(entries.values()))
        self._part_rows = math.ceil(max(1, wanted, rows / _MOST_PARTS))
        counts = [min(self._part_rows, rows - start) for start in range(0, rows, self._part_rows)]
        self.parts = [Part(count, count) for count in counts]

    @abstractmethod
    def fetch(self, which: slice | Ints, columns: Sequence[str]) -> pa.RecordBatch: ...

    def footprint(self, columns: Sequence[str], scratch: bool) -> Footprint:
        entries = sum(self._entries[name] for name in columns)
        return Footprint(int(ROW_OVERHEAD + _ENTRY_BYTES * entries), entries_per_row=entries)

    def read(self, part: int, request: Request) -> Iterator[pa.RecordBatch]:
        step = request.batch_rows(self.footprint(request.columns, False))
        first = part * self._part_rows
        last = first + (self.parts[part].rows or 0)
        for start in range(first, last, step):
            yield self._counted(slice(start, min(start + step, last)), request)

    def take(self, part: int, offsets: Ints, request: Request) -> pa.RecordBatch:
        return self._counted(part * self._part_rows + offsets, request)

    def _counted(self, which: slice | Ints, request: Request) -> pa.RecordBatch:
        batch = self.fetch(which, request.columns)
        request.count_bytes(batch.nbytes)
        return batch


class ArrowTable(SlicedTable):
    def __init__(self, table: pa.Table, beside: Mapping[str, Any]) -> None:
        for name, values in beside.items():
            table = table.append_column(name, arrow.from_numpy(_column(name, values, len(table))))
        self.name, self.schema, self._table = "the table", table.schema, table
        self.not_features = pandas_index_columns(table.schema)
        columns = zip(table.schema.names, table.columns, strict=True)
        super().__init__(len(table), {name: _entries_per_row(column) for name, column in columns})

    def fetch(self, which: slice | Ints, columns: Sequence[str]) -> pa.RecordBatch:
        chosen = self._table.select(list(columns))
        if isinstance(which, slice):
            batches = chosen.slice(which.start, which.stop - which.start).to_batches()
        else:
            # Table.take would first join the chunks, which copies the whole table.
            batches, first = [], 0
            for batch in chosen.to_batches():
                inside = which[(which >= first) & (which < first + len(batch))]
                batches.append(batch.take(arrow.from_numpy(inside - first)))
                first += len(batch)
        return batches[0] if len(batches) == 1 else pa.concat_batches(batches)


class ArrayTable(SlicedTable):
    """Named NumPy arrays of one length: vectors are flat columns, and matrices are list columns."""

    def __init__(self, columns: Mapping[str, Any]) -> None:
        if not columns:
            raise InputError("The source has no columns.")
        rows = len(_column(*next(iter(columns.items())), None))
        self._columns = {str(name): _column(name, values, rows) for name, values in columns.items()}
        self.name = "the array"
        self.schema = self.fetch(slice(0, 1), list(self._columns)).schema
        super().__init__(rows, {name: values[:1].size for name, values in self._columns.items()})

    @classmethod
    def of_matrix(cls, matrix: Any, beside: Mapping[str, Any]) -> "ArrayTable":
        values = _column("x", matrix, None)
        if values.dtype.names:
            return cls({name: values[name] for name in values.dtype.names} | dict(beside))
        if values.ndim != 2:
            raise InputError("The array must be a matrix, one row a point. For one feature, reshape(-1, 1).")
        table = cls({"x": values, **beside})
        table.anonymous = True
        return table

    def fetch(self, which: slice | Ints, columns: Sequence[str]) -> pa.RecordBatch:
        try:
            arrays = [arrow.from_numpy(_unmasked(self._columns[name][which])) for name in columns]
        except (pa.ArrowException, TypeError) as error:
            raise InputError(f"The array holds values of mixed or unknown types: {error}") from error
        return pa.RecordBatch.from_arrays(arrays, names=list(columns))


def _column(name: str, values: Any, rows: int | None) -> Array:
    try:
        array: Array = values if hasattr(values, "filled") else np.asarray(values)
    except ValueError as error:
        raise InputError(f"The rows of {name!r} differ in length.") from error
    if array.ndim not in (1, 2) or 0 in array.shape[1:] or array.dtype.kind == "c":
        raise InputError(f"{name!r} must be a real vector or matrix, not {array.dtype} of shape {array.shape}.")
    if rows is not None and len(array) != rows:
        raise InputError(f"{name!r} has {len(array):,} values for {rows:,} rows.")
    return array


def _unmasked(values: Any) -> Array:
    """The masked entries of a masked array are missing values."""
    return np.asarray(values.astype(np.float64).filled(np.nan) if hasattr(values, "filled") else values)


def _entries_per_row(column: pa.ChunkedArray) -> float:
    if arrow.is_number(column.type) or not len(column):
        return 1
    if arrow.is_list(column.type):
        return max(1, sum(len(arrow.list_parts(chunk)[1]) for chunk in column.chunks if len(chunk)) / len(column))
    return float(max(1, column.nbytes / len(column) / 4))
