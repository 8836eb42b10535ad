"""What holds the solution of callers' own matrices: whether anything does, and what counts as contrast."""

from dataclasses import replace

import numpy as np

from fastpix._types import Floats
from fastpix.assembly.buffers import Buffers
from fastpix.model.engine import Engine
from fastpix.solvers import dense
from fastpix.solvers.schedule import coordinates

_SINGULAR = 4e-15  # the least eigenvalue, at unit diagonal, that rounding alone cannot produce


def examine(engine: Engine, terms: Buffers) -> None:
    """Refuse a new engine whose B(σ) is singular, and weigh its contrast by its uncondensed `terms`.

    Digits are lost where a large term that floats, as a stiffness matrix does, is held by a small one.
    """
    size, floats = _sizes(terms)
    present, is_constant = size > 0, np.arange(len(size)) == len(size) - 1
    balanced = (size[-1] or 1.0) / np.where(present, size, size[-1] or 1.0)  # the terms' units may differ
    if not (_is_regular(engine, np.ones(len(size))) or _is_regular(engine, balanced)):
        raise np.linalg.LinAlgError(
            "B(sigma) is singular or not positive definite: nothing holds a part of the solution (remove "
            "the Dirichlet unknowns, or ground one), or a term is not positive semidefinite"
        )
    holds = present
    if floats[-1] and _is_regular(engine, 1.0 * is_constant):
        holds = is_constant
    elif present[-1] and present[:-1].any() and _is_regular(engine, balanced * ~is_constant):
        holds = present & ~is_constant
    stiff = np.where(floats | ~is_constant, size, 0.0)
    engine.d = replace(engine.d, stiff=stiff, soft=np.where(holds, size, np.inf))


def _sizes(terms: Buffers) -> tuple[Floats, np.ndarray]:
    """Each term's largest diagonal entry, and whether it has rows that nearly cancel: then only they count.

    That leaves out the huge diagonal entries with which some codes impose Dirichlet values.
    """
    row, column, _, value = coordinates(terms)
    rows, count = len(terms.dofs), len(terms.start) - 1
    diagonal = np.bincount(row, value * (row == column), rows)
    cancels = np.bincount(row, value, rows) < diagonal / 2
    term = np.repeat(np.arange(count), np.diff(terms.start))
    floats, size = np.bincount(term, cancels, count) > 0, np.zeros(count)
    np.maximum.at(size, term, np.where(cancels | ~floats[term], diagonal, 0.0))
    return size, floats & (size > 0)


def _is_regular(engine: Engine, sigma: Floats) -> bool:
    """By inverse iteration at unit diagonal. A factorisation alone cannot tell: rounding decides a pivot."""
    try:
        factor = engine.solver.factor(sigma, engine.threads)
    except np.linalg.LinAlgError:
        return False
    root = np.sqrt(engine.d.system.matrix.at(sigma).diagonal())[:, None]
    x = np.random.default_rng(0).standard_normal(root.shape)
    for _ in range(2):
        x = root * factor.solve(dense.as_block(root * x / np.abs(x).max()))[:, :1]
    return bool(np.abs(x).max() * _SINGULAR < 1)
