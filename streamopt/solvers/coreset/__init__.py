"""The coreset method: the ball, the hard margin, the simplex QP, and everything with a kernel."""

from typing import cast

from streamopt.problems.ball import Ball
from streamopt.problems.simplex import SimplexProblem
from streamopt.solvers.coreset.enclosing import Enclosing, Farthest, Layout
from streamopt.solvers.coreset.search import Coreset
from streamopt.solvers.coreset.working_set import Room
from streamopt.solvers.job import Job
from streamopt.solvers.solver import Solver, Team

_SAMPLE_ROWS = 8192
# The first kernel solve costs the square of this, on rows that are mostly of no use.
_KERNEL_SAMPLE_ENTRIES = 1 << 21
_LEAST_ROWS = 8
# With more rows than this outside a linear ball, means of them converge faster than the rows themselves.
_MOST_OUTSIDE = 20_000


def prepare(job: Job) -> Team:
    problem, plan, encoding = job.problem, job.plan, job.dataset.encoding
    linear = problem.kernel.is_linear
    encloses = isinstance(problem, Ball) and linear and not problem.nu
    if encloses and encoding.is_dense and encoding.raw_rows_are_final and not job.warm_start:
        assert isinstance(problem, Ball)
        layout = Layout.of(job, plan.solver_bytes, encoding.dim)
        # One read is often all it takes, and then a spool on disk would have been written for nothing.
        pools = job.survey(Farthest(problem, layout, None), may_spool=plan.spool_memory > 0 or job.rereading_is_dear)
        return _team(job, [Enclosing(cast(Ball, job.problem), layout, job)], pools)

    room = Room.of(plan.solver_bytes / plan.workers, linear, plan.workers)
    row_bytes = plan.demand.row_bytes
    size = min(_SAMPLE_ROWS, room.rows(row_bytes * (2 if encoding.needs_moments else 1)) // 2)
    size = size if linear else min(size, max(2000, _KERNEL_SAMPLE_ENTRIES // max(1, encoding.dense_width)))
    sample = job.finished(job.survey(job.sampler(size, max(size, 2) * row_bytes)))
    problem, facts, plan = job.problem, job.facts, job.plan
    assert isinstance(problem, SimplexProblem)
    parts = problem.parts()
    vectors = 8 * facts.dim * (3 * len(parts) + 3 * plan.workers) * linear
    least = vectors + len(parts) * 3 * _LEAST_ROWS * room.copies * facts.row_bytes
    plan.require(least, f"for {facts.dim:,} columns", "use --method sketch" if linear else "")
    total = plan.solver_bytes - vectors
    if isinstance(problem, Ball) and encloses:
        return _team(job, [Enclosing(problem, Layout.of(job, total, facts.dim), job)], sample)
    room = Room.of(total / len(parts), linear, plan.workers)
    if isinstance(problem, Ball):
        from streamopt.solvers.coreset.bundle import Bundle

        needed = Bundle.bytes_needed(problem, plan.workers)
        plan.require(1.25 * needed + least, f"to leave out {problem.outside:,.0f} rows", "lower --nu")
        room = Room.of(total - needed, linear, plan.workers)
        if linear and encoding.is_dense and problem.outside > min(_MOST_OUTSIDE, room.rows(facts.row_bytes) / 4):
            return _team(job, [Bundle(problem, room, job)], sample)
    return _team(job, [Coreset(part, room, job) for part in parts], sample)


def _team(job: Job, solvers: list[Solver], opening: object) -> Team:
    job.begin(solvers, opening)
    return job.team("coreset", solvers)
