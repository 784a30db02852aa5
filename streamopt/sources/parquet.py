"""Parquet files, read in bounded memory whatever their row groups and number of columns."""

import contextlib
import threading
from collections.abc import Iterator, Sequence
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamopt.base.errors import InputError, StreamoptError, first_line
from streamopt.base.sizes import MIB
from streamopt.sources.arrow import pandas_index_columns
from streamopt.sources.files import CountingReader, File

from streamopt.sources.parquet_layout import READ_BUFFER, Layout
from streamopt.sources.staging import staged
from streamopt.sources.table import Footprint, Part, Request, Table

_LEAST_PART_BYTES = 4 * MIB


class FooterCache:
    """The footer last parsed. Keeping those of hundreds of wide files would outgrow the budget."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._file: File | None = None
        self._footer: Any = None
        self._schema: Any = None

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return FooterCache, ()

    def footer(self, file: File, reader: CountingReader) -> pq.FileMetaData:
        with self._lock:
            if self._file is not file:
                self._file = self._footer = None
                self._footer, self._file = _open(reader, None).metadata, file
            return self._footer

    def shared(self, schema: pa.Schema) -> pa.Schema:
        """One schema object for the many files that have the same."""
        if self._schema is None or not self._schema.equals(schema):
            self._schema = schema
        return self._schema


class ParquetTable(Table):
    def __init__(self, file: File, footers: FooterCache) -> None:
        self.name, self._file, self._footers = file.path, file, footers
        self._layouts: dict[tuple[str, ...], Layout] = {}
        self._groups: list[list[int]] = []
        with self._reading(), file.open() as reader:
            footer = footers.footer(file, reader)
            schema = _open(reader, footer).schema_arrow
        self.not_features = pandas_index_columns(schema)
        self.schema = footers.shared(schema.remove_metadata())
        parts: list[Part] = []
        for number in range(footer.num_row_groups):
            group = footer.row_group(number)
            if not group.num_rows:
                continue
            if not parts or parts[-1].size >= _LEAST_PART_BYTES:
                parts.append(Part(0, 0))
                self._groups.append([])
            parts[-1] = Part((parts[-1].rows or 0) + group.num_rows, parts[-1].size + group.total_byte_size)
            self._groups[-1].append(number)
        self.parts = parts

    def stamp(self) -> object:
        return self._file.stamp()

    def footprint(self, columns: Sequence[str], scratch: bool) -> Footprint:
        return self._layout(tuple(columns)).footprint(scratch)

    def read(self, part: int, request: Request) -> Iterator[pa.RecordBatch]:
        layout, rows = self._layout(request.columns), self.parts[part].rows or 0
        step = request.batch_rows(layout.footprint(False))
        bands, in_memory = layout.bands(request.buffer_bytes, rows)
        with self._reading(), self._file.open(request.count_bytes) as reader:
            parquet = _open(reader, self._footers.footer(self._file, reader))

            def batches(leaves: list[int], size: int) -> Iterator[pa.RecordBatch]:
                yield from parquet.iter_batches(size, self._groups[part], leaves, use_threads=False)

            if len(bands) == 1:
                stream = batches(bands[0], step)
            else:
                # A band is narrow, so it is decoded several batches at a time.
                reads = [batches(band, step * max(1, len(bands) // 2)) for band in bands]
                stream = staged(reads, step, None if in_memory else request.scratch)
            for batch in stream:
                rows -= len(batch)
                yield batch
        if rows:
            raise InputError(f"{self.name} is damaged: its pages do not hold the rows that its footer lists.")

    def _layout(self, columns: tuple[str, ...]) -> Layout:
        if columns not in self._layouts:
            with self._reading(), self._file.open() as reader:
                footer = self._footers.footer(self._file, reader)
                paths = _open(reader, footer).column_paths
                self._layouts[columns] = Layout.measure(reader, footer, paths, columns, self.parts)
        return self._layouts[columns]

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except StreamoptError:
            raise
        except (pa.ArrowException, OSError, UnicodeError) as error:
            if "magic bytes" in str(error) or "smaller than the minimum" in str(error):
                cause = "it is truncated, still being written, or not a Parquet file"
            elif "checksum" in str(error).lower():
                cause = "a page's checksum does not match, so the file is damaged"
            else:
                cause = first_line(error)
            raise InputError(f"Cannot read {self.name}: {cause}.") from error


def _open(reader: CountingReader, footer: pq.FileMetaData | None) -> pq.ParquetReader:
    # The default pool keeps what it frees, which counts against the budget. ParquetFile cannot change it.
    parquet = pq.ParquetReader(pa.system_memory_pool())
    parquet.open(
        pa.PythonFile(reader, "r"),
        metadata=footer,
        buffer_size=READ_BUFFER,
        pre_buffer=False,
        page_checksum_verification=True,
    )
    return parquet
