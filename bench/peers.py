"""The peers, each run as a whole process: python bench/peers.py NAME DATA OUT.npz [SETTING]

Each imports only what it needs, reads the same Parquet file, and saves what it learnt.
"""

import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow.parquet as pq
from inputs import matrix_of, row_groups

CORES = os.cpu_count()
# LIBLINEAR penalises the intercept as the weight of a constant column. A larger constant lessens that.
CONSTANT = 10


def load(path):
    table = pq.read_table(path)
    return matrix_of(table), table["y"].to_numpy()


def bare_scan(path):
    """Decode the file on every core, in bounded memory, and do nothing with it."""

    def drain(number):
        file = pq.ParquetFile(path, buffer_size=2**20, pre_buffer=False)
        return sum(map(len, file.iter_batches(batch_size=4096, row_groups=[number], use_threads=False)))

    with ThreadPoolExecutor(CORES) as threads:
        return {"rows": sum(threads.map(drain, range(pq.read_metadata(path).num_row_groups)))}


def linear_svc(path, tol):
    from sklearn.svm import LinearSVC

    matrix, labels = load(path)
    dense = isinstance(matrix, np.ndarray)
    model = LinearSVC(dual=not dense, tol=float(tol), intercept_scaling=CONSTANT if dense else 1).fit(matrix, labels)
    return {"coef": model.coef_, "intercept": model.intercept_}


def liblinear_multicore(path, tol):
    from liblinear.liblinearutil import train
    from scipy.sparse import csr_matrix

    matrix, labels = load(path)
    solver = "-s 2 -R" if isinstance(matrix, np.ndarray) else "-s 1"
    if isinstance(matrix, np.ndarray):
        count, dim = matrix.shape
        matrix = csr_matrix(
            (matrix.ravel(), np.tile(np.arange(dim, dtype=np.int32), count), np.arange(count + 1) * dim)
        )
    model = train(2.0 * labels - 1, matrix, f"{solver} -B 1 -e {tol} -m {CORES} -q")
    coef, intercept = model.get_decfun(model.get_labels().index(1))
    return {"coef": np.pad(coef, (0, matrix.shape[1] - len(coef)))[None], "intercept": [intercept]}


def sgd(path, rate):
    """Two epochs of averaged SGD, a row group at a time, at a constant rate tuned for the workload."""
    from sklearn.linear_model import SGDClassifier

    alpha = 1 / pq.read_metadata(path).num_rows
    model = SGDClassifier(
        loss="squared_hinge", alpha=alpha, learning_rate="constant", eta0=float(rate), average=200_000
    )
    for _ in range(2):
        for matrix, labels in row_groups(path):
            model.partial_fit(matrix, labels, classes=[0, 1])
    return {"coef": model.coef_, "intercept": model.intercept_}


def snap_ml(path, tol):
    from snapml import SupportVectorMachine

    model = SupportVectorMachine(loss="squared_hinge", fit_intercept=True, tol=float(tol), n_jobs=CORES)
    model.fit(*load(path))
    return {"coef": np.reshape(model.coef_, (1, -1)), "intercept": np.ravel(model.intercept_)}


def vowpal_wabbit(path, passes):
    """Hinge loss, as it has no squared hinge. It reads a shuffled text copy, made beforehand and not timed."""
    from vowpalwabbit import Workspace

    cache = f"--cache_file {path}.cache --kill_cache"
    model = Workspace(f"-d {path}.vw -b 21 --loss_function hinge --passes {passes} {cache} --holdout_off --quiet")
    coef = np.array([model.get_weight(index) for index in range(2**20)])
    constant = 11650396 % 2**21
    return {"coef": coef[None], "intercept": [model.get_weight(constant)]}


