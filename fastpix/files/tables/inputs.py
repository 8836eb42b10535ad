"""Batches of σ from .npy, .mat and text files, Octave's included."""

import math
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from fastpix._base import limits
from fastpix._base.types import PathLike
from fastpix.evaluation import sigma as screening
from fastpix.files import mat, npy
from fastpix.files.tables import lines, octave, text_table

_MAT_STARTS = (b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file")
_OCTAVE_TEXT_STARTS = (b"# Created by Octave", b"# name: ")  # Octave's default, whatever the suffix
_ARCHIVE_STARTS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")  # zip and .xlsx, .xls, gzip


def read_sigmas(path: PathLike, n: int) -> np.ndarray:
    """The (k, n) table in a file, one σ a row; a single σ may also be a column.

    A .npy file is memory-mapped and keeps its dtype. The others have their values checked here, where an
    error can count from 1 as their writers do. Every error is a ValueError, an OSError, a MemoryError or,
    for a missing extra, an ImportError, with a message of one line.
    """
    file = Path(path)
    if file.exists() and not file.is_file():
        raise OSError(f"{path} is not a regular file: give a .npy, .mat or CSV file")
    with file.open("rb") as stream:
        start = stream.read(128)
    suffix = file.suffix.lower()
    if start.startswith(_MAT_STARTS) or (suffix == ".mat" and not start.startswith(_OCTAVE_TEXT_STARTS)):
        return _from_mat(path, n)
    if start.startswith(_ARCHIVE_STARTS):
        raise ValueError(f"{path} is a workbook or an archive: save the table as CSV, .npy or .mat")
    if start.startswith(b"Octave-1-"):
        raise ValueError(f"{path} is in Octave's own binary format: save it with -v7")
    if suffix == ".npy" or start.startswith(b"\x93NUMPY"):
        return _as_rows(_from_npy(file), n, str(path))
    return _from_text(path, n)


def _from_text(path: PathLike, n: int) -> np.ndarray:
    """A plain table, or the variables that Octave saved."""
    file = Path(path)
    limits.require_memory(4 * file.stat().st_size, f"reading {path}", "save the table as .npy")
    try:
        text = lines.decode(file.read_bytes())
        variables = octave.variables(text)
        table = None if variables else text_table.parse(text, n)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if table is not None:
        return _as_rows(table, n, str(path))
    name = _chosen({name: variable.numeric for name, variable in variables.items()}, path)
    try:
        table = octave.array(variables[name], n)
    except ValueError as error:
        raise ValueError(f"the variable {name!r} of {path} {error}") from None
    return _variable(name, table, n, path)


def _variable(name: str, table: np.ndarray, n: int, path: PathLike) -> np.ndarray:
    """The checked rows of a variable of MATLAB or Octave."""
    rows = _as_rows(table, n, f"the variable {name!r} of {path}")
    rows = np.ascontiguousarray(rows, complex if rows.dtype.kind == "c" else float)
    good = (rows.real >= screening.LEAST) & (abs(rows) <= screening.GREATEST)
    if not good.all():
        place = ",".join(str(i + 1) for i in np.unravel_index(good.argmin(), table.shape))
        raise screening.out_of_range(f"{name}({place}) in {path}", rows.flat[good.argmin()])
    return rows


def _chosen(numeric: Mapping[str, bool], path: PathLike) -> str:
    """The variable that holds σ, given which ones are numeric."""
    names = [name for name in numeric if name in ("sigma", "sigmas")]
    if not names:
        names = [name for name, is_numeric in numeric.items() if is_numeric]
    if len(names) != 1:
        found = f"the variables {', '.join(map(repr, names[:20]))}" if names else "no numeric variable"
        raise ValueError(f"{path} holds {found}: save exactly one that is named sigma or sigmas")
    return names[0]


def _as_rows(table: np.ndarray, n: int, source: str) -> np.ndarray:
    if table.dtype.kind not in "iufc":
        raise ValueError(f"{source} holds values of type {table.dtype.name}, but σ must be numbers")
    if table.ndim == 2 and table.shape[1] == n:
        return table
    if table.shape in ((n,), (n, 1)) or (n == 1 and table.ndim < 2):
        return table.reshape(-1, n)
    transposed = table.ndim == 2 and len(table) == n
    fix = "it looks transposed, so save" if transposed else "save"
    raise ValueError(f"{source} has shape {table.shape}, but the model takes {n} values: {fix} one σ a row")


def _from_npy(file: Path) -> np.ndarray:
    with file.open("rb") as stream:
        try:
            shape, fortran, dtype = npy.header(stream, str(file))
        except ValueError as error:
            raise ValueError(f"{error}: write it with numpy.save") from None
        offset = stream.tell()
    if dtype.kind not in "iufc":
        raise ValueError(f"{file} holds values of type {dtype.name}, but σ must be numbers")
    declared = math.prod(shape) * dtype.itemsize
    present = file.stat().st_size - offset
    if declared != present or not all(0 <= length < 2**48 for length in shape):
        fault = (
            "it is truncated or damaged" if present <= declared else "it is damaged or holds several arrays"
        )
        raise ValueError(f"{file} declares the shape {shape} but has {present:,} bytes of data: {fault}")
    if not declared:
        return np.empty(shape, dtype)
    return np.memmap(file, dtype, mode="r", offset=offset, shape=shape, order="F" if fortran else "C")


def _from_mat(path: PathLike, n: int) -> np.ndarray:
    variables = mat.read(path)
    numeric = {
        name: hasattr(value, "dtype") and value.dtype.kind in "iufc" for name, value in variables.items()
    }
    name = _chosen(numeric, path)
    table = variables[name]
    if not isinstance(table, np.ndarray) or table.dtype.kind in "OVU":
        raise ValueError(f"the variable {name!r} of {path} is not a full numeric matrix: save it as one")
    return _variable(name, table, n, path)
