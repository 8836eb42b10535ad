"""F on a tensor grid of some parameters' values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fastpix._base import limits
from fastpix._base.types import Ints, Numbers
from fastpix.evaluation import sigma as sigmas
from fastpix.evaluation.engine import Engine
from fastpix.evaluation.scans import route
from fastpix.evaluation.scans.points import Grid
from fastpix.evaluation.scans.route import ScanRoute
from fastpix.evaluation.scans.scanner import Scanner, failed_row, restricted_data
from fastpix.solvers.multigrid.solver import ConvergenceError

MOST_POINTS = 2**62  # so that every count of points fits in a 64-bit integer
_WRITTEN_OUT = 2**19  # values of σ: a batch of more is made piece by piece


def checked_grid(engine: Engine, sigma: Any, axes: Any) -> Grid:
    """The grid that a caller describes, or an error."""
    if not isinstance(axes, dict | Mapping):
        raise TypeError(f"axes must be a dict {{pixel: values}}, got {type(axes).__name__}")
    groups = _groups(axes, engine.n)
    grid = Grid(
        sigma=engine.checked(sigma, groups),
        groups=groups,
        values=[sigmas.values(values, key, 1) for key, values in axes.items()],
    )
    if grid.dtype is complex:
        sigmas.allow_complex(engine.data)
    return grid


def _groups(axes: Mapping[Any, Any], n: int) -> list[Ints]:
    groups = []
    for key in axes:
        is_one_pixel = type(key) is int and 0 <= key < n
        if not is_one_pixel:  # only other keys need the full check, which is slower
            return sigmas.groups(axes, n)
        groups.append(np.array([key], np.int32))
    return groups


def warn_of(engine: Engine, grid: Grid) -> None:
    """Give the warnings that a batch of the grid's points would give."""
    engine.rounding.check(grid.extremes(engine.n))


def require_points(grid: Grid, axes: Mapping[Any, Any]) -> None:
    """Refuse a grid without axes or points, and one whose points cannot be counted."""
    if not axes:
        raise ValueError("axes is empty: name at least one pixel and its values")
    for key, length in zip(axes, grid.lengths, strict=True):
        if not length:
            raise ValueError(f"the axis of pixel {key} is empty: give it at least one value")
    if grid.points > MOST_POINTS:
        power = len(str(grid.points)) - 1 if grid.points < 10**1000 else 1000
        raise ValueError(f"the grid has 1e{power} points or more, but 2**62 is the most: use fewer values")


def scan(engine: Engine, sigma: Any, axes: Any, progress: bool) -> Numbers:
    """`Model.scan`."""
    grid = checked_grid(engine, sigma, axes)
    size = (16 if grid.dtype is complex else 8) * grid.points * engine.size
    if not limits.fits(size):
        remedy = "select fewer readings, summarise it with landscape, or store it with sweep(axes=...)"
        limits.require_memory(size, f"a scan of {grid.points:,} points", remedy)
    F: Numbers = np.empty((grid.points, engine.size), grid.dtype)
    if not grid.groups:
        F[0] = engine.at(grid.sigma, engine.threads).value()
    elif grid.points:
        _fill(engine, grid, F, progress)
    return F.reshape(grid.lengths + engine.data.shape)


def _fill(engine: Engine, grid: Grid, F: Numbers, progress: bool) -> None:
    choice = route.choose(engine, grid, engine.threads)
    if choice.route is ScanRoute.BATCH and grid.points * engine.n <= _WRITTEN_OUT:
        _as_forward_would(engine, grid, F, progress)
    else:
        warn_of(engine, grid)
        scanner = Scanner.prepare(engine, grid, choice)
        scanner.method.fill(scanner.grid, F, engine.threads, progress)


def _as_forward_would(engine: Engine, grid: Grid, F: Numbers, progress: bool) -> None:
    """A short batch, whose time would show any more set-up than `forward` has."""
    rows = grid.rows(engine.n)
    try:
        if progress or not (engine.is_short(F) and engine.run_short("forward", rows, F)):
            engine.evaluate("forward", rows, F, progress=progress)
    except ConvergenceError:
        raise
    except np.linalg.LinAlgError as error:
        raise grid.failure(failed_row(error)) from None


def restriction(engine: Engine, sigma: Numbers, groups: Sequence[Ints]) -> Engine:
    """The engine in one parameter a group, with the other terms at the extended σ."""
    return Engine(restricted_data(engine, sigma, groups, condense=None), engine.options)
