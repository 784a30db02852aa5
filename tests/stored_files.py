"""The runs behind tests/fixtures. Running this file adds the fixtures of a new format version."""

import json
import warnings
from pathlib import Path

import numpy as np
import scipy.sparse as sp

import streamopt
from streamopt.engine import checkpoint
from streamopt.models import result

FIXTURES = Path(__file__).parent / "fixtures"
# Whole numbers from a formula, so that they are the same with every NumPy.
ROWS = (np.arange(1, 121).reshape(40, 3) ** 3 % 23).astype(float) / 8
SIDES = np.where(ROWS[:, 0] > 1.4, "high", "low")
KINDS = np.arange(40) % 3
COLUMNS = {"a": ROWS[:, 0], "word": np.array(["red", "green", "blue"])[KINDS], "y": SIDES}

RUNS = {
    "ball": ("ball", ROWS, {}),
    "svdd": ("ball", sp.csr_array(ROWS), {"kernel": "gaussian", "nu": 0.2}),
    "newton": ("svm", ROWS, {"label": KINDS, "standardize": True, "class_weight": "balanced"}),
    "coordinate": ("svm", ROWS, {"label": SIDES, "method": "coordinate", "C": 0.05}),
    "categories": ("svm", COLUMNS, {"label": "y", "categorical": "word", "hash_bits": 4}),
    "hard": ("svm", ROWS, {"label": SIDES, "hard": True, "kernel": "poly"}),
    "qp": ("qp", ROWS, {"linear": KINDS}),
    "game": ("game", ROWS, {}),
    "sketch": ("ball", ROWS, {"method": "sketch"}),
    "sublinear": ("ball", ROWS, {"method": "sublinear"}),
}


def run(name, **more):
    verb, source, options = RUNS[name]
    return getattr(streamopt, verb)(source, memory="256MiB", **options, **more)


def answers(found, source):
    """What a model says, as plain lists."""
    if hasattr(found.model, "transform"):
        return found.model.transform(source).column(0).to_pylist()
    return (found.model.weights if found.problem == "qp" else found.model.column_strategy).tolist()


if __name__ == "__main__":
    warnings.simplefilter("ignore", streamopt.StreamoptWarning)
    models, checkpoints = FIXTURES / f"model-{result.VERSION}", FIXTURES / f"checkpoint-{checkpoint.VERSION}"
    if not models.exists():
        models.mkdir(parents=True)
        for name, (_, source, _) in RUNS.items():
            found = run(name)
            found.save(models / f"{name}.model")
            (models / f"{name}.json").write_text(json.dumps([found.to_dict(), answers(found, source)]) + "\n")
    if not checkpoints.exists():
        checkpoints.mkdir(parents=True)
        for name in RUNS:
            run(name, checkpoint=checkpoints / name, max_passes=3 if name in ("coordinate", "sketch") else 1)
