"""The electrodes that a caller lists: patches of facets, which have a contact impedance, and points."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from fastpix._base import checks
from fastpix._base.types import Floats, Ints
from fastpix.assembly.functionals import Point
from fastpix.assembly.locate import locate
from fastpix.assembly.space import Space
from fastpix.geometry import electrode_names
from fastpix.geometry.mesh import Mesh
from fastpix.problems import domain


class Electrodes(NamedTuple):
    """K electrodes. Patch i is electrode patches[i], and its potential Uᵢ is unknown space.size + i."""

    names: list[str]  # as messages give them
    patches: Ints
    facets: Ints  # of all the patches
    labels: Ints  # the patch of each facet
    potentials: sparse.csr_array  # (K, space.size + patches): each electrode's potential from (u, U)
    same: Ints  # for each of (u, U): the first point of the electrode that joins it to others, or itself


class _Potential(NamedTuple):
    """An electrode's potential, as a combination of some of (u, U)."""

    unknowns: Ints
    weights: Floats

    @classmethod
    def of(cls, unknown: int) -> "_Potential":
        return cls(np.array([unknown]), np.ones(1))


def resolve(space: Space, given: Any) -> Electrodes:
    """Check names of boundaries, names of points and `Point`s. None is `mesh.electrodes`."""
    mesh = space.mesh
    items = _items(mesh, given)
    names = [repr(item) if isinstance(item, str) else f"{k} at {item.x}" for k, item in enumerate(items)]
    is_patch = np.array([isinstance(item, str) and len(mesh.boundaries.get(item, ())) > 0 for item in items])
    if space.bound == "upper" and not is_patch.all():
        raise ValueError(
            f"electrode {names[is_patch.argmin()]} is a point, whose true potential is infinite under a "
            "current, so it has no upper bound: give it a width with mesh.with_electrodes"
        )
    patches = np.flatnonzero(is_patch)
    facets, labels = domain.stacked(mesh, [items[k] for k in patches])
    _require_no_overlap(facets, labels, [names[k] for k in patches])

    rows = {k: _Potential.of(space.size + i) for i, k in enumerate(patches.tolist())}
    same = np.arange(space.size + len(patches))
    used = space.used()
    taken = np.isin(same, facets)
    positions = {}
    for k in np.flatnonzero(~is_patch).tolist():
        if isinstance(items[k], Point):
            positions[k] = items[k].x
            continue
        points = mesh.named_points[items[k]]
        if len(points) == 1 and not used[points[0]]:
            positions[k] = mesh.points[points[0]]
            continue
        if len(points) > 1:
            _require_available(points, used[points] & ~taken[points], names[k])
            same[space.spanned(points)] = points[0]
            taken[points] = True
        rows[k] = _Potential.of(points[0])
    rows |= _at_positions(space, positions, names)

    potentials = _matrix([rows[k] for k in range(len(items))], same)
    _require_apart(potentials, names)
    return Electrodes(names, patches, facets, labels, potentials, same)


def _require_no_overlap(facets: Ints, labels: Ints, names: list[str]) -> None:
    _, first, same = np.unique(domain.facet_keys(facets), return_index=True, return_inverse=True)
    first_owner = labels[first[same]]
    if len(first) < len(facets):
        f = (first_owner != labels).argmax()
        raise ValueError(
            f"electrodes {names[first_owner[f]]} and {names[labels[f]]} overlap: "
            f"both have the facet {facets[f].tolist()}"
        )


def _require_available(points: Ints, available: np.ndarray, name: str) -> None:
    if not available.all():
        raise ValueError(
            f"electrode {name} joins {len(points)} points, but point {points[available.argmin()]} "
            "is on another electrode or in no cell: remove it from mesh.named_points"
        )


def _at_positions(space: Space, positions: dict[int, Any], names: list[str]) -> dict[int, _Potential]:
    """The rows of the electrodes that are given by their positions."""
    if not positions:
        return {}
    x = np.array(list(positions.values()))
    cells, barycentric = locate(space.mesh, x)
    if cells.min() < 0:
        i = cells.argmin()
        nearest = space.mesh._outline.nearest(x[[i]])
        raise ValueError(
            f"electrode {names[list(positions)[i]]} is outside the mesh, {nearest.distance[0]:g} from the "
            f"nearest place on its outline, {nearest.place[0].tolist()}"
        )
    return dict(zip(positions, map(_Potential, space.cells[cells], space.basis(barycentric)), strict=True))


