"""Models from matrices saved in MATLAB. Messages use the file's names, and count from 1 as MATLAB does."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastpix._base.types import Floats, PathLike
from fastpix.affine.differences import NOISE, exceeds
from fastpix.assembly.errors import EntryError, Fault, UnusedUnknownError
from fastpix.evaluation.engine import Options
from fastpix.files import mat
from fastpix.model.model import Model

_NAMES = ("B_all_1", "B", "y")
_SINGLE_NOISE = 2 * float(np.finfo(np.float32).eps)
_NO_MATRIX = {"O": "a cell array", "V": "a struct or an object", "U": "text"}  # by the kind of NumPy's type


class _SavedMatrices(NamedTuple):
    ones: sparse.coo_array  # B(1), (N, N)
    terms: list[sparse.coo_array]  # each (N, N)
    loads: sparse.coo_array  # (N, p)


def from_matlab(
    path: PathLike, *, solver: str = "auto", condense: bool | None = None, threads: int | None = None
) -> Model:
    """The model B(σ) = B_all_1 + Σ (σᵢ − 1) B{i}, F = yᵀB(σ)⁻¹y from a .mat file with these three variables.

    They may also be the fields of a struct. Any fault in the content is a ValueError of one line.
    """
    options = Options.checked(solver, condense, threads)
    variables = mat.read(path)
    try:
        with np.errstate(over="raise", invalid="raise"):
            saved = _matrices(_find(variables))
            terms, constant = _without_noise(saved.ones, saved.terms)
            return _model(terms, constant, saved.loads, options)
    except FloatingPointError:
        raise ValueError(f"{path}: its numbers overflow in double precision: rescale them") from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _find(variables: dict[str, Any]) -> dict[str, Any]:
    """What holds B_all_1, B and y: the file's own variables, or else the one struct that has them."""
    places = _places(variables)
    missing = {place: [name for name in _NAMES if name not in saved] for place, saved in places.items()}
    best = min(missing, key=lambda place: len(missing[place]))
    if missing[best]:
        subject = f"the struct {best!r}" if best else "it"
        contents = ", ".join(map(repr, list(places[best])[:20])) or "nothing"
        raise ValueError(
            f"{subject} holds {contents}, but no {' or '.join(missing[best])}: "
            "save B_all_1 (the matrix for sigma = 1), B (a cell array of pixel matrices) and y (the loads)"
        )
    complete = [place for place in places if not missing[place]]
    if best and len(complete) > 1:
        raise ValueError(f"the structs {', '.join(map(repr, complete))} each hold a model: save only one")
    return places[best]


def _places(variables: dict[str, Any]) -> dict[str, dict[str, Any]]:
    """The file's own variables under "", and the fields of each struct under its name. Y may stand for y."""
    places = {"": variables}
    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            places[name] = {field: value[field].flat[0] for field in value.dtype.names}
    return {place: {"y": saved["Y"], **saved} if "Y" in saved else saved for place, saved in places.items()}


def _matrices(saved: dict[str, Any]) -> _SavedMatrices:
    ones = _matrix(saved["B_all_1"], "B_all_1")
    N = ones.shape[0]
    if ones.shape[1] != N or not N:
        raise ValueError(f"B_all_1 is {_size(ones)}, but it must be a square matrix")
    terms = [_matrix(page, _term_name(i)) for i, page in enumerate(_pages(saved["B"]))]
    if not terms:
        raise ValueError("B is empty: it must hold one matrix a pixel")
    for i, term in enumerate(terms):
        if term.shape != ones.shape:
            raise ValueError(f"{_term_name(i)} is {_size(term)}, but it must be {_size(ones)}, like B_all_1")
    return _SavedMatrices(ones, terms, _all_loads(saved["y"], N))


def _pages(B: Any) -> list[Any]:
    """The matrices in a cell array, the pages of a 3D array, or one matrix."""
    if _is_cell(B):
        return list(B.ravel(order="F"))
    if isinstance(B, np.ndarray) and B.ndim == 3:
        return list(np.moveaxis(B, 2, 0))
    return [B]


def _all_loads(y: Any, N: int) -> sparse.coo_array:
    """The columns of a matrix, or of all matrices in a cell array."""
    if not _is_cell(y):
        return _loads(y, "y", N)
    if not y.size:
        raise ValueError("y is empty: it must hold at least one load")
    return sparse.hstack([_loads(part, f"y{{{i}}}", N) for i, part in enumerate(y.ravel(order="F"), 1)])


