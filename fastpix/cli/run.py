"""`fastpix run`: a model and a table of σ in, F and perhaps J out."""

import contextlib
import logging
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from fastpix._base import checks
from fastpix.files.tables import outputs
from fastpix.files.tables.inputs import read_sigmas
from fastpix.model.model import Model, load
from fastpix.sweeps import execution, sweep
from fastpix.sweeps.job import FailedRow, Job
from fastpix.sweeps.source import Source


def run(
    model_path: Path, table: Path, out: Path, *, jacobian: bool, threads: int | None, scheduler: str | None
) -> None:
    """Evaluate the model at each row of the table. The suffix of `out` chooses its format."""
    suffix = out.suffix.lower()
    if suffix not in (".npy", ".mat", ".zarr"):
        raise ValueError(f"the output {out} must end in .npy, .mat or .zarr")
    written = outputs.npy_paths(out, jacobian).values() if suffix == ".npy" else [out]
    _protect_inputs((model_path, table), written)
    model = read_model(model_path, threads)
    sigmas = _sigmas(table, model.n)
    try:
        write = _to_zarr if suffix == ".zarr" else _to_file
        write(model, sigmas, out, jacobian=jacobian, scheduler=scheduler)
    except FailedRow as error:
        if type(sigmas) is not np.ndarray:  # a mapped .npy or a Zarr array, whose users count from 0
            raise
        message = f"row {error.row + 1} of the numbers in {table}: {error.reason}"
        raise np.linalg.LinAlgError(message) from None


def _to_zarr(model: Model, sigmas: Any, out: Path, *, jacobian: bool, scheduler: str | None) -> None:
    with _client(scheduler) as client:
        sweep(model, sigmas, out, client, jacobian=jacobian, progress=sys.stderr.isatty())


def _to_file(model: Model, sigmas: Any, out: Path, *, jacobian: bool, scheduler: str | None) -> None:
    """Write a .npy or .mat file in chunks, as a sweep writes its store."""
    source = Source(sigmas, model._engine)
    job = Job.plan(model._engine, source.count, jacobian, None, source.dtype)
    shape = (source.count, *model.shape)
    shapes = {"F": shape, "J": (*shape, model.n)} if jacobian else {"F": shape}
    open_output = outputs.npy if out.suffix.lower() == ".npy" else outputs.mat
    with open_output(out, shapes, job.dtype) as sink, _client(scheduler) as client:
        source.screen(job.rows)
        execution.run(job, source, range(job.chunks), sink, client, progress=sys.stderr.isatty())


def _protect_inputs(inputs: Iterable[Path], written: Iterable[Path]) -> None:
    """Refuse an output that is an input under any name, or lies inside one."""
    for out in written:
        for path in inputs:
            places = (out.resolve(), *out.resolve().parents) if path.suffix == ".zarr" else (out,)
            if path.exists() and any(place.exists() and place.samefile(path) for place in places):
                raise ValueError(f"writing {out} would overwrite the input {path}: choose another output")


def read_model(path: Path, threads: int | None) -> Model:
    """The model in a saved file, or in the matrices of a MAT-file."""
    if path.suffix.lower() == ".mat":
        from fastpix.interop import from_matlab

        return from_matlab(path, threads=threads)
    return load(path, threads=threads)


def _sigmas(path: Path, n: int) -> Any:
    if not (path.suffix.lower() == ".zarr" and path.is_dir()):
        return read_sigmas(path, n)
    zarr = checks.optional("zarr", "sweep")
    try:
        return zarr.open_array(path, mode="r")
    except (ValueError, TypeError, KeyError, FileNotFoundError):
        raise ValueError(f"{path} is not a Zarr array: write the table with zarr.save_array") from None


@contextlib.contextmanager
def _client(address: str | None) -> Iterator[Any]:
    """A client of the Dask scheduler at the address, or None without one."""
    if address is None:
        yield None
        return
    distributed = checks.optional("distributed", "sweep")
    level = logging.root.manager.disable
    logging.disable()  # Dask, Tornado and asyncio log tracebacks of what is then raised
    try:
        with contextlib.closing(_connect(distributed, address)) as client:
            if not client.nthreads():
                checks.warn(f"the scheduler at {address} has no workers yet: waiting for one", RuntimeWarning)
            yield client
    finally:
        logging.disable(level)


def _connect(distributed: Any, address: str) -> Any:
    try:
        return distributed.Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise OSError(f"cannot reach a Dask scheduler at {address}: {error}") from None
