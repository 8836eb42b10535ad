"""The misfit over a grid of any size, summarised block by block."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastpix._base import checks
from fastpix._base.types import Numbers
from fastpix.evaluation.scans.landscape import Landscape
from fastpix.evaluation.scans.measured import Target
from fastpix.evaluation.scans.points import Block
from fastpix.evaluation.scans.scan import checked_grid, require_points, warn_of
from fastpix.evaluation.scans.summary import Summary, Totals
from fastpix.model.model import Model
from fastpix.sweeps import execution
from fastpix.sweeps.grid_job import LandscapeJob


def landscape(
    model: Model,
    sigma: ArrayLike,
    axes: Mapping[Any, ArrayLike],
    data: ArrayLike,
    weights: ArrayLike = 1.0,
    *,
    client: Any = None,
    progress: bool = True,
) -> Landscape:
    """The misfit ½‖weights·(F − data)‖² over the grid of `model.scan(sigma, axes)`, summarised.

    The misfits are never stored, so memory does not grow with the number of points. `data` has F's shape.
    So has `weights`, or it is one number, such as 1 over the noise's standard deviation. The work runs on
    the model's threads, or on the workers of a Dask `client`.

    The result has `best`, with one value for each axis, and `least`, the misfit there. For one key of `axes`
    or two, `profile(*keys)` is the least misfit over the other axes. `marginal(*keys)` is the sum of
    exp(−misfit) over them, scaled to sum to 1: the posterior, for a prior uniform over the grid's values.

    Raises as `Model.scan` does. An empty axis, more than 2⁶² points, and data or weights of another shape
    or not finite raise ValueError.
    """
    engine = checks.instance(model, Model)._engine
    execution.check_client(client)
    grid = checked_grid(engine, sigma, axes)
    require_points(grid, axes)
    target = Target.of(_like_f(data, "data", model.shape), _weights(weights, model.shape), grid.dtype)
    warn_of(engine, grid)

    job = LandscapeJob.plan(engine, grid, target)
    totals = Totals(grid.lengths)
    execution.execute(job, job.tasks(range(job.chunks)), _Merger(totals), client, progress)
    if not math.isfinite(totals.least):
        raise ValueError("the misfit overflows at every point of the grid: scale the data and weights down")
    return Landscape(axes, grid, totals)


def _like_f(value: ArrayLike, name: str, shape: tuple[int, ...]) -> Numbers:
    given = checks.numbers(value, name, real=False)
    if given.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, like F; got {given.shape}")
    return checks.finite(given, name, real=False)


def _weights(value: ArrayLike, shape: tuple[int, ...]) -> Numbers:
    if checks.numbers(value, "weights", real=False).ndim:
        return _like_f(value, "weights", shape)
    return np.full(shape, checks.finite(value, "weights", real=False))


class _Merger:
    """The sink of a landscape. Workers return their summaries, so one that dies has added nothing."""

    def __init__(self, totals: Totals) -> None:
        self._totals = totals

    def write(self, block: Block, summary: Summary) -> None:
        self._totals.add(summary)

    def remote(self) -> None:
        return None
