"""What many tests need: writing inputs, running the command, and comparing bounds."""

import json
import subprocess
import sys
import tempfile
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import scipy.sparse as sp

COMMAND = [sys.executable, "-m", "streamopt"]

# A child starts with its parent's peak RSS, so the command is measured from a small process in between.
_MEASURE = """
import resource, subprocess, sys
code = subprocess.call(sys.argv[2:])
with open(sys.argv[1], "w") as file:
    file.write(str(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss))
sys.exit(code)
"""


@dataclass
class Run:
    code: int
    stdout: str
    stderr: str
    peak_mib: float

    @property
    def json(self):
        return json.loads(self.stdout)


def command(*arguments, **popen):
    """Run `streamopt` as a user would. No run may end in a traceback."""
    with tempfile.NamedTemporaryFile("r") as peak:
        line = [sys.executable, "-S", "-c", _MEASURE, peak.name, *COMMAND, *map(str, arguments)]
        done = subprocess.run(line, capture_output=True, text=True, timeout=600, **popen)
        assert "Traceback" not in done.stderr, done.stderr
        unit = 2**20 if sys.platform == "darwin" else 2**10
        return Run(done.returncode, done.stdout, done.stderr, int(peak.read()) / unit)


def vectors(matrix):
    """A dense matrix as a fixed-size-list column, or a SciPy matrix as a sparse-vector column."""
    if not sp.issparse(matrix):
        matrix = np.ascontiguousarray(matrix)
        return pa.FixedSizeListArray.from_arrays(matrix.ravel(), matrix.shape[1])
    matrix = sp.csr_array(matrix)
    offsets = matrix.indptr.astype(np.int32)
    lists = [pa.ListArray.from_arrays(offsets, values) for values in (matrix.indices, matrix.data)]
    return pa.StructArray.from_arrays(lists, ["indices", "values"])


def write(path, matrix, group_rows=None, **columns):
    """A Parquet file with the matrix as its column "x"."""
    pq.write_table(pa.table({"x": vectors(matrix), **columns}), path, row_group_size=group_rows)
    return path


def noisy_classes(rows, dim, seed=0, noise=0.5):
    """Gaussian rows and signs from a noisy hyperplane that misses the origin."""
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(rows, dim))
    score = matrix @ random.normal(size=dim) / dim**0.5 + 0.3 + noise * random.normal(size=rows)
    return matrix, np.where(score > 0, 1, -1)


def assert_brackets(result, optimum, slack=1e-8, floor=0.0):
    """The bounds that are known contain `optimum`, itself good to `slack` of its size, or to `floor`."""
    room = slack * abs(optimum) + floor
    assert result.lower is None or result.lower <= optimum + room, (result, optimum)
    assert result.upper is None or result.upper >= optimum - room, (result, optimum)


def assert_solves(result, optimum, slack=1e-8, floor=0.0):
    assert result.status == "optimal" and result.gap is not None, result
    assert_brackets(result, optimum, slack, floor)
