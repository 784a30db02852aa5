"""Unbiased estimates of inner products and kernels, from a few columns of the rows.

An ℓ2 sample of a·b draws j with probability bⱼ² / ‖b‖² and returns aⱼ‖b‖² / bⱼ. Its mean is a·b and its
second moment at most ‖a‖²‖b‖². The draw depends on b alone, so one column serves every row a.
"""

import math
from dataclasses import dataclass

import numpy as np

from streamopt.base.arrays import Floats, Ints, distinct
from streamopt.problems.kernels import Anchors, Kernel
from streamopt.rows import Rows, SparseRows


def draw(weights: Floats, count: int, random: np.random.Generator) -> Ints:
    """Independent positions, in proportion to the weights."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals / totals[-1], random.random(count), "right")


@dataclass(frozen=True)
class Estimator:
    """Estimates k(a, b) for any rows a. Each factor of a product is the mean of `samples` ℓ2 samples.

    Polynomial: the product of `degree` independent estimates of γa·b + c. The second moment is at most
    (k₁² + γ²‖a‖²‖b‖² / samples)^degree, where k₁ = γa·b + c.

    Gaussian: k = exp(−γ‖a‖² − γ‖b‖²) Σ (2γa·b)ᴺ / N!. N is drawn from a Poisson law of mean 2γ‖b‖², which
    leaves exp(γ‖b‖² − γ‖a‖²) times a product of N estimates of a·b / ‖b‖². The second moment is at most
    exp(2γ‖a‖² / samples). Norms and products are about `origin`.
    """

    kernel: Kernel
    origin: Floats | None
    samples: int

    @classmethod
    def for_rows(cls, kernel: Kernel, origin: Floats | None, widest: float) -> "Estimator":
        """With a second moment of at most e · k(a, a) · k(b, b), for squared norms up to `widest`."""
        needed = 2 * (kernel.gamma or 0) * widest if kernel.name == "gaussian" else kernel.degree
        return cls(kernel, origin, max(1, math.ceil(min(needed, 2**31))))

    @property
    def cost(self) -> int:
        """The most columns that one estimate draws on average."""
        return self.samples * (self.samples if self.kernel.name == "gaussian" else self.kernel.degree)

    def plan(self, anchors: Rows, coefficients: Floats, repeats: int, random: np.random.Generator) -> "Estimate":
        """Draw the columns for Σ coefficients[t] · k(a, anchors[t]), with `repeats` estimates of each term."""
        gamma, gaussian = self.kernel.gamma or 0, self.kernel.name == "gaussian"
        columns, factors, counts, logs = [], [], [], []
        for place in range(len(anchors)):
            row = anchors.take(slice(place, place + 1))
            values = row.values.astype(np.float64) if isinstance(row, SparseRows) else row.to_dense(self.origin)[0]
            norm = float(values @ values)
            lengths = random.poisson(2 * gamma * norm, repeats) if gaussian else np.full(repeats, self.kernel.degree)
            draws = int(lengths.sum()) * self.samples
            if norm > 0:
                drawn = draw(values * values, draws, random)
                columns.append(row.indices[drawn] if isinstance(row, SparseRows) else drawn)
                factors.append((1 if gaussian else gamma * norm) / self.samples / values[drawn])
            else:
                columns.append(np.zeros(draws, np.int64))
                factors.append(np.zeros(draws))
            counts.append(lengths)
            logs.append(gamma * norm)
        drawn = np.concatenate(columns).astype(np.int64)
        used = distinct(np.append(drawn, 0) if not len(drawn) else drawn)
        terms = np.concatenate(counts), np.repeat(coefficients / repeats, repeats), np.repeat(logs, repeats)
        return Estimate(self, used, np.searchsorted(used, drawn), np.concatenate(factors), *terms)


@dataclass(frozen=True, eq=False)
class Estimate:
    """Sample s reads `columns[spots[s]]`. Term t is a product of `lengths[t]` means of consecutive samples."""

    estimator: Estimator
    columns: Ints
    spots: Ints
    factors: Floats
    lengths: Ints
    coefficients: Floats
    logs: Floats

    def of(self, rows: Rows, squared_norms: Floats) -> Floats:
        """For rows restricted to `columns`, whose whole squared norms about the origin are given."""
        kernel, origin, samples = self.estimator.kernel, self.estimator.origin, self.estimator.samples
        out, step = np.empty(len(rows)), max(1, (1 << 16) // (len(self.spots) + len(self.lengths)))
        some = self.lengths > 0
        firsts = (np.cumsum(self.lengths) - self.lengths)[some]
        for start in range(0, len(rows), step):
            span = slice(start, start + step)
            entries = rows.take(span).to_dense(None if origin is None else origin[self.columns])
            means = (entries[:, self.spots] * self.factors).reshape(len(entries), -1, samples).sum(axis=2)
            terms = np.ones((len(entries), len(self.lengths)))
            if some.any():
                terms[:, some] = np.multiply.reduceat(means + kernel.coef0, firsts, axis=1)
            if kernel.name == "gaussian":
                terms *= np.exp(self.logs - (kernel.gamma or 0) * squared_norms[span, None])
            out[span] = terms @ self.coefficients
        return out


def norm_growth(
    kernel: Kernel, rows: Rows, before: Floats, step: Floats, samples: int, random: np.random.Generator
) -> float:
    """An unbiased estimate of ‖y + Δ‖² − ‖y‖², less the kernel's constant, to keep a running ‖y‖².

    y and Δ combine `rows` with the coefficients `before` and `step`. At most `samples` of y's rows are
    looked at, so a round's cost does not grow with the rounds before it. The variance is at most
    4 ‖before‖₁² · max (Δ·φ(row))² / samples.
    """
    if np.count_nonzero(before) > samples:
        counts = np.bincount(draw(np.abs(before), samples, random), minlength=len(before))
        before = np.sign(before) * counts * (np.abs(before).sum() / samples)
    new, partners = np.flatnonzero(step), 2 * before + step
    if not len(new):
        return 0.0
    used = np.flatnonzero(partners)
    return float(Anchors(kernel, rows.take(new)).times(rows.take(used), step[new]) @ partners[used])
