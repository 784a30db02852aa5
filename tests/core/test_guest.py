"""The library inside someone else's process."""

import json
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from kit import noisy_classes, write

import streamopt

WATCHED = """
import gc, json, os, signal, sys, threading, warnings
import numpy, pyarrow, threadpoolctl
from streamopt import ball, svm

def status(name):
    return int(next(line for line in open("/proc/self/status") if line.startswith(name)).split()[1]) / 1024

def settings():
    blas = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    handlers = [signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)]
    arrow = pyarrow.cpu_count(), pyarrow.default_memory_pool().backend_name
    return repr((dict(os.environ), blas, handlers, arrow, numpy.geterr(), warnings.filters, threading.active_count()))

before, start, history = settings(), status("VmRSS"), []
for turn in range(30):
    svm(sys.argv[1], label="y", memory="64MiB") if turn % 2 else ball(sys.argv[1], features="x", memory="64MiB")
    history.append((status("VmRSS"), len(os.listdir("/proc/self/fd"))))
found = {"same": settings() == before, "history": history, "added": status("VmHWM") - start}
found["pandas"] = "pandas" in sys.modules
json.dump(found, open(sys.argv[2], "w"))
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_thirty_fits_leave_no_trace(tmp_path):
    rows, signs = noisy_classes(120_000, 48)
    path = write(tmp_path / "a.parquet", rows, 10_000, y=signs)
    done = subprocess.run([sys.executable, "-c", WATCHED, path, tmp_path / "found"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
    found = json.loads((tmp_path / "found").read_text())
    (early_mib, early_files), (late_mib, late_files) = np.median(np.reshape(found["history"], (3, 10, 2))[1:], axis=1)
    assert found["same"] and not found["pandas"] and found["added"] <= 64
    assert late_files == early_files and late_mib <= early_mib + 3


def test_calls_from_several_threads(tmp_path):
    paths = [
        write(tmp_path / f"{seed}.parquet", rows, 5000, y=signs)
        for seed in range(4)
        for rows, signs in [noisy_classes(30_000, 5, seed)]
    ]

    def fit(path):
        return streamopt.svm(path, label="y").upper

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(fit, paths)) == [fit(path) for path in paths]


def test_every_public_name_resolves():
    assert all(getattr(streamopt, name) is not None for name in streamopt.__all__)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"max_pass": 3}, "Did you mean"),
        ({"tol": 0}, "--tol"),
        ({"tol": float("nan")}, "--tol"),
        ({"nu": 2}, "--nu"),
        ({"memory": "lots"}, "256MiB"),
        ({"workers": 1.5}, "whole number"),
        ({"method": "newton"}, "cannot solve"),
        ({"verify": "sampled"}, "sketch or sublinear"),
        ({"spool": "/no/such/folder"}, "no such folder"),
    ],
)
def test_bad_options_raise_typed_errors(options, cause):
    with pytest.raises(streamopt.OptionError, match=cause):
        streamopt.ball([[0.0], [1.0]], **options)
