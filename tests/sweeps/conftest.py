import numpy as np
import pytest

import fastpix as fp


@pytest.fixture(scope="module")
def model():
    return fp.diffusion(fp.unit_square(3, h=1 / 15), ["D1", "D4"], ["D2", "D5", "D8"], threads=2)


@pytest.fixture
def sigmas():
    """Ten chunks of 64 rows, and one too short for the lanes."""
    return 10 ** np.random.default_rng(0).uniform(-1, 1, (645, 9))


@pytest.fixture
def files():
    """A function that gives the content of each file under a folder."""
    return lambda folder: {p.relative_to(folder): p.read_bytes() for p in folder.rglob("*") if p.is_file()}
