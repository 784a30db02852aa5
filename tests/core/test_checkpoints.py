"""Every method resumes where it stopped. A stop at a pass limit leaves what a kill would."""

import numpy as np
import pytest
from kit import noisy_classes, write

import streamopt

pytestmark = pytest.mark.filterwarnings("ignore::streamopt.StreamoptWarning")
RUNS = {
    "newton": ("svm", {"label": "y", "tol": 1e-9}),
    "many classes": ("svm", {"label": "kind", "tol": 1e-9}),
    "coordinate": ("svm", {"label": "y", "method": "coordinate", "C": 0.01}),
    "hard margin": ("svm", {"label": "side", "hard": True}),
    "ball": ("ball", {"standardize": True}),
    "bundle": ("ball", {"nu": 0.8, "tol": 1e-7}),
    "kernel": ("ball", {"kernel": "gaussian", "gamma": 0.05, "nu": 0.01}),
    "qp": ("qp", {"linear": "y"}),
    "game": ("game", {}),
    "sketch": ("svm", {"label": "side", "hard": True, "method": "sketch", "eps": 0.15}),
    "sublinear": ("svm", {"label": "side", "hard": True, "method": "sublinear", "eps": 0.15}),
}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    rows, signs = noisy_classes(30_000, 6)
    labels = {"y": signs, "side": rows[:, 0] > 0, "kind": np.digitize(rows[:, 1] + signs, [-1, 1])}
    return write(tmp_path_factory.mktemp("checkpoints") / "a.parquet", rows, 4000, **labels)


@pytest.mark.parametrize("name", RUNS)
def test_a_resumed_run_repeats_only_the_first_pass(name, data, tmp_path):
    verb, options = RUNS[name]

    def run(**more):
        return getattr(streamopt, verb)(data, features="x", **options, **more)

    whole = run()
    done = max(1, whole.usage.passes // 2)
    assert run(checkpoint=tmp_path / "c", max_passes=done).status == "pass_limit"
    resumed = run(checkpoint=tmp_path / "c")
    assert resumed.status == whole.status == "optimal"
    assert (resumed.lower, resumed.upper) == pytest.approx((whole.lower, whole.upper), rel=1e-9)
    # The sublinear method also lays out its columns again.
    assert resumed.usage.passes <= whole.usage.passes - done + 1 + (name == "sublinear")
    assert run(checkpoint=tmp_path / "c").upper == resumed.upper


def test_a_checkpoint_of_other_data_or_options_is_refused(tmp_path):
    rows, signs = noisy_classes(100, 3)
    streamopt.svm(rows, label=signs, checkpoint=tmp_path / "c", max_passes=1)
    saved, nudged = (tmp_path / "c").read_bytes(), rows.copy()
    nudged[57, 1] += 1e-9
    for source, labels in ((nudged, signs), (rows[::-1], signs[::-1]), (rows, -signs)):
        with pytest.raises(streamopt.InputError, match="other data"):
            streamopt.svm(source, label=labels, checkpoint=tmp_path / "c")
    with pytest.raises(streamopt.InputError, match="other options: -C"):
        streamopt.svm(rows, label=signs, C=2, checkpoint=tmp_path / "c")
    with pytest.raises(streamopt.InputError, match="not a model"):
        streamopt.load(tmp_path / "c")
    assert (tmp_path / "c").read_bytes() == saved
    assert streamopt.svm(rows.copy(), label=signs, C=1, workers=1, checkpoint=tmp_path / "c").status == "optimal"


def test_an_unrelated_file_is_not_overwritten(tmp_path):
    (tmp_path / "notes").write_text("keep me")
    with pytest.raises(streamopt.InputError, match="not a streamopt checkpoint"):
        streamopt.ball(np.eye(3), checkpoint=tmp_path / "notes")
    assert (tmp_path / "notes").read_text() == "keep me"
