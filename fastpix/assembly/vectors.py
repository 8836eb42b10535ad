"""The vectors of loads and sensors."""

from collections.abc import Iterable
from numbers import Number
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastpix._base import checks, limits
from fastpix._base.types import Floats, Ints
from fastpix.assembly import densities, elements, lagrange
from fastpix.assembly.functionals import Flux, Functional, Held, Integral, Point, summands
from fastpix.assembly.locate import locate
from fastpix.assembly.matrices import as_columns
from fastpix.assembly.space import Space


class Summand(NamedTuple):
    """A part of a load or sensor: `factor` times `item`."""

    column: int
    label: str  # of the whole load or sensor, for messages
    factor: float
    item: Any


class Vectors(NamedTuple):
    """Loads or sensors, on every unknown of a space."""

    matrix: sparse.csc_array  # (size, p)
    boundary: dict[int, list[Summand]]  # by column, the `Held` or `Flux` parts, which are no vectors
    labels: list[str]  # of the columns, for messages
    sampled: list[int]  # the columns with a density function, which only quadrature integrates


class _SparseVector(NamedTuple):
    rows: Ints  # unknowns, which may repeat
    values: Floats

    def times(self, factor: float) -> "_SparseVector":
        if factor == 1:
            return self
        with np.errstate(over="ignore"):  # `_stack` names an overflow
            return _SparseVector(self.rows, factor * self.values)


def vectors(space: Space, given: Any, name: str) -> Vectors:
    """What a user gave as "loads" or "sensors"."""
    columns: list[list[_SparseVector]] = []
    labels: list[str] = []
    parts: list[Summand] = []
    for label, item in _items(given, name, space.size):
        if isinstance(item, Functional | str):
            parts += [Summand(len(columns), label, part.factor, part.item) for part in summands(item)]
            columns.append([])
            labels.append(label)
        else:
            _require_bounded(space, item, label)
            block = _from_array(item, space.size, label)
            columns += [[vector] for vector in block]
            labels += [label] if len(block) == 1 else [f"column {k} of {label}" for k in range(len(block))]
    if not columns:
        raise ValueError(f"{name} is empty: give at least one name, Integral, Point or vector")

    points: list[Summand] = []  # located together, in one pass over the cells
    boundary: dict[int, list[Summand]] = {}
    for part in parts:
        _require_bounded(space, part.item, part.label)
        if isinstance(part.item, Point):
            points.append(part)
        elif isinstance(part.item, Held | Flux):
            if isinstance(part.item, Held) != (name == "loads"):
                raise TypeError(
                    f"{part.label} has {part.item!r}, but Held is only a load, and Flux only a sensor"
                )
            boundary.setdefault(part.column, []).append(part)
        else:
            columns[part.column].append(_vector(space, part.item, part.label).times(part.factor))
    for part, vector in zip(points, _at_points(space, points), strict=True):
        columns[part.column].append(vector.times(part.factor))

    sampled = [
        part.column for part in parts if isinstance(part.item, Integral) and callable(part.item.density)
    ]
    return Vectors(_stack(columns, space.size), boundary, labels, sampled)


def region_vectors(space: Space) -> Vectors:
    """∫ v over each of the mesh's regions."""
    mesh = space.mesh
    columns = []
    for name, cells in mesh.regions.items():
        columns.append([_integrate(space, space.cells.take(cells, axis=0), mesh.dim + 1, 1.0, name)])
    labels = [f"the load on region {name!r}" for name in mesh.regions]
    return Vectors(_stack(columns, space.size), boundary={}, labels=labels, sampled=[])


def _vector(space: Space, item: Integral | str | np.ndarray, label: str) -> _SparseVector:
    """The vector of one part of a sum."""
    if isinstance(item, str):
        item = Integral(item)
    if isinstance(item, Integral):
        return _integrate(space, *_support(space, item.name), item.density, label)
    if item.shape != (space.size,):
        raise ValueError(
            f"{label} adds an array of shape {item.shape}, but a vector has {space.size} entries"
        )
    return _from_array(item, space.size, label)[0]


def _items(given: Any, name: str, size: int) -> list[tuple[str, Any]]:
    if isinstance(given, set | frozenset):
        raise TypeError(f"{name} is a set, which has no order: give a list")
    if isinstance(given, str) or sparse.issparse(given) or not isinstance(given, Iterable):
        return [(name, given)]
    if hasattr(given, "__array__") and np.asarray(given).dtype.kind not in "OU":
        return [(name, given)]
    items = list(given)
    # Plain lists of numbers mean what the array made from them would.
    if len(items) == size and all(isinstance(item, Number | list | tuple) for item in items):
        return [(name, items)]
    if items and all(isinstance(item, Number) for item in items):
        return [(name, items)]
    return [(f"{name}[{i}]", item) for i, item in enumerate(items)]


