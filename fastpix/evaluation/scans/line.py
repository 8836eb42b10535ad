"""A dense form, expanded in one or two of its axes around a centre.

With B the matrix at the centre t₀, t₀Bᵢ = ZZᵀ and δ = t/t₀ − 1, Woodbury's formula gives

    Xᵀ(B + δZZᵀ)⁻¹X = XᵀB⁻¹X − Kᵀ diag(δ / (1 + δμ)) K,    ZᵀB⁻¹Z = E diag(μ) Eᵀ,    K = EᵀZᵀB⁻¹X.

For a line, X holds the loads and sensors. For a plane it also holds the Z of the second axis.
"""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from fastpix._base.blas import serial_blas
from fastpix._base.progress import progress_bar
from fastpix._base.types import Floats, Ints, Numbers
from fastpix.evaluation.scans import plane
from fastpix.evaluation.scans.dense_form import DenseForm
from fastpix.evaluation.scans.measured import Target
from fastpix.evaluation.scans.points import Grid, strides
from fastpix.solvers.roots import root
from fastpix.solvers.system import indefinite

_CHUNK = 2**18  # doubles of results that are computed at a time
_RATIO = 1e5  # of the values that share one centre: rounding error grows with the distance from it
_LONGEST = 2**14  # values that share one centre, which bounds the work space


class Band(NamedTuple):
    """Values of one axis that share a centre, and how many rows down the result each of them leads."""

    axis: int
    values: Floats
    rows: Ints
    centre: float


class NotSemidefinite(Exception):
    """The term of an axis is not ZZᵀ for any Z, so it cannot be expanded."""


