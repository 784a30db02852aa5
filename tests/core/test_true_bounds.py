"""The bounds hold on hostile problems, for every method, wherever the run is stopped.

STREAMOPT_SEEDS multiplies the number of problems.
"""

import os

import hostile
import numpy as np
import pytest
from kit import assert_brackets

import streamopt

pytestmark = pytest.mark.filterwarnings("ignore::streamopt.StreamoptWarning", "error::RuntimeWarning")
TIMES = int(os.environ.get("STREAMOPT_SEEDS", "1"))
OTHER_METHODS = [
    ("svm", "coreset"),
    ("svm", "coordinate"),
    *((kind, "sketch") for kind in ("ball", "hard", "svm", "qp")),
    *(
        (kind, "sublinear")
        for kind in ("ball", "hard", "svm", "qp", "game", "kernel ball", "kernel hard", "kernel svm")
    ),
]


def solve_and_check(case, **options):
    result = getattr(streamopt, case.verb)(case.source, **case.options, **options)
    assert_brackets(result, case.optimum, case.slack, case.floor)
    claimed = getattr(result, case.side)
    if case.reached and claimed is not None and result.dim == case.rows.shape[1]:
        assert case.reached(result.model) == pytest.approx(claimed, rel=1e-7, abs=case.floor)
    return result


def assert_finished(result, case):
    if result.status == "not_separable":
        assert case.optimum <= 1e4 * case.floor
    elif "kernel" not in case.options or case.optimum > 1e-4:  # a kernel's squares cannot resolve thinner margins
        assert result.status == "optimal", result


@pytest.mark.parametrize("kind", hostile.KINDS)
def test_small_problems_are_solved(kind):
    for seed in range(200 * TIMES):
        case = hostile.make_case(kind, seed)
        assert_finished(solve_and_check(case), case)


@pytest.mark.parametrize("kind", hostile.KINDS)
def test_every_stopping_point_of_the_default_method(kind, cramped):
    longest = 0
    for seed in range(1000, 1000 + 25 * TIMES):
        case = hostile.make_case(kind, seed)
        whole = solve_and_check(case)
        assert_finished(whole, case)
        assert streamopt.verify(whole, case.source, **arrays_of(case)).faults == ()
        longest = max(longest, whole.usage.passes)
        for passes in range(1, min(whole.usage.passes, 9)):
            stopped = solve_and_check(case, max_passes=passes)
            assert (stopped.status, stopped.usage.passes) == ("pass_limit", passes)
            assert stopped.model is not None or kind == "game"
    assert longest >= 2


@pytest.mark.parametrize(("kind", "method"), OTHER_METHODS)
def test_stopping_points_of_the_other_methods(kind, method, cramped):
    bounded = 0
    for seed in range(2000, 2000 + 8 * TIMES):
        case = hostile.make_case(kind, seed)
        if not case.options.get("nu"):
            for passes in (1, 2, 3, 4, 5, 8, 13, 40):
                result = solve_and_check(case, method=method, max_passes=passes, eps=0.2)
                bounded += result.gap is not None
                if result.status != "pass_limit":
                    break
    assert bounded


def arrays_of(case):
    return {name: value for name, value in case.options.items() if isinstance(value, np.ndarray)}
