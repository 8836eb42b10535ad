"""The Loewner order of symmetric matrices."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from fastpix._base import checks
from fastpix._base.types import Floats
from fastpix.affine.whitening import relative_eigenvalues, whitener


def loewner_margin(A: ArrayLike, B: ArrayLike) -> Floats:
    """The least eigenvalue of B − A, which is ≥ 0 exactly if A ⪯ B.

    A and B are (..., p, p), and their leading axes broadcast. Raises ValueError if one is not symmetric, and
    TypeError if it is complex.
    """
    _, D = _difference(A, B, "A", "B")
    return np.linalg.eigvalsh(D).min(axis=-1)


def loewner_gap(lower: ArrayLike, upper: ArrayLike) -> Floats:
    """The largest eigenvalue of upper − lower relative to lower: the least g with upper ⪯ (1 + g)·lower.

    Shapes and errors are those of `loewner_margin`, and `lower` must be positive semidefinite. Directions in
    which both vanish, as with dependent loads, count as 0; if only `lower` vanishes in one, the gap is inf.
    A negative gap means that `upper` lies below `lower`, so the two are no bounds.
    """
    F, D = _difference(lower, upper, "lower", "upper")
    values = np.linalg.eigvalsh(F)
    if (values[..., 0] < -1e-9 * np.abs(values).max(axis=-1)).any():
        raise ValueError(f"lower is not positive semidefinite: it has the eigenvalue {values.min():.3g}")
    return gap(F, D)


def gap(F: Floats, D: Floats) -> Floats:
    """The `loewner_gap` of F and F + D, without its checks."""
    W = whitener(F)
    # F W Wᵀ projects on the range of F. Of what lies outside it, only rounding error is ignored.
    outside = np.eye(F.shape[-1]) - F @ W @ W.swapaxes(-1, -2)
    rest = np.einsum("...ij,...jk,...ik->...i", outside, D, outside)
    unbounded = (rest > 1e-9 * np.einsum("...ii->...i", F + np.abs(D))).any(axis=-1)
    return np.where(unbounded, np.inf, relative_eigenvalues(D, W)[..., -1])[()]


def crossing(lower: Floats, upper: Floats) -> float:
    """The most by which any matrix of `upper` lies below its partner, with both scaled to a unit diagonal."""
    diagonal = np.abs(np.einsum("...ii->...i", np.maximum(lower, upper)))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))
    scaled = (upper - lower) * scale[..., None] * scale[..., None, :]
    return float(max(0.0, -np.linalg.eigvalsh(scaled).min()))


def _difference(A: ArrayLike, B: ArrayLike, name_a: str, name_b: str) -> tuple[Floats, Floats]:
    """A and B − A, checked and exactly symmetric."""
    a = symmetric(A, name_a)
    b = symmetric(B, name_b)
    leading = zip(a.shape[-3::-1], b.shape[-3::-1], strict=False)
    if a.shape[-1] != b.shape[-1] or any(j != k and 1 not in (j, k) for j, k in leading):
        raise ValueError(f"{name_a} has shape {a.shape} and {name_b} has shape {b.shape}, which do not match")
    return a, b - a


def symmetric(value: ArrayLike, name: str) -> Floats:
    """Matrices (..., p, p) that were symmetric to rounding, and now are exactly."""
    M = checks.finite(value, name)
    if M.ndim < 2 or M.shape[-1] != M.shape[-2] or not M.shape[-1]:
        raise ValueError(f"{name} must be a square matrix or a stack of them, got shape {M.shape}")
    skew = np.abs(M - M.swapaxes(-1, -2)) > 1e-6 * np.abs(M).max(axis=(-1, -2), keepdims=True)
    if skew.any():
        raise ValueError(
            f"{name} is not symmetric ({checks.entry(name, M, int(skew.argmax()))}, unlike its mirror "
            "image): for noisy data pass the mean of the matrix and its transpose"
        )
    return (M + M.swapaxes(-1, -2)) / 2
