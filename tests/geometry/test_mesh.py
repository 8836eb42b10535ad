import copy
import pickle

import numpy as np
import pytest
from mesh_checks import scattered, signed_volumes

import fastpix as fp

POINTS = np.array([(0, 0), (1, 0), (1, 1), (0, 1)], float)
CELLS = np.array([(0, 1, 2), (0, 3, 2)])


def named():
    return fp.Mesh(POINTS, CELLS, [1, 0], {"b": [1, 0, 1], "a": []}, {"z": [(2, 0), (1, 0), (0, 2)], "y": []})


@pytest.mark.parametrize("clone", [lambda m: m, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))])
def test_keeps_the_callers_order_and_never_changes(clone):
    mesh = clone(named())
    assert (mesh.dim, mesh.n_pixels, mesh.pixels.tolist()) == (2, 2, [1, 0])
    assert mesh.cells.tolist() == CELLS.tolist()
    assert [(k, v.tolist()) for k, v in mesh.regions.items()] == [("b", [1, 0]), ("a", [])]
    assert [(k, v.tolist()) for k, v in mesh.boundaries.items()] == [("z", [[2, 0], [1, 0]]), ("y", [])]
    assert mesh.boundaries["y"].shape == (0, 2)
    integers = [mesh.cells, mesh.pixels, *mesh.regions.values(), *mesh.boundaries.values()]
    assert all(array.dtype == np.int32 for array in integers)
    for array in [mesh.points, mesh.centroids, mesh.volumes, *integers]:
        assert array.flags.c_contiguous and not array.flags.writeable
        with pytest.raises(ValueError):
            array.flags.writeable = True
    with pytest.raises(AttributeError, match="never changes"):
        mesh.points = POINTS
    with pytest.raises(AttributeError, match="never changes"):
        del mesh.cells
    with pytest.raises(TypeError):
        mesh.regions["c"] = [0]


def test_shares_nothing_with_the_caller():
    arrays = [POINTS.copy(), *(np.array(a, np.int32) for a in (CELLS, [0, 1], [1], [[0, 1]]))]
    mesh = fp.Mesh(*arrays[:3], {"a": arrays[3]}, {"b": arrays[4]})
    ours = [mesh.points, mesh.cells, mesh.pixels, mesh.regions["a"], mesh.boundaries["b"]]
    for given, kept in zip(arrays, ours, strict=True):
        assert given.flags.writeable and not np.shares_memory(given, kept)


@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.uint64, np.int8, np.int64, np.float32])
def test_any_index_type_and_layout(dtype):
    cells = np.asfortranarray(CELLS, dtype)
    points = POINTS.astype(np.float32).repeat(2, axis=1)[:, ::2]
    mesh = fp.Mesh(points, cells, np.array([1, 0], dtype), {"a": cells[0, :2]}, {"b": cells[:, 1:]})
    assert mesh.points.dtype == np.float64 and np.array_equal(mesh.points, POINTS)
    assert mesh.cells.flags.c_contiguous and np.array_equal(mesh.cells, CELLS)
    assert mesh.boundaries["b"].tolist() == [[1, 2], [3, 2]]


def test_flat_mesh_in_space_with_an_unused_point():
    mesh = fp.Mesh(np.vstack([np.c_[POINTS, np.full(4, 7.0)], (5, 5, 5)]), CELLS)
    assert mesh.dim == 2 and mesh.points.tolist() == [*POINTS.tolist(), [5, 5]]
    assert mesh.pixels.tolist() == [0, 1]


@pytest.mark.parametrize("dim", [2, 3])
def test_centroids_and_volumes(dim):
    mesh = fp.Mesh(*scattered(0, dim))
    np.testing.assert_allclose(mesh.volumes, np.abs(signed_volumes(mesh)), rtol=1e-10)
    np.testing.assert_allclose(mesh.centroids, mesh.points[mesh.cells].mean(axis=1), rtol=1e-14)


def test_electrodes_come_in_numeric_order():
    electrodes = ("electrode-01", "elec#2", "E_3", "ELECTRODE 4", "e10", "Elektrode16")
    others = ["No-Elektrode", "No-Elektrode1", "edge1", "hole1", "E", "E1b", "electrodes"]
    mesh = fp.Mesh(POINTS, CELLS, boundaries=dict.fromkeys([*others, *electrodes[::-1]], ((0, 1),)))
    assert mesh.electrodes == electrodes
    ambiguous = mesh.with_boundaries({"E1": [(1, 2)]})
    with pytest.raises(ValueError, match="'electrode-01' and 'E1' are both electrode 1"):
        _ = ambiguous.electrodes
