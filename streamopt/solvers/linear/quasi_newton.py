"""L-BFGS on the L2-SVM, for rows too wide for a Hessian that cannot be read in shuffled order.

Its passes are plain folds, so it also runs on a cluster. It stops when the implicit dual proves the gap.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamopt.base.archive import stored
from streamopt.base.arrays import Array, Floats
from streamopt.problems.implicit_dual import ImplicitDual, SideSums
from streamopt.problems.margin import SoftMargin
from streamopt.problems.problem import ROUNDING, Point, Solution
from streamopt.rows import Block
from streamopt.solvers.job import Job
from streamopt.solvers.linear.space import Space
from streamopt.solvers.solver import STALLED, Solver, State, Team

_LEAST_PAIRS, _MOST_PAIRS = 2, 20
_MOST_IDLE = 30


@stored("quasi-newton state")
@dataclass(kw_only=True, eq=False)
class QuasiNewtonState(State):
    """`pairs` are the recent steps with the change in the gradient over each, in float32."""

    trial: Floats
    origin: Floats | None
    base: Floats | None = None
    base_value: float = math.inf
    gradient: Floats | None = None
    pairs: list[tuple[Array, Array]] = field(default_factory=list)
    idle: int = 0


class _NarrowedDual(ImplicitDual):
    def __init__(self, problem: SoftMargin, space: Space, position: Floats) -> None:
        super().__init__(problem, space.narrow_point(position))
        self._space = space

    def absorb(self, summary: SideSums, block: Block) -> SideSums:
        return super().absorb(summary, self._space.narrow(block))


class QuasiNewton(Solver):
    state: QuasiNewtonState

    def __init__(self, problem: SoftMargin, space: Space, tol: float, most_pairs: int) -> None:
        self._problem, self._space, self._tol, self._most_pairs = problem, space, tol, most_pairs
        self.state = QuasiNewtonState(trial=np.zeros(space.width + 1), origin=space.origin)

    def begin(self, sample: None, warm: Point | None) -> None:
        if warm is not None:
            self.state.trial = self._space.position(warm, self._problem.intercept)
        self.state.best = Solution(self._space.point(self.state.trial), dual=0.0)

    def next_step(self) -> ImplicitDual:
        self._space = replace(self._space, origin=self.state.origin)
        return _NarrowedDual(self._problem, self._space, self.state.trial)

    def advance(self, summary: SideSums) -> None:
        state, problem, dual = self.state, self._problem, self.next_step()
        value, proved = dual.objective(summary), state.best.dual
        if state.best.objective is None or value < state.best.objective:
            state.best = problem.improved(state.best, self._space.point(state.trial), value)
        state.best = problem.tightened(state.best, dual.bound(summary))
        gained = value < (1 - 4 * ROUNDING) * state.base_value or state.best.dual != proved
        state.idle = 0 if gained else state.idle + 1
        if problem.is_solved(state.best, self._tol) or state.idle > _MOST_IDLE:
            state.pairs, state.base, state.gradient = [], None, None
            self.finish(*(("optimal",) if state.idle <= _MOST_IDLE else ("pass_limit", STALLED)))
        elif state.base is None or state.gradient is None or value <= state.base_value * (1 + ROUNDING):
            self._accept(value, dual.gradient(summary))
        else:
            step = state.trial - state.base
            slope = float(state.gradient @ step)
            # The lowest point of the parabola through both values with this slope.
            length = -slope / (2 * (value - state.base_value - slope))
            state.trial = state.base + min(0.5, length if length > 1e-6 else 1e-6) * step

    def _accept(self, value: float, gradient: Floats) -> None:
        state = self.state
        if state.base is not None and state.gradient is not None:
            step, change = (
                (state.trial - state.base).astype(np.float32),
                (gradient - state.gradient).astype(np.float32),
            )
            if 1e-30 < float(step @ change) < math.inf and float(change @ change) < math.inf:
                state.pairs = [*state.pairs[1 - self._most_pairs :], (step, change)]
        state.base, state.base_value, state.gradient = state.trial, value, gradient
        state.trial = state.base - self._inverse_hessian_times(gradient, value)

    def _inverse_hessian_times(self, gradient: Floats, value: float) -> Floats:
        pairs = self.state.pairs
        if not pairs:
            # The objective is not negative, so the lowest point along the gradient lies no farther than this.
            size = float(np.abs(gradient).max()) or 1.0
            return gradient / size * (value / size / max(1.0, float(np.sum((gradient / size) ** 2))))
        direction, shares = gradient.copy(), []
        for step, change in reversed(pairs):
            shares.append(float(step @ direction) / float(step @ change))
            direction -= shares[-1] * change
        direction *= float(pairs[-1][0] @ pairs[-1][1]) / float(pairs[-1][1] @ pairs[-1][1])
        for (step, change), share in zip(pairs, reversed(shares), strict=True):
            direction += (share - float(change @ direction) / float(step @ change)) * step
        return direction


def team_of_quasi_newton(job: Job, parts: Sequence[SoftMargin], space: Space, answers: int) -> Team:
    vector, plan = 8 * space.width, job.plan
    working = 4 + 2 * plan.workers
    plan.require(answers + (working + _LEAST_PAIRS) * vector, f"for {space.dim:,} columns", "use --method sketch")
    vectors = (plan.solver_bytes - answers) // vector
    at_once = max(1, min(len(parts), vectors // (working + _MOST_PAIRS // 2)))
    pairs = min(_MOST_PAIRS, vectors // at_once - working)
    solvers = [QuasiNewton(part, space, job.search.tol, pairs) for part in parts]
    job.begin(solvers, None)
    return job.team("newton", solvers, at_once)
