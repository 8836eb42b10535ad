"""F on a tensor grid of a few parameters: by low-rank updates where they pay, else by refactoring."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fastpix import _checks, _threads
from fastpix._progress import progress_bar
from fastpix._types import Floats, Ints
from fastpix.model import definition
from fastpix.model import sigma as sigmas
from fastpix.model.definition import Definition
from fastpix.model.engine import Engine, RowError
from fastpix.model.spectral import Axis, DenseModel
from fastpix.solvers.system import indefinite

_RATIO = 1e5  # of the values that share one expansion: each step away from its centre costs its own digits
_LONGEST = 2**14  # values that share one expansion, which bounds the work space
_LARGEST = 2000  # unknowns of a dense model: past this, one LAPACK call would hold up Ctrl-C


def scan(
    engine: Engine, held: Floats, groups: Sequence[Ints], values: list[Floats], progress: bool
) -> Floats:
    """F with group g at each of values[g] and the rest at the extended σ `held`."""
    lengths = [len(v) for v in values]
    points = math.prod(lengths)
    _checks.require_memory(
        8.0 * points * engine.size, f"a scan of {points:,} points", "select fewer readings, or use sweep"
    )
    out = np.empty((*lengths, *engine.d.shape))
    if not groups:
        out[...] = engine.at(held, engine.threads).value().reshape(out.shape)
    elif points:
        d = definition.restricted(engine.d, held, groups)
        sigmas.warn_of(_contrast(d, values))
        rows = out.reshape(points, engine.size)
        if not (_pays(engine, d, values) and _by_updates(engine, d, values, rows, progress)):
            small = Engine(definition.condensed(d, None, engine.threads), engine.options)
            try:
                small.forward(grid := _Grid(values), rows, progress)
            except RowError as error:
                raise np.linalg.LinAlgError(f"at the values {grid[error.row]}: {indefinite()}") from None
    return out


class _Grid:
    """The points of a grid as a batch of σ, made when they are asked for."""

    def __init__(self, values: list[Floats]) -> None:
        self._values, self._shape = values, [len(v) for v in values]

    def __len__(self) -> int:
        return math.prod(self._shape)

    def __getitem__(self, rows: Any) -> Floats:
        flat = np.arange(*rows.indices(len(self))) if isinstance(rows, slice) else rows
        index = np.unravel_index(flat, self._shape)
        return np.stack([v[i] for v, i in zip(self._values, index, strict=True)], axis=-1)


def _contrast(d: Definition, values: list[Floats]) -> float:
    """The greatest contrast at any point of the grid."""
    high = d.stiff * [*(v.max() for v in values), 1.0]
    low = d.soft * [*(v.min() for v in values), 1.0]
    ratios = high[:, None] / low
    np.fill_diagonal(ratios, d.stiff / d.soft)
    return float(ratios.max())


def _pays(engine: Engine, d: Definition, values: list[Floats]) -> bool:
    """Whether updates should be faster than a factorisation a point. Times are rough, in seconds."""
    terms = d.system.matrix.terms
    shared = np.bincount(terms.dofs)[terms.dofs] > 1
    ranks = np.diff(np.concatenate([[0], np.cumsum(shared)])[terms.start]).astype(float)
    N, probes = float(len(np.unique(terms.dofs[shared]))), float(sum(d.system.shape))
    if N > _LARGEST or N * (len(d.readout.A) + len(d.readout.C) + probes + engine.size) > 3e7:
        return False
    refactor = 2e-11 * N * N * (N / 3 + probes) + 3e-10 * (N * N + engine.size) + 5e-8
    if N > 300:
        refactor = min(refactor, engine.solver.seconds)
    *others, inner = np.argsort([len(v) for v in values], kind="stable")
    r, size = ranks[inner], len(values[inner])
    updates = 3e-4 + 3e-11 * N**3 + 2e-10 * ranks[:-1].max() ** 3
    if others:
        updates += len(values[others[-1]]) * r * (1e-10 * r * (r + probes) + 2e-10 * size * (3 + engine.size))
        size *= len(values[others[-1]])
    return bool(updates < size * refactor)


def _by_updates(engine: Engine, d: Definition, values: list[Floats], out: Floats, progress: bool) -> bool:
    """Fill `out` (points, F.size), unless a term turns out not to be semidefinite."""
    lengths = [len(v) for v in values]
    strides = [math.prod(lengths[g + 1 :]) for g in range(len(values))]
    order = sorted(range(len(values)), key=lengths.__getitem__)
    stepped, expanded = order[:-2], order[-2:]
    small = definition.condensed(d, True, engine.threads)
    with _threads.serial_blas():
        model = DenseModel(small, expanded)
        if not model.semidefinite:
            return False
        bands = [[Axis(g, values[g][i], i * strides[g]) for i in _bands(values[g])] for g in expanded]
        sigma = np.ones(len(values) + 1)
        with progress_bar(len(out), progress) as advance:
            for index in itertools.product(*(range(lengths[g]) for g in stepped)):
                first = 0
                for g, i in zip(stepped, index, strict=True):
                    sigma[g] = values[g][i]
                    first += i * strides[g]
                for axes in itertools.product(*bands):
                    model.fill(out[first:], sigma, axes, engine.threads, advance)
    return True


def _bands(values: Floats) -> list[Ints]:
    """The indices of the values, split into groups that are neither too wide nor too long."""
    logs = np.log(values / values.min())
    count = math.ceil(logs.max() / math.log(_RATIO))
    band = (
        np.minimum(logs * (count / logs.max()), count - 1).astype(int) if count else np.zeros(len(logs), int)
    )
    groups = (np.flatnonzero(band == k) for k in range(max(count, 1)))
    return [group[k : k + _LONGEST] for group in groups for k in range(0, len(group), _LONGEST)]
