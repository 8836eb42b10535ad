"""Two small models that bound the true F from both sides: refine where their gap is, then reduce both."""

from __future__ import annotations

import functools
import time
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fastpix._base import checks
from fastpix._base.blas import serial_blas
from fastpix._base.progress import status_line
from fastpix._base.types import Floats
from fastpix.assembly.densities import NotPolynomial
from fastpix.assembly.space import checked_order
from fastpix.bounds import adaptive, gaps
from fastpix.bounds.gaps import Pair
from fastpix.bounds.tightening import Trial, tightened, unreduced
from fastpix.evaluation import screening
from fastpix.evaluation import sigma as sigmas
from fastpix.geometry.mesh import Mesh
from fastpix.model.model import Model
from fastpix.problems.diffusion import diffusion
from fastpix.problems.eit import eit
from fastpix.problems.ert import ert
from fastpix.reduction.draws import Box

_MESH = {2: 0.45, 3: 0.7}  # of the tolerance, for the mesh, by dimension; the reductions take the rest
_LEAST_GAP = 1e-10  # rounding allows no smaller one
_CROSSED = 1e-9  # bounds that have crossed by more than this are reported
_HARMLESS = 1e-6  # a smaller estimate of rounding is not reported, since it is often 100 times too high
_STEPS = 30  # of refinement, at most
_STALLS = 3  # steps in a row with little gain, after which refinement stops
_ATTEMPTS = 3  # to refine and reduce
_REDUCING = 10  # the time of reducing a pair, over that of measuring its gap
_GROWTH = 3  # the time of measuring a pair, over that of measuring the one before
_GRACE = 2.0  # seconds by which reducing may outlast the deadline
_NO_TIME = "its seconds were running out"

Show = Callable[[str], None]


def certify(
    problem: Callable[..., Model],
    mesh: Mesh,
    *,
    tol: float,
    within: tuple[ArrayLike, ArrayLike],
    seconds: float = 600.0,
    progress: bool = True,
    **arguments: Any,
) -> tuple[Model, Model]:
    """Two reduced models of `problem(mesh, **arguments)` with lower ⪯ true F ⪯ upper for every σ.

    `problem` is `diffusion` or `eit`, with a symmetric F. The `loewner_gap` of the two is at most `tol` for
    99 of 100 σ drawn log-uniformly from `within`, which is (low, high), each one number or (n,). Bounds are
    for the meshed geometry, and hold to rounding. The models' mesh is a finer one with the same pixels and
    names. An `order` among the arguments is the least that is used. `progress` shows each step.

    If rounding, memory or about `seconds` stop the refinement short of `tol`, the models are still bounds,
    and an AccuracyWarning gives the gap that was reached. Another one says if rounding may spoil the bounds.
    Raises what `problem` raises, and ValueError with the reason where there is no upper bound.
    """
    tol = checks.positive(tol, "tol")
    if not tol < 1:
        raise ValueError(f"tol is a relative error, so it must be below 1; got {tol!r}")
    deadline = time.monotonic() + checks.positive(seconds, "seconds")
    problem, arguments = _checked(problem, mesh, arguments)
    order = arguments.pop("order", None)
    tensor = arguments.pop("tensor", None)

    def build(mesh: Mesh, order: int, tensor: Any) -> Pair:
        upper = problem(mesh, order=order, tensor=tensor, bound="upper", **arguments)
        lower = problem(mesh, order=order, tensor=tensor, bound="lower", **arguments)
        return Pair(lower, upper, mesh, order, None if tensor is None else np.asarray(tensor))

    search = adaptive.Adaptation(build, _first(build, mesh, order, tensor))
    box = Box(*sigmas.box(within, search.pair.lower.n))
    with status_line("certify", progress) as show, serial_blas():
        trial, obstacle = _refine_and_reduce(search, max(tol, _LEAST_GAP), box, deadline, show)
    _warn_of_failure(trial, tol, box, obstacle)
    return Model._of(trial.lower), Model._of(trial.upper)


def _checked(
    problem: Any, mesh: Mesh, arguments: dict[str, Any]
) -> tuple[Callable[..., Model], dict[str, Any]]:
    """The problem itself, and arguments that can serve many builds on finer meshes."""
    if isinstance(problem, functools.partial) and not problem.args:
        arguments = problem.keywords | arguments
        problem = problem.func
    if problem is ert:
        raise ValueError(
            "ert has no upper bound: its electrodes are points, whose energy is infinite, and its far "
            "boundary only approximates the ground beyond. For speed alone, use model.reduce"
        )
    if problem is not diffusion and problem is not eit:
        raise TypeError(
            f"problem must be fastpix.diffusion or fastpix.eit, got {problem!r}: certify builds it on finer "
            "meshes, so give the function itself, and its arguments by name"
        )
    checked_order(mesh, 1)  # refuses what is no mesh
    if "bound" in arguments:
        raise TypeError("certify returns both bounds: leave bound out")
    if arguments.get("dirichlet") is mesh.boundaries:
        arguments["dirichlet"] = list(mesh.boundaries)
    return problem, {name: list(a) if isinstance(a, Iterator) else a for name, a in arguments.items()}


