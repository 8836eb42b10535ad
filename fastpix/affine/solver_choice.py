"""What the choice of a solver needs to know of a model, and which models are condensed for theirs."""

import numpy as np

from fastpix._base.types import Ints
from fastpix.affine.condense import condensed
from fastpix.affine.data import ModelData
from fastpix.solvers import choice
from fastpix.solvers.multigrid import offsets
from fastpix.solvers.system import Solver


def uses_multigrid(data: ModelData, name: str, solves: float = 1.0) -> bool:
    """Whether the solver of this name is multigrid. That is decided without an ordering or a condensation.

    `solves` is the number of σ for which one direct factorisation would do, as in a scan.
    """
    if name != "auto":
        return name == "multigrid"
    if data.imaginary or data.fields.stages or (data.mesh is not None and data.mesh.dim == 2):
        return False
    nodal = data.mesh is not None and data.bound == "lower"
    return choice.prefers_multigrid(data.system, solves, nodal=nodal)


def prepared(data: ModelData, name: str, condense: bool | None, threads: int) -> ModelData:
    """A new model's data, condensed as asked.

    By default a model for multigrid is not condensed, because that takes a factorisation.
    """
    if condense is None and uses_multigrid(data, name):
        return data
    return condensed(data, condense, threads)


def solver_for(data: ModelData, name: str, threads: int) -> Solver:
    """The analysed solver of a model."""
    if uses_multigrid(data, name):
        return choice.choose(data.system, "multigrid", threads, _references(data))
    return choice.choose(data.system, name, threads)


def _references(data: ModelData) -> Ints | None:
    """The reference of each unknown, as solvers/multigrid/offsets.py defines it, or None if none has one."""
    to_points = data.fields.to_points
    if to_points is None or data.fields.stages:
        return None
    first = to_points.indptr[:-1]
    summands = np.diff(to_points.indptr)
    is_value = np.zeros(to_points.shape[1], bool)
    is_value[to_points.indices[first[summands == 1]]] = True
    if not 0.5 < is_value.mean() < 1:  # with fewer values, the map is of another kind
        return None

    references = np.where(is_value, offsets.NONE, offsets.UNKNOWN).astype(np.int32)
    entries = first[summands == 2][:, None] + np.arange(2)
    pairs = to_points.indices[entries[(to_points.data[entries] == 1).all(axis=1)]]
    for offset, reference in (pairs.T, pairs.T[::-1]):
        counts_from = is_value[reference] & ~is_value[offset]
        references[offset[counts_from]] = reference[counts_from]
    return references
