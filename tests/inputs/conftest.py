import numpy as np
import pytest
import scipy.sparse as sp

import streamopt


class Gather(streamopt.Fold):
    def start(self):
        return []

    def absorb(self, summary, block):
        return [*summary, block.take(np.arange(len(block)))]

    def merge(self, left, right):
        return left + right


def _read(source, **options):
    blocks, _ = streamopt.fold(source, Gather(), **options)
    rows = streamopt.Block.stack(sorted(blocks, key=lambda block: block.ids[0])).rows
    if not hasattr(rows, "indices"):
        return rows.values.astype(float)
    matrix = sp.csr_array((rows.values.astype(float), rows.indices, rows.starts), shape=(len(rows), rows.dim))
    return matrix.toarray() if rows.dim <= 4096 else matrix


@pytest.fixture(scope="session")
def read():
    """The encoded rows of a source, in order: an array, or a SciPy matrix if they are very wide."""
    return _read


@pytest.fixture(scope="session")
def refusal():
    """The message with which a source is refused."""

    def message(source, **options):
        with pytest.raises(streamopt.StreamoptError) as caught:
            _read(source, **options)
        return str(caught.value)

    return message