def _first(build: adaptive.Build, mesh: Mesh, order: int | None, tensor: Any) -> Pair:
    """The pair on the user's mesh, at the least order from `order` on that takes the densities."""
    if order is None:
        order = 2 if adaptive.fits(mesh, 2) else 1
    highest = adaptive.HIGHEST[mesh.dim]
    for tried in range(checked_order(mesh, order), highest + 1):
        try:
            pair = build(mesh, tried, tensor)
            break
        except NotPolynomial:
            if tried == highest:
                raise
    if not pair.lower.symmetric:
        raise ValueError(
            "only a symmetric F has bounds in the Loewner order, so the sensors must be the loads, and the "
            "measurements the currents. Certify one model with both as its loads: each entry is then within "
            "√(Gⱼⱼ·Gₖₖ)/2 of the two models' mean, where G = upper − lower"
        )
    return pair


def _refine_and_reduce(
    search: adaptive.Adaptation, tol: float, box: Box, deadline: float, show: Show
) -> tuple[Trial, str]:
    """The best pair, and what stopped the refinement early, if anything did."""
    show("measuring the gap")
    hard = gaps.hard_sigmas(search.pair, box)
    goal = _MESH[search.pair.mesh.dim] * tol
    for _ in range(_ATTEMPTS):
        refined = _refine(search, hard, goal, deadline, show)
        if time.monotonic() + _REDUCING * refined.seconds > deadline + _GRACE:
            return unreduced(search.pair, box, hard), _NO_TIME
        show("reducing")
        trial = tightened(search.pair, tol, box, hard, deadline + _GRACE)
        if trial.gap <= tol or refined.obstacle:
            break
        hard = np.vstack([hard, trial.hardest])
        goal /= 2
    return trial, refined.obstacle


class _Stop(NamedTuple):
    obstacle: str  # what prevented the goal, or "" if it was met
    seconds: float  # that measuring the last pair took


def _refine(search: adaptive.Adaptation, hard: Floats, goal: float, deadline: float, show: Show) -> _Stop:
    """Refine until the gap at the `hard` σ is at most `goal`."""
    history: list[float] = []
    for _ in range(_STEPS):
        pair = search.pair
        begun = time.monotonic()
        gap, shares = gaps.measure(pair, hard, goal)
        seconds = time.monotonic() - begun
        show(f"gap {gap:.1e} at order {pair.order} on {len(pair.mesh.cells):,} cells")
        if gap <= goal:
            return _Stop("", seconds)
        history.append(gap)
        if len(history) > _STALLS and gap > 0.8 * history[-1 - _STALLS]:
            break
        if time.monotonic() + _GROWTH * _REDUCING * seconds > deadline:
            return _Stop(_NO_TIME, seconds)
        obstacle = search.step(shares, goal)
        if obstacle:
            return _Stop(obstacle, seconds)
    return _Stop("refining has stopped helping", seconds)


def _warn_of_failure(trial: Trial, tol: float, box: Box, obstacle: str) -> None:
    """Say if the gap is above `tol`, and if rounding may have spoilt the bounds, whatever their gap is."""
    rounding = _rounding(trial, tol, box)
    if trial.gap > tol:
        otherwise = "rounding allows no less" if tol < _LEAST_GAP else "rare σ stayed above it"
        checks.warn(
            f"certify reached a gap of {trial.gap:.3g}, not tol = {tol:.3g}, since {obstacle or otherwise}. "
            f"{'' if rounding else 'The models are still bounds. '}For a smaller gap, "
            "narrow within, or start from fewer pixels or a coarser mesh",
            checks.AccuracyWarning,
        )
    if rounding:
        checks.warn(
            f"{rounding}, so the true F may lie outside certify's bounds: allow less contrast in within, or "
            "use cells that are less thin",
            checks.AccuracyWarning,
        )


def _rounding(trial: Trial, tol: float, box: Box) -> str:
    """The evidence that rounding has spoilt the bounds, or "" if there is none."""
    if trial.crossing > _CROSSED:
        return f"rounding has put the upper model below the lower one, by {trial.crossing:.1e} of F"
    harshest = box.harshest()
    estimate = max(screening.estimates(side.data, harshest).max() for side in (trial.lower, trial.upper))
    if estimate > max(tol, _HARMLESS):
        return f"rounding may change F by up to {estimate:.1e} of itself within this range"
    return ""
