"""List and sparse-vector columns as matrices. A null row or value comes out as NaN."""

from typing import SupportsInt

import numpy as np
import pyarrow as pa

from streamopt.base.arrays import Array, Mask
from streamopt.rows import SparseRows
from streamopt.rows.sparse import starts_of
from streamopt.sources import arrow

MOST_COLUMNS = 2**48


class BadRow(Exception):
    """A fault at an offset into a batch. The caller knows the file and the column, and says the rest."""

    def __init__(self, offset: SupportsInt, problem: str) -> None:
        self.offset, self.problem = int(offset), problem


def dense_vectors(array: pa.Array, width: int) -> Array:
    if array.null_count == len(array):
        return np.full((len(array), width), np.nan, np.float32)
    lengths, flat = arrow.list_parts(array)
    values, absent = arrow.floats(flat), arrow.nulls(arrow.plain(array))
    ragged = lengths != width if absent is None else (lengths != width) & ~absent
    if ragged.any():
        row = int(ragged.argmax())
        raise BadRow(row, f"has {lengths[row]:,} values, not {width:,}. Every list must have the same length")
    if absent is None:
        return values.reshape(-1, width)
    matrix = np.full((len(array), width), np.nan, values.dtype)
    matrix[~absent] = values[np.repeat(~absent, lengths)].reshape(-1, width)
    return matrix


def sparse_vectors(array: pa.Array) -> tuple[SparseRows, Mask | None]:
    """The rows, as wide as their largest index needs, and which of them are null (and left empty)."""
    array = arrow.plain(array)
    if array.null_count == len(array):
        empty = SparseRows(np.zeros(len(array) + 1, np.int64), np.zeros(0, np.int32), np.zeros(0, np.float32), 0)
        return empty, np.ones(len(array), bool)
    index_lists, value_lists = array.field("indices"), array.field("values")
    masks = [mask for mask in map(arrow.nulls, (array, index_lists, value_lists)) if mask is not None]
    absent = np.logical_or.reduce(masks) if masks else None
    lengths, flat_indices = arrow.list_parts(index_lists)
    value_lengths, flat_values = arrow.list_parts(value_lists)
    indices, values = arrow.raw_values(flat_indices), arrow.floats(flat_values)
    if (unset := arrow.nulls(flat_indices)) is not None:
        indices = np.where(unset, -1, indices.astype(np.int64))
    if absent is not None:
        indices, values = indices[np.repeat(~absent, lengths)], values[np.repeat(~absent, value_lengths)]
        lengths, value_lengths = lengths * ~absent, value_lengths * ~absent
    if (uneven := lengths != value_lengths).any():
        row = int(uneven.argmax())
        raise BadRow(row, f"has {lengths[row]:,} indices but {value_lengths[row]:,} values")
    return checked_rows(starts_of(lengths), indices, values), absent


def checked_rows(starts: Array, indices: Array, values: Array) -> SparseRows:
    """SparseRows from untrusted indices, which the compiled loops will follow without looking."""
    dim = int(indices.max()) + 1 if len(indices) else 0
    if len(indices) and (indices.min() < 0 or dim > MOST_COLUMNS):
        entry = int(((indices < 0) | (indices.astype(np.float64) >= MOST_COLUMNS)).argmax())
        row = int(np.searchsorted(starts, entry, "right")) - 1
        raise BadRow(row, f"has the index {indices[entry]}. Indices must not be null, negative, or above 2^48 − 1")
    narrow = np.int32 if dim <= 2**31 else np.int64
    rows = SparseRows(starts, np.ascontiguousarray(indices, narrow), np.ascontiguousarray(values), dim)
    if rows.is_increasing():
        return rows
    owners = rows.row_of_entries()
    order = np.lexsort((rows.indices, owners))
    rows.indices, rows.values = rows.indices[order], rows.values[order]
    repeated = (np.diff(rows.indices) == 0) & (np.diff(owners) == 0)
    if repeated.any():
        entry = int(repeated.argmax())
        raise BadRow(owners[entry], f"has the index {rows.indices[entry]} twice")
    return rows
