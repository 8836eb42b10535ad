"""How far rounding may move F and Eᵢ = −σᵢ·∂F/∂σᵢ: entry (j, k), relative to √(FⱼⱼFₖₖ).

It is the largest of four estimates, each with a safety factor. It is not a rigorous bound.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from fastpix._base.types import Floats, Ints
from fastpix.affine.data import ModelData
from fastpix.affine.fields import Stage, solve_through
from fastpix.assembly.entries import coordinates
from fastpix.evaluation.engine import Engine
from fastpix.solvers.superlu import decomposed

EPS = float(np.finfo(float).eps)
_USUAL = 16 * EPS  # times √unknowns × contrast: 200 times the errors under "Contrast" in docs/validation.md
_BACKWARD = 4 * EPS  # the change in B, relative to its diagonal, that elimination amounts to
_SAFETY = 100  # times the rounding that is seen in the model itself
_NUDGE = 64 * EPS  # moves σ enough to change every rounding, and F by no more than this
_INDEFINITE = 1e-6  # of the diagonal: the rounding of condensation cannot explain more than this

Evaluate = Callable[[Floats], tuple[Floats, Floats]]  # σ → F (p, p) and E (p, p, n)


def estimates(engine: Engine, s: Floats, contrast: float, evaluate: Evaluate, name: str) -> Iterator[float]:
    """Yield the estimates near s. Raises ValueError for a term that is indefinite beyond rounding."""
    data = engine.data
    usual = _USUAL * (np.sqrt(data.fields.loads.shape[0]) + data.shape[0]) * contrast
    yield _indefiniteness(data, s, usual, name)
    yield _BACKWARD * _cancellation(engine, s)
    for near in s * np.exp(np.random.default_rng(0).uniform(-0.1, 0.1, (3, data.n))):
        yield _SAFETY * _jump(evaluate, near)


def _jump(evaluate: Evaluate, s: Floats) -> float:
    """How far F and E move when σ barely does."""
    F, E = evaluate(s)
    nudged_F, nudged_E = evaluate(s * (1 + _NUDGE * np.cos(np.arange(len(s)))))
    jump = np.maximum(np.abs(F - nudged_F), np.abs(E - nudged_E).max(axis=-1))
    root = np.sqrt(np.where(F.diagonal() > 0, F.diagonal(), np.inf))
    return float((jump / root / root[:, None]).max())


def _cancellation(engine: Engine, s: Floats) -> float:
    """The largest Σ Bₖₖuₖ² / uᵀBu of a solution u.

    The sum takes in the unknowns that were condensed. Their rounding is the same at every σ, so `_jump`
    cannot see it.
    """
    data = engine.data
    stages = data.fields.stages
    sigma = data.extended(s)
    factor = engine.solver.factor(sigma, engine.threads)
    sums = []

    def solve_from(depth: int, Y: Floats) -> Floats:
        if depth == len(stages):
            X = solve_through((), sigma, factor.solve, Y)
            sums.append(data.system.matrix.at(sigma).diagonal() @ X**2)
            return X
        stage = stages[depth]
        solve_rest = functools.partial(solve_from, depth + 1)
        if not isinstance(stage, Stage):
            return stage.solve(Y, sigma, solve_rest)
        X = replace(stage).solve(Y, sigma, solve_rest)  # on a copy, so that the model keeps no factor
        diagonal = stage.rows[:, stage.interior].diagonal() * stage.scale * sigma[stage.owner]
        sums.append(diagonal @ X[stage.interior] ** 2)
        return X

    loads = data.fields.loads.toarray()
    energy = np.sum(loads * solve_from(0, loads), axis=0)
    return float((sum(sums) / np.where(energy > 0, energy, np.inf)).max())


def _indefiniteness(data: ModelData, s: Floats, least: float, name: str) -> float:
    """The part of B(s)'s diagonal, `least` or more, that makes every term positive definite."""
    terms = data.system.matrix.terms
    entries = coordinates(terms)
    row = entries.row
    column = entries.column
    value = entries.value * data.extended(s)[entries.term]
    diagonal = np.bincount(terms.dofs[row], np.abs(value) * (row == column))[terms.dofs]
    blocks = sparse.csr_array((value, (row, column)), (len(diagonal),) * 2)  # one for each term
    while True:
        shifted = blocks + sparse.diags_array(least * diagonal)
        if _is_definite(shifted):
            return least
        least *= 10
        if least > _INDEFINITE:
            i = _first_indefinite(shifted, terms.start)
            raise ValueError(
                f"{'the constant term' if i == data.n else f'term {i}'} of {name} is not positive "
                "semidefinite, so F is not concave in 1/sigma, as enclose needs"
            )


def _first_indefinite(blocks: sparse.csr_array, start: Ints) -> int:
    """The first of the diagonal blocks, which begin at `start`, that is not definite. There is one."""
    first = 0
    stop = len(start) - 1
    while stop - first > 1:
        middle = (first + stop) // 2
        rows = slice(start[first], start[middle])
        if rows.start == rows.stop or _is_definite(blocks[rows, rows]):
            first = middle
        else:
            stop = middle
    return first


def _is_definite(matrix: sparse.csr_array) -> bool:
    try:
        decomposed(matrix)
    except np.linalg.LinAlgError:
        return False
    return True