class Expansion:
    """Lines or planes along the `expanded` axes of a real form. The other axes are stepped through."""

    def __init__(self, form: DenseForm, expanded: Sequence[int]) -> None:
        self._form = form
        self._expanded = list(expanded)
        with serial_blas():
            self._roots = [_root(form, g) for g in expanded]
            self._probes, self._pairs = _probes(form)
            self._fixed = _readings(form, form.fixed)
            self._inner = np.array([_readings(form, term.inner) for term in form.terms])

    def fill(self, grid: Grid, out: Numbers, threads: int, progress: bool) -> None:
        """Write F to `out` (points, F.size)."""
        steps = strides(grid.lengths)
        stepped = [g for g in range(len(steps)) if g not in self._expanded]
        bands = [_bands(g, grid.values[g], steps[g]) for g in self._expanded]
        t = np.ones(len(steps))
        with serial_blas(), progress_bar(len(out), progress) as advance:
            for indices in itertools.product(*(range(grid.lengths[g]) for g in stepped)):
                first = 0
                for g, index in zip(stepped, indices, strict=True):
                    t[g] = grid.values[g][index]
                    first += index * steps[g]
                for chosen in itertools.product(*bands):
                    self._fill_bands(out[first:], t, chosen, threads, advance)

    def misfits(self, grid: Grid, target: Target, threads: int) -> Floats:
        """The misfit at each point."""
        F = np.empty((grid.points, len(target.data)))
        self.fill(grid, F, threads, progress=False)
        return target.misfits(F)

    def _fill_bands(
        self, out: Floats, t: Floats, bands: Sequence[Band], threads: int, advance: Callable[[int], object]
    ) -> None:
        """Write F on one line or plane to its rows of `out`. The stepped axes have their values in t."""
        line = bands[0]
        V = self._half_solved(t, bands)
        rank = self._roots[0].shape[1]
        Z = V[:, :rank]
        X = V[:, rank:]
        mu, E = np.linalg.eigh(Z.T @ Z)
        K = E.T @ (Z.T @ X)

        r = X.shape[1] - self._probes.shape[1]  # the rank of a plane's second axis
        a = r + self._pairs.a
        b = r + self._pairs.b
        inverses = 1 / t
        inverses[self._expanded] = 0.0
        centre = np.einsum("ij,ij->j", X[:, a], X[:, b]) + self._fixed + inverses @ self._inner
        products = K[:, a] * K[:, b]
        H = X[:, :r].T @ X

        step = max(32, _CHUNK // (out.shape[1] + rank))
        for first in range(0, len(line.values), step):
            values = line.values[first : first + step, None]
            rows = line.rows[first : first + step]
            alpha = _weights(values / line.centre - 1, mu)
            F = centre - alpha @ products + self._inner[line.axis] / values
            if len(bands) == 1:
                out[rows] = F[:, self._pairs.of_entry]
                advance(len(rows))
            else:
                lines = plane.Lines(H, K, alpha, F, rows)
                plane.fill(out, lines, self._across(bands[1]), self._pairs, threads, advance)

    def _half_solved(self, t: Floats, bands: Sequence[Band]) -> Floats:
        """L⁻¹[Z X], where B = LLᵀ at the centres of the bands."""
        t = t.copy()
        for band in bands:
            t[band.axis] = band.centre
        B = self._form.constant.copy()
        for value, term in zip(t, self._form.terms, strict=True):
            B[term.unknowns[:, None], term.unknowns] += value * term.matrix
        L, failed = linalg.lapack.dpotrf(B.T, lower=True, overwrite_a=True)
        if failed:
            raise indefinite()
        roots = [math.sqrt(band.centre) * Z for band, Z in zip(bands, self._roots, strict=True)]
        return linalg.blas.dtrsm(1.0, L, np.hstack([*roots, self._probes]), lower=True)

    def _across(self, band: Band) -> plane.Across:
        return plane.Across(band.values / band.centre - 1, 1 / band.values, self._inner[band.axis], band.rows)


def _weights(delta: Floats, mu: Floats) -> Floats:
    """δ / (1 + δμ) for a column of δ. B is definite exactly where every denominator is positive."""
    pivots = 1 + delta * mu
    if not (pivots > 0).all():
        raise indefinite()
    return delta / pivots


def _root(form: DenseForm, g: int) -> Floats:
    """Z (N, rank), for which ZZᵀ is the term of axis g."""
    term = form.terms[g]
    own = root(term.matrix)
    if own is None:
        raise NotSemidefinite
    Z = np.zeros((len(form.constant), own.shape[1]))
    Z[term.unknowns] = own
    return Z


def _probes(form: DenseForm) -> tuple[Floats, plane.Pairs]:
    """The mixed loads and sensors that are in use, as columns, and the two of them that make each reading."""
    readout = form.readout
    loads = form.loads @ readout.A.T if readout.mixed else form.loads
    sensors = form.sensors @ readout.C.T if readout.mixed else form.sensors
    shared = form.symmetric and np.array_equal(readout.A, readout.C)
    probes = loads if shared else np.hstack([loads, sensors])
    first_sensor = 0 if shared else loads.shape[1]
    used, ends = np.unique(np.append(readout.load, first_sensor + readout.sensor), return_inverse=True)
    count = len(readout.load)
    return probes[:, used], plane.Pairs(ends[:count], ends[count:], form.reading)


def _readings(form: DenseForm, H: Floats) -> Floats:
    """The distinct readings that a matrix (p, q) adds to F."""
    readout = form.readout
    if not readout.mixed:
        return H[readout.load, readout.sensor]
    return np.einsum("ij,ij->i", (readout.A @ H)[readout.load], readout.C[readout.sensor])


def _bands(axis: int, values: Floats, stride: int) -> list[Band]:
    """The values of an axis, in bands that are neither too wide nor too long."""
    logs = np.log(values / values.min())
    count = math.ceil(logs.max() / math.log(_RATIO))
    if count <= 1:
        groups = [np.arange(len(values))]
    else:
        number = np.minimum(logs * (count / logs.max()), count - 1).astype(int)
        groups = [np.flatnonzero(number == k) for k in range(count)]
    bands = []
    for group in groups:
        for first in range(0, len(group), _LONGEST):
            indices = group[first : first + _LONGEST]
            own = values[indices]
            bands.append(Band(axis, own, indices * stride, math.sqrt(own.min() * own.max())))
    return bands
