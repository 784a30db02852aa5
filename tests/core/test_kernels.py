"""Kernel problems by coreset, against scikit-learn where it solves the same problem."""

import numpy as np
import oracles
import pytest
import scipy.sparse as sp
from kit import assert_brackets, assert_solves, noisy_classes, write
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.svm import SVC, OneClassSVM

import streamopt


def test_svdd_flags_what_one_class_svm_flags(tmp_path):
    rows = np.random.default_rng(0).standard_t(5, size=(12_000, 3))
    path = write(tmp_path / "a.parquet", rows, 1000)
    result = streamopt.ball(path, kernel="gaussian", gamma=0.1, nu=0.05, tol=1e-7)
    peer = OneClassSVM(gamma=0.1, nu=0.05, tol=1e-6).fit(rows)
    weights = peer.dual_coef_[0] / peer.dual_coef_.sum()
    assert_solves(result, (1 - weights @ rbf_kernel(peer.support_vectors_, gamma=0.1) @ weights) ** 0.5, 1e-7)
    flagged, scores = np.array(result.model.transform(path)["outlier"]), peer.decision_function(rows)
    clear = np.abs(scores) > 0.01
    assert flagged.mean() <= 0.05 and (flagged == (scores < 0))[clear].all() and clear.mean() > 0.99


@pytest.mark.parametrize("form", ["dense", "sparse", "standardised"])
def test_gamma_defaults_to_scale(form):
    rows, signs = noisy_classes(200, 4)
    rows = np.maximum(rows * [1, 2, 3, 4], 0)
    source = sp.csr_array(rows) if form == "sparse" else rows
    result = streamopt.svm(source, label=signs, kernel="gaussian", standardize=form == "standardised")
    rows = (rows - rows.mean(axis=0)) / rows.std(axis=0) if form == "standardised" else rows
    assert_solves(
        result, oracles.kernel_svm_optimum(rbf_kernel(rows, gamma=SVC().fit(rows, signs)._gamma), signs), 1e-6
    )


def test_a_gaussian_result_ignores_a_far_shift():
    rows = np.round(np.random.default_rng(0).normal(size=(300, 3)) * 64) / 64
    near, far = (streamopt.ball(rows + shift, kernel="gaussian", nu=0.1, tol=1e-10) for shift in (0, 2.0**40))
    assert far.upper == pytest.approx(near.upper, rel=1e-9)


def test_clusters_far_apart_keep_their_detail():
    rows = np.round(np.random.default_rng(0).normal(size=(60, 2)) * 64) / 64
    rows[30:] += 2.0**30
    gram = np.exp(-0.5 * ((rows[:, None] - rows) ** 2).sum(axis=2))
    assert_solves(streamopt.ball(rows, kernel="gaussian", gamma=0.5, tol=1e-8), oracles.ball_radius(gram))


def test_the_model_is_its_support_rows(tmp_path):
    rows, signs = noisy_classes(300, 3)
    labels = np.where(rows[:, 0] > 1, 2, signs)
    streamopt.svm(rows, label=labels, kernel="gaussian", gamma=0.3).save(tmp_path / "m")
    model = streamopt.load(tmp_path / "m").model
    scores = rbf_kernel(rows, model.support_vectors, gamma=0.3) @ model.dual_coef.T + model.intercept
    answers = model.transform(rows)
    assert model.coef is None
    np.testing.assert_allclose(answers["score"], scores.max(axis=1), atol=1e-10)
    np.testing.assert_array_equal(answers["prediction"], model.classes[scores.argmax(axis=1)])


def test_a_support_that_outgrows_the_budget_leaves_true_bounds():
    count = 4000
    rows = np.random.default_rng(0).normal(size=(count, 300))
    with pytest.warns(streamopt.StreamoptWarning, match="--gamma"):
        result = streamopt.ball(rows, kernel="gaussian", gamma=1, memory="48MiB")
    assert result.status == "memory_limit" and result.gap is not None
    assert_brackets(result, (1 - 1 / count) ** 0.5)
    assert not np.any(result.model.transform(rows[:500])["outlier"])


def test_a_time_limit_ends_an_inner_solve():
    rows = np.random.default_rng(0).normal(size=(400_000, 4))
    with pytest.warns(streamopt.StreamoptWarning, match="time_limit"):
        result = streamopt.ball(rows, kernel="gaussian", gamma=1e6, max_time=1, tol=1e-9)
    assert result.status == "time_limit"
    assert_brackets(result, 1.0, 1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"gamma": 1}, "--kernel"),
        ({"kernel": "gaussian", "degree": 2}, "--kernel poly"),
        ({"kernel": "poly", "coef0": -1}, "--coef0"),
        ({"kernel": "poly", "degree": 60, "gamma": 1e9}, "overflows"),
        ({"kernel": "gaussian", "method": "sketch"}, "cannot solve"),
    ],
)
def test_kernels_that_cannot_work_are_refused(options, cause):
    with pytest.raises(streamopt.StreamoptError, match=cause):
        streamopt.ball(np.eye(3), **options)
