"""All that the search remembers: the rows and columns that it drew. Weights are rebuilt from this."""

from dataclasses import dataclass, field

import numpy as np

from sketches import BoundedFloats
from streamopt.base.archive import stored
from streamopt.base.arrays import Floats, Ints, distinct
from streamopt.rows import Rows, SparseRows
from streamopt.solvers.streaming import _factors

# Beyond these a step is zero or clipped anyway; within them float32 and the stored form cannot overflow.
_FAINTEST, _STRONGEST = 1e-300, 1e30


@stored("sketch history")
@dataclass(eq=False)
class History:
    """In units of the largest row norm, with Aᵢ the row times its sign, and round t counting aₜ times.

    The current point xₜ is a multiple of y = Σ totalsᵢ Aᵢ, and Σ aₜxₜ over the finished rounds is Σ averagedᵢ Aᵢ.
    Round t left `epochs[t − 1]` of the `columns` j, each with the reciprocal ‖xₜ‖² / xₜ(j).
    """

    rounds: int = 0
    rows: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    totals: Floats = field(default_factory=lambda: np.zeros(0))
    averaged: Floats = field(default_factory=lambda: np.zeros(0))
    columns: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    reciprocals: bytes = b""
    epochs: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    # The latest estimate of ‖y‖², and for the L2-SVM the part of it that the ridge adds.
    squared_norm: float = 0.0
    ridge: float = 0.0
    # A bound on the variance of y, and Σ aₜ‖xₜ‖.
    noise: float = 0.0
    reach: float = 0.0

    def add_rows(self, drawn: Ints, amount: float) -> None:
        rows = distinct(np.concatenate([self.rows, drawn]))
        totals, averaged, old = np.zeros(len(rows)), np.zeros(len(rows)), np.searchsorted(rows, self.rows)
        totals[old], averaged[old] = self.totals, self.averaged
        np.add.at(totals, np.searchsorted(rows, drawn), amount)
        self.rows, self.totals, self.averaged = rows, totals, averaged
        self.noise += len(drawn) * amount**2

    def add_epoch(self, columns: Ints, reciprocals: Floats, relative_error: float) -> None:
        numbers = BoundedFloats.from_bytes(self.reciprocals) if self.reciprocals else BoundedFloats(relative_error)
        numbers.extend(np.where(np.abs(reciprocals) > _FAINTEST, np.clip(reciprocals, -_STRONGEST, _STRONGEST), 0))
        self.reciprocals = numbers.to_bytes()
        self.columns, self.epochs = np.concatenate([self.columns, columns]), np.append(self.epochs, len(columns))

    def estimator(self, gains: Floats) -> "Estimator":
        """Its steps in epoch t add up to an unbiased estimate of gains[t − 1] · Aᵢ·xₜ, unless they are clipped."""
        reciprocals = BoundedFloats.from_bytes(self.reciprocals).values if self.reciprocals else np.zeros(0)
        return Estimator(self.columns, reciprocals * np.repeat(gains / np.maximum(self.epochs, 1), self.epochs))


class Estimator:
    """Turns a row's entries in the sampled columns into steps z, each clipped to ±1."""

    def __init__(self, columns: Ints, gains: Floats) -> None:
        order = np.argsort(columns, kind="stable")
        self._columns = columns[order]
        self._gains = np.clip(gains[order], -_STRONGEST, _STRONGEST).astype(np.float32)

    def steps(self, rows: Rows, scales: Floats) -> tuple[Floats, Floats]:
        """Σ z and Σ log(1 − z + z²) for each row times its scale: `updates.log_factors`, compiled."""
        sums, logs = np.zeros(len(rows)), np.zeros(len(rows))
        if len(scales) != len(rows) or (
            len(self._columns) and not 0 <= self._columns[0] <= self._columns[-1] < rows.dim
        ):
            raise ValueError("the sampled columns do not match the rows")
        if len(self._columns) and isinstance(rows, SparseRows):
            _factors.sparse(rows.starts, rows.indices, rows.values, scales, self._columns, self._gains, sums, logs)
        elif len(self._columns):
            _factors.dense(rows.values, scales, self._columns, self._gains, sums, logs)
        return sums, logs
