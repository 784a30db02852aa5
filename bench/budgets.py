"""The least --memory that each layout of a Parquet file is accepted with, and the peak that is then reached.

python bench/budgets.py
"""

import re
import subprocess

import inputs
import numpy as np
import pyarrow.parquet as pq
from measuring import heading, ours, show, timed


def random_table(rows, dim, flat=False):
    matrix = np.random.default_rng(rows).standard_normal((rows, dim), np.float32)
    return inputs.as_table(matrix, flat, y=matrix[:, 0] + matrix[:, 1] + 2 * matrix[:, 2] ** 2 > 2)


def one_group(rows, dim, flat=False):
    return inputs.stored(f"group-{rows}x{dim}{'-flat' * flat}", (random_table(rows, dim, flat) for _ in range(1)))


def many_files(count):
    folder = inputs.FOLDER / f"files-{count}"
    folder.mkdir(parents=True, exist_ok=True)
    table = random_table(1000 * count, 128)
    for part in range(count):
        pq.write_table(table.slice(1000 * part, 1000), folder / f"{part}.parquet")
    return folder


def least_budget(*arguments):
    """Follow the advice of each refusal, and of a run that had to fall back on the sketch method."""
    budget = "1MiB"
    while True:
        done = subprocess.run(ours(*arguments, "--max-passes", "2", memory=budget), capture_output=True, text=True)
        if not (advice := re.search(r"--memory (\d+MiB)", done.stderr)):
            return budget
        budget = advice[1]


if __name__ == "__main__":
    layouts = {
        "A list of 128 floats, row groups of 100,000": inputs.embeddings(),
        "The same, one row group of 1,000,000": one_group(1_000_000, 128),
        "The same, 500 files": many_files(500),
        "128 flat columns": inputs.embeddings(flat=True),
        "784 flat columns, one row group of 200,000": one_group(200_000, 784, flat=True),
        "A list of 200,000 floats, 200 rows": one_group(200, 200_000),
    }
    heading("MiB", "Layout", "Ball: least budget", "Peak", "L2-SVM: least budget", "Peak")
    for name, path in layouts.items():
        cells = []
        for task in (("ball", path, "--exclude", "y"), ("svm", path, "--label", "y")):
            budget = least_budget(*task)
            cells += [budget.removesuffix("MiB"), f"{timed(ours(*task, memory=budget)).mib:.0f}"]
        show(name, *cells)
