"""Independent in-memory solvers. They share no code and no algorithm with the product."""

import clarabel
import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog, lsq_linear, nnls


def simplex_qp(gram, linear=0.0, groups=None, cap=np.inf):
    """min pᵀ·gram·p + linear·p with p in [0, cap] summing to one in each group, by an interior-point method."""
    count = len(gram)
    groups = np.ones((1, count)) if groups is None else np.array(groups, float)
    scale = max(np.abs(gram).max(), np.abs(linear).max()) or 1.0
    limits = sp.vstack([sp.csr_array(groups), -sp.eye(count), sp.eye(count)]).tocsc()
    ends = np.r_[np.ones(len(groups)), np.zeros(count), np.full(count, min(cap, 2))]
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-12
    cones = [clarabel.ZeroConeT(len(groups)), clarabel.NonnegativeConeT(2 * count)]
    quadratic = sp.csc_matrix(np.triu(2 * gram / scale))
    solver = clarabel.DefaultSolver(quadratic, linear * np.ones(count) / scale, limits, ends, cones, settings)
    return solver.solve().obj_val * scale


def centred_gram(rows):
    rows = np.asarray(rows, float)
    rows = rows - rows[0]
    rows -= rows.mean(axis=0)
    return rows @ rows.T


def ball_radius(gram, nu=0.0):
    cap = 1 / (nu * len(gram)) if nu else np.inf
    return max(0.0, -simplex_qp(gram, -np.diag(gram), cap=cap)) ** 0.5


def hard_margin(gram, signs, intercept=True):
    if len(gram) <= 100:
        values, basis = np.linalg.eigh(gram)
        return hard_margin_of_rows(basis * np.sqrt(np.maximum(values, 0)), signs, intercept)
    groups = [signs > 0, signs < 0] if intercept else None
    return max(0.0, simplex_qp(gram * np.outer(signs, signs), groups=groups)) ** 0.5 / (1 + intercept)


def hard_margin_of_rows(rows, signs, intercept=True):
    """The distance from zero to the hull of the signed rows, or of all half-differences, by NNLS."""
    if intercept:
        points = (rows[signs > 0][:, None] - rows[signs < 0]).reshape(-1, rows.shape[1]) / 2
    else:
        points = rows * signs[:, None]
    scale = np.abs(points).max() or 1.0
    system = np.vstack([points.T / scale, np.ones(len(points))])
    target = np.eye(len(system))[-1]
    weights = nnls(system, target, maxiter=100 * len(points))[0]
    # On degenerate systems SciPy's NNLS can stop where a weight should still move.
    pull = system.T @ (target - system @ weights)
    if np.where(weights > 0, np.abs(pull), pull).max() > 1e-9:
        weights = lsq_linear(system, target, (0, np.inf), "bvls", tol=1e-15).x
    return np.linalg.norm(weights @ points) / weights.sum()


def kernel_svm_optimum(gram, signs, C=1.0, intercept=True):
    return 0.5 / hard_margin(gram + np.eye(len(gram)) / (2 * C), signs, intercept) ** 2


def svm_objective(rows, signs, coef, intercept, C=1.0, weights=1.0):
    coef = np.ravel(coef)
    slack = np.maximum(1 - signs * (rows @ coef + np.ravel(intercept)[0]), 0)
    return coef @ coef / 2 + C * np.sum(weights * slack**2)


def svm_optimum(rows, signs, C=1.0, intercept=True, weights=1.0):
    """The L2-SVM as repeated least squares over the rows with slack, with step halving."""
    rows = rows.toarray() if sp.issparse(rows) else np.asarray(rows, float)
    rows = rows - rows.mean(axis=0) if intercept else rows
    design = np.column_stack([rows, np.ones(len(rows))]) if intercept else rows
    roots = np.sqrt(2 * C * weights * np.ones(len(rows)))
    penalty = np.eye(rows.shape[1], design.shape[1])

    def value(point):
        return svm_objective(rows, signs, point[: rows.shape[1]], point[-1] * intercept, C, weights)

    point = np.zeros(design.shape[1])
    for _ in range(500):
        active = signs * (design @ point) < 1
        system = np.vstack([design[active] * roots[active, None], penalty])
        norms = np.maximum(np.abs(system).max(axis=0), 1e-300)
        wanted = np.r_[(signs * roots)[active], np.zeros(len(penalty))]
        goal = np.linalg.lstsq(system / norms, wanted, rcond=None)[0] / norms
        best = min((point + (goal - point) / 2**k for k in range(30)), key=value)
        if value(best) >= value(point) * (1 - 1e-14):
            return min(value(best), value(point))
        point = best
    raise AssertionError("the oracle did not converge")


def game_value(payoff):
    rows, columns = payoff.shape
    scale = np.abs(payoff).max() or 1.0
    upper = np.column_stack([payoff / scale, -np.ones(rows)])
    bounds = [(0, None)] * columns + [(None, None)]
    total = [np.r_[np.ones(columns), 0]]
    return linprog(np.r_[np.zeros(columns), 1], upper, np.zeros(rows), total, [1], bounds).fun * scale
