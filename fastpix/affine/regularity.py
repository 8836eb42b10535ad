"""Which terms of callers' own matrices anchor the solution, so that B is not singular, and how firmly."""

import copy
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fastpix._base.types import Floats
from fastpix.affine import leaks
from fastpix.affine.data import ModelData
from fastpix.affine.fields import solve_through
from fastpix.assembly import algebra
from fastpix.assembly.buffers import Buffers
from fastpix.assembly.entries import coordinates
from fastpix.solvers.system import Factor

_SINGULAR = 4e-15  # the least eigenvalue, at unit diagonal, that rounding alone cannot produce
_UNEVEN = 4  # how much more loosely one term may be anchored than the average one


def weighed(data: ModelData, terms: Buffers, factor: Callable[[Floats], Factor]) -> ModelData:
    """`data` with the weights of its contrast and its leaks, from its uncondensed `terms`.

    A term *floats* if its rows sum to about zero, as a stiffness matrix's do. Digits are lost where a large
    term floats and only a small one anchors it.
    A singular B(σ) is refused. Of a complex constant only the real part counts.
    """
    sums = leaks.cancelling_sums(terms)
    if data.imaginary:
        real_terms = np.insert(np.arange(data.n + 1, dtype=np.int32), data.n, -1)
        terms = algebra.regroup(terms, real_terms, np.ones(data.count), data.n + 1)
    trials = _Trials(data, terms, factor)
    anchors, sigma, condition = _anchoring_terms(trials)
    is_constant = np.arange(data.n + 1) == data.n
    stiff = np.where(trials.floats | ~is_constant, trials.sizes, 0.0)
    soft = np.where(anchors, trials.sizes, np.inf)

    # Without a mesh the resistance is unknown, so the leaks are scaled to the condition that was measured.
    leak = leaks.without_mesh(sums, stiff)
    estimate = leak @ sigma / (soft[anchors] * sigma[anchors]).min()
    if estimate > 0:
        leak *= _UNEVEN * leaks.EPS * condition / estimate
    return replace(data, stiff=stiff, soft=soft, known_leak=leak)


class _Trials:
    """The real terms of a model, and the condition of B at trial weights for them."""

    def __init__(self, data: ModelData, terms: Buffers, factor: Callable[[Floats], Factor]) -> None:
        self._data = data
        self._factor = factor
        # A stage keeps the factor that it makes, so copies are used and dropped.
        self._stages = [copy.copy(stage) for stage in data.fields.stages]
        self._dofs = terms.dofs
        count = len(terms.start) - 1
        self._term = np.repeat(np.arange(count), np.diff(terms.start))  # of each row
        entries = coordinates(terms)
        self._diagonal = np.bincount(
            entries.row, entries.value * (entries.row == entries.column), len(terms.dofs)
        )

        # Where a term has rows that nearly cancel, only they count: others may hold a Dirichlet penalty.
        cancels = np.abs(np.bincount(entries.row, entries.value, len(terms.dofs))) < self._diagonal / 2
        self.floats = np.bincount(self._term, cancels, count) > 0
        self.sizes = np.zeros(count)  # each term's greatest diagonal entry that counts
        np.maximum.at(
            self.sizes, self._term, np.where(cancels | ~self.floats[self._term], self._diagonal, 0.0)
        )

    def condition(self, sigma: Floats) -> float:
        """1 over the least eigenvalue of B at unit diagonal, or inf if B is singular to rounding.

        It is found by inverse iteration on all unknowns, since a pivot may be positive by rounding alone.
        The interior of a term whose weight is 0 has a zero diagonal, and so is left out.
        """
        diagonal = np.bincount(
            self._dofs, sigma[self._term] * self._diagonal, self._data.fields.loads.shape[0]
        )
        root = np.sqrt(np.maximum(diagonal, 0.0))[:, None]
        if self._data.imaginary:
            sigma = np.insert(sigma, self._data.n, 0.0)
        nonzero = np.where(sigma > 0, sigma, 1.0)
        x = np.random.default_rng(0).standard_normal(root.shape)
        try:
            solve = self._factor(sigma).solve
            for _ in range(2):
                x = root * solve_through(self._stages, nonzero, solve, root * x / np.abs(x).max())
        except np.linalg.LinAlgError:
            return math.inf
        condition = float(np.abs(x).max())
        return condition if condition * _SINGULAR < 1 else math.inf


def _anchoring_terms(trials: _Trials) -> tuple[np.ndarray, Floats, float]:
    """A mask of terms that anchor the solution by themselves, weights at which they do, and the condition."""
    present = trials.sizes > 0
    is_constant = np.arange(len(present)) == len(present) - 1
    unit = trials.sizes[-1] or 1.0
    balanced = unit / np.where(present, trials.sizes, unit)  # the terms' units may differ

    for sigma in (balanced, np.ones(len(present))):
        condition = trials.condition(sigma)
        if condition < math.inf:
            break
    else:
        raise np.linalg.LinAlgError(
            "B(sigma) is singular or not positive definite: nothing holds a part of the solution (remove "
            "the Dirichlet unknowns, or ground one), or a term is not positive semidefinite"
        )

    fewer = []
    if trials.floats[-1]:
        fewer.append(is_constant)
    if present[-1] and present[:-1].any():
        fewer.append(~is_constant)
    for mask in fewer:
        own_condition = trials.condition(balanced * mask)
        if own_condition < math.inf:
            return present & mask, balanced * mask, own_condition
    return present, sigma, condition
