import kit
import numpy as np
import pytest


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """A folder of seven Parquet files, and the matrix and signs that they hold."""
    folder = tmp_path_factory.mktemp("shards")
    matrix, signs = kit.noisy_classes(42_000, 6)
    for number, rows in enumerate(np.array_split(np.arange(len(matrix)), 7)):
        kit.write(folder / f"{number}.parquet", matrix[rows], y=signs[rows])
    return folder, matrix, signs
