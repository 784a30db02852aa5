"""Folds that measure the data: column moments, the variance of all entries, a checksum."""

from dataclasses import dataclass

import numpy as np

from streamopt.base.arrays import Array, Floats
from streamopt.base.errors import InputError
from streamopt.engine.fold import Fold
from streamopt.rows import Block, SparseRows
from streamopt.sources.digest import digest
from streamopt.sources.encoding import Encoding, Scaling


@dataclass
class Moments:
    """For each column: how many values, their mean, and the sum of their squared deviations."""

    count: Floats
    mean: Floats
    spread: Floats

    @classmethod
    def zeros(cls, count: Floats) -> "Moments":
        return cls(count, np.zeros(len(count)), np.zeros(len(count)))

    @classmethod
    def of_columns(cls, matrix: Array) -> "Moments":
        """Of the values that are not NaN."""
        present = ~np.isnan(matrix)
        count = present.sum(axis=0).astype(np.float64)
        # Measuring from a value of the column keeps a constant column's deviation exactly zero.
        first = np.nan_to_num(matrix[present.argmax(axis=0), np.arange(matrix.shape[1])]).astype(np.float64)
        offsets = np.where(present, matrix - first, 0)
        mean = offsets.sum(axis=0) / np.maximum(count, 1)
        offsets -= mean
        offsets *= present
        return cls(count, first + mean, np.einsum("ij,ij->j", offsets, offsets))

    def merged(self, other: "Moments") -> "Moments":
        count = self.count + other.count
        shift, share = other.mean - self.mean, other.count / np.maximum(count, 1)
        return Moments(
            count, self.mean + shift * share, self.spread + other.spread + shift * share * shift * self.count
        )


class EntryVariance(Fold[Moments]):
    """The moments of all stored entries as one column."""

    def start(self) -> Moments:
        return Moments.zeros(np.zeros(1))

    def absorb(self, summary: Moments, block: Block) -> Moments:
        values = block.rows.values.reshape(-1, 1)
        return summary.merged(Moments.of_columns(values)) if len(values) else summary

    def merge(self, left: Moments, right: Moments) -> Moments:
        return left.merged(right)

    @staticmethod
    def variance(summary: Moments, entries: int) -> float:
        """With the zeros that sparse rows leave out, to make `entries` in all."""
        return float(summary.merged(Moments.zeros(entries - summary.count)).spread[0] / entries)


@dataclass
class ColumnSums:
    """Moments of the dense columns; and for each raw sparse index its sum, sum of squares and NaN count."""

    dense: Moments
    sparse: Floats


class ColumnMoments(Fold[ColumnSums]):
    """What `--standardize` and `--missing mean` need, from raw blocks."""

    def __init__(self, encoding: Encoding, most_sparse_columns: int) -> None:
        self._encoding, self._most = encoding, most_sparse_columns

    def start(self) -> ColumnSums:
        return ColumnSums(Moments.zeros(np.zeros(self._encoding.dense_width)), np.zeros((3, 0)))

    def absorb(self, summary: ColumnSums, block: Block) -> ColumnSums:
        rows, width, start = block.rows, self._encoding.dense_width, self._encoding.sparse_start
        matrix = rows.values
        if isinstance(rows, SparseRows):
            matrix = rows.values[rows.indices < width].reshape(len(rows), width)
            inside = rows.indices >= start
            indices, values = rows.indices[inside] - start, rows.values[inside].astype(np.float64)
            summary.sparse = self._widened(summary.sparse, int(indices.max(initial=-1)) + 1)
            absent = np.isnan(values)
            values[absent] = 0
            for sums, terms in zip(summary.sparse, (values, values * values, absent), strict=True):
                np.add.at(sums, indices, terms.astype(np.float64, copy=False))
        summary.dense = summary.dense.merged(Moments.of_columns(matrix))
        return summary

    def merge(self, left: ColumnSums, right: ColumnSums) -> ColumnSums:
        sparse = self._widened(left.sparse, right.sparse.shape[1])
        sparse[:, : right.sparse.shape[1]] += right.sparse
        return ColumnSums(left.dense.merged(right.dense), sparse)

    def scalings(self, summary: ColumnSums, encoding: Encoding, rows: int) -> tuple[Scaling, ...]:
        """`encoding` has its final widths. Deviations are those of the columns once they are filled."""
        dense, start = summary.dense, encoding.sparse_start
        centred = np.repeat([not f.sized for f in encoding.dense], [f.width or 0 for f in encoding.dense])
        scalings = [Scaling(0, dense.mean, dense.mean * centred, _deviation(dense.spread / rows))] * len(centred[:1])
        if encoding.sparse:
            raw = np.flatnonzero(summary.sparse.any(axis=0))
            total, squares, absent = sums = self._widened(np.zeros((3, 0)), encoding.dim - start)
            sums[:, encoding.final_indices(raw + start) - start] = summary.sparse[:, raw]
            mean = total / np.maximum(rows - absent, 1)
            spread = squares - total * mean
            spread[spread <= 1e-12 * squares] = 0
            scalings.append(Scaling(start, mean, np.zeros(len(mean)), _deviation(spread / rows)))
        return tuple(scalings)

    def _widened(self, sums: Floats, width: int) -> Floats:
        if width > self._most:
            raise InputError(
                f"The means and deviations of {width:,} sparse columns do not fit the memory budget. "
                "Raise --memory, or drop --standardize and --missing mean."
            )
        return sums if width <= sums.shape[1] else np.pad(sums, ((0, 0), (0, width - sums.shape[1])))


def _deviation(variance: Floats) -> Floats:
    return np.where(variance > 0, np.sqrt(variance), 1.0)


class Checksum(Fold[int]):
    """A 64-bit digest of the rows and their order that does not depend on the blocks they come in."""

    def start(self) -> int:
        return 0

    def absorb(self, summary: int, block: Block) -> int:
        return self.merge(summary, digest(block))

    def merge(self, left: int, right: int) -> int:
        return (left + right) % 2**64
