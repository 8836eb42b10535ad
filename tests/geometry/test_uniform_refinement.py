import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mesh_checks import as_set, measure, rim, scattered, signed_volumes

import fastpix as fp


@given(st.integers(0, 10**6), st.sampled_from([2, 3]), st.integers(0, 2))
def test_children_tile_their_parents(seed, dim, times):
    points, cells = scattered(seed, dim, n=10)
    boundaries = {"rim": sorted(rim(cells)), "inner": cells[:3, 1:], "none": []}
    coarse = fp.Mesh(points, cells, np.arange(len(cells)) % 3, {"a": [2, 0], "none": []}, boundaries)
    fine, n = coarse.refine(times), 2 ** (dim * times)
    parent = np.arange(len(fine.cells)) // n
    assert np.array_equal(fine.points[: len(points)], points)
    np.testing.assert_allclose(signed_volumes(fine) * n, signed_volumes(coarse)[parent], atol=1e-14)
    corners = points[cells[parent]]
    weights = (fine.points[fine.cells] - corners[:, :1]) @ np.linalg.inv(corners[:, 1:] - corners[:, :1])
    assert weights.min() > -1e-9 and weights.sum(axis=2).max() < 1 + 1e-9

    assert np.array_equal(fine.pixels, coarse.pixels[parent])
    assert set(fine.regions["a"]) == set(np.flatnonzero(np.isin(parent, [0, 2])))
    assert as_set(fine.boundaries["rim"]) == rim(fine.cells)
    assert measure(fine, fine.boundaries["inner"]) == pytest.approx(
        measure(coarse, coarse.boundaries["inner"])
    )
    assert fine.boundaries["none"].shape == (0, dim)


def test_tetrahedra_do_not_flatten():
    def flatness(mesh):
        corners = mesh.points[mesh.cells]
        longest = np.linalg.norm(corners[:, None] - corners[:, :, None], axis=3).max(axis=(1, 2))
        return (longest**3 / mesh.volumes).max()

    mesh = fp.Mesh(*scattered(3, 3, n=4))
    assert flatness(mesh.refine(4)) <= flatness(mesh.refine(1)) * (1 + 1e-9)


def test_bad_times():
    with pytest.raises(ValueError, match="times must be at least 0"):
        fp.rectangle(1, 1).refine(-1)
