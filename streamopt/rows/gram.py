"""A running sum of outer products."""

import numpy as np

from streamopt.base.arrays import Array, Floats


class Gram:
    """Σ ±zzᵀ over rows z of length `size`; if `rough`, the products may be formed in float32.

    Dense rows wait in a buffer, because BLAS is slow on a few rows at a time. Those to be added fill it
    from the top, and those to be subtracted from the bottom.
    """

    def __init__(self, size: int, rough: bool) -> None:
        self.sums: Floats = np.zeros((size, size))
        self._type = np.dtype(np.float32 if rough else np.float64)
        self._waiting: Array | None = None
        self._added = self._subtracted = 0

    def __getstate__(self) -> dict[str, object]:
        """Only the sums travel between machines."""
        self.total()
        return self.__dict__

    @staticmethod
    def most_bytes(size: int) -> int:
        return 8 * size * size + _buffer_bytes(size)

    def space_for(self, count: int, sign: float) -> Array:
        """Room for at least one and at most `count` rows, which the caller must fill."""
        size = len(self.sums)
        if self._waiting is None:
            self._waiting = np.empty((_buffer_bytes(size) // (size * self._type.itemsize), size), self._type)
        if self._added + self._subtracted == len(self._waiting):
            self._flush()
        count = min(count, len(self._waiting) - self._added - self._subtracted)
        if sign > 0:
            self._added += count
            return self._waiting[self._added - count : self._added]
        self._subtracted += count
        return self._waiting[len(self._waiting) - self._subtracted :][:count]

    def merge(self, other: "Gram") -> None:
        # What the other has waiting joins this buffer, which leaves the products to whoever needs the total.
        self.sums += other.sums
        for rows, sign in other._pending():
            while len(rows):
                space = self.space_for(len(rows), sign)
                space[:], rows = rows[: len(space)], rows[len(space) :]

    def total(self) -> Floats:
        self._flush()
        self._waiting = None
        return self.sums

    def _pending(self) -> list[tuple[Array, float]]:
        if self._waiting is None:
            return []
        return [(self._waiting[: self._added], 1.0), (self._waiting[len(self._waiting) - self._subtracted :], -1.0)]

    def _flush(self) -> None:
        for rows, sign in self._pending():
            if len(rows):
                (np.add if sign > 0 else np.subtract)(self.sums, rows.T @ rows, out=self.sums)
        self._added = self._subtracted = 0


def _buffer_bytes(size: int) -> int:
    return 4 * size * 1024
