"""Meshes in .mat files: which variables hold the mesh, and the groups that stand beside plain arrays."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from fastpix._base import checks
from fastpix._base.types import Ints
from fastpix.files.meshes import groups
from fastpix.files.meshes.formats import eidors, matlab_arrays
from fastpix.files.meshes.formats.matlab_values import Struct, by_corners, entries, is_corner, structs
from fastpix.geometry.mesh import Mesh

_EIDORS_NAMES = ("nodes", "elems")
_USUAL_NAMES = [  # of points and cells
    _EIDORS_NAMES,
    ("vtx", "simp"),
    ("vtx", "tri"),
    ("g", "H"),
    ("p", "t"),
    ("node", "elem"),
    ("node", "element"),
    ("nodes", "elements"),
    ("points", "cells"),
]


class _MeshStruct(NamedTuple):
    place: str  # as in MATLAB: "img.fwd_model", or "" for the file's own variables
    struct: Struct
    points: str
    cells: str

    @property
    def has_eidors_names(self) -> bool:
        return (self.points, self.cells) == _EIDORS_NAMES

    @property
    def rank(self) -> int:
        """Models of EIDORS go before others, and among them those with electrodes."""
        if not self.has_eidors_names:
            return 0
        return 2 if structs(self.struct.get("electrode")) else 1

    def holds(self, place: str) -> bool:
        """Whether `place` is a field of this model, at any depth."""
        return not self.place or place.startswith(f"{self.place}.")


def read(variables: Struct, name: str | None, points: str | None, cells: str | None) -> Mesh:
    """The mesh that the caller chose, or else the one of the highest rank. Equal meshes count as one."""
    models = _models(dict(_places("", variables)), points, cells)
    if name is not None:
        models = _named(models, name)
    best = max(model.rank for model in models)
    models = [model for model in models if model.rank == best]
    try:
        mesh, *others = map(_mesh, models)
    except TypeError as error:
        raise ValueError(str(error)) from None
    except ValueError:
        if len(models) == 1:
            raise
        raise _several(models) from None
    if any(_content(other) != _content(mesh) for other in others):
        raise _several(models)
    return mesh


def _named(models: list[_MeshStruct], name: str) -> list[_MeshStruct]:
    """The models at the place `name`, or else those inside it."""
    exact = [model for model in models if model.place == name]
    inside = [model for model in models if model.place.startswith((f"{name}.", f"{name}("))]
    if not exact and not inside:
        raise checks.unknown_name(
            name, "model", dict.fromkeys(model.place for model in models if model.place)
        )
    return exact or inside


def _several(models: list[_MeshStruct]) -> ValueError:
    listed = [model.place or f"{model.points} with {model.cells}" for model in models]
    how = f"name={models[0].place!r}" if models[0].place else "points= and cells="
    return ValueError(f"it holds several models, {', '.join(listed[:20])}: choose one, as with {how}")


def _content(mesh: Mesh) -> list[Any]:
    named = [*mesh.regions.items(), *mesh.boundaries.items(), *mesh.named_points.items()]
    return [(name, array.tobytes()) for name, array in [("", mesh.points), ("", mesh.cells), *named]]


def _places(place: str, struct: Struct) -> Iterator[tuple[str, Struct]]:
    """Every struct in the file. Models may stand alone, or inside images and inverse models."""
    yield place, struct
    for field, value in struct.items():
        inner = structs(value)
        for k, entry in enumerate(inner, 1):
            index = f"({k})" if len(inner) > 1 else ""
            yield from _places(f"{place}.{field}{index}".removeprefix("."), entry)


def _models(places: dict[str, Struct], points: str | None, cells: str | None) -> list[_MeshStruct]:
    """The pairs of arrays under the given names, which may be paths like "s.xyz", or the usual ones."""
    if points and cells and "." in points:
        place, _, points_field = points.rpartition(".")
        place_of_cells, _, cells_field = cells.rpartition(".")
        if place == place_of_cells:
            points = points_field
            cells = cells_field
            places = {place: places[place]} if place in places else {"": places[""]}
    pairs = dict.fromkeys(
        (points or usual_points, cells or usual_cells) for usual_points, usual_cells in _USUAL_NAMES
    )

    models: list[_MeshStruct] = []
    for place, struct in places.items():
        is_part_of_a_model = any(model.has_eidors_names and model.holds(place) for model in models)
        if not is_part_of_a_model:
            models += [_MeshStruct(place, struct, *pair) for pair in pairs if struct.keys() >= set(pair)]
    if not models:
        wanted = ", ".join(f"{first} with {second}" for first, second in pairs)
        outermost = next(iter(places.values()))
        contents = [f"{name} ({'x'.join(map(str, np.shape(value)))})" for name, value in outermost.items()]
        raise ValueError(
            f"it has no EIDORS model and no arrays {wanted}, but {', '.join(contents[:30]) or 'nothing'}: "
            "name the two arrays with points= and cells="
        )
    return models


def _mesh(model: _MeshStruct) -> Mesh:
    arrays = matlab_arrays.arranged(model.struct, model.points, model.cells)
    if model.has_eidors_names and eidors.is_model(model.struct):
        return eidors.with_groups(arrays.mesh(first=1), model.struct)
    mesh, first = arrays.mesh_in_either_count()
    return _with_companions(mesh, model.struct, first)


def _with_companions(mesh: Mesh, struct: Struct, first: int) -> Mesh:
    """Electrodes and boundaries, as the programs that write plain arrays keep them."""
    for key in (*_BOUNDARY_READERS, "enodes"):
        value = struct.get(key)
        if not isinstance(value, np.ndarray) or not value.size:
            continue
        try:
            if key == "enodes":
                mesh = mesh._with(named_points={key: _points(value, key, mesh, first).ravel()})
            else:
                mesh = mesh._with(
                    boundaries={**mesh.boundaries, **_BOUNDARY_READERS[key](value, mesh, first)}
                )
        except (ValueError, TypeError) as error:
            checks.warn(f"{key} is left out, since it does not fit the mesh: {error}", UserWarning)
    return mesh


def _electrodes_in_cells(elfaces: np.ndarray, mesh: Mesh, first: int) -> dict[str, Ints]:
    """A cell array, with a matrix of facets for each electrode."""
    if not entries(elfaces):
        raise ValueError("it is no cell array")
    facets = [_points(entry, "elfaces", mesh, first) for entry in entries(elfaces)]
    return {f"electrode{k}": by_corners(own, mesh) for k, own in enumerate(facets, 1)}


def _electrodes_in_rows(elec: np.ndarray, mesh: Mesh, first: int) -> dict[str, Ints]:
    """As in EIDORS 3D: each row lists the facets of an electrode one after another, padded with zeros."""
    electrodes = {}
    for k, row in enumerate(checks.finite(elec, "elec"), 1):
        nodes = _points(row[row != 0] if first else row, "elec", mesh, first)
        electrodes[f"electrode{k}"] = nodes[is_corner(nodes, mesh)].reshape(-1, mesh.dim)
    return electrodes


def _segments(e: np.ndarray, mesh: Mesh, first: int) -> dict[str, Ints]:
    """As in the PDE Toolbox: a column for each edge, with its ends first and its segment fifth."""
    if mesh.dim != 2 or e.ndim != 2 or len(e) != 7:
        raise ValueError("edges have 7 rows")
    edges = _points(e[:2].T, "e", mesh, first)
    segments = checks.finite(e[4], "e")
    return {f"boundary{k:g}": edges[segments == k] for k in np.unique(segments)}


_BOUNDARY_READERS = {"elfaces": _electrodes_in_cells, "elec": _electrodes_in_rows, "e": _segments}


def _points(numbers: Any, name: str, mesh: Mesh, first: int) -> Ints:
    return groups.indices_from(numbers, name, len(mesh.points), "points", first=first)
