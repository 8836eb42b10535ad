"""Results in .npy and .mat files, which take their names only when they are complete."""

import contextlib
import math
import shutil
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import BinaryIO

import numpy as np

from fastpix._base import limits
from fastpix._base.types import Numbers
from fastpix.files.atomic import remove_abandoned, replacing

Shapes = Mapping[str, tuple[int, ...]]

_MAT_BYTES = 2**31 - 256  # of one variable, before MAT-files of version 7.3


class NpyFiles:
    """One open .npy file an array, filled in any order without holding it in memory."""

    def __init__(self, streams: Mapping[str, BinaryIO], shapes: Shapes, dtype: type) -> None:
        for name, stream in streams.items():
            header = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shapes[name]}
            np.lib.format.write_array_header_1_0(stream, header)
        self._streams = {name: (stream, stream.tell()) for name, stream in streams.items()}
        self._lock = threading.Lock()

    def write(self, first: int, results: Mapping[str, Numbers]) -> None:
        with self._lock:
            for name, (stream, origin) in self._streams.items():
                stream.seek(origin + first * results[name][0].nbytes)
                stream.write(results[name].data)

    def remote(self) -> None:
        return None


class MatVariables:
    """Whole arrays in memory, in MATLAB's order."""

    def __init__(self, shapes: Shapes, dtype: type) -> None:
        self.values: dict[str, Numbers] = {
            name: np.empty(shape, dtype, order="F") for name, shape in shapes.items()
        }

    def write(self, first: int, results: Mapping[str, Numbers]) -> None:
        for name, array in self.values.items():
            array[first : first + len(results[name])] = results[name]

    def remote(self) -> None:
        return None


def npy_paths(out: Path, jacobian: bool) -> dict[str, Path]:
    """A .npy file holds one array, so J goes beside F."""
    return {"F": out, "J": _jacobian_path(out)} if jacobian else {"F": out}


def _jacobian_path(out: Path) -> Path:
    return out.with_name(f"{out.stem}_J{out.suffix}")


@contextlib.contextmanager
def npy(out: Path, shapes: Shapes, dtype: type) -> Iterator[NpyFiles]:
    """A sink for `out`. Both files are written and closed before either replaces an old one."""
    remove_abandoned(_jacobian_path(out))  # a killed run may have asked for J, though this one does not
    paths = npy_paths(out, jacobian="J" in shapes)
    with contextlib.ExitStack() as replacements, contextlib.ExitStack() as open_files:
        drafts = {name: replacements.enter_context(replacing(path)) for name, path in paths.items()}
        _require_space(out, _bytes(shapes, dtype))
        streams = {name: open_files.enter_context(_create(draft, out)) for name, draft in drafts.items()}
        yield NpyFiles(streams, shapes, dtype)


@contextlib.contextmanager
def mat(out: Path, shapes: Shapes, dtype: type) -> Iterator[MatVariables]:
    """A sink for the variables of `out`."""
    from scipy.io import savemat

    for name, shape in shapes.items():
        size = _bytes({name: shape}, dtype)
        if size > _MAT_BYTES:
            raise ValueError(
                f"{name} would take {size / 2**30:.3g} GiB, past the 2 GiB of a variable in a MAT-file: "
                "write .npy or .zarr"
            )
    limits.require_memory(2.0 * _bytes(shapes, dtype), f"writing {out}", "write .npy or .zarr")
    with replacing(out) as draft, _create(draft, out) as stream:
        _require_space(out, _bytes(shapes, dtype))
        sink = MatVariables(shapes, dtype)
        yield sink
        savemat(stream, sink.values)


@contextlib.contextmanager
def _create(draft: Path, out: Path) -> Iterator[BinaryIO]:
    """Open a draft. The system's errors name the output, where they would name the draft or nothing."""
    try:
        with draft.open("wb") as stream:
            yield stream
    except OSError as error:
        if error.strerror is None or error.filename not in (None, str(draft)):
            raise
        raise OSError(f"cannot write {out}: {error.strerror}") from None


def _bytes(shapes: Shapes, dtype: type) -> int:
    return np.dtype(dtype).itemsize * sum(map(math.prod, shapes.values()))


def _require_space(out: Path, size: int) -> None:
    disk = shutil.disk_usage(out.resolve().parent)
    if disk.total and size > disk.free:  # some network file systems report nothing
        raise OSError(
            f"{out} needs {size / 2**30:.3g} GiB, but its disk has {disk.free / 2**30:.3g} GiB free"
        )
