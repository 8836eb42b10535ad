"""The immutable mesh."""

from __future__ import annotations

import re
from collections.abc import Mapping
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fastpix._types import Floats, Ints, lazy
from fastpix.geometry import topology, validation

_ELECTRODE = re.compile(r"\s*(?:ele[ck]trode|elec|e)[\s_#.:-]*[(\[]?([0-9]{1,18})[)\]]?\s*", re.IGNORECASE)


class Mesh:
    """Triangles in 2D or tetrahedra in 3D, grouped into pixels. A mesh never changes.

    `points` is (P, d) and `cells` is (C, d + 1), in either orientation. `pixels` gives each cell a label
    0..n−1; by default each cell is its own pixel. `regions` maps names to cell indices, and `boundaries`
    maps names to facets, (k, d) point indices. Repeats within a region or boundary are dropped.
    """

    points: Floats
    cells: Ints
    pixels: Ints
    regions: Mapping[str, Ints]
    boundaries: Mapping[str, Ints]
    n_pixels: int
    dim: int
    _outer_facets: Ints

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        pixels: ArrayLike | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
        boundaries: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        points, cells = validation.points_and_cells(points, cells)
        table = validation.facet_table(points, cells)
        labels = validation.pixel_labels(pixels, len(cells))
        vars(self).update(
            points=_frozen(points),
            cells=_frozen(cells),
            pixels=_frozen(labels),
            regions=_frozen_map(validation.region_cells(regions, len(cells))),
            boundaries=_frozen_map(validation.boundary_facets(boundaries, table, *points.shape)),
            n_pixels=int(labels.max()) + 1,
            dim=points.shape[1],
            _outer_facets=_frozen(table.outer()),
        )

    @property
    def electrodes(self) -> tuple[str, ...]:
        """The boundaries named like "E1", "elec#2" or "Electrode 3", in numeric order."""
        names: dict[int, str] = {}
        for name in self.boundaries:
            match = _ELECTRODE.fullmatch(name)
            if match and (first := names.setdefault(int(match[1]), name)) != name:
                raise ValueError(
                    f"the boundaries {first!r} and {name!r} are both electrode {int(match[1])}, so the order "
                    "is ambiguous: list the electrodes by name"
                )
        return tuple(names[number] for number in sorted(names))

    @lazy
    def _edges(self) -> tuple[Ints, Ints]:
        ends, cell_edges = topology.number_edges(self.cells)
        return _frozen(ends), _frozen(cell_edges)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a Mesh never changes: make a new one instead of setting {name!r}")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a Mesh never changes: make a new one instead of deleting {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        return Mesh, (self.points, self.cells, self.pixels, dict(self.regions), dict(self.boundaries))

    def __repr__(self) -> str:
        return (
            f"<Mesh: {len(self.points)} points, {len(self.cells)} "
            f"{'triangles' if self.dim == 2 else 'tetrahedra'}, {self.n_pixels} pixels, "
            f"{len(self.regions)} regions, {len(self.boundaries)} boundaries>"
        )


def _frozen(array: np.ndarray) -> np.ndarray:
    """A view that cannot be made writable again. `array` must be ours alone."""
    if isinstance(array.base, np.ndarray):
        array = array.copy()
    array.flags.writeable = False
    return array.view()


def _frozen_map(arrays: Mapping[str, Ints]) -> Mapping[str, Ints]:
    return MappingProxyType({name: _frozen(array) for name, array in arrays.items()})
