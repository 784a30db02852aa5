import gzip
import io

import numpy as np
import pytest
import scipy.sparse as sp
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

import streamopt


def rows_of(values):
    pairs = [list(zip(row["indices"], row["values"], strict=True)) for row in values["features"]]
    return list(zip(values["label"], pairs, strict=True))


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: data.decode().encode("utf-16")])
def test_quirks(pack, read):
    values = read(pack(b"# two rows\n+1 qid:3  2:4 1:3 # note 9:9\r\n\n-1\r0.5\t7:1e-2#x\n 3:1"), "data")
    assert rows_of(values) == [(1, [(2, 4), (1, 3)]), (-1, []), (0.5, [(7, 0.01)]), (None, [(3, 1)])]
    assert values["qid"] == [3, None, None, None]


@pytest.mark.parametrize("batch_bytes", [1, 5000, 2**20])
def test_reads_what_scikit_learn_reads(batch_bytes, read, small_parts):
    random, file = np.random.default_rng(0), io.BytesIO()
    dump_svmlight_file(sp.random(200, 40, 0.1, rng=random), random.integers(3, size=200), file, comment="made up")
    matrix, labels = load_svmlight_file(io.BytesIO(file.getvalue()), zero_based=True)
    table = read.table(file.getvalue(), "data")
    expected = [(y, list(zip(x.indices, x.data, strict=True))) for y, x in zip(labels, matrix, strict=True)]
    assert len(table.parts) > 5 and rows_of(read.values(table, batch_bytes=batch_bytes)) == expected


@pytest.mark.parametrize(
    "line, words",
    [
        ("1 2:1 2:5", "index 2 twice"),
        ("1 3:1 2:1 3:5", "index 3 twice"),
        ("1 2:", "'2:'"),
        ("1 :2", "':2'"),
        ("1 2", "'2' is not a pair"),
        ("1 2: 3", "'2:'"),
        ("1 2:3:4", "'2:3:4'"),
        ("1 -2:3", "'-2:3'"),
        ("1 2:1,5", "'2:1,5'"),
        ("1 2:nan", "NaN"),
        ("1,2 2:1", "list of labels"),
        ("yes 2:1", "label 'yes'"),
        ("2:1", "'label'"),
        (f"1 {2**48}:1", "2\\^48"),
        (f"1 {10**30}:1", "2\\^48"),
        ("1 " + "7:1 " * 1_100_000, "4 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_faults_are_refused_with_file_and_line(line, words, tmp_path):
    (tmp_path / "rows").write_text(f"# comment\n1 1:1 2:1\n\n-1 1:2 3:1\n{line}\n1 1:4\n")
    with pytest.raises(streamopt.InputError, match=f"rows, line 5: .*{words}"):
        streamopt.svm(tmp_path / "rows")


def test_words_as_labels_are_refused_as_libsvm(read):
    with pytest.raises(streamopt.InputError, match="line 1: the label 'spam'"):
        read("spam 1:2 3:4\nham 2:1 5:1\n", "data")


def test_a_table_with_times_is_not_libsvm(read):
    assert read("1\t12:30\t5\n2\t13:45\t6\n", "data")["column3"] == [5, 6]


def test_one_index_base_for_all_files_is_kept_in_the_model(tmp_path):
    (tmp_path / "a").write_text("1 1:2\n")
    (tmp_path / "b").write_text("-1 2:2\n")
    (tmp_path / "zero").write_text("-1 0:2\n")
    from_one = streamopt.svm([tmp_path / "a", tmp_path / "b"], hard=True).model
    from_zero = streamopt.svm([tmp_path / "a", tmp_path / "zero"], hard=True).model
    np.testing.assert_allclose(from_one.coef, [[0.5, -0.5]], atol=1e-6)
    np.testing.assert_allclose(from_zero.coef, [[-0.5, 0.5]], atol=1e-6)
    # On its own, file a would count from one.
    np.testing.assert_allclose(from_zero.transform(tmp_path / "a")["score"], [1], atol=1e-6)
    assert from_one.classes.tolist() == [-1, 1] and from_one.classes.dtype.kind == "i"
