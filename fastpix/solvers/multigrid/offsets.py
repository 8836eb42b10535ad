"""The unknowns under electrodes, which are *offsets*: they count from the value at a *reference* node.

That suits a good contact, where offsets are small and hardly linked to the body. Under a poor contact a node
follows the body, and must share an aggregate with it. So there the first level is aggregated in plain values.
"""

from typing import NamedTuple

import numpy as np

from fastpix._base.types import Ints
from fastpix.solvers.multigrid import csr
from fastpix.solvers.multigrid.aggregation import OFFSET, REFERENCE, VALUE, Graph
from fastpix.solvers.multigrid.csr import Csr

# In place of an unknown's reference
NONE = -1  # it is a value
UNKNOWN = -2  # it is at no node, as an electrode's potential is

_POOR = 5e-4  # a contact is poor if its reference has this share of the diagonal of its offsets


class PlainValues(NamedTuple):
    """A level in other unknowns y, with x = Sy."""

    graph: Graph
    S: Csr


def completed(references: Ints, indptr: Ints, columns: Ints) -> Ints:
    """Give an electrode's potential the reference of its nodes. Those of the grounded electrode have none."""
    found = references.copy()
    for i in np.flatnonzero(references == UNKNOWN):
        found[i] = references[columns[indptr[i] : indptr[i + 1]]].max(initial=NONE)
    return found


def in_plain_values(graph: Graph, references: Ints, threads: int) -> PlainValues | None:
    """The finest level with values in place of the offsets under poor contacts, if there are any."""
    size = graph.A.rows
    offsets = np.flatnonzero((references >= 0) & (graph.role == OFFSET))
    diagonal = graph.constant**2
    poor = diagonal > _POOR * np.bincount(references[offsets], diagonal[offsets], size)
    moved = offsets[poor[references[offsets]]]
    if not len(moved):
        return None

    # An offset is its value less that of its reference.
    lengths = np.ones(size, np.int32)
    lengths[moved] = 2
    S = Csr.empty(lengths, np.float64)
    S.columns[S.indptr[:-1]] = np.arange(size)
    S.values[S.indptr[:-1]] = 1.0
    S.columns[S.indptr[moved] + 1] = references[moved]
    S.values[S.indptr[moved] + 1] = -graph.constant[moved] / graph.constant[references[moved]]

    A = csr.projected(graph.A, S, size, threads)
    root = csr.to_unit_diagonal(A, threads)
    if root is None:
        return None
    S.values[:] /= root[S.columns]
    role = graph.role.copy()
    role[moved] = VALUE
    role[references[moved]] = REFERENCE
    return PlainValues(Graph(A, graph.constant * root, role), S)
