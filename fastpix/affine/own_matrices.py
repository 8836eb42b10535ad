"""Models from callers' own matrices."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from fastpix._base import checks, limits
from fastpix.affine.data import ModelData, define
from fastpix.affine.plain_matrices import ModelTerms
from fastpix.assembly import algebra
from fastpix.assembly.buffers import Buffers
from fastpix.assembly.entries import coordinates
from fastpix.assembly.errors import UnusedUnknownError
from fastpix.assembly.matrices import as_columns, from_matrices


def from_terms(terms: Iterable[Any], loads: Any, sensors: Any, constant: Any) -> ModelData:
    """Check and copy the arguments of `Model`."""
    varying, size = _checked_terms(terms)
    real, imaginary = _checked_constant(constant, size)
    buffers = algebra.concatenate([varying, real])
    Y = as_columns(loads, size, "loads")
    R = None if sensors is None else as_columns(sensors, size, "sensors")
    _require_positive_diagonal(buffers, size)
    return define(buffers, Y, R, imaginary=imaginary)


def _checked_terms(terms: Iterable[Any]) -> tuple[Buffers, int]:
    """The buffers of the terms, and the number of unknowns."""
    if isinstance(terms, ModelTerms):
        return terms.buffers, terms.size
    if isinstance(terms, np.ndarray) and terms.ndim:
        limits.require_memory(200.0 * len(terms), f"a list of {len(terms):,} terms", "give fewer terms")
    if not sparse.issparse(terms) and isinstance(terms, Iterable):
        terms = list(terms)
    first: Any = terms[0] if isinstance(terms, list) and terms else terms
    shape = first.shape if sparse.issparse(first) else np.shape(first)
    if len(shape) != 2 or not shape[0]:
        raise ValueError("terms must be a list of at least one N × N matrix")
    return from_matrices(terms, shape[0], "terms"), shape[0]


def _checked_constant(constant: Any, size: int) -> tuple[Buffers, Buffers | None]:
    """The real part of B₀, and its imaginary part if it is complex."""
    if constant is None:
        return algebra.empty(), None
    if not sparse.issparse(constant):
        constant = checks.numbers(constant, "constant", real=False)
    if constant.dtype.kind != "c":
        return from_matrices([constant], size, "constant", indexed=False), None
    real = from_matrices([constant.real], size, "constant.real", indexed=False)
    imaginary = from_matrices([constant.imag], size, "constant.imag", indexed=False, semidefinite=False)
    return real, imaginary


def _require_positive_diagonal(terms: Buffers, size: int) -> None:
    entries = coordinates(terms)
    positive = np.zeros(size, bool)
    is_positive_diagonal = (entries.row == entries.column) & (entries.value > 0)
    positive[terms.dofs[entries.row[is_positive_diagonal]]] = True
    if not positive.all():
        raise UnusedUnknownError(int(positive.argmin()))
