"""The immutable mesh."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from types import MappingProxyType
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from fastpix._base import checks
from fastpix._base.types import Floats, Ints, lazy
from fastpix.geometry import (
    electrode_names,
    images,
    measures,
    merging,
    pixel_grid,
    placement,
    selection,
    sizes,
    topology,
    uniform_refinement,
    validation,
)
from fastpix.geometry.neighbours import shared_facets
from fastpix.geometry.outline import Outline

_GROUPS = ("regions", "boundaries", "named_points")
# What follows from the points and cells alone, so that meshes which differ in nothing else can share it.
_GEOMETRY = ["points", "cells", "dim", "centroids", "volumes"]
_GEOMETRY += ["_outer_facets", "_outer_sides", "_seamless", "_outline", "_edges"]


class Mesh:
    """Triangles in 2D or tetrahedra in 3D, grouped into pixels. A mesh never changes.

    `points` is (P, d) and `cells` is (C, d + 1), in either orientation. `pixels` gives each cell a label
    0..n−1; by default each cell is its own pixel. `regions` maps names to cell indices, and `boundaries`
    maps names to facets, (k, d) point indices. `named_points` maps names to point indices. Repeats within
    one name are dropped. ValueError names an entry that is out of range, or a cell that is flat or folded.
    """

    points: Floats
    cells: Ints
    pixels: Ints
    regions: Mapping[str, Ints]
    boundaries: Mapping[str, Ints]
    named_points: Mapping[str, Ints]
    n_pixels: int
    dim: int
    _outer_facets: Ints
    _outer_sides: Ints
    _seamless = False  # True if it is known that no bodies touch without being joined

    def __init__(
        self,
        points: ArrayLike,
        cells: ArrayLike,
        pixels: ArrayLike | None = None,
        regions: Mapping[str, ArrayLike] | None = None,
        boundaries: Mapping[str, ArrayLike] | None = None,
        named_points: Mapping[str, ArrayLike] | None = None,
    ) -> None:
        points, cells = validation.points_and_cells(points, cells)
        table = validation.facet_table(points, cells)
        outer, sides = table.outer()
        self._set_geometry(points, cells, outer, sides)
        self._set_pixels(validation.pixel_labels(pixels, len(cells)))
        self._set_groups(
            regions=validation.index_lists(regions, "regions", len(cells), "cell"),
            boundaries=validation.boundary_facets(boundaries, cells, len(points), table),
            named_points=validation.index_lists(named_points, "named_points", len(points), "point"),
        )

    @classmethod
    def _from_trusted(
        cls, points: Floats, cells: Ints, pixels: Ints, boundaries: dict[str, Ints], outer: Ints, sides: Ints
    ) -> Mesh:
        """A mesh from a generator's own arrays, which are neither checked nor copied. It has no seams.

        `outer` and `sides` are as from `FacetTable.outer`.
        """
        mesh = object.__new__(cls)
        mesh._set_geometry(points, cells, outer, sides)
        mesh._set_pixels(pixels)
        mesh._set_groups(regions={}, boundaries=boundaries, named_points={})
        vars(mesh)["_seamless"] = True
        return mesh

    def _set_geometry(self, points: Floats, cells: Ints, outer: Ints, sides: Ints) -> None:
        vars(self).update(
            points=_frozen(points),
            cells=_frozen(cells),
            dim=points.shape[1],
            _outer_facets=_frozen(outer),
            _outer_sides=_frozen(sides),
        )

    def _set_pixels(self, labels: Ints) -> None:
        vars(self).update(pixels=_frozen(labels), n_pixels=int(labels.max()) + 1)

    def _set_groups(self, **groups: Mapping[str, Ints]) -> None:
        vars(self).update({kind: _frozen_map(members) for kind, members in groups.items()})

    @property
    def electrodes(self) -> tuple[str, ...]:
        """The boundaries named like "E1", "elec#2" or "Electrode 3" in numeric order, or else such points.

        To have both kinds, give each point electrode an empty boundary of its name.
        """
        patches = electrode_names.electrodes(self.boundaries, "boundaries")
        return patches or electrode_names.electrodes(self.named_points, "points")

    @lazy
    def centroids(self) -> Floats:
        """The (C, d) centres of the cells."""
        return _frozen(measures.centers(self.points, self.cells))

    @lazy
    def volumes(self) -> Floats:
        """The (C,) areas or volumes of the cells."""
        return _frozen(np.abs(measures.determinants(self.points.T, self.cells)) / math.factorial(self.dim))

    @lazy
    def pixel_centers(self) -> Floats:
        """The (n, d) centres of mass of the pixels."""
        share = self.volumes / np.bincount(self.pixels, self.volumes)[self.pixels]
        return _frozen(np.stack([np.bincount(self.pixels, share * x) for x in self.centroids.T], axis=1))

    def neighbours(self) -> tuple[Ints, Floats]:
        """The (m, 2) pairs of pixels that share facets, and the (m,) length or area that each pair shares.

        Each pair comes once, with the lower pixel first, and the pairs are sorted.
        """
        return shared_facets(self.points, self.cells, self.pixels)

    def refine(self, times: int = 1) -> Mesh:
        """Halve every edge, `times` times over. Points keep their numbers; pixels and names their places.

        Named points that are one electrode, such as "E1", gain the midpoints of the edges between them.
        """
        times = checks.count(times, "times", least=0)
        children = 2 ** (self.dim * min(times, 300))
        sizes.require_cells(len(self.cells) * children, self.dim, "refine fewer times")
        points = self.points
        cells = self.cells
        boundaries = dict(self.boundaries)
        named = dict(self.named_points)
        for _ in range(times):
            points, cells, boundaries, named = uniform_refinement.halve(points, cells, boundaries, named)
        regions = {}
        for name, parents in self.regions.items():
            regions[name] = (parents[:, None] * children + np.arange(children)).ravel()
        return Mesh(points, cells, self.pixels.repeat(children), regions, boundaries, named)

    def merged(self, tol: float | None = None) -> Mesh:
        """The mesh with points joined that are at most `tol` apart, so that bodies which touch are one.

        `tol` defaults to a millionth of the mesh's width, or a tenth of its shortest edge if that is less.
        The first of each group stays, and later points move up. Cells, pixels and names keep their places.
        A `tol` that would collapse an edge raises ValueError.
        """
        kept, new = merging.numbering(self.points, self.cells, tol)
        return self._with(
            points=self.points[kept],
            cells=new[self.cells],
            boundaries={name: new[facets] for name, facets in self.boundaries.items()},
            named_points={name: new[points] for name, points in self.named_points.items()},
        )

    def with_pixels(
        self,
        labels: ArrayLike | None = None,
        *,
        regions: Iterable[str] | None = None,
        grid: Sequence[int] | None = None,
    ) -> Mesh:
        """The same mesh with other pixels, given in one of three ways. With none, each cell is a pixel.

        `labels` has one label per cell. `regions` names a region per pixel; cells in none of them form one
        more. `grid=(px, py[, pz])` divides the bounding box: a cell joins the grid cell of its centroid, and
        grid cells that get none are left out of the numbering.
        """
        if sum(way is not None for way in (labels, regions, grid)) > 1:
            raise TypeError("give only one of labels, regions and grid")
        if regions is not None:
            labels = selection.region_labels(self.regions, regions, len(self.cells))
        if grid is not None:
            labels = pixel_grid.labels(self, sizes.counts(grid, "grid", self.dim))
        return self._with(pixels=labels)

    def with_regions(self, regions: Mapping[str, Callable[..., ArrayLike] | ArrayLike]) -> Mesh:
        """The same mesh with these regions added or replaced.

        Each is cell indices, or a function `f(x, y[, z])` of arrays that says which centroids are inside.
        """
        new = selection.choose(regions, "regions", self.points, self.cells, np.arange(len(self.cells)))
        return self._with(regions={**self.regions, **new})

    def with_boundaries(self, boundaries: Mapping[str, Callable[..., ArrayLike] | ArrayLike]) -> Mesh:
        """The same mesh with these boundaries added or replaced.

        Each is facets, or a function `f(x, y[, z])` of arrays that picks outer facets by their centres.
        """
        new = selection.choose(boundaries, "boundaries", self.points, self._outer_facets, self._outer_facets)
        return self._with(boundaries={**self.boundaries, **new})

    def with_electrodes(self, where: int | ArrayLike, width: ArrayLike | None = None) -> Mesh:
        """The same mesh with the electrodes "E1".."EK" in place of any that it has.

        `where` is centres (K, d), or in 2D a number, evenly spaced counterclockwise from the middle of the
        right side. With `width`, one or (K,), they are patches of outer facets: that long in 2D, and of that
        diameter in 3D. Without it they are the nearest mesh points, also inside the body. Electrodes that
        overlap raise ValueError, and one that moves by more than a cell gives a warning.
        """
        placed = placement.electrodes(self, self._outline, where, width)
        boundaries = electrode_names.without_electrodes(self.boundaries)
        named_points = electrode_names.without_electrodes(self.named_points)
        if width is None:
            return self._with(boundaries=boundaries, named_points=named_points | placed)
        return self._with(boundaries=boundaries | placed, named_points=named_points)

    def to_image(self, values: ArrayLike, shape: Sequence[int] | None = None) -> Floats:
        """Pixel values (..., n) as an image (..., [z,] y, x) of the bounding box, NaN outside the mesh.

        Row 0 is at the bottom. `shape` defaults to the pixels' own grid if they are one, and otherwise to
        256 grid cells along the longest side (64 in 3D).
        """
        return images.to_image(self, values, shape)

    def from_image(self, image: ArrayLike) -> Floats:
        """Each pixel's mean of an image that is laid out as by `to_image`, in any resolution."""
        return images.from_image(self, image)

    def _with(self, **changes: Any) -> Mesh:
        """This mesh with some of the constructor's arguments replaced."""
        arguments = {name: getattr(self, name) for name in ("points", "cells", "pixels", *_GROUPS)} | changes
        if "points" in changes or "cells" in changes:
            return Mesh(**arguments)

        n_points = len(self.points)
        n_cells = len(self.cells)
        mesh = object.__new__(Mesh)
        vars(mesh).update({name: vars(self)[name] for name in _GEOMETRY if name in vars(self)})
        if "pixels" in changes:
            mesh._set_pixels(validation.pixel_labels(changes["pixels"], n_cells))
        else:
            vars(mesh).update(pixels=self.pixels, n_pixels=self.n_pixels)
        mesh._set_groups(
            regions=validation.index_lists(arguments["regions"], "regions", n_cells, "cell"),
            boundaries=validation.boundary_facets(arguments["boundaries"], self.cells, n_points),
            named_points=validation.index_lists(arguments["named_points"], "named_points", n_points, "point"),
        )
        return mesh

    @lazy
    def _outline(self) -> Outline:
        return Outline(self.points, self._outer_facets, self._outer_sides)

    @lazy
    def _edges(self) -> tuple[Ints, Ints]:
        ends, cell_edges = topology.number_edges(self.cells)
        return _frozen(ends), _frozen(cell_edges)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError(f"a Mesh never changes: make a new one instead of setting {name!r}")

    def __delattr__(self, name: str) -> NoReturn:
        raise AttributeError(f"a Mesh never changes: make a new one instead of deleting {name!r}")

    def __reduce__(self) -> tuple[Any, ...]:
        groups = self.regions, self.boundaries, self.named_points
        return Mesh, (self.points, self.cells, self.pixels, *map(dict, groups))

    def __repr__(self) -> str:
        named = f", {len(self.named_points)} named points" if self.named_points else ""
        return (
            f"<Mesh: {len(self.points)} points, {len(self.cells)} "
            f"{'triangles' if self.dim == 2 else 'tetrahedra'}, {self.n_pixels} pixels, "
            f"{len(self.regions)} regions, {len(self.boundaries)} boundaries{named}>"
        )


def _frozen(array: np.ndarray) -> np.ndarray:
    """A view that cannot be made writable again. Nobody else may have a reference to `array`."""
    if isinstance(array.base, np.ndarray):
        array = array.copy()
    array.flags.writeable = False
    return array.view()


def _frozen_map(arrays: Mapping[str, Ints]) -> Mapping[str, Ints]:
    return MappingProxyType({name: _frozen(array) for name, array in arrays.items()})