def _matrix(rows: list[_Potential], same: Ints) -> sparse.csr_array:
    """`Electrodes.potentials`."""
    electrode = np.repeat(np.arange(len(rows), dtype=np.int32), [len(row.unknowns) for row in rows])
    unknown = same[np.concatenate([row.unknowns for row in rows])].astype(np.int32)
    weights = np.concatenate([row.weights for row in rows])
    matrix = sparse.csr_array((weights, (electrode, unknown)), shape=(len(rows), len(same)))
    matrix.eliminate_zeros()
    return matrix


def _items(mesh: Mesh, given: Any) -> list[Any]:
    if isinstance(given, set | frozenset):
        raise TypeError("electrodes is a set, which has no order: give a list")
    listed = _own(mesh) if given is None else given
    items = [listed] if isinstance(listed, str) or not isinstance(listed, Iterable) else list(listed)
    known = {**mesh.boundaries, **mesh.named_points}
    seen = set()
    for k, item in enumerate(items):
        if isinstance(item, Point):
            if len(item.x) != mesh.dim:
                raise ValueError(f"electrodes[{k}] is {item}, but the mesh is {mesh.dim}D")
            continue
        if not isinstance(item, str):
            raise TypeError(
                f"electrodes must be names from mesh.boundaries or mesh.named_points, or Points, got "
                f"{item!r}: write Point(x) for a position, and mesh.with_electrodes(K) for a number"
            )
        items[k] = name = str(item)
        if name not in known:
            raise checks.unknown_name(
                name, "boundary or named point" if mesh.named_points else "boundary", known
            )
        if not len(mesh.boundaries.get(name, ())) + len(mesh.named_points.get(name, ())):
            raise ValueError(f"electrode {name!r} is empty: it needs at least one facet or point of the mesh")
        if name in seen:
            raise ValueError(f"electrode {name!r} is listed twice, and electrodes must not overlap")
        seen.add(name)
    if len(items) < 2:
        raise _too_few(
            mesh, items, source="the mesh's names like 'E1' are" if given is None else "electrodes is"
        )
    return items


def _too_few(mesh: Mesh, items: list[Any], source: str) -> ValueError:
    known = ", ".join(map(repr, list({**mesh.boundaries, **mesh.named_points})[:40])) or "it has none"
    groups = [name for name, points in mesh.named_points.items() if len(points) > 1]
    remedy = "place some with mesh.with_electrodes"
    if groups:
        remedy = (
            f"make one of each point with [Point(x) for x in mesh.points[mesh.named_points[{groups[-1]!r}]]]"
        )
    return ValueError(
        f"current needs at least 2 electrodes, but {source} {items}: list them in electrodes, from the "
        f"mesh's names ({known}), or {remedy}"
    )


def _own(mesh: Mesh) -> tuple[str, ...]:
    """`mesh.electrodes`, with a warning if that passes over a point that looks like one more."""
    own = mesh.electrodes
    matches = {name: electrode_names.ELECTRODE.fullmatch(name) for name in (*own, *mesh.named_points)}
    numbers = {name: int(match[1]) for name, match in matches.items() if match}
    counted = {numbers[name] for name in own}
    left = [name for name, number in numbers.items() if number not in counted]
    if left:
        checks.warn(
            f"the points {left[:10]} are no electrodes, since the mesh has boundaries named as electrodes: "
            "list in electrodes those that you want",
            UserWarning,
        )
    return own


def _require_apart(potentials: sparse.csr_array, names: list[str]) -> None:
    """No two electrodes may read the same combination of unknowns."""
    seen: dict[tuple[tuple[int, float], ...], int] = {}
    entries = list(zip(potentials.indices.tolist(), potentials.data.round(12).tolist(), strict=True))
    for k, name in enumerate(names):
        row = entries[potentials.indptr[k] : potentials.indptr[k + 1]]
        first = seen.setdefault(tuple(sorted((unknown, weight) for unknown, weight in row if weight)), k)
        if first != k:
            raise ValueError(f"electrodes {names[first]} and {name} are at the same place: remove one")
