"""Nothing is lost when the disk fills, the process is killed, or a file is damaged."""

import json
import os
import resource
import signal
import subprocess
import sys
import time
import zipfile

import numpy as np
import pytest
from kit import COMMAND, command, noisy_classes, write

import streamopt


def disk_of(size):
    """Options for `command` under which no file can grow past `size` bytes, as on a full disk."""
    return {"preexec_fn": lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))}


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    rows, signs = noisy_classes(200_000, 40)
    return write(tmp_path_factory.mktemp("faults") / "a.parquet", rows.astype("f4"), 10_000, y=signs)


@pytest.fixture(scope="module")
def model(data):
    streamopt.svm(data, label="y").save(data.with_name("m"))
    return data.with_name("m")


def test_a_full_disk_under_the_spool_falls_back_to_the_source(data, model, tmp_path):
    run = command(
        "svm", data, "--label", "y", "--memory", "150MiB", "--spool", tmp_path, "--json", **disk_of(3_000_000)
    )
    assert run.code == 0 and "Cannot spool" in run.stderr and not os.listdir(tmp_path)
    assert run.json["upper"] == pytest.approx(streamopt.load(model).upper, rel=1e-4)
    assert run.json["usage"]["bytes_read"] > 2 * os.path.getsize(data)


@pytest.mark.parametrize("output", ["model", "scores.parquet", "scores.csv", "scores.arrow"])
def test_a_full_disk_under_an_output_keeps_the_old_file(output, data, model, tmp_path):
    (tmp_path / output).write_text("yesterday")
    line = ("svm", data, "--label", "y") if output == "model" else ("predict", model, data)
    run = command(*line, "-o", tmp_path / output, **disk_of(2000))
    assert run.code == 2 and f"Cannot write {tmp_path / output}" in run.stderr
    assert os.listdir(tmp_path) == [output] and (tmp_path / output).read_text() == "yesterday"


def test_a_full_disk_under_the_checkpoint_costs_only_the_checkpoint(data, tmp_path):
    line = "svm", data, "--label", "y", "--checkpoint", tmp_path / "c", "--json"
    assert command(*line, "--max-passes", 1).code == 3
    saved = (tmp_path / "c").read_bytes()
    run = command(*line, **disk_of(len(saved) + 100))
    assert run.code == 0 and "Cannot write" in run.stderr
    assert os.listdir(tmp_path) == ["c"] and command(*line).code == 0


KILLED_WHILE_WRITING = """
import os, sys, streamopt
result = streamopt.load(sys.argv[1])
os.fsync = lambda descriptor: os.kill(os.getpid(), 9)
result.save(sys.argv[2])
"""


def test_a_kill_while_writing_keeps_the_old_file(model, tmp_path):
    (tmp_path / "m").write_text("yesterday")
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, model, tmp_path / "m"]).returncode == -9
    assert (tmp_path / "m").read_text() == "yesterday"
    assert [name for name in os.listdir(tmp_path) if not name.startswith(".")] == ["m"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_signals_in_mid_run(number, data, tmp_path):
    (spool := tmp_path / "spool").mkdir()
    options = ["--label", "y", "--kernel", "gaussian", "--memory", "150MiB", "--json"]
    files = ["--spool", spool, "--checkpoint", tmp_path / "c", "-o", tmp_path / "m"]
    with subprocess.Popen(
        [*COMMAND, "svm", data, *options, *files], stdout=subprocess.PIPE, stderr=subprocess.PIPE
    ) as process:
        while not (tmp_path / "c").exists() and process.poll() is None:
            time.sleep(0.02)
        process.send_signal(number)
        stdout, stderr = process.communicate()
    assert not os.listdir(spool) and b"Traceback" not in stderr
    if number != signal.SIGKILL:
        assert (process.returncode, json.loads(stdout)["status"]) == (3, "interrupted")
        assert streamopt.load(tmp_path / "m").model.support_vectors is not None
    resumed = command("svm", data, *options, *files, "--max-passes", 1)
    assert resumed.json["status"] == "pass_limit" and resumed.json["lower"] > 0


def test_an_output_may_not_be_an_input(data, model, tmp_path):
    (tmp_path / "link").symlink_to(data)
    before = data.read_bytes(), model.read_bytes()
    for line in (
        ("ball", data, "-o", tmp_path / "link"),
        ("ball", data.parent / "*.parquet", "--checkpoint", data),
        ("ball", data, "--checkpoint", tmp_path / "same", "-o", tmp_path / "same"),
        ("predict", model, data, "-o", data),
        ("predict", model, data, "-o", model),
    ):
        run = command(*line)
        assert run.code == 2 and "also" in run.stderr, line
    with pytest.raises(streamopt.OutputError, match="also an input"):
        streamopt.predict(model, data, model)
    assert (data.read_bytes(), model.read_bytes()) == before


def test_a_damaged_model_is_refused_or_reads_the_same(tmp_path):
    rows, signs = noisy_classes(20, 3)
    original = streamopt.svm(rows, label=signs)
    original.save(tmp_path / "m")
    content, refused = (tmp_path / "m").read_bytes(), 0
    flipped = (content[:at] + bytes([content[at] ^ 0x10]) + content[at + 1 :] for at in range(0, len(content), 3))
    for damaged in (*flipped, *(content[:length] for length in range(0, len(content), 50))):
        (tmp_path / "m").write_bytes(damaged)
        try:
            loaded = streamopt.load(tmp_path / "m")
        except streamopt.InputError:
            refused += 1
        else:
            assert loaded.to_dict() == original.to_dict() and np.array_equal(loaded.model.coef, original.model.coef)
    assert refused > len(content) / 5


def rewritten(model, path, change):
    with zipfile.ZipFile(model) as source, zipfile.ZipFile(path, "w") as target:
        for name in source.namelist():
            target.writestr(name, change(name, source.read(name)))
    return path


def test_inspect_knows_a_truncated_model_for_a_model(model, tmp_path):
    (tmp_path / "m").write_bytes(model.read_bytes()[:-100])
    run = command("inspect", tmp_path / "m")
    assert run.code == 2 and "is not a streamopt model, or is damaged" in run.stderr


def test_a_newer_model_asks_for_an_upgrade(model, tmp_path):
    path = rewritten(model, tmp_path / "m", lambda name, content: content.replace(b'"version": 1', b'"version": 99'))
    run = command("inspect", path)
    assert run.code == 2 and "Upgrade" in run.stderr


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


def test_loading_runs_no_code(model, tmp_path):
    np.save(tmp_path / "trap.npy", np.array([Trap(str(tmp_path / "sprung"))], object))
    trap = (tmp_path / "trap.npy").read_bytes()
    path = rewritten(model, tmp_path / "m", lambda name, content: trap if name.endswith(".npy") else content)
    with pytest.raises(streamopt.InputError, match="damaged"):
        streamopt.load(path)
    assert not (tmp_path / "sprung").exists()
