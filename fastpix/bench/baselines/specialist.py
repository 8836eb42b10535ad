"""The baseline *specialist*: scans in NumPy, with one symmetric eigenproblem for each line."""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from fastpix._base.types import Floats
from fastpix.bench.baselines.dense_batch import condense
from fastpix.bench.baselines.systems import System


class Specialist:
    """Scans of some pixels, by Woodbury's formula. The interiors of all pixels are condensed once."""

    def __init__(self, system: System, pixels: Sequence[int]) -> None:
        self._model = condense(system)
        self._pixels = list(pixels)
        self._roots = [_root(self._model.terms[pixel]) for pixel in pixels]

    def lines(self, sigma: Floats, t: Floats) -> Floats:
        """F with each pixel alone at each of t: (pixels, len(t), loads, sensors)."""
        model = self._model
        weights = np.append(sigma, 1.0)
        L = linalg.cholesky(np.tensordot(weights, model.terms, 1), lower=True, check_finite=False)
        parts = [model.loads, model.sensors, *self._roots]
        V = linalg.solve_triangular(L, np.hstack(parts), lower=True, check_finite=False)
        Y, R, *roots = np.hsplit(V, np.cumsum([part.shape[1] for part in parts[:-1]]))
        centre = Y.T @ R + np.tensordot(1 / weights, model.inner, 1)

        lines = []
        for pixel, Z in zip(self._pixels, roots, strict=True):
            mu, E = np.linalg.eigh(Z.T @ Z)
            products = (E.T @ (Z.T @ Y))[:, :, None] * (E.T @ (Z.T @ R))[:, None, :]
            outer = np.tensordot(_woodbury(t - sigma[pixel], mu[None])[0], products, 1)
            interior = model.inner[pixel] * (1 / t - 1 / sigma[pixel])[:, None, None]
            lines.append(centre - outer + interior)
        return np.array(lines)

    def scan(self, sigma: Floats, s: Floats, t: Floats) -> Floats:
        """F with the first pixel at each of s and the second at each of t: (len(s), len(t), loads, sensors).

        From the centre (s₀, t₀), Woodbury's formula first moves s. That leaves a small symmetric matrix for
        each line, and its eigenvectors give all points of the line in one product.
        """
        model = self._model
        weights = np.append(sigma, 1.0)
        s0, t0 = (np.sqrt(values.min() * values.max()) for values in (s, t))
        weights[self._pixels] = s0, t0
        L = linalg.cholesky(np.tensordot(weights, model.terms, 1), lower=True, check_finite=False)
        columns = np.hstack([*self._roots, model.loads, model.sensors])
        V = linalg.solve_triangular(L, columns, lower=True, check_finite=False)
        Z, X = np.hsplit(V, [self._roots[0].shape[1]])

        # G[j] = [Z₂ Y R]ᵀ B(s[j], t₀)⁻¹ [Z₂ Y R]
        mu, E = np.linalg.eigh(Z.T @ Z)
        K = E.T @ (Z.T @ X)
        G = X.T @ X - (K.T * _woodbury(s - s0, mu[None])[0][:, None]) @ K

        r = self._roots[1].shape[1]
        p, q = model.inner.shape[1:]
        nu, Q = np.linalg.eigh(G[:, :r, :r])
        W = Q.swapaxes(1, 2) @ G[:, :r, r:]
        products = (W[:, :, :p, None] * W[:, :, None, p:]).reshape(len(s), r, p * q)
        F = G[:, None, r : r + p, r + p :] - (_woodbury(t - t0, nu) @ products).reshape(len(s), len(t), p, q)

        weights[self._pixels] = np.inf
        first, second = model.inner[self._pixels]
        fixed = np.tensordot(1 / weights, model.inner, 1)  # what the other pixels' interiors add
        return F + fixed + first / s[:, None, None, None] + second / t[:, None, None]


def _woodbury(steps: Floats, eigenvalues: Floats) -> Floats:
    """δ / (1 + δμ), of the shape (lines, steps, rank), for eigenvalues (lines, rank)."""
    out = steps[:, None] * eigenvalues[:, None, :]
    out += 1
    return np.divide(steps[:, None], out, out=out)


def _root(term: Floats) -> Floats:
    """Z with ZZᵀ = term, and no more columns than its rank."""
    values, vectors = np.linalg.eigh(term)
    kept = values > 1e-12 * values[-1]
    return vectors[:, kept] * np.sqrt(values[kept])
