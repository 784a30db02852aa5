"""Times whole processes, and recomputes what they reached with plain NumPy."""

import json
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from inputs import FOLDER, row_groups

import streamopt

MOST_SECONDS = 600
# Runs between us and the measured process, which would otherwise inherit our peak RSS.
_STOPWATCH = """
import resource, signal, subprocess, sys, time
start = time.perf_counter()
child = subprocess.Popen(sys.argv[2:])
# Waiting with a timeout would poll, and round the time up to a twentieth of a second.
signal.signal(signal.SIGALRM, lambda *_: child.kill())
signal.alarm(int(sys.argv[1]))
code = child.wait()
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024)
sys.exit(code)
"""


@dataclass
class Timing:
    seconds: float
    mib: float
    printed: str

    @property
    def summary(self):
        return json.loads(self.printed)


def timed(line):
    done = subprocess.run(
        [sys.executable, "-S", "-c", _STOPWATCH, str(MOST_SECONDS), *map(str, line)], capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"{line} failed: {done.stderr[-600:]}")
    *printed, figures = done.stdout.splitlines()
    return Timing(*map(float, figures.split()), "\n".join(printed))


def fastest(lines, repeats):
    """The best timing of each command. They take turns, so that a busy spell hits all alike."""
    rounds = [[timed(line) for line in lines] for _ in range(repeats)]
    return [min(timings, key=lambda timing: timing.seconds) for timings in zip(*rounds, strict=True)]


def ours(*arguments, memory="256MiB"):
    return [Path(sys.executable).with_name("streamopt"), *arguments, "--memory", memory, "--json"]


def peer(name, path, *setting):
    return [sys.executable, Path(__file__).with_name("peers.py"), name, path, FOLDER / f"{name}.npz", *setting]


def learnt(name):
    """What a peer saved, or with "model" what streamopt did."""
    if name != "model":
        return dict(np.load(FOLDER / f"{name}.npz"))
    model = streamopt.load(FOLDER / name).model
    return {part: getattr(model, part) for part in ("coef", "intercept", "center") if hasattr(model, part)}


def svm_quality(path, coef, intercept):
    """The L2-SVM objective at C = 1, summed over the classes if there are many, and the training accuracy."""
    coef = np.asarray(coef, float)
    objective, right, rows = (coef**2).sum() / 2, 0, 0
    for matrix, labels in row_groups(path):
        scores = matrix[:, : coef.shape[1]].astype(float) @ coef.T + intercept
        members = labels[:, None] == (np.arange(len(coef)) if len(coef) > 1 else 1)
        objective += (np.maximum(1 - np.where(members, scores, -scores), 0) ** 2).sum()
        right += np.sum((scores.argmax(axis=1) if len(coef) > 1 else scores[:, 0] > 0) == labels)
        rows += len(labels)
    return objective, right / rows


def radius(path, center):
    return max(np.linalg.norm(matrix - center, axis=1).max() for matrix, _ in row_groups(path))


def show(*cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def heading(title, *columns):
    print(f"\n{title}\n")
    show(*columns)
    print("|" + "---|" * len(columns))
