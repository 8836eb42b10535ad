"""Cuts: inequalities α·σ + β·(1/σ) ≥ γ, with α, β ≥ 0, that every σ which fits the data obeys.

A cut is the row (α, β, γ). The measured matrix T lies between the lower model and the upper one, which may be
the same. Cuts are made from two tangents: `below` of the lower model, and `above` of the upper.
"""

from typing import Protocol

import numpy as np

from fastpix._base.types import Floats, Ints
from fastpix.affine.whitening import relative_eigenvalues, whitener
from fastpix.bounds.rounding_margin import EPS
from fastpix.bounds.tangents import Tangent

_FLAT = 1e-6  # the least ratio that a choice of direction or scale may divide by


class Evidence(Protocol):
    """Data with their noise."""

    def cuts(self, below: Tangent, above: Tangent) -> Floats:
        """Rows (·, 2n + 1), among them those that the two points violate most."""

    def blur(self, gap: Floats, models: Floats, at: Tangent) -> float:
        """The matrix `gap` in units of what cannot be known: noise, rounding and the `models`' own gap."""


class WholeMatrix:
    """(1 − noise)·data ⪯ T ⪯ (1 + noise)·data, in the directions in which the model's F does not vanish."""

    def __init__(self, data: Floats, noise: float, F: Floats) -> None:
        W = whitener(F)
        W = W[:, W.any(axis=0)]
        values, vectors = np.linalg.eigh(W.T @ data @ W)
        size = np.abs(values).max(initial=0.0) or 1.0
        self._data = data
        self._noise = noise
        # It whitens the data, as far as they are definite.
        self._W = W @ vectors / np.sqrt(np.maximum(np.abs(values), _FLAT**2 * size))

    def cuts(self, below: Tangent, above: Tangent) -> Floats:
        V, most = self._directions(below.F, 1 + self._noise, outward=1)
        best = most / np.maximum(np.sum(V * (below.F @ V), axis=0), EPS)  # any λ gives a true cut
        floor = below.floor(V, best.clip(_FLAT, 1 / _FLAT))
        floor[:, -1] -= most
        V, least = self._directions(above.F, 1 - self._noise, outward=-1)
        ceiling = above.ceiling(V)
        ceiling[:, -1] += least
        return np.vstack([floor, ceiling])

    def blur(self, gap: Floats, models: Floats, at: Tangent) -> float:
        W = self._W
        rounding = len(at.s) * at.rounding * (np.sqrt(np.abs(at.F.diagonal())) @ np.abs(W)) ** 2
        unknown = W.T @ models @ W + np.diag(self._noise + len(W) * rounding)
        return float(relative_eigenvalues(W.T @ gap @ W, whitener(unknown)).max(initial=0.0))

    def _directions(self, F: Floats, factor: float, outward: int) -> tuple[Floats, Floats]:
        """The eigenvectors v of F relative to the data, and vᵀ(factor·data)v rounded outward."""
        W = self._W
        limit = factor * self._data
        V = W @ np.linalg.eigh(W.T @ (F - limit) @ W)[1]
        error = 4 * len(V) * EPS * np.sum(np.abs(V) * (np.abs(limit) @ np.abs(V)), axis=0)
        return V, np.sum(V * (limit @ V), axis=0) + outward * error


class SomeEntries:
    """Some entries of T, each within `noise` of its datum, relative to the larger of the two.

    With v, w = c·eⱼ ± eₖ/c, 4Tⱼₖ = vᵀTv − wᵀTw. If G is the gap between the bounds on T, then c⁴ = Gₖₖ/Gⱼⱼ
    is best, and holds Tⱼₖ within √(GⱼⱼGₖₖ).
    """

    def __init__(self, data: Floats, noise: float, pairs: Ints) -> None:
        ends = np.sort([data * (1 - noise), data / (1 - noise)], axis=0)
        self._least, self._most = ends + 4 * EPS * np.abs(ends) * [[-1], [1]]
        self._j, self._k = pairs.T

    def cuts(self, below: Tangent, above: Tangent) -> Floats:
        j, k = self._j, self._k
        unit = np.eye(len(below.F))
        size = np.abs(above.F.diagonal())
        gap = np.where(size > 0, np.maximum((above.F - below.F).diagonal(), below.rounding * size), 1.0)
        c = (gap[k] / gap[j]) ** 0.25
        V = c * unit[:, j] + unit[:, k] / c
        W = c * unit[:, j] - unit[:, k] / c
        rows = below.floor(np.hstack([V, W])) + above.ceiling(np.hstack([W, V]))
        rows[:, -1] -= 4 * np.append(self._most, -self._least)
        return rows

    def blur(self, gap: Floats, models: Floats, at: Tangent) -> float:
        def spread(G: Floats) -> Floats:
            root = np.sqrt(np.abs(G.diagonal()))
            return root[self._j] * root[self._k]

        rounding = 4 * len(at.s) * at.rounding * spread(at.F)
        unknown = (self._most - self._least) / 2 + spread(models) + rounding
        return float((spread(gap) / np.where(unknown > 0, unknown, np.inf)).max())
