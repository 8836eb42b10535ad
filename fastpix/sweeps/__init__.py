"""Batches and grids that are too large for memory, for one sitting or for one machine."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from fastpix._base import checks
from fastpix.model.model import Model
from fastpix.sweeps import execution

if TYPE_CHECKING:
    import zarr


def sweep(
    model: Model,
    sigmas: Any,
    store: Any,
    client: Any = None,
    *,
    axes: Mapping[Any, ArrayLike] | None = None,
    jacobian: bool = False,
    chunk_rows: int | None = None,
    progress: bool = True,
) -> "zarr.Array":
    """Write F for each row of `sigmas` (k, n) to the array "F" of a Zarr group, and return that array.

    `sigmas` may be a memory map or a Zarr array. `store` is a path, a URL or a Zarr store. With `jacobian`,
    the group also gets "J". The work runs on the model's threads, or on the workers of a Dask `client`.
    The arrays are float64, or complex128 if σ or the model is complex.

    With `axes`, `sigmas` is one σ (n,), and F is `model.scan(sigmas, axes)`. Each axis then has a named
    dimension and coordinates. A grid has no Jacobian.

    Unfinished rows are NaN, and the same call again computes only those; the model may be a rebuilt one
    that reproduces the finished rows. `chunk_rows` sets how many rows a new store writes at a time, or
    at most how many points of a grid.

    Raises as `Model.forward` or `Model.scan` does, OSError if a write fails, and ValueError for a store
    that holds anything else, which is left as it is.
    """
    engine = checks.instance(model, Model)._engine
    rows = None if chunk_rows is None else checks.count(chunk_rows, "chunk_rows")
    execution.check_client(client)
    if axes is not None and jacobian:
        raise ValueError(
            "a sweep over axes writes only F: for jacobian=True, give the points as rows of sigmas"
        )
    checks.optional("zarr", "sweep")
    from fastpix.sweeps.resume import sweep_grid, sweep_rows
    from fastpix.sweeps.store import Store

    if axes is None:
        return sweep_rows(engine, sigmas, Store(store), client, bool(jacobian), rows, progress)
    return sweep_grid(engine, sigmas, axes, Store(store), client, rows, progress)
