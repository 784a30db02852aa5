"""A shortcut for the Parquet columns that hold most data: lists of numbers with no null and no empty list.

pyarrow unpacks two levels for every value, which is most of its time on such a column. Here they are only
stepped over, run by run. Anything else raises `Unusual`, and pyarrow takes over.
"""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamopt.base.arrays import Array, Ints
from streamopt.base.sizes import MIB
from streamopt.sources import arrow
from streamopt.sources._hybrid import Hybrid
from streamopt.sources.files import CountingReader
from streamopt.sources.parquet_pages import DICTIONARY_ENCODINGS, PLAIN, Page, Unusual, pages

_STORED_AS = {"FLOAT": "f4", "DOUBLE": "f8", "INT32": "i4", "INT64": "i8"}
_MOST_PAGE_ROWS = 1 << 20
_LARGE_PAGE = 2 * MIB


def has_shortcut(kind: pa.DataType) -> bool:
    """Whether this is a list of numbers, or a struct of such."""
    lists = [field.type for field in kind] if pa.types.is_struct(kind) else [kind]
    return sys.byteorder == "little" and bool(lists) and all(map(_is_plain_list, lists))


def _is_plain_list(kind: pa.DataType) -> bool:
    listed = pa.types.is_list(kind) or pa.types.is_large_list(kind) or pa.types.is_fixed_size_list(kind)
    return listed and (pa.types.is_integer(kind.value_type) or kind.value_type in (pa.float32(), pa.float64()))


class ListColumn:
    """A column that `has_shortcut`, in these row groups. `leaves` are its places among the file's columns."""

    def __init__(
        self,
        reader: CountingReader,
        footer: pq.FileMetaData,
        groups: Sequence[int],
        kind: pa.DataType,
        leaves: Sequence[int],
    ) -> None:
        self._kind = kind
        self._lists = [field.type for field in kind] if pa.types.is_struct(kind) else [kind]
        if len(leaves) != len(self._lists):
            raise Unusual
        self._leaves = [_Leaf(reader, footer, groups, leaf) for leaf in leaves]

    def take(self, rows: int) -> pa.Array:
        arrays = [_as_lists(kind, *leaf.take(rows)) for kind, leaf in zip(self._lists, self._leaves, strict=True)]
        if not pa.types.is_struct(self._kind):
            return arrays[0]
        return pa.Array.from_buffers(self._kind, rows, [None], children=arrays)


def _as_lists(kind: pa.DataType, starts: Ints, values: Array) -> pa.Array:
    wanted = arrow.numpy_type(kind.value_type)
    if (wanted.kind == "f") != (values.dtype.kind == "f") or len(values) >= 2**31:
        raise Unusual
    buffers = [None]
    if not pa.types.is_fixed_size_list(kind):
        buffers.append(pa.py_buffer(starts.astype(np.int64 if pa.types.is_large_list(kind) else np.int32)))
    elif (starts[1:] - starts[:-1] != kind.list_size).any():
        raise Unusual
    flat = arrow.from_numpy(values.astype(wanted, copy=False))
    return pa.Array.from_buffers(kind, len(starts) - 1, buffers, children=[flat])


class _Values:
    """What is left of one page: `count` values, among which rows begin at `starts`."""

    def __init__(self, page: Page, dictionary: Array | None, dtype: np.dtype[Any], defined: int) -> None:
        assert page.levels is not None
        if not 0 < page.count < 2**31:
            raise Unusual
        repetition, definition = page.levels
        starts = np.empty(min(page.count, _MOST_PAGE_ROWS), np.int32)
        rows = Hybrid(repetition, 1).places_below(1, page.count, starts)
        if rows < 0 or Hybrid(definition, defined.bit_length()).places_below(defined, page.count, starts[:0]):
            raise Unusual
        self.count, self.starts, self.is_large = (
            page.count,
            starts[:rows].astype(np.int64),
            page.values.nbytes > _LARGE_PAGE,
        )
        self._plain: Array | None = None
        if page.encoding == PLAIN:
            self._plain = _plain(page, dtype)
        elif page.encoding in DICTIONARY_ENCODINGS and dictionary is not None and page.values[:1].min(initial=33) <= 32:
            self._indices, self._dictionary = Hybrid(page.values[1:], int(page.values[0])), dictionary
        else:
            raise Unusual

    def take(self, count: int, rows: int) -> Array:
        self.count, self.starts = self.count - count, self.starts[rows:] - count
        if self._plain is not None:
            values, self._plain = self._plain[:count], self._plain[count:]
            return values
        values = np.empty(count, self._dictionary.dtype)
        if not self._indices.look_up(self._dictionary, values):
            raise Unusual
        return values


def _plain(page: Page, dtype: np.dtype[Any]) -> Array:
    if page.values.nbytes != page.count * dtype.itemsize:
        raise Unusual
    return page.values.view(dtype)


class _Leaf:
    def __init__(self, reader: CountingReader, footer: pq.FileMetaData, groups: Sequence[int], leaf: int) -> None:
        column = footer.schema.column(leaf)
        if column.max_repetition_level != 1 or column.physical_type not in _STORED_AS:
            raise Unusual
        self._dtype = np.dtype(_STORED_AS[column.physical_type])
        self._pages = _values_of(reader, map(footer.row_group, groups), leaf, self._dtype, column.max_definition_level)
        self._page: _Values | None = None

    def take(self, rows: int) -> tuple[Ints, Array]:
        """Where each of the next rows starts, with the end of the last, and their values."""
        starts, pieces, total = [], [], 0
        # A row may go on in the next page, so it ends only where another begins.
        while page := self._page or next(self._pages, None):
            ends_here = len(page.starts) > rows
            begun = min(rows, len(page.starts))
            starts.append(page.starts[:begun] + total)
            pieces.append(page.take(int(page.starts[rows]) if ends_here else page.count, begun))
            rows, total, self._page = rows - begun, total + len(pieces[-1]), page if ends_here else None
            if ends_here:
                break
            if page.is_large:  # it must go before the next one is read
                pieces[-1] = pieces[-1].copy()
            del page
        if rows:
            raise Unusual
        values = np.concatenate([piece.view(np.uint8) for piece in pieces]).view(self._dtype)
        return np.concatenate([*starts, [total]]), values


def _values_of(
    reader: CountingReader, groups: Iterator[pq.RowGroupMetaData], leaf: int, dtype: np.dtype[Any], defined: int
) -> Iterator[_Values]:
    words = np.dtype(f"u{dtype.itemsize}")
    for group in groups:
        chunk, rows, dictionary = group.column(leaf), group.num_rows, None
        left, stream = chunk.num_values, pages(reader, chunk)
        while left > 0:
            page = next(stream)
            if page.levels is None:
                if dictionary is not None or page.encoding not in (PLAIN, DICTIONARY_ENCODINGS[0]):
                    raise Unusual
                dictionary = np.require(_plain(page, words), requirements="A")
                continue
            # Held in a list, so that this frame lets go of it as it is handed over.
            ready = [_Values(page, dictionary, words, defined)]
            if left == chunk.num_values and ready[0].starts[:1].min(initial=1):
                raise Unusual
            left, rows = left - page.count, rows - len(ready[0].starts)
            del page
            if left < 0 or rows < 0 or (rows and not left):
                raise Unusual
            yield ready.pop()
        if rows:
            raise Unusual
