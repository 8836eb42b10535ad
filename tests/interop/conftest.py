import numpy as np
import pytest
from dense_reference import INDEFINITE

import fastpix as fp
from fastpix.evaluation.engine import Engine


class Case:
    """A model of a random chain of springs, and its value and derivatives by dense algebra."""

    def __init__(self, kind, **options):
        rng, N, self.n = np.random.default_rng(5), 17, 4
        self.terms = np.zeros((self.n, N, N))
        for j in range(N - 1):
            self.terms[j // 4, j : j + 2, j : j + 2] += rng.uniform(1, 2) * np.array([[1, -1], [-1, 1]])
        self.constant = np.diag(1.0 * (np.arange(N) % 8 == 0))
        self.Y = rng.standard_normal((N, 3))
        self.R = self.Y if kind == "symmetric" else rng.standard_normal((N, 2))
        self.model = fp.Model(list(self.terms), self.Y, self.R, self.constant, **options)
        self.index = (...,)
        if kind == "selected":
            pairs = np.array([(0, 1), (2, 0), (2, 1), (0, 1)])
            self.model, self.index = self.model.select(pairs), tuple(pairs.T)
        self.shape, self.rng = self.model.shape, rng

    def sigma(self, *lead):
        return self.rng.uniform(0.5, 2, (*lead, self.n))

    def _inverse(self, sigma):
        return np.linalg.inv(self.constant + np.tensordot(sigma, self.terms, 1))

    def F(self, sigma):
        if np.ndim(sigma) > 1:
            return np.array([self.F(row) for row in sigma])
        return (self.Y.T @ self._inverse(sigma) @ self.R)[self.index]

    def J(self, sigma):
        G = self._inverse(sigma)
        return -np.moveaxis(self.Y.T @ G @ self.terms @ G @ self.R, 0, -1)[self.index]

    def H(self, sigma):
        G = self._inverse(sigma)
        half = np.einsum("ipa,ab,jbq->pqij", self.Y.T @ G @ self.terms, G, self.terms @ G @ self.R)
        return (half + half.swapaxes(2, 3))[self.index]


@pytest.fixture(params=[("symmetric", True), ("sensors", False), ("selected", True)], ids=lambda p: p[0])
def case(request):
    return Case(request.param[0], condense=request.param[1])


@pytest.fixture
def make_case():
    return Case


@pytest.fixture
def calls(monkeypatch):
    """The methods of any model that were called, each with the shape of its sigma."""
    made = []
    monkeypatch.setattr("fastpix._base.costs.INTERPRETED_UPDATE", 0.0)  # keep factors, as for a large model

    def watch(name):
        method = getattr(fp.Model, name)

        def watched(self, sigma, *args, **options):
            made.append((name, np.shape(sigma)))
            return method(self, sigma, *args, **options)

        monkeypatch.setattr(fp.Model, name, watched)

    for name in ("forward", "jacobian", "vjp"):
        watch(name)
    at = Engine.at

    def watched_at(engine, *args, **options):
        made.append(("at", (engine.n,)))
        return at(engine, *args, **options)

    monkeypatch.setattr(Engine, "at", watched_at)
    return made


@pytest.fixture
def spoiled():
    """A model, rows of sigma of which only 0 and 4 are valid, and F, J and H by the eigenvalues of B."""
    model = fp.Model([np.eye(3), INDEFINITE], np.eye(3)[:, :1]).select([(0, 0)])
    sigma = np.array([[2, 1], [np.inf, 1], [1, 100], [1, 0], [3, 0.5], [np.nan, 1], [1e101, 1]])
    slopes, shares = np.array([[1, -0.8], [1, 1.9]]), np.array([1, 2]) / 3
    g = np.full((len(sigma), 1, 2), np.nan)
    g[[0, 4], 0] = 1 / (sigma[[0, 4]] @ slopes.T)
    H = 2 * np.einsum("kra,ai,aj->krij", shares * g**3, slopes, slopes)
    return model, sigma, (g @ shares, -(shares * g**2) @ slopes, H)
