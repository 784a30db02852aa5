"""A 64-bit digest of a block's rows and their ids. Those of several blocks add up, however the rows are cut."""

import numpy as np

from streamopt.base.arrays import Array
from streamopt.rows import Block, SparseRows


def digest(block: Block) -> int:
    rows = block.rows
    bits = _mixed(rows.values.astype(np.float64).view(np.uint64))
    if isinstance(rows, SparseRows):
        running = np.append(np.uint64(0), np.cumsum(bits * (2 * rows.indices.astype(np.uint64) + 1)))
        words = np.diff(running[rows.starts])
    else:
        words = bits @ (2 * np.arange(rows.dim, dtype=np.uint64) + 1)
    for side in block.sides():
        if side is not None:
            words = _mixed(words ^ _mixed(side.view(np.uint64) + np.uint64(1)))
    return int(words.sum())


def _mixed(words: Array) -> Array:
    words = (words ^ (words >> np.uint64(31))) * np.uint64(0x9E3779B97F4A7C15)
    mixed: Array = words ^ (words >> np.uint64(29))
    return mixed
