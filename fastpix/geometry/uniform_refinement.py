"""Uniform refinement: every edge is halved."""

import numpy as np

from fastpix._base.types import Floats, Ints
from fastpix.geometry import electrode_names, topology

# A simplex's nodes are its corners, then its edges' midpoints. Each child keeps its parent's orientation.
_SEGMENT = [[0, 2], [2, 1]]
_TRIANGLE = [[0, 3, 4], [3, 1, 5], [4, 5, 2], [3, 5, 4]]
_TIPS = [[0, 4, 5, 6], [4, 1, 7, 8], [5, 7, 2, 9], [6, 8, 9, 3]]
# The octahedron between the tips is cut along one of its three diagonals, into the four cells around it.
_DIAGONALS = {(4, 9): (5, 6, 8, 7), (5, 8): (4, 7, 9, 6), (6, 7): (4, 5, 9, 8)}
_TETRAHEDRON = np.array(
    [_TIPS + [[*axis, ring[k - 1], ring[k]] for k in range(4)] for axis, ring in _DIAGONALS.items()]
)


Groups = dict[str, Ints]


def halve(
    points: Floats, cells: Ints, boundaries: Groups, named: Groups
) -> tuple[Floats, Ints, Groups, Groups]:
    """Split cell c into the cells 2ᵈc .. 2ᵈ(c + 1) − 1. The midpoints follow the old points.

    An electrode of several `named` points is one conductor, so it gains the midpoints between them.
    """
    ends, cell_edges = topology.number_edges(cells)
    first = len(points)
    points = np.vstack([points, points[ends[:, 0]] / 2 + points[ends[:, 1]] / 2])
    nodes = np.hstack([cells, first + cell_edges])
    is_flat = cells.shape[1] == 3
    children = nodes[:, _TRIANGLE] if is_flat else _tetrahedra(points, nodes)
    of_facet = _SEGMENT if is_flat else _TRIANGLE

    keys = topology.edge_keys(ends)[:, 0]
    halved = {}
    for name, facets in boundaries.items():
        nodes = np.hstack([facets, first + np.searchsorted(keys, topology.edge_keys(facets))])
        halved[name] = nodes[:, of_facet].reshape(-1, facets.shape[1])
    grown = {
        name: np.append(own, first + np.flatnonzero(np.isin(ends, own).all(axis=1)))
        for name, own in named.items()
        if len(own) > 1 and electrode_names.ELECTRODE.fullmatch(name)
    }
    return points, children.reshape(-1, cells.shape[1]), halved, named | grown


def _tetrahedra(points: Floats, nodes: Ints) -> Ints:
    """The (C, 8, 4) children of tetrahedra. The shortest diagonal keeps them from getting ever flatter."""
    unit = points / np.abs(points).max()
    lengths = [((unit[nodes[:, a]] - unit[nodes[:, b]]) ** 2).sum(axis=1) for a, b in _DIAGONALS]
    shortest = np.argmin(lengths, axis=0)
    children = np.empty((len(nodes), 8, 4), np.int32)
    for k, table in enumerate(_TETRAHEDRON):
        children[shortest == k] = nodes[shortest == k][:, table]
    return children