def _from_array(item: Any, size: int, label: str) -> list[_SparseVector]:
    if not sparse.issparse(item):
        if not isinstance(item, Iterable):
            hint = ": for a source, write Integral(density=...)" if callable(item) else ""
            raise TypeError(f"{label} must be a name, an Integral, a Point or a vector, got {item!r}{hint}")
        item = checks.numbers(item, label)
        if item.ndim in (1, 2) and size not in item.shape and item.shape[-1] in (2, 3):
            raise ValueError(
                f"{label} has shape {item.shape}, but a vector has {size} entries, one for each row of "
                "assemble(mesh, order): for a position, write Point(x)"
            )
    block = as_columns(item, size, label)
    cuts = block.indptr[1:-1]
    return list(map(_SparseVector, np.split(block.indices, cuts), np.split(block.data, cuts)))


def _support(space: Space, name: str | None) -> tuple[Ints, int]:
    """The elements that a name stands for, and the number of corners of each."""
    mesh = space.mesh
    if name is None:
        return space.cells, mesh.dim + 1
    if name in mesh.regions and name in mesh.boundaries:
        raise ValueError(f"{name!r} names both a region and a boundary: make a Mesh with one of them renamed")
    if name in mesh.regions:
        return space.cells.take(mesh.regions[name], axis=0), mesh.dim + 1
    if name in mesh.boundaries:
        return space.facets(mesh.boundaries[name]), mesh.dim
    if name in mesh.named_points:
        raise ValueError(
            f"{name!r} names points, and no region or boundary to integrate over: for one load or sensor "
            f"each, write [Point(x) for x in mesh.points[mesh.named_points[{name!r}]]]"
        )
    raise checks.unknown_name(name, "region or boundary", [*mesh.regions, *mesh.boundaries])


def _integrate(space: Space, cells: Ints, corners: int, density: Any, label: str) -> _SparseVector:
    measures = elements.measures(space, cells, corners)[:, None]
    if callable(density):
        means = densities.moments(space, space.corners(cells, corners), density, f"the density of {label}")
        values = means * measures
    else:
        values = measures * (density * lagrange.means(corners, space.degree))
    cells = cells[:, : values.shape[1]]
    if cells.size <= space.size:
        return _SparseVector(cells.ravel(), values.ravel())
    total = np.bincount(cells.ravel(), values.ravel())
    rows = np.flatnonzero(total)
    return _SparseVector(rows, np.asarray(total[rows], np.float64))


def _require_bounded(space: Space, item: Any, label: str) -> None:
    """Refuse for an upper bound what its theorem does not cover."""
    if space.bound == "lower" or isinstance(item, str | Integral):
        return
    if isinstance(item, Point):
        why = "a point source has infinite energy: use an Integral on a small region"
    elif isinstance(item, Held | Flux):
        why = "the theorem is for u = 0 on the Dirichlet boundary"
    else:
        why = "it says nothing of the load between the nodes: use an Integral"
    what = repr(item) if isinstance(item, Functional) else "a vector"
    raise ValueError(f"{label} has {what}, for which there is no upper bound, since {why}")


def _at_points(space: Space, parts: list[Summand]) -> list[_SparseVector]:
    """The vectors of the `Point`s in these parts."""
    if not parts:
        return []
    mesh = space.mesh
    for part in parts:
        if len(part.item.x) != mesh.dim:
            raise ValueError(f"{part.label} is {part.item}, but the mesh is {mesh.dim}D")
    cells, barycentric = locate(mesh, np.array([part.item.x for part in parts]))
    if cells.min() < 0:
        part = parts[cells.argmin()]
        corners = mesh.points[np.unique(mesh.cells)]
        nearest = corners[np.hypot.reduce(corners - part.item.x, axis=1).argmin()]
        raise ValueError(
            f"{part.label} is {part.item}, which is outside the mesh: "
            f"the nearest mesh point is {nearest.tolist()}"
        )
    return list(map(_SparseVector, space.cells[cells], space.basis(barycentric)))


def _stack(columns: list[list[_SparseVector]], size: int) -> sparse.csc_array:
    """Each list of vectors, summed."""
    parts = [_SparseVector(np.empty(0, np.int32), np.empty(0))]
    parts += [vector for column in columns for vector in column]
    indptr = np.cumsum([0] + [sum(len(vector.rows) for vector in column) for column in columns])
    limits.require_index(indptr[-1], "the number of entries in the loads or sensors", "use fewer of them")
    rows = np.concatenate([part.rows for part in parts], dtype=np.int32)
    values = np.concatenate([part.values for part in parts])
    matrix = sparse.csc_array((values, rows, indptr.astype(np.int32)), shape=(size, len(columns)))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if not np.isfinite(matrix.data).all():
        raise ValueError("a load or sensor overflows: use a smaller density or another unit of length")
    return matrix
