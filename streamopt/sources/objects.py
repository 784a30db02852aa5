"""Tables for the Python objects that can be a source. No library is imported that the caller has not."""

import copy
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import pyarrow as pa

from streamopt.base.errors import InputError, listing
from streamopt.base.storage import Remote
from streamopt.sources import arrow
from streamopt.sources.files import File
from streamopt.sources.held import is_from
from streamopt.sources.listing import local_file
from streamopt.sources.memory import in_memory_table
from streamopt.sources.parquet import FooterCache, ParquetTable
from streamopt.sources.streams import StreamTable, on_one_thread
from streamopt.sources.table import Table
from streamopt.sources.views import View

# Rows in each batch that is asked of another engine: few enough for wide rows, and one vector of DuckDB's.
_BATCH_ROWS = 2048


def is_relation(item: object) -> bool:
    return is_from(item, "duckdb", "DuckDBPyRelation")


def tables_of(item: Any, beside: Mapping[str, Any], footers: FooterCache) -> list[Table]:
    if isinstance(item, Table):
        return [item]
    if (table := in_memory_table(item, beside)) is not None:
        return [table]
    start, name, replayable = _stream_of(item)
    if beside:
        raise InputError(f"With {name}, give the {listing(beside)} as a column name, not as an array.")
    if is_from(item, "pyarrow.dataset", "FileSystemDataset") and (tables := _parquet_files(item, footers)):
        return tables
    return [StreamTable(name, start, replayable=replayable)]


def _stream_of(item: Any) -> tuple[Any, str, bool]:
    """How to start reading it, what to call it, and whether that can be done again."""
    if is_relation(item):
        reader = getattr(item, "to_arrow_reader", None) or item.fetch_arrow_reader
        return lambda: reader(_BATCH_ROWS), "the relation", True
    if is_from(item, "polars", "LazyFrame"):
        return lambda: item.collect_batches(chunk_size=8 * _BATCH_ROWS), "the lazy frame", True
    if is_from(item, "pyarrow.dataset", "Dataset"):
        return lambda: _scanned(item), "the dataset", True
    if is_from(item, "pyarrow.dataset", "Scanner"):
        return item.to_reader, "the scanner", False
    if hasattr(item, "__arrow_c_stream__") or isinstance(item, Iterator):
        return lambda: item, "the stream", False
    if hasattr(item, "__arrow_c_array__"):
        return lambda: [item], "the batch", True
    if callable(item) and not isinstance(item, type):
        return lambda: on_one_thread(item), "the function's stream", True
    if isinstance(item, Iterable) and not isinstance(item, bytes | bytearray | set):
        return lambda: item, "the stream", False
    raise InputError(
        f"Cannot read a {type(item).__name__}. Pass a path, a folder or a glob; an array, a sparse matrix or a "
        "data frame; an Arrow table, dataset or stream; or a function that returns batches."
    )


def _scanned(dataset: Any) -> Iterator[pa.RecordBatch]:
    """With its defaults, a scan reads gigabytes ahead."""
    from pyarrow import dataset as datasets

    options = {"batch_size": _BATCH_ROWS, "batch_readahead": 0, "fragment_readahead": 0, "use_threads": False}
    if isinstance(getattr(dataset, "format", None), datasets.ParquetFileFormat):
        unbuffered = datasets.ParquetFragmentScanOptions(
            pre_buffer=False, use_buffered_stream=True, page_checksum_verification=True
        )
        options |= {"fragment_scan_options": unbuffered}
    yield from dataset.to_batches(**options)


def _parquet_files(dataset: Any, footers: FooterCache) -> list[Table]:
    """A dataset that is whole Parquet files and nothing more is read as those files, in parallel. Else nothing."""
    from pyarrow import dataset as datasets

    # pyarrow has no public way to ask whether a dataset is filtered.
    if not isinstance(dataset.format, datasets.ParquetFileFormat) or getattr(dataset, "_scan_options", True):
        return []
    tables: list[Table] = []
    schema, is_local = dataset.schema.remove_metadata(), dataset.filesystem.type_name == "local"
    for fragment in dataset.get_fragments():
        file = local_file(fragment.path, named=True) if is_local else _remote_file(dataset.filesystem, fragment.path)
        table = ParquetTable(file, footers)
        keys = datasets.get_partition_keys(fragment.partition_expression)
        stored = {field.name: field.type for field in table.schema}
        # A fragment keeps the footer that it reads, so a copy is asked.
        groups = copy.copy(fragment).row_groups
        whole = sum(group.num_rows for group in groups) == sum(part.rows or 0 for part in table.parts)
        if not whole or any(field.name not in keys and stored.get(field.name) != field.type for field in schema):
            return []
        kinds = {name: arrow.plain_type(schema.field(name).type) for name in keys if name in schema.names}
        constants = {name: pa.array([keys[name]], kind) for name, kind in kinds.items() if name not in stored}
        tables.append(View(table, schema, constants=constants))
    return tables


def _remote_file(filesystem: Any, key: str) -> File:
    remote = Remote(filesystem, key, f"{filesystem.type_name.replace('::', '+')}://{key}")
    return File(remote.name, remote.info().size or 0, True, None, remote)
