"""Decides at which σ rounding matters, and then refines or warns. See "Rounding" in docs/validation.md.

The estimate of screening.py is nearly free, but assumes that only the softest term anchors the others. Where
it is above the tolerance, the error is *measured* with the factor of B(σ). A measurement below the tolerance
is kept, because it also *clears* nearby σ: it shows that they need no refinement either.
"""

import collections
import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from fastpix._base import checks
from fastpix._base.blas import serial_blas
from fastpix._base.types import Floats, Ints, Numbers, lazy
from fastpix.affine import leaks
from fastpix.affine.data import ModelData
from fastpix.affine.fields import Stage, solve_through
from fastpix.affine.within import warn_of_far_sigma
from fastpix.evaluation import screening
from fastpix.evaluation.derivatives import Evaluation
from fastpix.evaluation.refinement import ExactTerms, Refined
from fastpix.evaluation.screening import CONTRAST, REDUCED_TOLERANCE, TOLERANCE, screen
from fastpix.evaluation.sigma import allow_complex, out_of_range
from fastpix.solvers.system import Factor

_ITERATIONS = 3  # of the power method: a term that floats stands out by orders of magnitude
_MARGIN = 2  # by which a bound from another σ must stay below the tolerance
_CHUNK = 2**16  # values of σ that are looked at together
_KEPT = 16  # measurements, if their σ have no more than `_CHUNK` values in all
_SAFE = 1e-2  # an estimate at which B(σ) can be factored
_DAMPING = 1e-5  # a real part, relative to the size of σ, at which it can
_NONE = np.empty(0, int)


