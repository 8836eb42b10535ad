import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from mutations import fuzz

import fastpix as fp
from fastpix.files import mat
from fastpix.files.tables import inputs as tables
from fastpix.interop import from_matlab

h5py, hdf5storage = pytest.importorskip("h5py"), pytest.importorskip("hdf5storage")


@pytest.fixture
def path(tmp_path, warm):
    return tmp_path / "a.mat"


def save(path, **variables):
    hdf5storage.savemat(str(path), variables, store_python_metadata=False, truncate_existing=True)


def add_sparse(parent, name, matrix):
    """As MATLAB does, which hdf5storage cannot."""
    matrix, group = sp.csc_array(matrix), parent.create_group(name)
    group.attrs.update(MATLAB_class=np.bytes_("double"), MATLAB_sparse=np.uint64(matrix.shape[0]))
    group["jc"] = matrix.indptr.astype("u8")
    if matrix.nnz:
        group["ir"], group["data"] = matrix.indices.astype("u8"), matrix.data
    return group


def plain(value):
    if value.dtype.names:
        return value.shape, {name: plain(value[name]) for name in value.dtype.names}
    return value.shape, [plain(entry) for entry in value.flat] if value.dtype == object else value.tolist()


def variables():
    cell, structs = np.empty((1, 2), object), np.empty((1, 2), [("nodes", object), ("z", object)])
    cell[0, :] = np.ones((2, 3)), "tänk"
    structs[0, :] = [(np.array([[1.0, 4]]), np.array([[0.5]])), (np.array([[2.0, 3]]), np.empty((0, 0)))]
    pages = np.arange(24.0).reshape(2, 3, 4)
    return {
        "a": pages,
        "c": np.array([[1 + 2j]]),
        "k": np.uint8([[1], [2]]),
        "s": {"cell": cell, "e": structs},
    }


def test_variables_are_those_that_scipy_reads_from_version_7(path):
    scipy.io.savemat(path, variables())
    expected = {name: plain(value) for name, value in mat.read(path).items()}
    save(path, **variables())
    assert {name: plain(value) for name, value in mat.read(path).items()} == expected


def test_tables_and_meshes(path):
    save(path, sigma=np.arange(1.0, 7).reshape(2, 3))
    assert tables.read_sigmas(path, 3).tolist() == [[1, 2, 3], [4, 5, 6]]
    nodes, elems = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]]), np.array([[1.0, 2, 3], [1, 3, 4]])
    save(path, fmdl={"nodes": nodes, "elems": elems, "electrode": variables()["s"]["e"]})
    boundaries = fp.read_mesh(path).boundaries
    assert {k: v.tolist() for k, v in boundaries.items()} == {"electrode1": [[0, 3]], "electrode2": [[1, 2]]}


def test_a_model_from_a_cell_of_sparse_matrices(path):
    terms, y = [np.array([[2.0, -1], [-1, 1]]), np.diag([0.0, 3])], np.array([[1.0], [2]])
    save(path, y=y)
    with h5py.File(path, "r+") as file:
        add_sparse(file, "B_all_1", sum(terms))
        add_sparse(file, "none", np.zeros((2, 3)))
        references = [[add_sparse(file.require_group("#refs#"), f"B{i}", B).ref] for i, B in enumerate(terms)]
        file.create_dataset("B", data=references, dtype=h5py.ref_dtype).attrs["MATLAB_class"] = np.bytes_(
            "cell"
        )
    assert mat.read(path)["none"].shape == (2, 3)
    expected = y.T @ np.linalg.solve(2 * terms[0] + 5 * terms[1], y)
    np.testing.assert_allclose(from_matlab(path, solver="scipy").forward([2, 5]), expected, rtol=1e-13)


def test_false_sizes_indices_links_and_circles_are_refused(path):
    def unwritten(file):
        file.create_dataset("x", (10**6, 10**6), "f8", chunks=(9, 9)).attrs["MATLAB_class"] = "double"

    def circle(file):
        cell = file.create_dataset("x", (1, 1), h5py.ref_dtype)
        cell[0, 0], cell.attrs["MATLAB_class"] = cell.ref, "cell"

    for change, message in [
        (unwritten, "declares the shape"),
        (circle, "nested"),
        (lambda file: add_sparse(file, "x", np.eye(3)).attrs.modify("MATLAB_sparse", 2), "invalid indices"),
        (lambda file: file.update(x=h5py.ExternalLink("b.mat", "/y")), "only a link"),
    ]:
        save(path, y=np.ones((1, 1)))
        with h5py.File(path, "r+") as file:
            change(file)
        with pytest.raises(ValueError, match=message):
            mat.read(path)


def test_missing_extra_is_named(path, monkeypatch):
    save(path, y=np.ones((1, 1)))
    monkeypatch.setitem(sys.modules, "h5py", None)
    with pytest.raises(ImportError, match=r"\[io\]"):
        mat.read(path)


def test_mutants_are_refused_or_sound(path):
    save(path, s=variables()["s"])
    with h5py.File(path, "r+") as file:
        add_sparse(file, "A", np.eye(3))
    content = b"MATLAB 7.3 MAT-file".ljust(116) + path.read_bytes()[116:]
    for found in fuzz(mat.read, path, 120, content):
        for matrix in filter(sp.issparse, found.values()):
            matrix.check_format(full_check=True)
