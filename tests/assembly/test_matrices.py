import numpy as np
import pytest
from buffer_reference import dense, random_terms
from reference import error
from scipy import sparse

from fastpix.assembly.matrices import as_columns, from_matrices

FORMATS = ["csr", "csc", "coo", "bsr", "dia", "lil", "dok"]
CHAIN = np.array([[1.0, -1, 0], [-1, 2, -1], [0, -1, 1]])


def read(matrix):
    size = np.shape(matrix)[0]
    return dense(from_matrices([matrix], size, "terms"), size)[0]


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csr_matrix])
@pytest.mark.parametrize("name", FORMATS)
def test_every_format_from_a_generator(kind, name):
    A = random_terms(np.random.default_rng(1), 5, 12)
    assert np.array_equal(dense(from_matrices((kind(a).asformat(name) for a in A), 12, "terms"), 12), A)


def test_blocks_lists_and_small_types():
    A = random_terms(np.random.default_rng(1), 1, 12)[0] + np.eye(12)
    assert np.array_equal(read(sparse.bsr_array(A, blocksize=(2, 3))), A)
    assert np.array_equal(read(CHAIN.tolist()), CHAIN)
    assert np.array_equal(read(sparse.csr_array(CHAIN.astype(np.float32))), CHAIN)
    twice = sparse.coo_array((np.array([100, 100], np.int8), ([0, 0], [0, 0])), shape=(1, 1))
    assert read(twice) == 200


def test_duplicates_unsorted_wide_indices_and_zeros_are_left_as_they_were():
    data, indices = np.array([-1, 0.5, 0, 0.5, 1, -1, 3, -3]), np.array([1, 0, 2, 0, 1, 0, 2, 2])
    A = sparse.csr_array((data.copy(), indices.copy(), np.array([0, 4, 6, 8])), shape=(3, 3))
    assert A.indices.dtype == np.int64
    terms = from_matrices([A], 3, "terms")
    assert np.array_equal(A.data, data) and np.array_equal(A.indices, indices)
    A.data[:] = 7
    assert np.array_equal(dense(terms, 3)[0], [[1, -1, 0], [-1, 1, 0], [0, 0, 0]])
    assert sorted(terms.dofs) == [0, 1] and len(terms.values) == 4


def test_a_generator_may_reuse_one_matrix():
    def scaled(A):
        for _ in range(3):
            A.data *= 2
            yield A

    got = dense(from_matrices(scaled(sparse.coo_array(CHAIN)), 3, "terms"), 3)
    assert np.array_equal(got, [2 * CHAIN, 4 * CHAIN, 8 * CHAIN])


@pytest.mark.parametrize("scale", [1e-150, 1.0, 1e150])
def test_rounding_is_averaged_away(scale):
    A = scale * (CHAIN + 1e-15 * np.triu(np.ones((3, 3)), 1))
    assert error(read(A) / scale, CHAIN) < 1e-15


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.eye(4), r"terms\[1\] has shape \(4, 4\)"),
        (np.ones(3), r"terms\[1\] has shape \(3,\)"),
        (sparse.csr_array(1j * CHAIN), r"terms\[1\] is complex"),
        (None, r"terms\[1\] must hold real numbers"),
        (np.diag([1, np.nan, 1]), r"terms\[1\]\[1, 1\] is nan"),
        (sparse.csc_array(np.diag([1, 1, np.inf])), r"terms\[1\]\[2, 2\] is inf"),
        (np.triu(CHAIN), r"terms\[1\] is not symmetric: entry \[0, 1\] is -1.0, but \[1, 0\] is 0.0"),
        (CHAIN + np.diag([0, 1e-7], 1), "not symmetric"),
        (CHAIN + np.diag([0, 0.1], 1) + np.diag([1e30, 0, 0]), "not symmetric"),
        (-CHAIN, r"not positive semidefinite: its diagonal entry \[0, 0\] is -1"),
        (CHAIN - 0.5 * np.eye(3), r"not positive semidefinite: entry \[0, 1\]"),
    ],
)
def test_bad_terms_are_named(matrix, message):
    with pytest.raises((ValueError, TypeError), match=message):
        from_matrices([CHAIN, matrix], 3, "terms")


@pytest.mark.parametrize("name", ["csr", "csc", "bsr"])
@pytest.mark.parametrize(
    ("array", "at", "value"),
    [("indices", 2, 3), ("indices", 2, -1), ("indptr", 0, 1), ("indptr", 1, 6), ("indptr", 3, 10**6)],
)
def test_corrupt_indices_are_refused(name, array, at, value):
    A = sparse.bsr_array(CHAIN, blocksize=(1, 1)).asformat(name)
    getattr(A, array)[at] = value
    with pytest.raises(ValueError, match=r"terms\[0\] is a corrupt"):
        read(A)
    with pytest.raises(ValueError, match="loads is a corrupt"):
        as_columns(A, 3, "loads")


@pytest.mark.parametrize("name", FORMATS)
def test_columns_are_canonical_copies(name):
    Y = sparse.coo_array(([1, 2, 0, 5], ([2, 2, 0, 1], [0, 0, 0, 1])), shape=(3, 2)).asformat(name)
    got = as_columns(Y, 3, "loads")
    assert (got.format, got.dtype, got.nnz, got.has_canonical_format) == ("csc", np.float64, 2, True)
    assert np.array_equal(got.toarray(), [[0, 0], [0, 5], [3, 0]])


def test_one_vector_is_one_column():
    for y in [1, 0, 2], sparse.coo_array(np.array([1, 0, 2])), sparse.csr_array(np.array([1, 0, 2])):
        assert np.array_equal(as_columns(y, 3, "loads").toarray(), [[1], [0], [2]])


@pytest.mark.parametrize(
    ("Y", "message"),
    [(np.ones((2, 3)), "transpose it"), (np.ones((3, 0)), "no columns"), ([0, np.nan, 0], r"loads\[1, 0\]")],
)
def test_bad_columns(Y, message):
    with pytest.raises(ValueError, match=message):
        as_columns(Y, 3, "loads")