class Rounding:
    """The rounding of one model. `factor(sigma, threads)` factors its B at an extended σ."""

    def __init__(self, data: ModelData, factor: Callable[[Numbers, int], Factor], threads: int) -> None:
        self._data = data
        self._factor = factor
        self._threads = threads
        self.table = screening.status_table(data)
        kept = max(1, min(_KEPT, _CHUNK // data.n))
        self._bounds: collections.deque[Floats] = collections.deque(maxlen=kept)  # tables, the newest first

    def is_plain(self, rows: Numbers) -> bool:
        """Whether σ (k, n) in C order are in range, with nothing to refine or warn of, by the estimate."""
        bad, worst = screening.screened(rows, self.table)
        return bad < 0 and worst <= 1

    def check(self, sigma: np.ndarray) -> None:
        """Refuse a caller's σ (n,) or (k, n) with a value out of range. Warn once if results are inexact."""
        rows = np.atleast_2d(sigma)
        suspect = False
        for first, chunk in self._chunks(rows):
            bad, worst = screening.screened(chunk, self.table)
            if bad >= 0:
                row, i = divmod(first * self._data.n + bad, self._data.n)
                what = f"sigma[{i}]" if sigma.ndim == 1 else f"sigma[{row}, {i}] (row {row}, pixel {i})"
                raise out_of_range(what, rows[row, i])
            suspect |= worst > 1
        if suspect:
            for _, chunk in self._chunks(rows):
                if self.warn_of(chunk):
                    return

    def _chunks(self, rows: np.ndarray) -> Iterator[tuple[int, Numbers]]:
        """The first row and a copy of each part of a batch, which may be too long to copy whole."""
        dtype = self._data.dtype(rows)
        if dtype is complex:
            allow_complex(self._data)
        step = max(1, _CHUNK // self._data.n)
        for first in range(0, len(rows), step):
            yield first, np.array(rows[first : first + step], dtype, order="C")

    def warn_of(self, rows: Numbers) -> bool:
        """Warn if results at any of these σ (k, n) in range will be inexact, and say whether it did."""
        data = self._data
        if self.is_plain(rows):
            return False
        if screening.ratios(rows, self._contrast_table, phases=False).max() > CONTRAST:
            checks.warn(
                f"the contrast in sigma is above {CONTRAST:g}: "
                "results may have fewer than five correct digits",
                checks.AccuracyWarning,
            )
            return True
        if data.within is not None and data.within.is_far_from(rows):
            warn_of_far_sigma()
            return True
        if data.refinable:
            return False
        if data.reduced:
            error = screening.estimates(data, rows).max()
            return error > REDUCED_TOLERANCE and _warn_of_loss(error, "use the full model, which is refined")
        error = self._first_loss(rows, TOLERANCE)
        return error > TOLERANCE and _warn_of_loss(error, "a model newly built from a mesh is refined")

    def is_harmless(self, rows: Floats) -> bool:
        """Whether one earlier measurement clears all these real σ (k, n). It takes microseconds."""
        cleared = any(screen(rows, table)[1] <= TOLERANCE for table in tuple(self._bounds))
        return cleared and screen(rows, self._contrast_table)[1] <= CONTRAST

    def to_refine(self, rows: Numbers) -> Ints:
        """Those of some checked σ (k, n) that `evaluation` might refine."""
        return self._in_doubt(rows, TOLERANCE) if self._data.refinable else _NONE

    def grid_is_plain(self, extremes: Numbers) -> bool:
        """Whether no point of a grid needs refinement, given the σ (k, n) of `Grid.extremes`.

        A term's share of the error is greatest where it is stiffest and all others are softest. So the
        error at any point is at most the sum of those at the extremes.
        """
        if not self._data.refinable:
            return True
        tolerance = TOLERANCE / len(extremes)
        if self._first_loss(extremes, tolerance) > tolerance:
            return False
        # Other points may have opposite phases, which the bounds allow for and the measurements do not.
        return extremes.dtype.kind != "c" or not len(self._in_doubt(extremes, tolerance))

    def evaluation(self, sigma: Numbers, threads: int) -> Evaluation:
        """The model at a checked, extended σ, refined if that is needed and possible."""
        data = self._data
        if not len(self.to_refine(sigma[None, : data.n])):
            return Evaluation(data, sigma, self._factor(sigma, threads), threads)
        try:
            factor = self._factor(sigma, threads)
        except np.linalg.LinAlgError:
            if screening.contrasts(data, sigma[None, : data.n])[0] > CONTRAST:
                raise
            softer = self._softened(sigma)
            factor = self._factor(softer, threads)
            return Refined(data, sigma, factor, threads, terms=self._exact_terms, factored_sigma=softer)
        if self._measure(sigma, factor) <= TOLERANCE:
            return Evaluation(data, sigma, factor, threads)
        return Refined(data, sigma, factor, threads, terms=self._exact_terms, factored_sigma=sigma)

    def _in_doubt(self, rows: Numbers, tolerance: float) -> Ints:
        """Which σ (k, n) neither the estimate nor an earlier measurement clears."""
        share = tolerance / TOLERANCE
        if screening.screened(rows, self.table)[1] <= share:
            return _NONE
        which = np.flatnonzero(screening.ratios(rows, self.table) > share)
        for table in tuple(self._bounds):
            if len(which):
                which = which[screening.ratios(rows[which], table) > tolerance]
        return which

    def _first_loss(self, rows: Numbers, tolerance: float) -> float:
        """The measured error at the first σ (k, n) where it is above the tolerance, or 0."""
        which = self._in_doubt(rows, tolerance)
        while len(which):
            sigma = self._data.extended(rows[which[0]])
            try:
                error = self._measure(sigma, self._factor(sigma, self._threads))
            except np.linalg.LinAlgError:
                return math.inf
            if error > tolerance:
                return error
            which = which[1:][self._in_doubt(rows[which[1:]], tolerance)]
        return 0.0

    def _measure(self, sigma: Numbers, factor: Factor) -> float:
        """ε times the greatest xᵀDx / xᵀBx, where D is the diagonal of B(σ) before condensation."""
        own = sigma[: self._data.n]
        diagonal = self._diagonal(sigma)
        root = np.sqrt(np.abs(diagonal))[:, None]
        x = np.random.default_rng(0).uniform(-0.5, 1.0, root.shape).astype(sigma.dtype)
        for _ in range(_ITERATIONS):
            x = root * solve_through(self._data.fields.stages, sigma, factor.solve, root * x / _norm(x))
        error = leaks.EPS * _norm(x)
        if sigma.dtype.kind == "c":
            error *= _growth(np.append(diagonal, own))
        if error <= TOLERANCE:
            self._bounds.appendleft(screening.bound_table(own, _MARGIN * error))
        return error if math.isfinite(error) else math.inf

    def _diagonal(self, sigma: Numbers) -> Numbers:
        """The diagonal of B(σ) before condensation, but unknowns that stayed have their condensed entry."""
        diagonal = self._term_diagonals @ sigma
        for stage, own in reversed(self._stage_diagonals):
            stays = np.ones(stage.rows.shape[1], bool)
            stays[stage.interior] = False
            before = np.empty(len(stays), sigma.dtype)
            before[stays] = diagonal[: len(diagonal) - stage.added]
            before[stage.interior] = own * stage.scale * sigma[stage.owner]
            diagonal = before
        return diagonal

    def _softened(self, sigma: Numbers) -> Numbers:
        """σ for a preconditioner that can be factored: less stiff, and further from the imaginary axis."""
        data = self._data
        own = sigma[: data.n].copy()
        own.real = np.maximum(own.real, _DAMPING * np.abs(own))
        softest = min((data.soft[:-1] * own.real).min(), data.soft[-1])
        shares = data.leak[:-1] * np.abs(own) / softest
        largest = _SAFE / max(1, int(np.count_nonzero(shares > _SAFE / data.n)))
        return data.extended(own / np.maximum(shares / largest, 1.0))

    @lazy
    def _contrast_table(self) -> Floats:
        return screening.contrast_table(self._data)

    @lazy
    def _term_diagonals(self) -> sparse.csr_array:
        return leaks.term_diagonals(self._data.system.matrix)

    @lazy
    def _stage_diagonals(self) -> list[tuple[Stage, Numbers]]:
        stages = (stage for stage in self._data.fields.stages if isinstance(stage, Stage))
        return [(stage, leaks.stage_diagonal(stage)) for stage in stages]

    @lazy
    def _exact_terms(self) -> ExactTerms:
        with serial_blas():
            return ExactTerms(self._data)


def _norm(x: Numbers) -> float:
    """The 2-norm without BLAS, whose threads would disturb ours."""
    return math.sqrt(np.square(np.abs(x)).sum())


def _growth(weights: Numbers) -> float:
    """How much elimination without pivoting magnifies errors. It grows as two phases become opposite."""
    half_spread = np.ptp(np.angle(weights)) / 2
    return 1 / max(math.cos(half_spread), leaks.EPS) ** 2


def _warn_of_loss(error: float, remedy: str) -> bool:
    checks.warn(
        f"rounding may change this model's results by up to {min(error, 1):.0e} of their size, because of "
        f"the contrast or the phases of sigma, or thin cells: {remedy}",
        checks.AccuracyWarning,
    )
    return True
