"""An active-set method for  min gᵀδ + ‖Zᵀδ‖²  over the changes δ that keep the weights feasible.

Pairwise steps crawl when the margin is thin; this does not. It keeps a QR factorisation of the free rows,
each extended by the indicator of its group, so its accuracy suffers from their condition number only once.
"""

import numpy as np

from streamopt.base.arrays import Floats, Ints
from streamopt.engine.stop import Stop
from streamopt.solvers.coreset import _steps

_DEPENDENT = 1e-12


class ActiveSet:
    """`weights` change in place, and `moved` accumulates Zᵀδ. Rows have norms of at most about one."""

    def __init__(self, factor: Floats, gradient: Floats, weights: Floats, groups: Ints, cap: float) -> None:
        self._factor, self._start, self._weights, self._cap = factor, gradient, weights, cap
        self._groups = groups - groups.min()
        self._group_count, self._width = int(self._groups.max()) + 1, factor.shape[1]
        most = min(len(weights), self._width + self._group_count)
        self._basis = np.zeros((most, self._width + self._group_count))
        self._upper = np.zeros((most, most))
        self._free: list[int] = []
        self._levels = np.zeros(self._group_count)
        self.moved = np.zeros(self._width)

    def run(self, threshold: float, stop: Stop) -> None:
        """Until no row's gradient is `threshold` on the wrong side of its group's."""
        weights = self._weights
        inside, represented = np.minimum(weights, self._cap - weights), set()
        for row in np.argsort(-inside, kind="stable").tolist():
            if inside[row] > 0 or self._groups[row] not in represented:
                represented.add(self._groups[row])
                self._append(row)
        stuck, gradient = np.zeros(len(weights), bool), self._descend(self._start)
        for _ in range(20 * len(weights) + 100):
            excess = gradient - self._levels[self._groups]
            violation = np.maximum(np.where(weights < self._cap, -excess, 0), np.where(weights > 0, excess, 0))
            noise = 4 * np.abs(excess[self._free]).max()
            violation[self._free] = violation[stuck] = 0
            row = int(violation.argmax())
            if not violation[row] > max(threshold, noise) or stop.reason:
                return
            before = weights[row]
            self._enter(row, -np.sign(excess[row]))
            gradient = self._descend(gradient)
            if weights[row] == before and row not in self._free:
                stuck[row] = True

    def _descend(self, gradient: Floats) -> Floats:
        """Go to the optimum over the free rows, fixing each that reaches a bound on the way."""
        # Only differences within a group matter, and taking them first keeps their digits.
        excess = gradient - self._levels[self._groups]
        while True:
            free, size = np.array(self._free), len(self._free)
            slope = excess[free]
            _steps.solve_lower(self._upper, slope)
            indicators = self._basis[:size, self._width :]
            shift = np.linalg.solve(indicators.T @ indicators, slope @ indicators)
            rotated = (indicators @ shift - slope) / 2
            step = rotated.copy()
            _steps.solve_upper(self._upper, step)
            length, blocker = self._longest(free, step, 1.0)
            self._weights[free] = np.clip(self._weights[free] + length * step, 0, self._cap)
            self.moved += length * (rotated @ self._basis[:size, : self._width])
            self._levels += shift
            if blocker is None:
                return self._start + 2 * (self._factor @ self.moved)
            # Along a Newton step the free rows' gradients shrink in proportion.
            excess[free] = (1 - length) * (excess[free] - shift[self._groups[free]])
            self._fix(blocker, step[blocker])

    def _enter(self, row: int, direction: float) -> None:
        """Free a row. If the free rows already span it, trade it against them, which costs no curvature."""
        while (coordinates := self._append(row)) is not None:
            _steps.solve_upper(self._upper, coordinates)
            rows, step = np.array([*self._free, row]), direction * np.append(-coordinates, 1)
            step[np.abs(step) < 1e-11] = 0
            length, blocker = self._longest(rows, step, np.inf)
            if blocker is None:
                break
            self._weights[rows] = np.clip(self._weights[rows] + length * step, 0, self._cap)
            if blocker == len(self._free):
                self._weights[row] = self._cap if direction > 0 else 0
                break
            self._fix(blocker, step[blocker])

    def _longest(self, rows: Ints, step: Floats, limit: float) -> tuple[float, int | None]:
        """How far along `step` the rows can go, and which of them, if any, then stands at a bound."""
        # A group's only row cannot move: whatever its step shows is rounding.
        step[np.bincount(self._groups[rows])[self._groups[rows]] == 1] = 0
        weights = self._weights[rows]
        reach = np.where(step < 0, weights, self._cap - weights) / np.abs(step)
        reach[step == 0] = np.inf
        place = int(reach.argmin())
        return (float(reach[place]), place) if reach[place] < limit else (limit, None)

    def _fix(self, place: int, heading: float) -> None:
        self._weights[self._free[place]] = self._cap if heading > 0 else 0
        _steps.drop_column(self._upper, self._basis, len(self._free), place)
        del self._free[place]

    def _append(self, row: int) -> Floats | None:
        """Add the row to the factors; if it depends on the free rows, return its coordinates instead."""
        size = len(self._free)
        rest = np.append(self._factor[row], np.arange(self._group_count) == self._groups[row])
        basis, coordinates = self._basis[:size], np.zeros(size)
        for _ in range(2):  # once more makes Gram–Schmidt orthogonal to rounding
            part = basis @ rest
            rest -= part @ basis
            coordinates += part
        length = float(np.sqrt(rest @ rest))
        if not length > _DEPENDENT or size == len(self._basis):
            return coordinates
        self._basis[size] = rest / length
        self._upper[:size, size], self._upper[size, size] = coordinates, length
        self._free.append(row)
        return None
