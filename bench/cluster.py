"""What a pass costs on a Dask cluster, and what that projects to for 1 TB on 100 workers.

    python bench/cluster.py [--rows 1000000] [--dim 128] [--workers 2] [--spark]

The cluster is local. Work is measured in CPU seconds; the overhead of a pass is wall time on a tiny input.
"""

import argparse
import logging
import math
import os
import statistics
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import pyarrow as pa
import pyarrow.parquet as pq

import streamopt

TERABYTE, WORKERS, FILES = 1e12, 100, 8
# Assumed for the projection, in bytes a second for each worker. Nothing here measures them.
SOURCE_RATE, DISK_RATE, NETWORK_RATE = 100e6, 500e6, 125e6


def write_files(folder: Path, rows: int, dim: int) -> Path:
    folder.mkdir()
    random = np.random.default_rng(0)
    normal = random.normal(size=dim) / dim**0.5
    for number in range(FILES):
        matrix = random.standard_normal((rows // FILES, dim), np.float32)
        labels = matrix @ normal + 0.5 * random.normal(size=len(matrix)) > 0
        table = pa.table({"x": pa.FixedSizeListArray.from_arrays(matrix.ravel(), dim), "y": labels})
        pq.write_table(table, folder / f"{number}.parquet", use_dictionary=False)
    return folder


class Passes(logging.Handler):
    """At the end of each pass: the clock, the CPU time of all child processes, and the bytes that travelled."""

    def __init__(self) -> None:
        super().__init__()
        self.marks = [self._mark(0, 0)]

    def emit(self, record: logging.LogRecord) -> None:
        if record.msg.startswith("Pass"):
            self.marks.append(self._mark(*record.args[1:]))

    @staticmethod
    def _mark(order: int, summaries: int) -> tuple[float, float, int, int]:
        cpu = sum(sum(child.cpu_times()[:4]) for child in psutil.Process().children(recursive=True))
        return time.perf_counter(), cpu, order, summaries


def measure(source: Any, **options: Any) -> tuple[streamopt.Result, np.ndarray]:
    """The result, and for each pass its seconds, CPU seconds, order bytes and summary bytes."""
    log, passes = logging.getLogger("streamopt"), Passes()
    log.setLevel(logging.DEBUG)
    log.addHandler(passes)
    result = streamopt.svm(source, label="y", **options)
    log.removeHandler(passes)
    marks = np.array(passes.marks)
    return result, np.c_[np.diff(marks[:, :2], axis=0), marks[1:, 2:]]


def show(name: str, result: streamopt.Result, passes: np.ndarray, size: int) -> None:
    usage = result.usage
    print(f"{name}: {result.status}, {usage.passes} passes over {size / 1e6:.0f} MB of Parquet")
    print(f"  read {usage.bytes_read / 1e6:.0f} MB, spooled {usage.spool_bytes / 1e6:.0f} MB")
    for number, (seconds, cpu, order, summaries) in enumerate(passes, 1):
        print(f"  pass {number}: {seconds:.2f} s, {cpu:.2f} CPU s, order {order:,.0f} B, summaries {summaries:,.0f} B")


def project(result: streamopt.Result, passes: np.ndarray, size: int, workers: int, overhead: float) -> None:
    """Computing, reading and merging are added up, as if none overlapped."""
    share = TERABYTE / WORKERS
    spool, levels, total = share * result.usage.spool_bytes / size, math.ceil(math.log2(WORKERS)), 0.0
    print(f"Projection for 1 TB on {WORKERS} one-core workers, each with a spool of {spool / 1e9:.1f} GB:")
    for number, (_, cpu, _, summaries) in enumerate(passes):
        # No summary is larger than all those of the measured pass together; later ones are all of one size.
        each = summaries / (2 * workers - 1) if number else summaries
        parts = (
            cpu * share / size,
            spool / DISK_RATE + (0 if number else share / SOURCE_RATE),
            levels * each / NETWORK_RATE + overhead * WORKERS / workers,
        )
        total += sum(parts)
        print(
            "  pass {}: computing {:.0f} s, reading and writing {:.0f} s, merging {:.1f} s".format(number + 1, *parts)
        )
    print(f"  in all {total / 60:.1f} min, or {total * WORKERS / 3600:.1f} core-hours")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("rows", 1_000_000), ("dim", 128), ("workers", 2)):
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--spark", action="store_true", help="measure a local Spark as well")
    args = parser.parse_args()
    from distributed import Client, LocalCluster

    with tempfile.TemporaryDirectory() as folder:
        data, tiny = (write_files(Path(folder, str(rows)), rows, args.dim) for rows in (args.rows, 800))
        size = sum(path.stat().st_size for path in data.iterdir())
        quiet = {"dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
        cluster = LocalCluster(n_workers=args.workers, threads_per_worker=1, host="127.0.0.1", **quiet)
        with cluster, Client(cluster) as client:
            overhead = statistics.median(measure(tiny, executor=client)[1][-1, 0] for _ in range(5))
            result, passes = measure(data, executor=client)
        show("Dask", result, passes, size)
        print(f"  a pass over next to nothing: {overhead:.3f} s")
        project(result, passes, size, args.workers, overhead)
        if args.spark:
            from pyspark.sql import SparkSession

            os.environ |= {"SPARK_LOCAL_IP": "127.0.0.1", "PYSPARK_PYTHON": sys.executable}
            settings = {"spark.ui.enabled": "false", "spark.ui.showConsoleProgress": "false"}
            with SparkSession.builder.master(f"local[{args.workers}]").config(map=settings).getOrCreate() as spark:
                measure(spark.read.parquet(str(tiny)))
                show("Spark", *measure(spark.read.parquet(str(data))), size)


if __name__ == "__main__":
    main()
