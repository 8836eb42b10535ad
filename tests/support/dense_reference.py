"""Affine problems solved densely, and a check of every path of a model against them."""

import functools

import numpy as np
import pytest
from fem_reference import Reference
from reference import error
from scipy import sparse

import fastpix as fp
from fastpix.solvers.pardiso import mkl

needs_mkl = pytest.mark.skipif(bool(mkl.missing()), reason="MKL does not exist here")
SOLVERS = ["tree", pytest.param("pardiso", marks=needs_mkl), "scipy"]
INDEFINITE = 1.9 * np.eye(3) - 0.9  # its least eigenvalue is −0.8, though each 2 × 2 block is definite
LONG = 37  # a batch that is long enough for the vector lanes, and does not fill the last vector


class Dense:
    """F(σ) = YᵀB(σ)⁻¹R and its derivatives, straight from the formulas."""

    def __init__(self, terms, Y, R=None, constant=None):
        self.terms, self.Y, self.R, self.constant = [sparse.csr_array(B) for B in terms], Y, R, constant
        self.n = len(self.terms)

    def model(self, **options):
        return fp.Model(self.terms, self.Y, self.R, self.constant, **options)

    def matrix(self, sigma):
        B = sum(s * term for s, term in zip(sigma, self.terms, strict=True)).toarray()
        return B if self.constant is None else B + self.constant

    def fields(self, sigma):
        return np.linalg.solve(self.matrix(sigma), self.Y).T

    def value(self, sigma):
        return self.fields(sigma) @ (self.Y if self.R is None else self.R)

    def jacobian(self, sigma):
        L = self.fields(sigma)
        M = L.T if self.R is None else np.linalg.solve(self.matrix(sigma), self.R)
        return np.stack([-L @ (term @ M) for term in self.terms], axis=-1)

    def scan(self, sigma, axes):
        def at(index):
            changed = np.array(sigma, np.result_type(float, *map(np.asarray, axes.values())))
            for (key, values), i in zip(axes.items(), index, strict=True):
                changed[np.array(key)] = values[i]
            return self.value(changed)

        return at


@functools.cache
def square(symmetric=True, constant=False, h=1 / 15):
    """The paper's problem, assembled by scikit-fem."""
    mesh = fp.unit_square(3, h=h)
    fem = Reference(mesh)
    free = fem.free()
    inner = np.ix_(free, free)
    Y = np.array([fem.integral(name) for name in mesh.regions]).T[free]
    R = np.array([fem.point(x) for x in [(0.3, 0.4), (0.5, 0.5), (0.9, 0.2)]]).T[free]
    B0 = 5 * fem.mass(np.flatnonzero(mesh.pixels % 4 == 0))[inner]
    return Dense([B[inner] for B in fem.stiffness()], Y, None if symmetric else R, B0 if constant else None)


def random_terms(seed):
    """Terms with no geometry: of any rank, on random and overlapping unknowns, some of them empty."""
    rng = np.random.default_rng(seed)
    N, n = rng.integers(1, 70), rng.integers(1, 9)
    terms = np.zeros((n + 1, N, N))
    for term in terms:
        own = rng.permutation(N)[: rng.integers(0, 25)]
        Z = rng.normal(size=(len(own), rng.integers(1, 12)))
        Z *= rng.random(Z.shape) < rng.uniform(0.2, 1.5)
        term[np.ix_(own, own)] = Z @ Z.T
    holder = rng.integers(0, n + 1, N)
    terms[holder, np.arange(N), np.arange(N)] += 1
    Y, R = (rng.normal(size=(N, rng.integers(1, 20))) for _ in range(2))
    Y *= rng.random(Y.shape) < rng.uniform(0.05, 1)
    return Dense(terms[:-1], Y, R if rng.random() < 0.5 else None, terms[-1])


def sample(rng, shape, decades=2):
    return 10 ** rng.uniform(-decades, decades, shape)


def phased(rng, shape, decades=2):
    return sample(rng, shape, decades) * np.exp(1j * np.radians(rng.uniform(-85, 85, shape)))


def check_every_path(model, truth, rng, decades=2, tolerance=1e-10):
    """Compare all that a model computes with `truth`, which has the methods `value` and `jacobian`."""
    batch = sample(rng, (LONG, model.n), decades)
    sigma = batch[0]
    F, J = truth.value(sigma), truth.jacobian(sigma)
    W, tau = rng.normal(size=(LONG, *F.shape)), sigma * rng.normal(size=model.n)

    def check(got, expected):
        assert error(got, expected) < tolerance

    state = model.at(sigma)
    check(model.forward(sigma), F)
    check(state.value, F)
    check(model.jacobian(sigma), J)
    check(state.jacobian(), J)
    check(state.jvp(tau), J @ tau)
    check(state.vjp(W[0]), np.tensordot(W[0], J, 2))
    check(model.vjp(sigma, W[0]), np.tensordot(W[0], J, 2))

    results = model.forward(batch), model.jacobian(batch), model.vjp(batch, W)
    for row in (0, 13, LONG - 1):
        last = truth.jacobian(batch[row])
        expected = truth.value(batch[row]), last, np.tensordot(W[row], last, 2)
        for got, wanted in zip(results, expected, strict=True):
            check(got[row], wanted)

    pairs = np.column_stack([rng.integers(0, size, 4) for size in F.shape])
    chosen = model.select(pairs)
    assert np.abs(chosen.forward(sigma) - F[*pairs.T]).max() <= tolerance * np.linalg.norm(F)
    assert np.abs(chosen.jacobian(sigma) - J[*pairs.T]).max() <= tolerance * np.linalg.norm(J)

    pixels = rng.permutation(model.n)[:3]
    keys = [int(pixels[0]), tuple(pixels[1:].tolist())][: len(pixels)]
    values = sample(rng, (len(keys), 40), decades)
    moved = sigma.copy()
    for key, value in zip(keys, values[:, -1], strict=True):
        moved[np.array(key)] = value
    F, J = truth.value(moved), truth.jacobian(moved)
    updated = state.update(dict(zip(keys, values[:, -1], strict=True)))
    check(updated.value, F)
    check(updated.jacobian(), J)
    small = model.restrict(sigma, keys)
    check(small.forward(values[:, -1]), F)
    columns = np.stack([J[..., np.atleast_1d(key)].sum(axis=-1) for key in keys], axis=-1)
    assert np.abs(small.jacobian(values[:, -1]) - columns).max() <= tolerance * np.linalg.norm(J)
    check(model.scan(sigma, dict(zip(keys, values, strict=True)))[(-1,) * len(keys)], F)
