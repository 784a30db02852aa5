"""Models and checkpoints of every format version open whole."""

import json
import shutil

import numpy as np
import pytest
from stored_files import FIXTURES, RUNS, answers, run

import streamopt
from streamopt.engine import checkpoint
from streamopt.models import result


@pytest.mark.parametrize("version", range(1, result.VERSION + 1))
@pytest.mark.parametrize("name", RUNS)
def test_a_model_gives_the_answers_it_gave(name, version):
    _, source, options = RUNS[name]
    loaded = streamopt.load(FIXTURES / f"model-{version}" / f"{name}.model")
    summary, expected = json.loads((FIXTURES / f"model-{version}" / f"{name}.json").read_text())
    assert loaded.to_dict() == summary
    np.testing.assert_allclose(answers(loaded, source), expected, rtol=1e-10, atol=1e-12)
    arrays = {role: value for role, value in options.items() if isinstance(value, np.ndarray)}
    assert streamopt.verify(loaded, source, **arrays).ok


@pytest.mark.parametrize("version", range(1, checkpoint.VERSION + 1))
@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_resumes(name, version, tmp_path):
    shutil.copy(FIXTURES / f"checkpoint-{version}" / name, tmp_path / "c")
    resumed, fresh = run(name, checkpoint=tmp_path / "c"), run(name)
    assert resumed.status == "optimal" and resumed.lower <= fresh.upper and fresh.lower <= resumed.upper
