"""The levels of multigrid for one matrix. They are computed in double precision, and kept in single."""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from fastpix._base.jit import inlined, kernel
from fastpix._base.types import Ints
from fastpix.assembly.buffers import Buffers
from fastpix.solvers.multigrid import csr, offsets
from fastpix.solvers.multigrid.aggregation import Graph, prolongation
from fastpix.solvers.multigrid.csr import Csr, RowRange
from fastpix.solvers.ordering.dissection import quick_order
from fastpix.solvers.system import AffineMatrix, Factor, LinearSystem
from fastpix.solvers.tree.solver import Tree

COARSEST = 500  # unknowns that the tree takes over
_STALLED = 0.8  # a level that keeps this share of the unknowns is not worth making
_NEGLIGIBLE = 1e-15  # beside a diagonal of 1: smaller entries would only breed slow subnormal numbers
_INDEFINITE = "a coarse matrix is not positive definite"


class Stalled(Exception):
    """Multigrid has given up. The message says why."""


class Level(NamedTuple):
    """A matrix I − L − U, split in the order of its Gauss–Seidel sweep, and the way to the next level.

    The sweep takes one colour after the other. Blocks of one colour share no entry, so threads can sweep
    them at the same time.
    """

    L: Csr
    U: Csr
    P: Csr
    R: Csr  # Pᵀ
    blocks: list[RowRange]
    colours: list[list[RowRange]]
    coarse_blocks: list[RowRange]  # of R


class Hierarchy(NamedTuple):
    """The levels from fine to coarse, and the factor of the matrix below them."""

    levels: list[Level]
    coarsest: Factor | None  # None if no unknown is left
    sizes: list[int]  # the unknowns of each level, and then of the coarsest matrix

    @property
    def entries(self) -> int:
        """The entries that the levels store."""
        return sum(len(M.values) for level in self.levels for M in (level.L, level.U, level.P, level.R))


def build(graph: Graph, references: Ints, threads: int) -> Hierarchy:
    """Coarsen a matrix with a unit diagonal. Raises `Stalled` if a coarse matrix is not definite.

    `references` are those of `offsets.py`.
    """
    levels: list[Level] = []
    sizes = [graph.A.rows]
    while graph.A.rows > COARSEST:
        P, role = prolongation(graph, threads) if levels else _first_prolongation(graph, references, threads)
        size = len(role)
        if size > _STALLED * graph.A.rows:
            break
        coarse = csr.projected(graph.A, P, size, threads)
        constant = csr.to_unit_diagonal(coarse, threads)
        if constant is None:
            raise Stalled(_INDEFINITE)
        P.values[:] /= constant[P.columns]
        levels.append(_level(graph.A, P, size, threads))
        sizes.append(size)
        graph = Graph(coarse, constant, role)
    coarsest = _factored(graph.A, threads) if graph.A.rows else None
    return Hierarchy(levels, coarsest, sizes)


def _first_prolongation(graph: Graph, references: Ints, threads: int) -> tuple[Csr, Ints]:
    plain = offsets.in_plain_values(graph, references, threads)
    if plain is None:
        return prolongation(graph, threads)
    P, role = prolongation(plain.graph, threads)
    return csr.product(plain.S, P, len(role), threads), role


def _factored(A: Csr, threads: int) -> Factor:
    """The tree's factor. It needs a symmetric pattern, and an entry may cancel on one side only."""
    given = sparse.csr_array((A.values, A.columns, A.indptr), shape=(A.rows, A.rows))
    symmetric = (given + given.T) / 2
    indptr = symmetric.indptr.astype(np.int64)
    columns = symmetric.indices.astype(np.int32)
    term = Buffers(np.array([0, A.rows]), np.arange(A.rows, dtype=np.int32), indptr, columns, symmetric.data)
    system = LinearSystem(AffineMatrix(term, A.rows), sparse.csc_array((A.rows, 1)))
    try:
        return Tree(system, quick_order(indptr, columns)).factor(np.ones(1), threads)
    except np.linalg.LinAlgError:
        raise Stalled(_INDEFINITE) from None


def _level(A: Csr, P: Csr, coarse_size: int, threads: int) -> Level:
    blocks = csr.blocks_of(A.indptr)
    colours = _colours(A, blocks, threads)
    turn = np.empty(A.rows, np.int32)  # of each unknown in the sweep
    done = 0
    for colour in colours:
        for block in colour:
            turn[block.first : block.stop] = np.arange(done, done + block.stop - block.first)
            done += block.stop - block.first

    earlier = np.empty(A.rows, np.int32)
    later = np.empty(A.rows, np.int32)
    csr.on_blocks(_count_sides, blocks, threads, A, turn, earlier, later)
    L = Csr.empty(earlier, np.float32)
    U = Csr.empty(later, np.float32)
    csr.on_blocks(_fill_sides, blocks, threads, A, turn, L, U)

    P = P._replace(values=np.where(abs(P.values) > _NEGLIGIBLE, P.values, 0.0).astype(np.float32))
    R = csr.transposed(P, coarse_size)
    return Level(L, U, P, R, blocks, colours, csr.blocks_of(R.indptr))


def _colours(A: Csr, blocks: list[RowRange], threads: int) -> list[list[RowRange]]:
    """Give each block the first colour that none of its neighbours has."""
    lengths = [block.stop - block.first for block in blocks]
    block_of = np.repeat(np.arange(len(blocks), dtype=np.int32), lengths)
    touches = np.zeros((len(blocks), len(blocks)), np.bool_)
    csr.on_blocks(_find_neighbours, blocks, threads, A, block_of, touches)
    touches |= touches.T

    colours: list[list[RowRange]] = []
    for block in blocks:
        for colour in colours:
            if not touches[block.number, [other.number for other in colour]].any():
                colour.append(block)
                break
        else:
            colours.append([block])
    return colours


@kernel
def _find_neighbours(block: RowRange, A: Csr, block_of: Ints, touches: np.ndarray) -> None:
    for e in range(A.indptr[block.first], A.indptr[block.stop]):
        other = block_of[A.columns[e]]
        if not touches[block.number, other] and abs(A.values[e]) > _NEGLIGIBLE:
            touches[block.number, other] = True


@inlined
def _side(A: Csr, turn: Ints, i: int, e: int) -> int:
    """Negative if entry e of row i belongs to L, positive for U, and 0 for neither."""
    return turn[A.columns[e]] - turn[i] if abs(A.values[e]) > _NEGLIGIBLE else 0


@kernel
def _count_sides(block: RowRange, A: Csr, turn: Ints, earlier: Ints, later: Ints) -> None:
    for i in range(block.first, block.stop):
        in_l = 0
        in_u = 0
        for e in range(A.indptr[i], A.indptr[i + 1]):
            side = _side(A, turn, i, e)
            in_l += side < 0
            in_u += side > 0
        earlier[i] = in_l
        later[i] = in_u


@kernel
def _fill_sides(block: RowRange, A: Csr, turn: Ints, L: Csr, U: Csr) -> None:
    in_l = np.int64(L.indptr[block.first])
    in_u = np.int64(U.indptr[block.first])
    for i in range(block.first, block.stop):
        for e in range(A.indptr[i], A.indptr[i + 1]):
            side = _side(A, turn, i, e)
            if side < 0:
                L.columns[in_l] = A.columns[e]
                L.values[in_l] = -A.values[e]
                in_l += 1
            elif side > 0:
                U.columns[in_u] = A.columns[e]
                U.values[in_u] = -A.values[e]
                in_u += 1
