"""Small seeded problems that are degenerate, duplicated or badly scaled, with their optima from the oracles."""

from dataclasses import dataclass

import numpy as np
import oracles
import scipy.sparse as sp

SHAPES = ("plain", "repeated", "low rank", "lattice", "sphere", "far", "uneven", "outlier", "mostly zero")
KINDS = ("ball", "soft ball", "hard", "svm", "qp", "game", "kernel ball", "kernel hard", "kernel svm")


@dataclass
class Case:
    """`optimum` is known to `slack` of its size or to `floor`. `reached` gives a model's own objective."""

    verb: str
    rows: np.ndarray
    options: dict
    optimum: float
    floor: float
    reached: object = None
    side: str = "upper"
    slack: float = 1e-7
    sparse: bool = False

    @property
    def source(self):
        return sp.csr_array(self.rows) if self.sparse else self.rows


def hostile_rows(random):
    count, dim = int(random.integers(2, 40)), int(random.integers(1, 9))
    rows, shape = random.normal(size=(count, dim)), random.choice(SHAPES)
    if shape == "repeated":
        rows = rows[random.integers(0, max(2, count // 4), count) % count]
    elif shape == "low rank":
        rows = rows[:, :1] @ random.normal(size=(1, dim))
    elif shape == "lattice":
        rows = random.integers(-1, 2, size=(count, dim)).astype(float)
    elif shape == "sphere":
        rows /= np.linalg.norm(rows, axis=1)[:, None]
    elif shape == "far":
        rows += 1000
    elif shape == "uneven":
        rows *= 10.0 ** random.integers(-2, 3, dim)
    elif shape == "outlier":
        rows[0] *= 300
    elif shape == "mostly zero":
        rows *= random.random((count, dim)) < 0.3
    return rows.astype(random.choice(["f2", "f4", "f8", "f8"]))


def make_case(kind, seed):
    random = np.random.default_rng([KINDS.index(kind), seed])
    stored = hostile_rows(random)
    rows = stored.astype(float)
    # A power of two scales exactly, so the oracle can work at the scale that suits it. 2^±480 is 1e±144.
    scale = 2.0 ** int(random.choice([0, 0, -480, -60, 60, 480])) if stored.dtype == "f8" else 1.0
    case = _MAKERS[kind.split()[-1]](kind, rows, scale, random)
    case.rows = stored if scale == 1 else rows * scale
    case.sparse = stored.dtype != "f2" and random.random() < 0.2
    return case


def _kernel(kind, rows, scale, random):
    """The options, and the Gram matrix of the unscaled rows."""
    if not kind.startswith("kernel"):
        return {}, None
    squares = ((rows[:, None] - rows) ** 2).sum(axis=2)
    if random.random() < 0.6:
        gamma = float(random.choice([0.1, 1, 20])) / (squares.mean() or 1)
        return {"kernel": "gaussian", "gamma": gamma / scale / scale}, np.exp(-gamma * squares)
    gamma, degree, coef0 = 1 / ((rows**2).sum(axis=1).max() or 1), int(random.integers(1, 4)), int(random.integers(2))
    options = {"kernel": "poly", "gamma": gamma / scale / scale, "degree": degree, "coef0": coef0}
    return options, (gamma * rows @ rows.T + coef0) ** degree


def _signs(rows, random, noise):
    score = (rows - rows.mean(axis=0)) @ random.normal(size=rows.shape[1])
    signs = np.where(score + noise * score.std() * random.normal(size=len(rows)) > 0, 1, -1)
    signs[0] = -signs[1] if len(set(signs)) == 1 else signs[0]
    return signs


def _ball(kind, rows, scale, random):
    options, gram = _kernel(kind, rows, scale, random)
    nu = float(random.choice([0.1, 0.5, 1])) if kind == "soft ball" or (options and random.random() < 0.5) else 0
    if options:
        return Case("ball", rows, options | {"nu": nu}, oracles.ball_radius(gram, nu), 3e-6)
    gram = oracles.centred_gram(rows)

    def reached(model):
        squares = ((rows - model.center / scale) ** 2).sum(axis=1)
        edge = (model.radius / scale) ** 2
        assert np.mean(squares > edge * (1 + 1e-12)) <= nu
        return scale * (edge + np.maximum(squares - edge, 0).sum() / (nu * len(rows) or np.inf)) ** 0.5

    floor = 1e-8 * gram.max() ** 0.5 * scale
    return Case("ball", rows, {"nu": nu}, oracles.ball_radius(gram, nu) * scale, floor, reached)


def _hard(kind, rows, scale, random):
    options, gram = _kernel(kind, rows, scale, random)
    intercept, signs = bool(random.random() < 0.7), _signs(rows, random, random.choice([0, 0, 1]))
    settings = options | {"label": signs, "hard": True, "intercept": intercept}
    if options:
        return Case("svm", rows, settings, oracles.hard_margin(gram, signs, intercept), 3e-7, side="lower")
    gram = oracles.centred_gram(rows) if intercept else rows @ rows.T

    def reached(model):
        size = np.abs(model.coef).max()
        if not size:
            return 0.0
        direction = model.coef[0] / size
        return (signs * (rows * scale @ direction + model.intercept[0] / size)).min() / np.linalg.norm(direction)

    optimum = oracles.hard_margin_of_rows(rows, signs, intercept) * scale
    return Case("svm", rows, settings, optimum, 1e-11 * gram.max() ** 0.5 * scale, reached, "lower")


def _svm(kind, rows, scale, random):
    options, gram = _kernel(kind, rows, scale, random)
    intercept, signs = bool(random.random() < 0.7), _signs(rows, random, 1)
    cost = float(random.choice([0.01, 1, 30]))
    settings = options | {"label": signs, "intercept": intercept}
    if options:
        return Case(
            "svm", rows, settings | {"C": cost}, oracles.kernel_svm_optimum(gram, signs, cost, intercept), 0, slack=1e-6
        )
    weights = np.r_[1, random.integers(0, 3, len(rows) - 1)] * 1.0
    weights[signs != signs[0]] += 1

    def reached(model):
        return oracles.svm_objective(rows, signs, model.coef * scale, model.intercept, cost, weights) / scale / scale

    optimum = oracles.svm_optimum(rows, signs, cost, intercept, weights) / scale / scale
    return Case("svm", rows, settings | {"C": cost / scale / scale, "weight": weights}, optimum, 0, reached)


def _qp(kind, rows, scale, random):
    unit = (rows**2).sum(axis=1).max() or 1.0
    linear = unit * random.uniform(-1, 1, len(rows)) * random.choice([0, 0.1, 1])

    def reached(model):
        return (model.weights @ linear + np.sum((model.weights @ rows) ** 2)) * scale * scale

    optimum = oracles.simplex_qp(rows @ rows.T, linear) * scale * scale
    return Case("qp", rows, {"linear": linear * scale * scale}, optimum, 1e-9 * unit * scale * scale, reached)


def _game(kind, rows, scale, random):
    def reached(model):
        mix = np.pad(model.column_strategy, (0, rows.shape[1] - len(model.column_strategy)))
        return (rows @ mix).max() * scale

    return Case("game", rows, {}, oracles.game_value(rows) * scale, 1e-7 * np.abs(rows).max() * scale, reached)


_MAKERS = {"ball": _ball, "hard": _hard, "svm": _svm, "qp": _qp, "game": _game}
