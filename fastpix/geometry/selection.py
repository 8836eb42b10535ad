"""The cells and facets that a caller chooses, by their position or by their regions."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from fastpix._base import checks
from fastpix._base.types import Floats, Ints
from fastpix.geometry import measures, validation


def choose(given: Any, what: str, points: Floats, simplices: Ints, rows: Ints) -> dict[str, Any]:
    """`given` with each function replaced by the `rows` of the simplices whose centres it accepts."""
    centers = measures.centers(points, simplices)
    chosen = {}
    for name, value in validation.named(given, what):
        if callable(value):
            try:
                mask = np.asarray(value(*centers.T.copy()))
            except TypeError as error:
                names = ", ".join("xyz"[: centers.shape[1]])
                raise TypeError(f"{what}[{name!r}] is called as f({names}), with arrays: {error}") from error
            if mask.dtype != bool or mask.shape != (len(rows),):
                raise ValueError(
                    f"{what}[{name!r}] must return one boolean per position, shape ({len(rows)},), "
                    f"got {mask.dtype} of shape {mask.shape}"
                )
            if not mask.any():
                raise ValueError(
                    f"{what}[{name!r}] is empty: the function accepts none of the {len(rows)} centres, which "
                    f"lie from {centers.min(axis=0)} to {centers.max(axis=0)}; widen it or refine the mesh"
                )
            value = rows[mask]
        chosen[name] = value
    return chosen


def region_labels(regions: Mapping[str, Ints], names: Iterable[str], n_cells: int) -> Ints:
    """A pixel per name, in that order, and a last one for the cells that are left."""
    names = [names] if isinstance(names, str) else list(names)
    labels = np.full(n_cells, len(names))
    for k, name in enumerate(names):
        if name not in regions:
            raise checks.unknown_name(name, "region", regions)
        cells = regions[name]
        if not len(cells):
            raise ValueError(f"the region {name!r} is empty, so it cannot be a pixel")
        other = labels[cells].min()
        if other < k:
            raise ValueError(f"the regions {names[other]!r} and {name!r} overlap, but a cell has one pixel")
        labels[cells] = k
    return labels
