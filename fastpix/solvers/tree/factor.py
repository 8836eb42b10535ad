"""A factorisation on the tree, steered from Python: on several threads, with solves, and with updates."""

from __future__ import annotations

import functools
from collections.abc import Container, Iterable
from typing import NamedTuple, Protocol

import numpy as np

from fastpix._base import limits, parallel
from fastpix._base.packing import LINE
from fastpix._base.simd.aliases import Kind
from fastpix._base.simd.target import doubles, kind_of
from fastpix._base.types import Floats, Ints, Numbers, lazy
from fastpix.solvers import dense
from fastpix.solvers.system import LinearSystem, indefinite
from fastpix.solvers.tree import fronts, large_front
from fastpix.solvers.tree.fronts import FROM_BORDER, FROM_X
from fastpix.solvers.tree.layout import Blocks, FrontLayout
from fastpix.solvers.tree.split import ThreadSplit


class Analysed(Protocol):
    """What a factor needs of the `Tree` that made it."""

    system: LinearSystem

    def layout(self, kind: Kind) -> FrontLayout: ...

    def split(self, threads: int, kind: Kind) -> ThreadSplit: ...

    def path(self, terms: Iterable[int]) -> Ints: ...


class _AllBlocks(NamedTuple):
    """The address of every front's U and S, as an update needs them."""

    u_at: Ints
    s_at: Ints
    owners: list[Floats]  # for each front, the array that holds its blocks


class TreeFactor:
    """The blocks U of every front. Updated factors share the blocks that they did not change."""

    def __init__(
        self, tree: Analysed, sigma: Numbers, u_blocks: Blocks, owners: list[Floats], threads: int
    ) -> None:
        self._tree = tree
        self._kind = kind_of(sigma)
        self._layout = tree.layout(self._kind)
        self._sigma = sigma.view(float)
        self._u_blocks = u_blocks
        self._owners = owners  # they keep alive the memory that `u_blocks` points into
        self._threads = threads

    def eliminate(self, phases: list[list[Ints]], s_blocks: Blocks, shared: Container[int] = ()) -> None:
        """Compute some fronts, the sink last. Only the creator calls this, and keeps the blocks S alive.

        The tasks of one phase run side by side. All threads work together on each front in `shared`.
        """
        for tasks in phases:
            own = [todo for todo in tasks if todo[-1] not in shared]
            parallel.each(functools.partial(self._factor_fronts, s_blocks), own, self._threads)
            for todo in tasks:
                if todo[-1] in shared:
                    self._factor_together(s_blocks, todo[0])
        self._read_sink(s_blocks)

    def _read_sink(self, s_blocks: Blocks) -> None:
        system = self._tree.system
        if system.symmetric:
            self._gram = self._block(system.shape[0])
            sink = len(self._layout.all) - 1
            fronts.read_sink(self._layout.table.fronts, s_blocks, sink, self._gram, self._kind)

    def _factor_fronts(self, s_blocks: Blocks, todo: Ints) -> None:
        if fronts.factor(self._layout.table, todo, self._u_blocks, s_blocks, self._sigma, self._kind) >= 0:
            raise indefinite()

    def _factor_together(self, s_blocks: Blocks, k: int) -> None:
        front = large_front.LargeFront(self._layout.table, k, self._u_blocks, s_blocks, self._sigma)
        if not large_front.factor(front, self._kind, self._threads):
            raise indefinite()

    def _block(self, rows: int) -> Floats:
        """A block with a column for each load."""
        return dense.block(rows, self._tree.system.shape[0] * doubles(self._kind))

    def readings(self) -> Floats:
        system = self._tree.system
        return self._gram.copy() if system.symmetric else system.sense(self._fields)

    def fields(self) -> Floats:
        return self._fields

    @lazy
    def _fields(self) -> Floats:
        return self._backward(self._block(self._tree.system.matrix.size), FROM_BORDER)

    def solve(self, X: Floats) -> Floats:
        work = dense.block(self._layout.largest, X.shape[1])
        fronts.forward_solve(self._layout.table, self._u_blocks, X, work, self._kind)
        return self._backward(X, FROM_X)

    def _backward(self, X: Floats, start: bool) -> Floats:
        def solve_fronts(todo: Ints) -> None:
            work = dense.block(self._layout.largest, X.shape[1])
            fronts.backward_solve(self._layout.table, todo, self._u_blocks, X, work, start, self._kind)

        for tasks in reversed(self._tree.split(self._threads, self._kind).phases):
            parallel.each(solve_fronts, tasks, self._threads)
        return X

    @lazy
    def _all_blocks(self) -> _AllBlocks:
        """A plain factorisation has dropped its blocks S, so the first update factors once more."""
        layout = self._layout
        size = layout.u_total + int(layout.s_sizes.sum())
        limits.require_memory(8.0 * size, "an update's tree", "call model.at instead")
        memory = dense.aligned(size)
        u_at = dense.address_of(memory) + layout.u_packed
        s_at = dense.address_of(memory) + 8 * layout.u_total + layout.s_packed
        fronts.factor(layout.table, layout.all, (0, u_at), (0, s_at), self._sigma, self._kind)
        return _AllBlocks(u_at, s_at, [memory] * len(u_at))

    def updated(self, sigma: Numbers, changed: Iterable[int]) -> TreeFactor:
        """The factor for a σ that differs from this one's in the terms `changed` only."""
        before = self._all_blocks
        u_at = before.u_at.copy()
        s_at = before.s_at.copy()
        owners = before.owners.copy()
        path = self._tree.path(changed)
        sizes = self._layout.sizes
        for k in path.tolist():  # each front gets an array of its own, so that it is freed with its last user
            u_size, s_size = sizes[k]
            owners[k] = np.empty(u_size + s_size + LINE // 8)
            start = -(-dense.address_of(owners[k]) // LINE) * LINE
            u_at[k] = start
            s_at[k] = start + 8 * u_size
        factor = TreeFactor(self._tree, sigma, (0, u_at), owners, self._threads)
        vars(factor)["_all_blocks"] = _AllBlocks(u_at, s_at, owners)
        factor._factor_fronts((0, s_at), path)
        factor._read_sink((0, s_at))
        return factor
