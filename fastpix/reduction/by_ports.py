"""Reduction by ports: sample, find the modes, keep the fewest, and search for the σ at which those fail."""

import contextlib
import time
from collections.abc import Callable
from dataclasses import replace
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from fastpix._base.types import Floats
from fastpix.affine.condense import condensed
from fastpix.affine.solver_choice import prepared
from fastpix.evaluation import screening
from fastpix.evaluation.engine import Engine
from fastpix.reduction import ports, projection
from fastpix.reduction.draws import Box, ascend
from fastpix.reduction.losses import Yardstick, unmixed
from fastpix.reduction.samples import Samples, sampled

_T = TypeVar("_T")

_BUILT_FROM = 70  # random σ whose solutions give the modes
_BUILT_CORNERS = 30  # random corners beside those
_CHECKED_ON = 200  # other random σ
_QUICK = 1.3e-3  # seconds for one σ, by the cost model: a model that is quicker is searched more thoroughly
_STARTS = 3  # of an ascent from the worst corners. As many start from the worst random σ
_STARTS_IF_QUICK = 8
_CHUNK = 16  # σ in the first check of a model, which most of the bad ones fail

# Losses, in units of the tolerance
_AT_RANDOM = 0.8  # allowed at the random σ, which leaves room for those that were not drawn
_AT_WORST = 2.0  # allowed at the worst σ that the search finds, which leaves room for those that it misses
_ONCE_FOUND = 1.6  # allowed from then on at a σ that it has found, so that the next search is likely to pass
_UNSAMPLED = 10.0  # a loss above this needs modes that the samples lack, and not just more of the same

# Modes with less energy than a floor times the tolerance are not tried. A failure moves to the next floor.
_FLOORS = (1e-4, 1e-6, 1e-8)
_SAMPLINGS = 8  # each with the σ at which the last search found too great a loss
CEILING = 100.0  # modes with more energy than this times the tolerance are always kept
_BISECTIONS = 7
_SEARCHES = 4  # for one set of samples
_FAR = 32  # values of σ of high contrast, at which a torn model must still be definite

Family = Callable[[float], Engine]  # from an energy, the *cut*, to the model without the modes that have less


class Found(NamedTuple, Generic[_T]):
    model: _T
    cut: float


def reduced(engine: Engine, tol: float, box: Box, show: Callable[[str], None]) -> Engine | None:
    """A model on the same side that is within `tol`, or None if none is found."""
    full = reducible(engine)
    if full is None:
        return None
    rng = np.random.default_rng(0)
    built_from = np.vstack([box.crowded(rng, _BUILT_FROM), box.random_corners(rng, _BUILT_CORNERS)])
    samples = _sampled(full, built_from, box, show)  # before the judge, since it may find no room
    judge = _Judge(full, tol, box, rng)
    floors = list(_FLOORS)
    for attempt in range(_SAMPLINGS):
        least = floors[0] * tol
        # New samples give a smaller model than a lower cut does. But they take longer, and may never suffice.
        resample_above = _AT_WORST if judge.is_quick and attempt < 2 else _UNSAMPLED
        try:
            models = family(full, samples, least, tol, levelling=(box.high / box.low).max())
            small = _smallest(models, judge, least, resample_above, show)
            if small is not None:
                return small
        except (_TooPoor, np.linalg.LinAlgError):  # tearing can leave a part floating
            floors.pop(0)
        if not floors:
            break
        if len(judge.missed):
            built_from = np.vstack([built_from, judge.missed])
            del samples  # before the next ones need their room
            samples = _sampled(full, built_from, box, show)
    return None


class _TooPoor(Exception):
    """Even the richest model of a family misses the tolerance."""


def _sampled(full: Engine, sigmas: Floats, box: Box, show: Callable[[str], None]) -> Samples:
    show(f"solving at {len(sigmas)} values of sigma")
    return sampled(unmixed(full), sigmas, box.centre)


def _smallest(
    model: Family, judge: "_Judge", least: float, resample_above: float, show: Callable[[str], None]
) -> Engine | None:
    """The smallest model of a family that passes the search, or None if it needs more samples."""
    most = CEILING * judge.tol
    for _ in range(_SEARCHES):
        show("trying fewer modes")
        found = fewest(model, judge.accepts, least, most)
        if found is None:
            judge.search(model(least))
            raise _TooPoor
        show(f"{found.model.data.system.matrix.size:,} unknowns, searching for the worst sigma")
        worst = judge.search(found.model)
        if worst <= _AT_WORST:
            return found.model
        if worst > resample_above:
            return None
        most = found.cut
    return None


def fewest(
    model: Callable[[float], _T],
    accepts: Callable[[_T], bool],
    least: float,
    most: float,
    deadline: float = np.inf,
) -> Found[_T] | None:
    """The accepted model with the highest cut from `least` to `most`, by bisection.

    Past the `deadline`, on the clock of `time.monotonic`, any accepted model will do.
    """

    def if_accepted(cut: float) -> Found[_T] | None:
        with contextlib.suppress(np.linalg.LinAlgError):  # tearing can leave a part floating
            trial = model(cut)
            if accepts(trial):
                return Found(trial, cut)
        return None

    best = None
    good = least
    bad = most
    for _ in range(_BISECTIONS):
        if time.monotonic() > deadline:
            return best or if_accepted(least)
        middle = float(np.sqrt(good * bad))
        found = if_accepted(middle)
        if found is None:
            bad = middle
        else:
            good = middle
            best = found
        if best is None and bad < 200 * least:  # perhaps no cut is accepted, so try the lowest now
            best = if_accepted(least)
            if best is None:
                return None
    return best


