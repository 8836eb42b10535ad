"""Both sides of a pair, reduced together as far as their gap allows.

The gap of two reduced models includes the mesh's error and both losses. It is judged on those models alone,
which is cheap enough for thousands of σ.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastpix._base.types import Floats
from fastpix.bounds import loewner
from fastpix.bounds.gaps import Pair
from fastpix.evaluation.engine import Engine
from fastpix.reduction import by_ports
from fastpix.reduction.draws import Box
from fastpix.reduction.losses import forward, unmixed
from fastpix.reduction.samples import sampled


class _Test(NamedTuple):
    draws: int  # of random σ
    misses: int  # of those, that may miss the tolerance


# A pair that missed the tolerance for 1 σ in 100 would pass these with chances of 4e-7 and 0.007.
_THOROUGH = _Test(draws=2000, misses=2)
_BRIEF = _Test(draws=500, misses=0)  # for slow models
_LAST_MISSES = 0.005  # of the σ, where no pair passes
_SLOW = 5e-3  # seconds for one σ, by the cost model
_CHUNK = 125  # σ at a time
_RANDOM = 16  # σ that the modes are built from beside the hard ones, at least
_SOLUTIONS = 30  # at those σ, for each digit of the tolerance
_FLOOR = 1e-4  # of the tolerance: modes with less energy are never tried


class Trial(NamedTuple):
    """A pair, and what its gaps were at the σ that were tried."""

    lower: Engine
    upper: Engine
    gap: float  # that all but the allowed misses meet; from fewer σ if that is above the tolerance
    median: float
    crossing: float  # the most by which rounding has put the upper F below the lower one
    hardest: Floats  # (4, n): the σ with the largest gaps


def tightened(pair: Pair, tol: float, box: Box, hard: Floats, deadline: float) -> Trial:
    """The smallest pair within `tol`. If there is none, one that loses little at a typical σ."""
    rng = np.random.default_rng(1)
    # The singularity at a corner changes its shape with the contrast, and random σ seldom have much of that.
    harsh = [np.clip(box.centre * (hard / box.centre) ** power, *box) for power in (0.75, 1, 1.2)]
    count = int(-_SOLUTIONS * np.log10(tol) / pair.lower.shape[0])
    built_from = np.vstack([*harsh, box.crowded(rng, max(_RANDOM, count))])
    examiner = _Examiner(box.uniform(rng, _THOROUGH.draws), tol)
    lower = _family(pair.lower._engine, built_from, box, tol)
    upper = _family(pair.upper._engine, built_from, box, tol)
    least = _FLOOR * tol

    def passes(trial: Trial) -> bool:
        return trial.gap <= tol

    def smallest(trial: Callable[[float], Trial]) -> Trial | None:
        found = by_ports.fewest(trial, passes, least, by_ports.CEILING * tol, deadline)
        return None if found is None else found.model

    best = smallest(lambda cut: examiner.tried(lower(cut), upper(cut)))
    if best is not None:
        # The lower model has fields and is used most, so it is reduced further, as far as the gap allows.
        return smallest(lambda cut: examiner.tried(lower(cut), best.upper)) or best
    with contextlib.suppress(np.linalg.LinAlgError):
        typical = examiner.tried(lower(least), upper(least)).median
        cut = 1e-3 * np.clip(typical, tol, 1)
        return examiner.tried(lower(cut), upper(cut), final=True)
    # Tearing has left a part floating, as it can with pixels in many pieces.
    return examiner.tried(lower(least), pair.upper._engine, final=True)


def unreduced(pair: Pair, box: Box, hard: Floats) -> Trial:
    """The pair as it is, with its greatest gap at a few σ, for when there is no time to reduce it."""
    sigmas = np.vstack([hard, box.crowded(np.random.default_rng(1), _RANDOM)])
    lower, upper = pair.lower._engine, pair.upper._engine
    F = forward(lower, sigmas)
    G = forward(upper, sigmas)
    return _trial(lower, upper, sigmas, loewner.gap(F, G - F), loewner.crossing(F, G), misses=0)


class _Examiner:
    """Measures the gaps of pairs, always at the same random σ."""

    def __init__(self, sigmas: Floats, tol: float) -> None:
        self._sigmas = sigmas
        self._tol = tol
        # One side often stays the same from one pair to the next.
        self._values = functools.lru_cache(3 * len(sigmas) // _CHUNK)(
            lambda engine, first: forward(engine, sigmas[first : first + _CHUNK])
        )

    def tried(self, lower: Engine, upper: Engine, *, final: bool = False) -> Trial:
        """Check a pair. Unless it is `final`, stop once its gap is seen to be above the tolerance."""
        test = _BRIEF if lower.solver.seconds + upper.solver.seconds > _SLOW else _THOROUGH
        misses = int(_LAST_MISSES * test.draws) if final else test.misses
        gaps = np.empty(0)
        crossing = 0.0
        for first in range(0, test.draws, _CHUNK):
            F = self._values(lower, first)
            G = self._values(upper, first)
            gaps = np.append(gaps, loewner.gap(F, G - F))
            crossing = max(crossing, loewner.crossing(F, G))
            if not final and np.count_nonzero(gaps > self._tol) > misses:
                break
        return _trial(lower, upper, self._sigmas, gaps, crossing, misses)


def _trial(lower: Engine, upper: Engine, sigmas: Floats, gaps: Floats, crossing: float, misses: int) -> Trial:
    ascending = np.argsort(gaps)
    gap = float(gaps[ascending[-1 - misses]])
    return Trial(lower, upper, gap, float(np.median(gaps)), crossing, sigmas[ascending[-4:]])


def _family(engine: Engine, sigmas: Floats, box: Box, tol: float) -> by_ports.Family:
    """The reductions of a model, or always the model itself if it has none."""
    with contextlib.suppress(np.linalg.LinAlgError, MemoryError):
        full = by_ports.reducible(engine)
        if full is not None:
            return by_ports.family(full, sampled(unmixed(full), sigmas, box.centre), _FLOOR * tol, tol)
    return lambda cut: engine
