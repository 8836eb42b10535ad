"""The steps of a sweep: begin a store or recognise it, and compute what it lacks."""

import functools
import hashlib
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import zarr

from fastpix._base import limits
from fastpix._base.types import Ints, Numbers
from fastpix.evaluation.engine import Engine
from fastpix.evaluation.scans.points import Blocks, Grid
from fastpix.evaluation.scans.scan import checked_grid, require_points, warn_of
from fastpix.files import models
from fastpix.sweeps import execution, sameness
from fastpix.sweeps.grid_job import GridJob
from fastpix.sweeps.job import Job
from fastpix.sweeps.record import Record
from fastpix.sweeps.source import Source
from fastpix.sweeps.store import Coordinate, Store
from fastpix.sweeps.work import Work

_MOST_DIMENSIONS = 64  # of a NumPy array
_NAMED_PIXELS = 4  # in the name of a dimension
_CHUNK_NOTE_BYTES = 200  # to note that a chunk exists, or is still to do


def sweep_rows(
    engine: Engine, sigmas: Any, store: Store, client: Any, jacobian: bool, rows: int | None, progress: bool
) -> zarr.Array:
    """`sweep` without axes."""
    source = Source(sigmas, engine)
    dtype = np.dtype(source.dtype).name
    found = store.record()
    if found is not None:  # refuse what can be refused before the long pass over σ
        _refuse(store, found.difference(grid=False, lengths=(source.count,), jacobian=jacobian, dtype=dtype))
        rows = found.blocks.shape[0]

    job = Job.plan(engine, source.count, jacobian, rows, source.dtype)
    wanted = Record(
        model=models.fingerprint(engine.data),
        sigmas=source.screen(job.rows),
        blocks=Blocks((source.count,), (job.rows,)),
        jacobian=jacobian,
        dtype=dtype,
        grid=False,
    )
    record = found or store.begin(wanted)
    _require_same_points(store, record, wanted)
    if record.blocks != wanted.blocks:  # a sweep that began at the same moment has cut it otherwise
        job = Job.plan(engine, source.count, jacobian, record.blocks.shape[0], source.dtype)
        source.screen(job.rows)
    if record.model != wanted.model:
        _require_same_model(store, record, job, functools.partial(source.chunks, rows=job.rows))

    store.prepare(record, engine.data.shape, engine.n)
    todo = np.flatnonzero(~store.finished(record)).tolist()
    if todo:
        execution.run(job, source, todo, store, client, progress)
        _require_finished(store, record)
    return store.finish()


def sweep_grid(
    engine: Engine, sigma: Any, axes: Any, store: Store, client: Any, points: int | None, progress: bool
) -> zarr.Array:
    """`sweep` with axes."""
    grid = checked_grid(engine, sigma, axes)
    require_points(grid, axes)
    if len(axes) + len(engine.data.shape) > _MOST_DIMENSIONS:
        raise ValueError(f"{len(axes)} axes are too many for an array: hold those of one value in sigma")
    warn_of(engine, grid)
    found = store.record()

    job = GridJob.plan(engine, grid, points if found is None else 1)
    wanted = Record(
        model=models.fingerprint(engine.data),
        sigmas=_digest(grid, engine.n),
        blocks=job.blocks,
        jacobian=False,
        dtype=np.dtype(grid.dtype).name,
        grid=True,
    )
    if found is None:
        limits.require_memory(
            _CHUNK_NOTE_BYTES * float(job.chunks),
            f"the list of this sweep's {job.chunks:,} chunks",
            "use fewer values or more chunk_rows, or summarise the grid with landscape",
        )
    record = found or store.begin(wanted)
    _require_same_points(store, record, wanted)
    job = job.in_blocks(record.blocks.shape)
    if record.model != wanted.model:
        _require_same_model(store, record, job, functools.partial(_extremes, grid, job.blocks, engine.n))

    coordinates = [
        Coordinate(_dimension(members), values, members.tolist())
        for members, values in zip(grid.groups, grid.values, strict=True)
    ]
    store.prepare(record, engine.data.shape, engine.n, coordinates)
    todo = np.flatnonzero(~store.finished(record)).tolist()
    if todo:
        done = job.total - sum(map(job.length, todo))
        execution.execute(job, job.tasks(todo), store, client, progress, done)
        _require_finished(store, record)
    return store.finish()


def _refuse(store: Store, other: str | None) -> None:
    if other is not None:
        raise store.refusal(other)


def _require_same_points(store: Store, found: Record, wanted: Record) -> None:
    _refuse(store, found.difference(wanted.grid, wanted.blocks.lengths, wanted.jacobian, wanted.dtype))
    if found.sigmas != wanted.sigmas:
        raise store.refusal("other axes or other fixed values of sigma" if found.grid else "other sigmas")


def _require_same_model(store: Store, record: Record, work: Work, samples: sameness.Samples) -> None:
    finished = set(np.flatnonzero(store.finished(record)).tolist())
    reason = sameness.doubt(work, samples, finished, functools.partial(store.read, record))
    if reason:
        raise store.refusal(f"another model ({reason})")


def _require_finished(store: Store, record: Record) -> None:
    lost = np.count_nonzero(~store.finished(record))
    if lost:
        raise OSError(
            f"{lost} chunks were written but are not in {store.name}: "
            "make sure that every worker sees this very store, and sweep again"
        )


def _digest(grid: Grid, n: int) -> str:
    """The SHA-256 of a grid's points. What σ holds for the pixels of the axes does not count."""
    fixed = grid.sigma[:n].astype("<c16")
    fixed[np.concatenate(grid.groups)] = 0
    digest = hashlib.sha256(fixed.tobytes())
    for members, values in zip(grid.groups, grid.values, strict=True):
        digest.update(np.array([len(members), len(values), *np.sort(members)], "<i8").tobytes())
        digest.update(values.astype("<c16").tobytes())
    return digest.hexdigest()


def _extremes(grid: Grid, blocks: Blocks, n: int, which: Iterable[int]) -> Iterator[tuple[int, Numbers]]:
    for k in which:
        yield k, grid.within(blocks.block(k)).extremes(n)


def _dimension(members: Ints) -> str:
    """The name of an axis: sigma_3, sigma_4_5, or sigma_4_and_99_more."""
    pixels = sorted(members.tolist())
    if len(pixels) > _NAMED_PIXELS:
        return f"sigma_{pixels[0]}_and_{len(pixels) - 1}_more"
    return "_".join(["sigma", *map(str, pixels)])
