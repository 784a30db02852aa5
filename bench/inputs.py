"""The benchmark inputs, each made once and kept in $STREAMOPT_BENCH (by default in the temporary folder)."""

import gzip
import os
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

FOLDER = Path(os.environ.get("STREAMOPT_BENCH") or Path(tempfile.gettempdir(), "streamopt-bench"))
FASHION = Path(os.environ.get("STREAMOPT_FASHION", "/usr/share/datasets/fashion-mnist"))


def stored(name, row_groups):
    path = FOLDER / f"{name}.parquet"
    if not path.exists():
        FOLDER.mkdir(parents=True, exist_ok=True)
        first = next(row_groups)
        with pq.ParquetWriter(FOLDER / "unfinished", first.schema) as writer:
            writer.write_table(first)
            for group in row_groups:
                writer.write_table(group)
        (FOLDER / "unfinished").replace(path)
    return path


def as_table(matrix, flat=False, **columns):
    if flat:
        return pa.table({f"x{place}": column for place, column in enumerate(matrix.T.copy())} | columns)
    return pa.table({"x": pa.FixedSizeListArray.from_arrays(matrix.reshape(-1), matrix.shape[1])} | columns)


def embeddings(rows=2_000_000, dim=128, flat=False):
    """float32 rows whose k-th principal variance is 1/k, with about 9% of the labels on the wrong side."""

    def groups():
        random = np.random.default_rng(1)
        axes = np.linalg.svd(random.normal(size=(dim, dim)))[0] / np.sqrt(np.arange(1, dim + 1))[:, None]
        normal = random.normal(size=dim)
        normal /= np.linalg.norm(normal)
        size = min(rows, 100_000)
        for _ in range(rows // size):
            white = random.standard_normal((size, dim), np.float32)
            labels = white @ normal + random.normal(0.2, 0.3, size) > 0
            yield as_table(white @ axes.astype(np.float32), flat, y=labels.astype(np.int8))

    return stored(f"embeddings-{rows}x{dim}{'-flat' * flat}", groups())


def text(rows=1_000_000, dim=2**20):
    """Unit rows of about 60 words with Zipf frequencies and IDF weights, sorted by label."""

    def batch(number, meaning):
        random = np.random.default_rng([2, number])
        words = np.sort(np.exp(random.uniform(0, np.log(dim), (50_000, 64))).astype(np.int32) - 1, axis=1)
        first = np.diff(words, prepend=-1) > 0
        values = np.log(words + 2.0) * first
        values /= np.linalg.norm(values, axis=1, keepdims=True)
        labels = (values * meaning[words]).sum(axis=1) + random.normal(0, 0.3, 50_000) > 0
        ends = np.r_[0, first.sum(axis=1).cumsum()].astype(np.int32)
        lists = [pa.ListArray.from_arrays(ends, part[first]) for part in (words, values.astype(np.float32))]
        return pa.table(
            {"x": pa.StructArray.from_arrays(lists, ["indices", "values"]), "y": labels.astype(np.int8)}
        ), labels

    def groups():
        meaning = np.random.default_rng(2).normal(size=dim)
        for side in (False, True):
            for number in range(rows // 50_000):
                table, labels = batch(number, meaning)
                yield table.filter(labels == side)

    return stored(f"text-{rows}x{dim}", groups())


def fashion(only=range(10)):
    """Fashion-MNIST's training images (Xiao, Rasul and Vollgraf) in [0, 1], sorted by class."""

    def groups():
        images = np.frombuffer(gzip.decompress((FASHION / "train-images-idx3-ubyte.gz").read_bytes())[16:], np.uint8)
        kinds = np.frombuffer(gzip.decompress((FASHION / "train-labels-idx1-ubyte.gz").read_bytes())[8:], np.uint8)
        for kind in only:
            pixels = images.reshape(len(kinds), -1)[kinds == kind].astype(np.float32) / 255
            yield as_table(pixels, y=np.full(len(pixels), kind, np.int8), shirt=np.full(len(pixels), kind == 6))

    return stored(f"fashion-{''.join(map(str, only))}", groups())


def anomalies(npz):
    """An ADBench file (Han et al.), standardised; y marks the anomalies."""

    def groups():
        with np.load(npz) as arrays:
            matrix, marks = (arrays["X"] - arrays["X"].mean(axis=0)) / arrays["X"].std(axis=0), arrays["y"]
        for start in range(0, len(matrix), 20_000):
            yield as_table(np.ascontiguousarray(matrix[start : start + 20_000]), y=marks[start : start + 20_000])

    return stored(Path(npz).stem, groups())


def matrix_of(table):
    """The features of a table or batch, as a NumPy or SciPy matrix."""
    if "x" not in table.schema.names:
        return np.column_stack(
            [column for name, column in zip(table.schema.names, table.columns, strict=True) if name != "y"]
        )
    column = table["x"].combine_chunks() if isinstance(table, pa.Table) else table["x"]
    if not pa.types.is_struct(column.type):
        return column.flatten().to_numpy().reshape(len(column), -1)
    from scipy.sparse import csr_matrix

    indices, values = column.flatten()
    ends = indices.offsets.to_numpy()
    return csr_matrix((values.flatten().to_numpy(), indices.flatten().to_numpy(), ends - ends[0]), (len(column), 2**20))


def row_groups(path):
    """Each row group's features and its column y."""
    file = pq.ParquetFile(path)
    for number in range(file.num_row_groups):
        table = file.read_row_group(number)
        yield matrix_of(table), table["y"].to_numpy()
