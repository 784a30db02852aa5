"""Joins bands of columns, each decoded from top to bottom in turn, back into batches of whole rows."""

import tempfile
from collections.abc import Iterator, Sequence

import pyarrow as pa

from streamopt.base.errors import OutputError, first_line


def staged(bands: Sequence[Iterator[pa.RecordBatch]], batch_rows: int, folder: str | None) -> Iterator[pa.RecordBatch]:
    """The bands side by side. They wait in a temporary file in `folder`, or in memory if that is None."""
    if folder is None:
        whole = [pa.Table.from_batches(list(band)) for band in bands]
        names = [name for table in whole for name in table.schema.names]
        joined = pa.table([column for table in whole for column in table.columns], names=names)
        yield from joined.to_batches(batch_rows)
        return
    try:
        yield from _through_file(bands, batch_rows, folder)
    except _NoRoom as error:
        raise OutputError(
            f"Cannot stage wide row groups in {folder}: {error}. Give --spool another folder, or raise --memory."
        ) from error


class _NoRoom(Exception):
    """Keeps a failure of the scratch file apart from a failure of the source."""


def _through_file(bands: Sequence[Iterator[pa.RecordBatch]], batch_rows: int, folder: str) -> Iterator[pa.RecordBatch]:
    pool = pa.system_memory_pool()
    schemas, pieces = [], []
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        for band in bands:
            spans = []
            for batch in _resized(band, batch_rows):
                message = batch.serialize(pool)
                spans.append((file.tell(), message.size))
                try:
                    if file.write(message) != message.size:
                        raise _NoRoom("the disk is full")
                except OSError as error:
                    raise _NoRoom(first_line(error)) from error
            schemas.append(batch.schema)
            pieces.append(spans)
        names = [name for schema in schemas for name in schema.names]
        for row_of_pieces in zip(*pieces, strict=False):
            columns = []
            for schema, (offset, size) in zip(schemas, row_of_pieces, strict=True):
                file.seek(offset)
                columns += pa.ipc.read_record_batch(pa.py_buffer(file.read(size)), schema).columns
            yield pa.RecordBatch.from_arrays(columns, names=names)


def _resized(batches: Iterator[pa.RecordBatch], rows: int) -> Iterator[pa.RecordBatch]:
    """Batches of exactly `rows` rows, but for the last, and with no dictionaries, so that bands line up."""
    rest = None
    for batch in batches:
        if any(pa.types.is_dictionary(kind) for kind in batch.schema.types):
            decoded = [c.dictionary_decode() if pa.types.is_dictionary(c.type) else c for c in batch.columns]
            batch = pa.RecordBatch.from_arrays(decoded, names=batch.schema.names)
        batch = batch if rest is None else pa.concat_batches([rest, batch])
        whole = len(batch) - len(batch) % rows
        yield from (batch.slice(start, rows) for start in range(0, whole, rows))
        rest = batch.slice(whole) if whole < len(batch) else None
    if rest is not None:
        yield rest
