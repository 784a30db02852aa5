"""Whole runs on text files."""

import csv
import gzip

import numpy as np
import pytest
from kit import assert_solves, command, noisy_classes

import streamopt


def test_csv_libsvm_and_arrays_give_one_answer(tmp_path, small_parts):
    matrix, labels = noisy_classes(200, 3)
    rows = list(zip(labels.tolist(), matrix.tolist(), strict=True))
    european = "y;a;b;c\n" + "".join(";".join(map(str, [y, *x])).replace(".", ",") + "\n" for y, x in rows)
    (tmp_path / "a.csv").write_text(european)
    (tmp_path / "a.gz").write_bytes(
        gzip.compress("".join(f"{y} 3:{c} 1:{a} 2:{b}\n" for y, (a, b, c) in rows).encode())
    )
    optimum = streamopt.svm(matrix, label=labels, tol=1e-9).upper
    assert_solves(streamopt.svm(tmp_path / "a.csv", label="y", workers=2), optimum)
    assert_solves(result := streamopt.svm(tmp_path / "a.gz"), optimum)
    assert result.usage.bytes_read == (tmp_path / "a.gz").stat().st_size


def test_a_missing_value_is_refused_with_its_line(tmp_path):
    (tmp_path / "a.csv").write_text('Title\n\na,note\n1,"two\nlines"\n\nNA,x\n5,y\n')
    with pytest.raises(streamopt.InputError, match=r"a\.csv, line 7: column 'a'"):
        streamopt.ball(tmp_path / "a.csv")
    assert_solves(streamopt.ball(tmp_path / "a.csv", missing="skip"), 2)


def test_a_folder_of_csv_files_with_a_readme(tmp_path):
    (tmp_path / "1.csv").write_text("a,b\n0,0\n")
    (tmp_path / "2.csv").write_text("B;A\n8,0;6,0\n")
    (tmp_path / "3.csv").write_text("a,b\n")
    (tmp_path / "README.md").write_text("Two points, far apart.\n")
    with pytest.warns(streamopt.StreamoptWarning, match="README"):
        assert_solves(streamopt.ball(tmp_path), 5)


def test_predict_reads_columns_as_training_did_and_keeps_cells_as_typed(tmp_path):
    (tmp_path / "train.csv").write_text("id,code,y\n" + "1,007,yes\n1,7,no\n1,A1,no\n1,B2,no\n1,C3,no\n" * 3)
    (tmp_path / "new.csv").write_text("CODE;id;ref\n007;001;12345678901234567891\n7;1,0;0.10\n")
    streamopt.svm(tmp_path / "train.csv", label="y", features="id", categorical="code", C=100).save(tmp_path / "m")
    run = command("predict", tmp_path / "m", tmp_path / "new.csv", "--keep", "id,ref", "-o", tmp_path / "out.csv")
    assert run.code == 0, run.stderr
    with open(tmp_path / "out.csv") as file:
        written = [(row["id"], row["ref"], row["prediction"]) for row in csv.DictReader(file)]
    assert written == [("001", "12345678901234567891", "yes"), ("1,0", "0.10", "no")]


@pytest.mark.parametrize("name", ["a.csv", "a.svm"])
def test_a_file_larger_than_the_budget_streams_inside_it(name, tmp_path):
    values = np.random.default_rng(0).normal(size=(1000, 20)).tolist()
    pattern, joint, label = ("{1:.30f}", ",", "") if name == "a.csv" else ("{0}:{1:.30f}", " ", "1 ")
    block = "".join(label + joint.join(pattern.format(*cell) for cell in enumerate(row)) + "\n" for row in values)
    with open(tmp_path / name, "w") as file:
        file.writelines([block] * 250)
    run = command("ball", tmp_path / name, "--memory", "150MiB", "--max-passes", "1", "--json")
    assert (tmp_path / name).stat().st_size > 150 * 2**20 > run.peak_mib * 2**20
    assert run.json["rows"] == 250_000
    (tmp_path / name).unlink()
