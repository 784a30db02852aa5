"""Memory for batch after batch. A fresh block would cost a page fault for every 4 KiB, as much as decoding it."""

import weakref
from typing import Any

import numpy as np

from streamopt.base.arrays import Array
from streamopt.base.sizes import MIB

# A block up to this size serves any smaller request, such as that for the last rows of a file.
_SMALL = 4 * MIB


class Recycler:
    """Hands out arrays, and takes each one's memory back when the last view of it is gone."""

    def __init__(self) -> None:
        self._free: list[Array] = []

    def __reduce__(self) -> tuple[Any, ...]:
        return Recycler, ()

    def array(self, count: int, dtype: np.dtype[Any]) -> Array:
        size = count * dtype.itemsize
        store = self._reused(size)
        # Behind a memoryview, this array is the base of all later views, and so outlives them.
        array = np.frombuffer(store.data, dtype, count)
        weakref.finalize(array, self._free.append, store).atexit = False
        return array

    def _reused(self, size: int) -> Array:
        while True:
            try:
                store = self._free.pop()
            except IndexError:
                return np.empty(size + size // 8, np.uint8)
            if size <= len(store) <= max(2 * size, _SMALL):
                return store