def _term_name(index: int) -> str:
    return f"B{{{index + 1}}}"


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype.kind == "O"


def _size(matrix: Any) -> str:
    return "x".join(map(str, matrix.shape))


def _matrix(value: Any, name: str) -> sparse.coo_array:
    """A finite real matrix. Single precision is kept, since it sets the level of the noise."""
    kind = value.dtype.kind if sparse.issparse(value) or isinstance(value, np.ndarray) else "?"
    if kind == "c":
        raise ValueError(f"{name} is complex, but from_matlab takes real matrices only; sigma may be complex")
    if kind not in "biuf":
        found = _NO_MATRIX.get(kind, "not numeric")
        hint = ": of a result of mphmatrix, save the field Kc or Lc" if kind == "V" else ""
        raise ValueError(f"{name} is {found}, but it must be a matrix{hint}")
    if value.ndim != 2:
        raise ValueError(f"{name} is {_size(value)}, but it must be a matrix")
    single = kind == "f" and value.dtype.itemsize == 4
    if not value.size and not sparse.issparse(value):
        raise ValueError(f"{name} is empty, but it must be a matrix")
    matrix = sparse.coo_array(value.astype(np.float32 if single else np.float64))
    is_finite = np.isfinite(matrix.data)
    if not is_finite.all():
        k = is_finite.argmin()
        where = f"{name}({matrix.row[k] + 1}, {matrix.col[k] + 1})"
        raise ValueError(f"{where} is {matrix.data[k]}: it must be finite")
    return matrix


def _loads(value: Any, name: str, N: int) -> sparse.coo_array:
    y = _matrix(value, name)
    if y.shape[0] < N == y.shape[1]:
        y = y.T
    if y.shape[0] != N:
        raise ValueError(
            f"{name} is {_size(y)}, but B_all_1 has {N} rows: save one load a column, with the constraints "
            "eliminated in both (Kc and Lc of mphmatrix)"
        )
    return y


def _without_noise(ones: Any, terms: list[Any]) -> tuple[list[Any], Any]:
    """The terms and B₀ = B(1) − Σ Bᵢ. Saved terms are differences, with the rounding noise of B(1)."""
    single = any(matrix.dtype == np.float32 for matrix in (ones, *terms))
    level = _SINGLE_NOISE if single else NOISE
    constant_level = 4 * _SINGLE_NOISE if single else 16 * NOISE
    ones = ones.astype(np.float64)
    diagonal = np.abs(ones.diagonal())
    kept = [_above(B.astype(np.float64), diagonal + np.abs(B.diagonal()), level) for B in terms]
    constant = (ones - _sum(kept)).tocoo()
    if not np.isfinite(constant.data).all():  # SciPy's sums overflow in silence
        raise FloatingPointError
    return kept, _above(constant, diagonal, constant_level)


def _sum(matrices: list[sparse.coo_array]) -> sparse.csr_array:
    rows = np.concatenate([matrix.row for matrix in matrices])
    columns = np.concatenate([matrix.col for matrix in matrices])
    values = np.concatenate([matrix.data for matrix in matrices])
    return sparse.csr_array((values, (rows, columns)), shape=matrices[0].shape)


def _above(D: sparse.coo_array, diagonal: Floats, level: float) -> sparse.coo_array:
    """D without the entries, and without the asymmetry, that are noise beside this diagonal."""
    if not exceeds((D - D.T).tocoo(), diagonal, 2 * level).any():
        D = (0.5 * D + 0.5 * D.T).tocoo()
    keep = exceeds(D, diagonal, level)
    return sparse.coo_array((D.data[keep], (D.row[keep], D.col[keep])), shape=D.shape)


def _model(terms: list[Any], constant: Any, loads: Any, options: Options) -> Model:
    """The model, or its refusal in the file's names."""
    try:
        return Model(terms, loads, constant=constant, **options._asdict())
    except UnusedUnknownError as error:
        raise ValueError(error.describe(first=1)) from None
    except EntryError as error:
        raise ValueError(_reworded(error)) from None


def _reworded(error: EntryError) -> str:
    fault = error.entry.describe(first=1, brackets="()")
    if error.matrix != "constant":
        return f"{_term_name(error.index)} {fault}"
    if error.entry.fault in (Fault.NEGATIVE_DIAGONAL, Fault.TOO_LARGE):
        fault += "; each B{i} must be the change in the matrix when sigma(i) goes from 1 to 2"
    return f"B_all_1 minus the sum of B {fault}"
