"""What the sublinear method reads, and its time to a proved gap beside other solvers.

python bench/sublinear.py fraction     the share of the entries read, as the matrix grows
python bench/sublinear.py margin       beside two perceptrons, LinearSVC and coreset; needs 12 GB at full size
python bench/sublinear.py games        beside HiGHS and the default method
python bench/sublinear.py families     the lower-bound families, over many seeds
"""

import argparse
import statistics
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import streamopt

sys.path.pop(0)  # this file's own name would hide the tests' folder of that name
sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))
from sublinear import families

EPS = 0.05
SEEDS = range(3)
# A peer that has not finished by then is reported as taking longer.
MOST_SECONDS = 30


def show(*cells: object) -> None:
    print("|", " | ".join(f"{cell:,.3g}" if isinstance(cell, float) else str(cell) for cell in cells), "|", flush=True)


def perceptron(source: Any, seed: int = 0, **options: Any) -> streamopt.Result:
    defaults = {"method": "sublinear", "eps": EPS, "max_norm": 1, "seed": seed}
    result = streamopt.svm(source, signed=True, hard=True, **defaults | options)
    assert result.status == "optimal"
    return result


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def fraction(folder: Path, size: int) -> None:
    show("matrix", "read by the search: median", "most", "verifying scans: median", "most")
    for rows, dim in [(size // 8,) * 2, (size // 4,) * 2, (size // 2,) * 2, (size, size), (10 * size, 100)]:
        np.save(folder / "a.npy", families.leaning(rows, dim))
        usages = [perceptron(folder / "a.npy", seed).usage for seed in range(5)]
        shares = [(usage.entries_read - usage.entries_verifying) / (rows * dim) for usage in usages]
        scans = [usage.entries_verifying / (rows * dim) for usage in usages]
        read = f"{statistics.median(shares):,.1%}", f"{max(shares):,.1%}"
        show(f"{rows:,} × {dim:,}", *read, statistics.median(scans), max(scans))


def worst_row_perceptron(path: Path) -> bool:
    """The classical algorithm: scan for the worst row and add it. The mean of those added proves the upper bound."""
    deadline, matrix = time.perf_counter() + MOST_SECONDS, np.load(path, mmap_mode="r")
    total, count = matrix[0].copy(), 1
    while time.perf_counter() < deadline:
        norm, scores = np.linalg.norm(total), matrix @ total
        if norm / count - scores.min() / norm <= EPS:
            return True
        total, count = total + matrix[scores.argmin()], count + 1
    return False


def online_perceptron(path: Path) -> bool:
    """Adds each row that is more than eps inside the proved bound, until a whole cycle adds none."""
    deadline, matrix = time.perf_counter() + MOST_SECONDS, np.asarray(np.load(path, mmap_mode="r"))
    total, count, clean, needed = np.zeros(matrix.shape[1], np.float32), 0, 0, np.inf
    while time.perf_counter() < deadline:
        for row in matrix:
            clean += 1
            if row @ total < needed:
                total, count, clean = total + row, count + 1, 0
                norm = float(np.linalg.norm(total))
                needed = (norm / count - EPS) * norm
            if clean == len(matrix):
                return True
    return False


def linear_svc_seconds(path: Path, goal: float) -> float:
    """With the fewest sweeps that reach the margin `goal`. It is charged neither for finding those nor for a proof."""
    from sklearn.svm import LinearSVC

    for sweeps in (1, 2, 4, 8, 16, 64):
        started, matrix = time.perf_counter(), np.load(path)
        signs = np.resize(np.float32([1, -1]), len(matrix))
        matrix *= signs[:, None]
        coef = LinearSVC(C=10, dual=True, fit_intercept=False, max_iter=sweeps).fit(matrix, signs).coef_[0]
        spent = time.perf_counter() - started
        if (signs * (matrix @ coef.astype(np.float32))).min() >= goal * np.linalg.norm(coef):
            return spent
    return np.inf


def margin(folder: Path, size: int) -> None:
    show("matrix", "solver", "seconds", "× sublinear")
    for rows, dim in [(size, size), (10 * size, 100)]:
        np.save(path := folder / "a.npy", families.leaning(rows, dim))
        upper = perceptron(path).upper or 0
        ours = statistics.median(seconds(partial(perceptron, path, seed)) for seed in SEEDS)
        times = {"sublinear": ours}
        times["coreset"] = seconds(partial(perceptron, path, method="coreset", max_norm=None, tol=EPS / upper))
        times["LinearSVC"] = linear_svc_seconds(path, 0.3 - EPS)
        for name, peer in (("online perceptron", online_perceptron), ("classical perceptron", worst_row_perceptron)):
            started, finished = time.perf_counter(), peer(path)
            times[name + " (unfinished)" * (not finished)] = time.perf_counter() - started
        for name, spent in times.items():
            show(f"{rows:,} × {dim:,}", name, spent, spent / ours)


def highs(path: Path) -> bool:
    """Its interior-point method, the faster on dense games, stopped at the same gap."""
    from scipy.optimize import linprog

    payoff = np.load(path).astype(float)
    rows, dim = payoff.shape
    limits, total = np.column_stack([payoff, -np.ones(rows)]), [np.r_[np.ones(dim), 0]]
    options = {"time_limit": MOST_SECONDS, "ipm_optimality_tolerance": EPS, "run_crossover": "off", "presolve": False}
    bounds = [(0, None)] * dim + [(None, None)]
    found = linprog(np.r_[np.zeros(dim), 1], limits, np.zeros(rows), total, [1], bounds, "highs-ipm", options=options)
    return bool(found.status != 1)


def games(folder: Path, size: int) -> None:
    show("game", "solver", "seconds", "× sublinear")
    for count in (size // 20, size // 8, size // 2):
        random = np.random.default_rng(0)
        # Noise alone would make the uniform mixes nearly optimal.
        payoff = np.sin(np.subtract.outer(*random.normal(0, 1.5, (2, count)).astype(np.float32)))
        np.save(path := folder / "a.npy", payoff / 2 + random.random((count, count), np.float32) - 0.5)
        ours = statistics.median(seconds(partial(streamopt.game, path, method="sublinear", seed=s)) for s in SEEDS)
        times = {"sublinear": ours}
        for tol in (EPS, 1e-4):
            result = streamopt.game(path, tol=tol, max_time=MOST_SECONDS)
            times[f"auto, tol {tol:g}" + " (unfinished)" * (result.status != "optimal")] = result.usage.seconds
        if count <= size // 8:
            started, finished = time.perf_counter(), highs(path)
            times["HiGHS" + " (unfinished)" * (not finished)] = time.perf_counter() - started
        for name, spent in times.items():
            show(f"{count:,} × {count:,}", name, spent, spent / ours)


def hard_families(folder: Path, size: int) -> None:
    show("family", "runs", "told apart", "entries read ÷ entries")
    for family in (families.hidden_row, families.hidden_entry, families.unread_entries, families.hidden_payoff):
        count, apart, reads = size // 20, 0, []
        solve = partial(streamopt.game, method="sublinear") if family is families.hidden_payoff else perceptron
        for seed in range(20):
            pair = [solve(family(count, count, planted, seed), seed=seed) for planted in (False, True)]
            apart += max(result.lower for result in pair) > min(result.upper for result in pair)
            reads += [result.usage.entries_read / count**2 for result in pair]
        show(family.__name__, 20, apart, statistics.median(reads))


def main() -> None:
    parts = {"fraction": fraction, "margin": margin, "games": games, "families": hard_families}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--size", type=int, default=20_000, help="rows and columns of the largest matrix")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as folder:
        for name in arguments.parts:
            parts[name](Path(folder), arguments.size)


if __name__ == "__main__":
    main()
