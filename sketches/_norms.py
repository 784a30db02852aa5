"""Linear sketches of a vector's Euclidean norm, under positive and negative updates."""

import math
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from sketches import _loops
from sketches._base import Arrays, Sketch, shaped_like
from sketches._checks import Floats, Words, as_coordinates, as_seed, as_updates, fraction, whole_number
from sketches._hashes import MOST_BUCKETS, polynomials

_SIGNS_PER_HASH = 56


class _Linear(Sketch):
    """Counters that are linear in the vector, one hash function to a row."""

    def __init__(self, rows: int, columns: int, seed: int, use: str) -> None:
        self._seed = as_seed(seed)
        self._counters: Floats = np.zeros((rows, columns))
        self._polynomials: Words = polynomials(seed, use, rows)

    @property
    def nbytes(self) -> int:
        return self._counters.nbytes + self._polynomials.nbytes

    def _arrays(self) -> Arrays:
        return {"counters": self._counters}

    def _restore(self, arrays: Arrays) -> None:
        self._counters = shaped_like(arrays["counters"], self._counters)

    def _absorb(self, other: Self) -> None:
        self._counters += other._counters


class AMS(_Linear):
    """The Alon–Matias–Szegedy estimator: the mean of `size` squared sums under random signs.

    `squared_norm()` is unbiased for ‖x‖², with variance at most 2‖x‖⁴ / size. An update takes time
    proportional to `size`.
    """

    def __init__(self, size: int = 56, *, seed: int = 0) -> None:
        self._size = whole_number("size", size, 1, 2**20)
        super().__init__(-(-self._size // _SIGNS_PER_HASH), _SIGNS_PER_HASH, seed, "ams")

    def update(self, coordinates: ArrayLike, values: ArrayLike) -> None:
        """x[coordinates] += values; a coordinate may repeat."""
        _loops.add_signed(self._polynomials, *as_updates(coordinates, values), self._counters)

    def squared_norm(self) -> float:
        return float(np.mean(self._counters.ravel()[: self._size] ** 2))

    def _settings(self) -> dict[str, Any]:
        return {"size": self._size, "seed": self._seed}


class ThorupZhang(_Linear):
    """Thorup and Zhang's sketch: `depth` rows of `width` signed buckets, and the median over the rows.

    With probability at least 1 − delta each, `squared_norm()` is within eps·‖x‖² of ‖x‖², and `inner` is
    within eps·‖x‖‖y‖ of x·y, for vectors chosen without knowledge of the seed. It holds
    O(log(1/delta) / eps²) counters, and an update touches one in each row.
    """

    def __init__(self, eps: float = 0.1, delta: float = 0.01, *, seed: int = 0) -> None:
        self._eps, self._delta = fraction("eps", eps), fraction("delta", delta)
        super().__init__(*self.shape_for(eps, delta), seed, "thorup-zhang")

    @staticmethod
    def shape_for(eps: float, delta: float) -> tuple[int, int]:
        """The (depth, width) that a sketch with these settings has, without building it."""
        depth, row_failure = _cheapest_median(fraction("delta", delta))
        # Chebyshev: a row's variance is at most 2 / width, in units of ‖x‖²‖y‖².
        width = 2 / row_failure / fraction("eps", eps) / eps
        if width > MOST_BUCKETS:
            raise ValueError(f"eps={eps} needs more than 2**32 counters a row; choose a larger eps")
        return depth, math.ceil(width)

    def update(self, coordinates: ArrayLike, values: ArrayLike) -> None:
        """x[coordinates] += values; a coordinate may repeat."""
        _loops.add_to_buckets(self._polynomials, *as_updates(coordinates, values), self._counters)

    def squared_norm(self) -> float:
        return self.inner(self)

    def inner(self, other: Self) -> float:
        """The inner product with the vector of another sketch that has the same settings."""
        self._refuse_mismatch(other, "multiply")
        return float(np.median(np.einsum("rw,rw->r", self._counters, other._counters)))

    def readings(self, coordinates: ArrayLike) -> Floats:
        """Each row's unbiased estimate of x[coordinates], in shape (depth, len(coordinates)).

        The median of `readings(coordinates) @ values` is `inner` with that sparse vector, unsketched.
        """
        keys = as_coordinates(coordinates)
        out = np.empty((len(self._counters), len(keys)))
        _loops.read_buckets(self._polynomials, keys, self._counters, out)
        return out

    def _settings(self) -> dict[str, Any]:
        return {"eps": self._eps, "delta": self._delta, "seed": self._seed}


def _log_majority_fails(depth: int, row_failure: float) -> float:
    """The log probability that more than half of `depth` independent rows fail."""
    terms = [
        math.log(math.comb(depth, failed))
        + failed * math.log(row_failure)
        + (depth - failed) * math.log1p(-row_failure)
        for failed in range(depth // 2 + 1, depth + 1)
    ]
    return float(np.logaddexp.reduce(terms))


@lru_cache(maxsize=64)
def _cheapest_median(delta: float) -> tuple[int, float]:
    """The odd depth, and the failure rate allowed to each row, that reach `delta` with fewest counters."""
    if delta < 1e-30:
        raise ValueError(f"delta must be at least 1e-30, not {delta}")
    best, depth = (1, delta), 3
    while True:
        low, high = delta / 2, 1.0
        for _ in range(40):
            middle = math.sqrt(low * high)
            if _log_majority_fails(depth, middle) <= math.log(delta):
                low = middle
            else:
                high = middle
        # Every row costs time, so another two must save a twentieth of the space.
        if depth * best[1] > 0.95 * best[0] * low:
            return best
        best, depth = (depth, low), depth + 2
