"""Callers' matrices and load vectors, checked and copied into our own formats."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from scipy import sparse

from fastpix._base import checks, limits
from fastpix._base.jit import kernel
from fastpix._base.types import Floats, Ints
from fastpix.assembly import algebra
from fastpix.assembly.buffers import Buffers
from fastpix.assembly.entries import coordinates
from fastpix.assembly.errors import EntryError, Fault, FaultyEntry


def from_matrices(
    matrices: Iterable[Any], size: int, name: str, *, indexed: bool = True, semidefinite: bool = True
) -> Buffers:
    """Buffers of symmetric size×size matrices. Errors speak of name[i], or of name if not `indexed`."""
    label = name + "[{}]" if indexed else name
    limits.require_index(size, "the number of unknowns", "use a coarser discretisation")
    if sparse.issparse(matrices) or not isinstance(matrices, Iterable):
        raise TypeError(f"{name} must be a sequence of matrices, got one {type(matrices).__name__}")
    parts = []
    rounding = []
    for i, matrix in enumerate(matrices):
        if not sparse.issparse(matrix):
            matrix = checks.numbers(matrix, label.format(i))
        if matrix.shape != (size, size):
            raise ValueError(
                f"{label.format(i)} has shape {matrix.shape}, but there are {size} unknowns: "
                f"it must be {(size, size)}"
            )
        parts.append(_triplets(matrix, label.format(i)))
        rounding.append(1e-6 if matrix.dtype.kind == "f" and matrix.dtype.itemsize < 8 else 1e-13)
    if not parts:
        return algebra.empty(0)
    first = np.cumsum([0] + [len(part[2]) for part in parts], dtype=np.int64)
    limits.require_index(first[-1], f"the number of entries in {name}", "use a coarser discretisation")
    ends = np.empty((first[-1], 2), np.int32)
    np.concatenate([part[0] for part in parts], out=ends[:, 0])
    np.concatenate([part[1] for part in parts], out=ends[:, 1])
    values = np.concatenate([part[2] for part in parts])
    del parts

    out = algebra.allocate(len(first) - 1, min(ends.size, size * len(rounding)), ends.size)
    mirror = np.empty(ends.size)
    link = np.empty(2 * int(np.diff(first).max()), np.int64)
    row_of, entry_of, head = np.full((3, size), -1, np.int64)
    _merge(first, ends.ravel(), values, row_of, entry_of, head, link, out, mirror)
    terms = algebra.trim(out)
    return _symmetrised(
        terms, mirror[: len(terms.values)], np.array(rounding), label, semidefinite=semidefinite
    )


def as_columns(vectors: Any, size: int, name: str) -> sparse.csc_array:
    """A canonical copy of (size, p) vectors, dense or sparse. One vector of shape (size,) is one column."""
    if not sparse.issparse(vectors):
        vectors = checks.numbers(vectors, name)
    shape = vectors.shape
    if len(shape) not in (1, 2) or shape[0] != size:
        hint = ": transpose it" if len(shape) == 2 and shape[1] == size else ""
        raise ValueError(f"{name} must have shape ({size}, p), one vector a column, got {shape}{hint}")
    if len(shape) == 1:
        vectors = vectors.reshape((size, 1))
    if not vectors.shape[1]:
        raise ValueError(f"{name} has no columns: give at least one vector")
    limits.require_index(vectors.shape[1], f"the number of columns of {name}", "give fewer vectors")
    rows, cols, values = _triplets(vectors, name)
    columns = sparse.csc_array((values, (rows, cols)), shape=vectors.shape)
    if not np.isfinite(columns.data).all():
        raise ValueError(f"{name} has repeated entries whose sum overflows: rescale it")
    columns.eliminate_zeros()
    return columns


def _triplets(matrix: Any, name: str) -> tuple[Ints, Ints, Floats]:
    """Copies of the rows, columns and values of the nonzero entries, which may repeat."""
    if not sparse.issparse(matrix):
        if 0 in matrix.strides:  # it is broadcast, so it may be of any size
            checks.require_room(matrix, name, entry_bytes=24)
        rows, cols = np.nonzero(matrix)
        values = matrix[rows, cols]
    elif matrix.format in ("csr", "csc", "bsr"):
        rows, cols, values = _expand(matrix, name)
    else:
        if matrix.format == "lil" and list(map(len, matrix.rows)) != list(map(len, matrix.data)):
            raise _corrupt(name, "its rows and data differ in length")
        try:
            coo = matrix if matrix.format == "coo" else matrix.tocoo()
        except (ValueError, IndexError) as error:
            raise _corrupt(name, str(error)) from None
        rows = coo.row
        cols = coo.col
        values = coo.data
    values = checks.numbers(values, name).astype(np.float64, copy=False)
    if values.ndim != 1 or not rows.shape == cols.shape == values.shape:
        raise _corrupt(name, "its indices and data differ in length")
    for index, stop, what in zip((rows, cols), matrix.shape, ("row", "column"), strict=True):
        if index.dtype.kind not in "iu":
            raise _corrupt(name, f"its {what} indices are not integers")
        if len(index) and (index.min() < 0 or index.max() >= stop):
            wrong = index.min() if index.min() < 0 else index.max()
            raise _corrupt(name, f"it has an entry in {what} {wrong}, outside 0..{stop - 1}")
    good = np.isfinite(values)
    if not good.all():
        k = good.argmin()
        raise ValueError(f"{name}[{rows[k]}, {cols[k]}] is {values[k]}: it must be finite")
    keep = values != 0
    return rows[keep].astype(np.int32, copy=False), cols[keep].astype(np.int32, copy=False), values[keep]


def _expand(matrix: Any, name: str) -> tuple[Ints, Ints, Floats]:
    # SciPy's own conversions trust the index arrays, and write out of bounds if they are corrupt. Its
    # `check_format` is slower, may change the matrix, and passes any indptr that ends in 0.
    indptr = matrix.indptr
    indices = matrix.indices
    data = matrix.data
    height, width = data.shape[1:] if matrix.format == "bsr" else (1, 1)
    lines = matrix.shape[1 if matrix.format == "csc" else 0] // height
    if indptr.shape != (lines + 1,) or indptr.dtype.kind not in "iu" or indptr[0] != 0:
        raise _corrupt(name, f"indptr must hold {lines + 1} integers, starting with 0")
    used = np.flatnonzero(indptr[1:] != indptr[:-1])
    lengths = indptr[used + 1].astype(np.int64) - indptr[used].astype(np.int64)
    if (lengths < 0).any() or indptr[-1] > min(len(indices), len(data)):
        raise _corrupt(name, "indptr decreases or runs past the stored entries")
    major = np.repeat(used, lengths)
    minor = indices[: indptr[-1]]
    data = data[: indptr[-1]]
    if matrix.format == "bsr":
        i, j = np.divmod(np.arange(height * width), width)
        return (
            (major[:, None] * height + i).ravel(),
            (minor[:, None] * np.int64(width) + j).ravel(),
            data.ravel(),
        )
    return (minor, major, data) if matrix.format == "csc" else (major, minor, data)


def _corrupt(name: str, why: str) -> ValueError:
    return ValueError(f"{name} is a corrupt sparse matrix: {why}")


@kernel
def _merge(
    first: Ints,
    ends: Ints,
    values: Floats,
    row_of: Ints,
    entry_of: Ints,
    head: Ints,
    link: Ints,
    out: Buffers,
    mirror: Floats,
) -> None:
    # Triplet t joins ends[2t] and ends[2t + 1]. Seen from its row it adds to A, from its column to Aᵀ.
    rows = entries = np.int64(0)
    for i in range(len(first) - 1):
        base = rows
        offset = 2 * first[i]
        for h in range(offset, 2 * first[i + 1]):
            j = ends[h]
            if row_of[j] < base:
                row_of[j] = rows
                out.dofs[rows] = j
                head[j] = -1
                rows += 1
            link[h - offset] = head[j]
            head[j] = h
        for row in range(base, rows):
            h = head[out.dofs[row]]
            while h >= 0:
                j = ends[h ^ 1]
                if entry_of[j] < out.indptr[row]:
                    entry_of[j] = entries
                    out.cols[entries] = row_of[j] - base
                    out.values[entries] = mirror[entries] = 0.0
                    entries += 1
                if h & 1:
                    mirror[entry_of[j]] += values[h >> 1]
                else:
                    out.values[entry_of[j]] += values[h >> 1]
                h = link[h - offset]
            out.indptr[row + 1] = entries
        out.start[i + 1] = rows


def _symmetrised(
    terms: Buffers, mirror: Floats, rounding: Floats, label: str, *, semidefinite: bool
) -> Buffers:
    """(A + Aᵀ)/2 without zeros, given Aᵀ's values, unless A is plainly asymmetric.

    If it must be `semidefinite`, an A that plainly is not is refused too.
    """
    start = terms.start
    dofs = terms.dofs
    values = terms.values
    entries = coordinates(terms)
    row = entries.row
    col = entries.column
    term = entries.term

    def refuse(bad: np.ndarray, fault: Fault) -> None:
        if bad.any():
            e = bad.argmax()
            entry = FaultyEntry(fault, int(dofs[row[e]]), int(dofs[col[e]]), values[e], mirror[e])
            raise EntryError(label.format(term[e]), int(term[e]), entry)

    refuse(~np.isfinite(values), Fault.OVERFLOW)
    on_diagonal = row == col
    diagonal = np.zeros(len(dofs))
    diagonal[row[on_diagonal]] = values[on_diagonal]
    # Noise is judged by the largest entry off the diagonal, since a huge diagonal would hide any fault.
    largest = np.zeros(len(start) - 1)
    np.maximum.at(largest, term, np.where(on_diagonal, 0.0, np.abs(values)))
    noise = np.repeat(rounding * largest, np.diff(start))
    root = np.sqrt(np.maximum(diagonal, 0) + noise)
    bound = root[row] * root[col]
    slack = noise[row] + np.minimum(1e3 * rounding, 1e-5)[term] * bound
    refuse(np.abs(values - mirror) > slack, Fault.ASYMMETRIC)
    if semidefinite:
        refuse(on_diagonal & (values < -noise[row]), Fault.NEGATIVE_DIAGONAL)
        refuse(np.abs(values) > 1.0001 * bound + slack, Fault.TOO_LARGE)
    values = 0.5 * values + 0.5 * mirror
    keep = values != 0
    if keep.all():
        return terms._replace(values=values)
    indptr = np.concatenate([[0], np.cumsum(keep, dtype=np.int64)])[terms.indptr]
    terms = Buffers(start, dofs, indptr, terms.cols[keep], values[keep])
    return algebra.with_rows(terms, np.where(np.diff(indptr) > 0, dofs, np.int32(-1)))
