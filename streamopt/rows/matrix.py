"""The products that solvers may ask of a set of rows."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Self

import numpy as np

from streamopt.base.arrays import Array, Floats, Ints
from streamopt.rows.gram import Gram


class Center:
    """A point to measure from. It remembers what sparse rows would otherwise work out for every block."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    @cached_property
    def squared_norm(self) -> float:
        # np.sum adds pairwise, so the error stays at a few roundings whatever the width.
        return float(np.sum(self.values * self.values))

    @cached_property
    def non_zeros(self) -> int:
        return int(np.count_nonzero(self.values))


class Rows(ABC):
    """An n × dim matrix A, stored in float32 or float64. Every product is accumulated in float64.

    Where a product takes an `origin`, it acts on the rows less that point, which keeps data far from
    zero accurate. Sparse rows would turn dense, so theirs is always None: see `origin`.
    """

    dim: int
    values: Array

    @abstractmethod
    def __len__(self) -> int: ...

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @property
    def entries(self) -> int:
        """How many numbers are stored."""
        return int(self.values.size)

    @abstractmethod
    def take(self, which: Array | slice) -> Self:
        """The rows at these positions or under this mask. A slice is a view; the others are copies."""

    @abstractmethod
    def origin(self) -> Floats | None:
        """A point amid the rows that is fit to shift them by."""

    @abstractmethod
    def dot(self, vectors: Floats, origin: Floats | None = None) -> Floats:
        """A·x for a vector x, or for each of k vectors (k × dim), giving k × n."""

    @abstractmethod
    def tdot(self, weights: Floats, origin: Floats | None = None, out: Floats | None = None) -> Floats:
        """Aᵀ·v for a vector v, or for each of k vectors (k × n), giving k × dim. It adds to `out`."""

    @abstractmethod
    def add_gram(self, gram: Gram, which: Ints, factors: Floats, origin: Floats | None, sign: float) -> None:
        """Add sign · Σ fᵢ² zᵢzᵢᵀ to `gram`, for zᵢ = (row which[i], 1)."""

    @abstractmethod
    def cross(self, other: Self) -> Floats:
        """A·Bᵀ: the inner product of each row with each row of `other`."""

    @abstractmethod
    def columns(self, which: Ints) -> Floats:
        """The n × len(which) matrix of these columns, which may repeat."""

    @abstractmethod
    def squared_norms(self) -> Floats: ...

    @abstractmethod
    def squared_distances(self, center: Center) -> Floats:
        """‖row − center‖². Any cancellation is allowed for, so that none is too small."""

    @abstractmethod
    def to_dense(self, origin: Floats | None = None) -> Floats: ...