class _Judge:
    """Checks models at random σ, and at the σ where earlier ones have failed."""

    def __init__(self, full: Engine, tol: float, box: Box, rng: np.random.Generator) -> None:
        self.tol = tol
        self.is_quick = full.solver.seconds < _QUICK
        self._starts = _STARTS_IF_QUICK if self.is_quick else _STARTS
        self._box = box
        self._yardstick = Yardstick(_as_accurate_as_needed(full, tol, box))
        self._corners = box.corners(rng)
        self._exact_corners = self._yardstick.exact(self._corners)
        self._sigmas = box.crowded(rng, _CHECKED_ON)
        self._exact = self._yardstick.exact(self._sigmas)
        self._limits = np.full(_CHECKED_ON, _AT_RANDOM * tol)
        self._losses = np.zeros(_CHECKED_ON)  # the last that was seen at each σ
        self.missed = self._sigmas[:0]  # what the last search found

    def accepts(self, small: Engine) -> bool:
        view = self._yardstick.view(small)
        hardest_first = np.argsort(-self._losses / self._limits, kind="stable")
        for rows in np.split(hardest_first, [_CHUNK, 4 * _CHUNK]):
            self._losses[rows] = self._yardstick.losses(view, self._sigmas[rows], self._exact[rows])
            if not (self._losses[rows] <= self._limits[rows]).all():
                return False
        return True

    def search(self, small: Engine) -> float:
        """The greatest loss over the tolerance that the corners and an ascent show."""
        view = self._yardstick.view(small)
        at_corners = self._yardstick.losses(view, self._corners, self._exact_corners)
        worst_corners = self._corners[np.argsort(at_corners)[-self._starts :]]
        worst_random = self._sigmas[np.argsort(self._losses[:_CHECKED_ON])[-self._starts :]]
        starts = np.vstack([worst_corners, worst_random])
        sigmas, losses = ascend(lambda sigmas: self._yardstick.slopes(view, sigmas), self._box, starts)

        is_missed = losses > _ONCE_FOUND * self.tol
        # Many paths end at the same σ, so the corners that they came from are kept too.
        bad_corners = worst_corners[np.sort(at_corners)[-self._starts :] > _ONCE_FOUND * self.tol]
        self.missed = np.unique(np.vstack([sigmas[is_missed], bad_corners]), axis=0)
        if losses.max() > _AT_WORST * self.tol:
            self._remember(self.missed)
        return float(losses.max()) / self.tol

    def _remember(self, sigmas: Floats) -> None:
        self._sigmas = np.vstack([self._sigmas, sigmas])
        self._exact = np.concatenate([self._exact, self._yardstick.exact(sigmas)])
        self._limits = np.append(self._limits, np.full(len(sigmas), _ONCE_FOUND * self.tol))
        self._losses = np.append(self._losses, np.full(len(sigmas), np.inf))


def _as_accurate_as_needed(engine: Engine, tol: float, box: Box) -> Engine:
    """The engine without its slow refinement, unless rounding could hide a loss of `tol`."""
    rounding = screening.estimates(engine.data, box.harshest()).max()
    in_silence = min(rounding, screening.REDUCED_TOLERANCE)  # above that, the reduced model warns
    if engine.data.refinable and rounding > screening.TOLERANCE and in_silence <= tol:
        return Engine(replace(engine.data, form=None), engine.options)
    return engine


def reducible(engine: Engine) -> Engine | None:
    """The model as a reduction by ports needs it, or None if its ports are too small to gain anything."""
    data = prepared(engine.data, engine.options.solver, None, engine.threads)
    shares_nothing = np.bincount(data.system.matrix.terms.dofs).max() == 1
    if data.bound == "upper" and shares_nothing:  # there is nothing to tear, and condensing is exact
        data = condensed(data, option=True, threads=engine.threads)
    count = ports.labels(data.system.matrix).max() + 1
    if 1.2 * count > data.system.matrix.size:
        return None
    return engine if data is engine.data else Engine(data, engine.options)


def family(engine: Engine, samples: Samples, least: float, tol: float, levelling: float = 1.0) -> Family:
    """The reductions of a model on its own side, for cuts from `least` up. See `Modes.levelled`."""
    if engine.data.bound == "lower":
        return _dropping(engine, samples, least, tol, levelling)
    return _tearing(engine, samples, least, levelling)


def _dropping(engine: Engine, samples: Samples, least: float, tol: float, levelling: float) -> Family:
    modes = ports.solution_modes(engine.data.system.matrix, samples, least, tol).levelled(levelling)
    rich = projection.projected(engine.data, modes.basis)
    return lambda cut: Engine(
        projection.dropped(rich, modes.above(cut), engine.threads), projection.small_options(engine.options)
    )


def _tearing(engine: Engine, samples: Samples, least: float, levelling: float) -> Family:
    data = engine.data
    owners = projection.load_owners(data)
    loads = projection.shares(data.system, owners) @ samples.combinations
    modes = ports.flux_modes(data.system.matrix, samples, loads, least).levelled(levelling)
    rich = projection.torn(data, modes.basis, owners)
    each_mode = sparse.eye_array(len(modes.energy), format="csr")
    far = samples.centre[: data.n] * 10 ** np.random.default_rng(0).uniform(-3, 3, (_FAR, data.n))

    def model(cut: float) -> Engine:
        small = Engine(
            projection.torn(rich, each_mode[:, modes.above(cut)], owners),
            projection.small_options(engine.options),
        )
        small.run("forward", far, np.empty((_FAR, small.size)))  # raises if a part is left floating
        return small

    return model
