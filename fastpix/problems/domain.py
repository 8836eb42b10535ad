"""What every problem needs to know about its mesh, and how messages describe it."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from fastpix._base import checks
from fastpix._base.types import Ints
from fastpix.assembly.seams import seams
from fastpix.geometry.mesh import Mesh


def boundary_names(mesh: Mesh, given: Any, what: str) -> list[str]:
    """One boundary name or several, as a list."""
    names = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"{what} must be names from mesh.boundaries, got {name!r}")
        if name not in mesh.boundaries:
            raise checks.unknown_name(str(name), "boundary", mesh.boundaries)
    return [str(name) for name in names]


def stacked(mesh: Mesh, names: list[str]) -> tuple[Ints, Ints]:
    """The facets of some boundaries, and for each the place of its boundary in `names`."""
    parts = [mesh.boundaries[name] for name in names]
    labels = np.repeat(np.arange(len(parts)), np.array([len(part) for part in parts], np.int64))
    return np.concatenate([np.empty((0, mesh.dim), np.int32), *parts]), labels


def facet_keys(facets: Ints) -> np.ndarray:
    """One sortable item per facet, the same for every order of its corners."""
    return np.ascontiguousarray(np.sort(facets, axis=1)).view(f"V{facets.itemsize * facets.shape[1]}")[:, 0]


def describe_part(mesh: Mesh, mask: Ints) -> str:
    """Say where the cells of a mask are."""
    cells = np.flatnonzero(mask)
    if len(cells) == len(mesh.cells):
        return "the mesh"
    centre = _place(mesh, mesh.cells[cells[0]])
    return f"the part of the mesh around cell {cells[0]} at {centre}, {len(cells)} cells in all,"


def _place(mesh: Mesh, corners: Ints) -> str:
    return "(" + ", ".join(f"{x:.9g}" for x in mesh.points[corners].mean(axis=0)) + ")"


def warn_of_seams(mesh: Mesh) -> None:
    """Warn if cells touch or overlap without sharing a facet, since nothing then flows between them."""
    rows, cells = seams(mesh)
    if len(rows):
        checks.warn(
            f"the mesh is not joined at {_place(mesh, mesh._outer_facets[rows[0]])}, where an outer facet "
            f"lies against or inside cell {cells[0]} ({len(rows)} such facets in all), so the boundary "
            "condition applies there and nothing flows across. If the points of both sides coincide, use "
            "mesh.merged(); otherwise mesh the bodies together, in Gmsh with BooleanFragments",
            UserWarning,
        )


def conductance(mesh: Mesh) -> float:
    """The order of the mesh's conductance from end to end at σ = 1: 1 in 2D, its diameter in 3D."""
    if mesh.dim == 2:
        return 1.0
    outline = mesh.points[mesh._outer_facets.ravel()]
    return float(np.linalg.norm(np.ptp(outline, axis=0)))
