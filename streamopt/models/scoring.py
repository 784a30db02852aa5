"""Turns batches of raw rows into batches of answers, row for row."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa

from streamopt.base.errors import InputError, OptionError, first_line
from streamopt.rows import DenseRows, Rows, SparseRows
from streamopt.sources import arrow
from streamopt.sources.columns import kept_fields
from streamopt.sources.dataset import Dataset, Partition
from streamopt.sources.table import Request


class Scorer:
    """A row that `--missing skip` drops keeps its place, with null answers."""

    def __init__(
        self, answers: Callable[[Rows], dict[str, pa.Array]], dataset: Dataset, keep: str | Sequence[str]
    ) -> None:
        self._answers, self._encoding = answers, dataset.encoding
        self._kept = kept_fields(dataset.tables, [keep] if isinstance(keep, str) else keep)
        self.kept_names = tuple(field.name for field in self._kept)
        self.columns = tuple(dict.fromkeys((*self._encoding.columns, *self.kept_names)))
        nothing = np.zeros((0, self._encoding.dim if self._encoding.is_dense else 0))
        example = answers(DenseRows(nothing) if self._encoding.is_dense else SparseRows.from_dense(nothing))
        for name in example.keys() & self.kept_names:
            raise OptionError(f"--keep {name}: the output has a column of that name already.")
        self.schema = pa.schema([*self._kept, *((name, array.type) for name, array in example.items())])

    def batches(self, partition: Partition, request: Request) -> Iterator[pa.RecordBatch]:
        first_id = partition.first_id
        for batch, block in partition.read(self._encoding, request):
            with np.errstate(all="ignore"):
                answers = list(self._answers(self._encoding.finish(block).rows).values())
            if len(block) < len(batch):
                places = np.full(len(batch), len(block))
                places[block.ids - first_id] = np.arange(len(block))
                padded = [pa.concat_arrays([array, pa.nulls(1, array.type)]) for array in answers]
                answers = [array.take(arrow.from_numpy(places)) for array in padded]
            first_id += len(batch)
            kept = [self._cast(batch.column(field.name), field, partition) for field in self._kept]
            yield pa.RecordBatch.from_arrays(kept + answers, schema=self.schema)

    @staticmethod
    def _cast(array: pa.Array, field: pa.Field, partition: Partition) -> pa.Array:
        try:
            return array if array.type == field.type else array.cast(field.type)
        except pa.ArrowException as error:
            problem = f"column {field.name!r} cannot be kept as {field.type}: {first_line(error)}"
            raise InputError(f"{partition.table.name}: {problem}.") from error