def spark(path, iterations):
    """Hinge loss, the only one that Spark's LinearSVC has."""
    from pyspark.ml.classification import LinearSVC
    from pyspark.ml.functions import array_to_vector
    from pyspark.sql import SparkSession

    builder = SparkSession.builder.master(f"local[{CORES}]").config("spark.driver.memory", "8g")
    for name, value in {"ui.enabled": "false", "driver.host": "127.0.0.1", "driver.bindAddress": "127.0.0.1"}.items():
        builder = builder.config(f"spark.{name}", value)
    session = builder.getOrCreate()
    frame = session.read.parquet(path).select(array_to_vector("x").alias("features"), "y")
    penalty = 1 / pq.read_metadata(path).num_rows
    model = LinearSVC(labelCol="y", regParam=penalty, maxIter=int(iterations), tol=1e-4).fit(frame)
    found = {"coef": model.coefficients.toArray()[None], "intercept": [model.intercept]}
    java = session.sparkContext._gateway.proc
    session.stop()
    # Only a child that has been waited for counts in the peak memory.
    java.stdin.close()
    java.wait()
    return found


def numpy_svm(path, tol):
    """Newton's method on the whole matrix in float32, until the decrement is below `tol` of the objective."""
    matrix, labels = load(path)
    signs, dim = (2 * labels - 1).astype(np.float32), matrix.shape[1]
    point, penalty = np.zeros(dim + 1), np.diag(np.r_[np.ones(dim), 0])
    while True:
        slack = 1 - signs * (matrix @ point[:-1].astype(np.float32) + np.float32(point[-1]))
        active = slack > 0
        rows, pull = matrix[active] if not active.all() else matrix, (signs * slack)[active]
        sums = np.ones(len(rows), np.float32) @ rows
        hessian = penalty + 2 * np.block([[rows.T @ rows, sums[:, None]], [sums, len(rows)]])
        gradient = penalty @ point - 2 * np.r_[pull @ rows, pull.sum()]
        step = np.linalg.solve(hessian, gradient)
        point -= step
        if gradient @ step < float(tol) * (pull @ pull):
            return {"coef": point[None, :-1], "intercept": point[-1:]}


def numpy_ball(path, tol):
    """Pairwise Frank–Wolfe on the farthest rows, which are chosen again until none lies outside."""
    matrix = load(path)[0]
    norms, center = np.einsum("ij,ij->i", matrix, matrix), np.zeros(matrix.shape[1])
    held, lower = np.zeros(0, int), 0.0
    while True:
        squares = norms - 2 * (matrix @ center.astype(np.float32)) + center @ center
        if squares.max() <= lower * (1 + 2 * float(tol)):
            return {"center": center}
        held = np.union1d(held, np.argpartition(squares, -1000)[-1000:])
        rows = matrix[held].astype(float)
        weights, center = np.eye(1, len(held))[0], rows[0].copy()
        while True:
            squares = norms[held] - 2 * rows @ center + center @ center
            lower, far, near = weights @ squares, squares.argmax(), np.where(weights > 0, squares, np.inf).argmin()
            if squares[far] <= lower * (1 + float(tol)):
                break
            edge = rows[far] - rows[near]
            amount = min(weights[near], (squares[far] - squares[near]) / (2 * edge @ edge))
            weights[[far, near]] += amount, -amount
            center += amount * edge


def one_class_svm(path, setting):
    from sklearn.svm import OneClassSVM

    gamma, nu = map(float, setting.split(","))
    model = OneClassSVM(gamma=gamma, nu=nu, cache_size=2000).fit(load(path)[0])
    return {"vectors": model.support_vectors_, "weights": model.dual_coef_[0], "intercept": model.intercept_}


def svc(path):
    """Hinge loss, with the default gamma."""
    from sklearn.svm import SVC

    model = SVC(cache_size=2000).fit(*load(path))
    parts = {"vectors": model.support_vectors_, "weights": model.dual_coef_[0], "intercept": model.intercept_}
    return parts | {"gamma": model._gamma}


if __name__ == "__main__":
    name, data, output, *setting = sys.argv[1:]
    np.savez(output, **globals()[name](data, *setting))
