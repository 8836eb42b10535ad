"""Problems from callers' own matrices."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from scipy import sparse

from fastpix import _checks
from fastpix._types import Floats
from fastpix.assembly import algebra
from fastpix.assembly.matrices import as_columns, from_matrices
from fastpix.model.problem import Problem
from fastpix.solvers.schedule import coordinates
from fastpix.solvers.system import Matrix

NOISE = 32 * np.finfo(float).eps  # of an assembled entry, relative to the diagonal entries beside it


def from_terms(terms: Iterable[Any], loads: Any, sensors: Any, constant: Any) -> Problem:
    """Check and copy the arguments of `Model`."""
    if not sparse.issparse(terms) and isinstance(terms, Iterable):
        terms = list(terms)
    first: Any = terms[0] if isinstance(terms, list) and terms else terms
    shape = first.shape if sparse.issparse(first) else np.shape(first)
    if len(shape) != 2 or not shape[0]:
        raise ValueError("terms must be a list of at least one N × N matrix")
    N = shape[0]
    last = algebra.empty() if constant is None else from_matrices([constant], N, "constant", indexed=False)
    buffers = algebra.concatenate([from_matrices(terms, N, "terms"), last])
    Y, R = as_columns(loads, N, "loads"), None if sensors is None else as_columns(sensors, N, "sensors")
    row, column, _, value = coordinates(buffers)
    held = np.zeros(N, bool)
    held[buffers.dofs[row[(row == column) & (value > 0)]]] = True
    if not held.all():
        raise ValueError(
            f"unknown {held.argmin()} is zero on the diagonal of every term, so B(sigma) is not positive "
            "definite: remove Dirichlet and unused unknowns from the matrices and the loads"
        )
    return Problem(buffers, Y, R)


def differences(assemble: Callable[[Floats], Any], n: int) -> tuple[list[sparse.csr_array], sparse.csr_array]:
    """Bᵢ = B(1 + eᵢ) − B(1) and B₀ = B(1) − Σ Bᵢ, without rounding noise. `assemble` must be affine."""
    size = None

    def call(sigma: Floats) -> sparse.csr_array:
        nonlocal size
        matrix = assemble(sigma.copy())
        shape = matrix.shape if sparse.issparse(matrix) else np.shape(matrix)
        if len(shape) != 2:
            raise TypeError(f"assemble(sigma) must return a square matrix, got {type(matrix).__name__}")
        size = shape[0] if size is None else size
        return Matrix(from_matrices([matrix], size, "assemble(sigma)", indexed=False), size).at(np.ones(1))

    def above(difference: sparse.csr_array, beside: sparse.csr_array, level: float) -> sparse.csr_array:
        root, D = np.sqrt(np.abs(beside.diagonal())), difference.tocoo()
        keep = np.abs(D.data) > level * root[D.row] * root[D.col]
        return sparse.csr_array((D.data[keep], (D.row[keep], D.col[keep])), shape=D.shape)

    def each_term() -> Iterator[sparse.coo_array]:
        for i in range(n):
            raised = call(1.0 + (np.arange(n) == i))
            yield above(raised - ones, raised, NOISE).tocoo()

    def total(weights: Floats) -> sparse.csr_array:
        where = np.concatenate([B.row for B in terms]), np.concatenate([B.col for B in terms])
        data = np.concatenate([w * B.data for w, B in zip(weights, terms, strict=True)])
        return sparse.csr_array((data, where), shape=ones.shape)

    ones = call(np.ones(_checks.count(n, "n")))
    terms = list(each_term())
    constant = above(ones - total(np.ones(n)), ones, 16 * NOISE)
    trial = np.random.default_rng(0).uniform(0.5, 3, n)
    expected = call(trial)
    if above(expected - constant - total(trial), expected, 1e-11).nnz:
        raise ValueError(
            "assemble(sigma) is not B0 + sum(sigma[i] * B[i]) to double precision: it must be affine in "
            "sigma, and return float64 matrices with the same numbering on every call"
        )
    return terms, constant
