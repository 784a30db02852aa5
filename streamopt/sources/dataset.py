"""Tables and an encoding together: numbered partitions that yield raw Blocks."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamopt.base.arrays import Ints
from streamopt.base.errors import InputError
from streamopt.base.options import Settings
from streamopt.rows import Block
from streamopt.sources import arrow
from streamopt.sources.columns import Roles, adapt_encoding, choose_encoding
from streamopt.sources.decode import Decoder
from streamopt.sources.discover import Found, discover
from streamopt.sources.encoding import Encoding
from streamopt.sources.table import Footprint, Request, Table

# The ids set aside for a partition whose length is not known in advance.
_UNKNOWN_SPAN = 1 << 40


@dataclass(frozen=True)
class Partition:
    """Part `part` of `table`. Its rows have the ids from `first_id` up, skipped rows included."""

    number: int
    table: Table
    part: int
    first_id: int
    end_id: int
    stamp: object

    @property
    def size(self) -> int:
        return self.table.parts[self.part].size

    def check_unchanged(self) -> None:
        if self.table.stamp() != self.stamp:
            raise InputError(f"{self.table.name} changed while it was being read. Run again on a stable copy.")

    def read(self, encoding: Encoding, request: Request) -> Iterator[tuple[pa.RecordBatch, Block]]:
        """Each batch with its raw Block, which has fewer rows if some were skipped."""
        decoder, next_id = self._decoder(encoding), self.first_id
        self.check_unchanged()
        try:
            for batch in self.table.read(self.part, request):
                if len(batch):
                    yield batch, decoder.decode(batch, np.arange(next_id, next_id + len(batch)))
                    next_id += len(batch)
        except InputError:
            self.check_unchanged()  # a file that was replaced looks damaged
            raise

    def take(self, ids: Ints, encoding: Encoding, request: Request) -> Iterator[Block]:
        """The rows of a seekable table that have these ids."""
        decoder = self._decoder(encoding)
        step = request.batch_rows(self.table.footprint(request.columns, False))
        for start in range(0, len(ids), step):
            some = ids[start : start + step]
            yield decoder.decode(self.table.take(self.part, some - self.first_id, request), some)

    def _decoder(self, encoding: Encoding) -> Decoder:
        def locate(row_id: int) -> str:
            return f"{self.table.name}, {self.table.locate(self.part, row_id - self.first_id)}"

        return Decoder(encoding, self.number, locate)


@dataclass(frozen=True)
class Dataset:
    found: Found
    partitions: Sequence[Partition]
    encoding: Encoding
    left_out: list[str] = field(default_factory=list)

    @classmethod
    def for_training(cls, source: Any, settings: Settings, roles: Roles, beside: Mapping[str, Any]) -> "Dataset":
        found = discover(source, settings, beside)
        partitions = _partitions(found.tables)
        return cls(found, partitions, *choose_encoding(found.tables, settings.columns, roles))

    @classmethod
    def for_model(cls, source: Any, settings: Settings, encoding: Encoding, beside: Mapping[str, Any]) -> "Dataset":
        found = discover(source, settings, beside)
        return cls(found, _partitions(found.tables), adapt_encoding(found.tables, encoding))

    def with_encoding(self, encoding: Encoding) -> "Dataset":
        return replace(self, encoding=encoding)

    @property
    def tables(self) -> list[Table]:
        return self.found.tables

    @property
    def rows(self) -> int | None:
        """How many rows there are, skipped ones included, if that is known without reading them."""
        counts = [part.rows for table in self.tables for part in table.parts]
        return None if None in counts else sum(count or 0 for count in counts)

    def footprint(self, scratch: bool, extra_columns: Sequence[str] = ()) -> Footprint:
        """The most that reading any one table takes."""
        columns = tuple(dict.fromkeys((*self.encoding.columns, *extra_columns)))
        each = [table.footprint(columns, scratch) for table in self.tables]
        return Footprint(
            max(footprint.row_bytes for footprint in each),
            max(footprint.buffer_bytes for footprint in each),
            max(footprint.least_buffer_bytes for footprint in each),
            max(footprint.entries_per_row for footprint in each),
        )

    def raw_row_bytes(self, footprint: Footprint) -> int:
        """The size of a row in a raw Block: exact for dense rows, and on the high side for sparse ones."""
        encoding = self.encoding
        sides = 8 * sum(name is not None for name in ("id", encoding.label, encoding.weight, encoding.linear))
        if not encoding.is_dense:
            return sides + 8 + int(12 * footprint.entries_per_row)
        schemas = {id(table.schema): table.schema for table in self.tables}.values()
        kinds = {arrow.plain_type(schema.field(f.name).type) for schema in schemas for f in encoding.dense}
        widest = max(arrow.float_type(k.value_type if arrow.is_list(k) else k).itemsize for k in kinds)
        return sides + widest * encoding.dense_width

    def row_numbers(self, ids: Ints, partition_rows: Ints) -> Ints:
        """Positions in the data, from 0, given how many rows each partition turned out to have."""
        firsts = np.array([partition.first_id for partition in self.partitions])
        owners = np.searchsorted(firsts, ids, "right") - 1
        numbers: Ints = ids - firsts[owners] + (np.cumsum(partition_rows) - partition_rows)[owners]
        return numbers

    def ids_at(self, row_numbers: Ints, partition_rows: Ints) -> Ints:
        """The inverse of `row_numbers`."""
        firsts = np.array([partition.first_id for partition in self.partitions])
        before = np.cumsum(partition_rows) - partition_rows
        owners = np.searchsorted(before, row_numbers, "right") - 1
        ids: Ints = row_numbers - before[owners] + firsts[owners]
        return ids

    def check_unchanged(self) -> None:
        for partition in self.partitions:
            if partition.part == 0:
                partition.check_unchanged()


def _partitions(tables: Sequence[Table]) -> list[Partition]:
    partitions: list[Partition] = []
    for table in tables:
        stamp = table.stamp()
        for place, part in enumerate(table.parts):
            first = partitions[-1].end_id if partitions else 0
            end = first + (_UNKNOWN_SPAN if part.rows is None else part.rows)
            partitions.append(Partition(len(partitions), table, place, first, end, stamp))
    return partitions
