"""The elimination schedule of the pixel tree: symbolic analysis, from sparsity alone.

Of a symmetric matrix, the first N unknowns are eliminated and the others are *kept*. The schedule is
a tree of dense *fronts*, children first. A front eliminates e unknowns and passes the Schur complement
on its b others to its parent. At the top of each tree stands a *sink*, which eliminates nothing and
collects the Schur complement on one group of kept unknowns.
"""

from typing import NamedTuple

import numpy as np

from fastpix._base import costs
from fastpix._base.jit import helper, kernel
from fastpix._base.simd.target import WIDTH
from fastpix._base.types import Floats, Ints
from fastpix.assembly.algebra import bucket
from fastpix.assembly.entries import Entries


class Schedule(NamedTuple):
    """Fronts in the order of their elimination. Front k lists its unknowns at first[k]:first[k + 1]."""

    e: Ints  # (fronts,)
    b: Ints  # (fronts,)
    kept: Ints  # (fronts,): how many of the b are kept; they come last
    parent: Ints  # (fronts,): −1 for a sink
    first: Ints  # (fronts + 1,)
    unknowns: Ints  # (Σ e + b,)
    place: Ints  # (Σ e + b,): the position in the parent's front, for each of the b
    run: Ints  # (Σ e + b,): how many places in a row follow on from this one, itself included
    entry_start: Ints  # (fronts + 1,)
    entries: Entries  # by front, with row ≤ column as positions in that front

    def flops(self) -> Floats:
        """The floating-point operations of each front."""
        e = self.e.astype(float)
        b = self.b.astype(float)
        return e * (e * e / 3 + e * b + b * b)

    def factor_entries(self) -> float:
        """The entries of the triangular factor of the unknowns that are eliminated."""
        e = self.e.astype(float)
        return float(e @ ((e + 1) / 2 + self.b - self.kept))

    def seconds(self, lanes: int = 1) -> Floats:
        """A rough time for each front and σ. The σ in the lanes share all but the arithmetic."""
        return costs.FLOP / WIDTH * self.flops() + costs.FRONT_ROW / lanes * (self.e + self.b)


class FrontCost(NamedTuple):
    """What a front costs beside its arithmetic, in multiply-adds. Fronts are merged where that saves time."""

    u_entry: float
    s_entry: float
    row: float
    front: float


ONE_SIGMA = FrontCost(u_entry=4.0, s_entry=4.0, row=40.0, front=600.0)
IN_LANES = FrontCost(u_entry=1.0, s_entry=1.0, row=2.0, front=50.0)  # entries are vectors, never padded


def analyse(
    entries: Entries, order: Ints, group: Ints, kept_start: Ints, cost: FrontCost = ONE_SIGMA
) -> Schedule:
    """Schedule the elimination of the unknowns 0..N−1, with the fill that `order` gives.

    The entries are one triangle, and none joins two kept unknowns.
    Unknown j belongs to the sink group[j], which keeps the unknowns N + kept_start[g]:N + kept_start[g + 1].
    """
    N = len(order)
    total = N + int(kept_start[-1])
    old = np.concatenate([order, np.arange(N, total)], dtype=np.int32)
    rank = np.empty(total, np.int32)
    rank[old] = np.arange(total)
    row = rank[entries.row]
    column = rank[entries.column]
    start, by_high = bucket(np.maximum(row, column), total)
    matrix = _Triangle(start, np.minimum(row, column)[by_high])

    tree = _front_tree(matrix, group[order], np.diff(kept_start), cost)
    lists = _front_lists(matrix, tree, N)
    entry_start, by_front = bucket(tree.front[matrix.low], len(tree.e))
    source = by_high[by_front]
    placed = Entries(lists.row[by_front], lists.column[by_front], entries.term[source], entries.value[source])
    kept_before = np.concatenate([[0], np.cumsum(lists.unknowns >= N)])
    return Schedule(
        e=tree.e,
        b=tree.b,
        kept=np.diff(kept_before[tree.first]),
        parent=tree.parent,
        first=tree.first,
        unknowns=old[lists.unknowns],
        place=lists.place,
        run=lists.run,
        entry_start=entry_start,
        entries=placed,
    )


class _Triangle(NamedTuple):
    """The matrix in the order of elimination: row j has the columns low[start[j]:start[j + 1]] ≤ j."""

    start: Ints
    low: Ints


class _FrontTree(NamedTuple):
    """The fronts, as in `Schedule`."""

    e: Ints
    b: Ints
    parent: Ints
    first: Ints
    front: Ints  # of each unknown: the one that eliminates or keeps it


class _FrontLists(NamedTuple):
    """What each front lists, as in `Schedule`, and the position of each entry in its front."""

    unknowns: Ints
    place: Ints
    run: Ints
    row: Ints
    column: Ints


def _front_tree(matrix: _Triangle, group: Ints, kept: Ints, cost: FrontCost) -> _FrontTree:
    """Join the columns of the elimination tree into fronts. Group g keeps kept[g] unknowns."""
    N = len(group)
    vertices = N + len(kept)  # the columns, and then the sink of each group
    up, top, e, b, spare = np.zeros((5, vertices), np.int32)
    up[:N] = N + group
    _grow_tree(matrix.start, matrix.low, up[:N], top, e, b, spare, cost)
    up[N:] = -1
    top[N:] = np.arange(N, vertices)
    b[N:] = kept

    heads = np.flatnonzero(top == np.arange(vertices))  # the last column of each front
    number = np.full(vertices + 1, -1, np.int32)
    _postorder(heads, up, top, spare, number)
    heads = heads[np.argsort(number[heads])]
    return _FrontTree(
        e=e[heads],
        b=b[heads],
        parent=np.where(up[heads] < 0, -1, number[top[up[heads]]]).astype(np.int32),
        first=np.concatenate([[0], np.cumsum(e[heads] + b[heads], dtype=np.int64)]),
        front=np.concatenate([number[top[:N]], np.repeat(number[N:-1], kept)]),
    )


def _front_lists(matrix: _Triangle, tree: _FrontTree, N: int) -> _FrontLists:
    """In a front, unknowns that the same early front touches stand together. That keeps runs long."""
    total = len(tree.front)
    earliest = tree.front.copy()
    touched = np.flatnonzero(np.diff(matrix.start[: N + 1]))
    if len(touched):
        fronts_of_entries = tree.front[matrix.low[: matrix.start[N]]]
        earliest[touched] = np.minimum.reduceat(fronts_of_entries, matrix.start[touched])
    eliminated = np.lexsort((earliest[:N], tree.front[:N]))
    sequence = np.concatenate([eliminated, np.arange(N, total)], dtype=np.int32)

    listed = tree.first[-1]
    lists = _FrontLists(
        unknowns=np.zeros(listed, np.int32),
        place=np.zeros(listed, np.int32),
        run=np.zeros(listed, np.int32),
        row=np.empty(len(matrix.low), np.int32),
        column=np.empty(len(matrix.low), np.int32),
    )
    length = np.zeros(len(tree.e), np.int32)
    latest = np.zeros(len(tree.e), np.int32)
    position = np.empty(total, np.int32)
    _fill_fronts(matrix, tree, sequence, lists, length, latest, position)
    return lists


@helper
def _time(e: int, b: int, cost: FrontCost) -> float:
    """A front's time in multiply-adds."""
    arithmetic = e * (e * e / 6 + e * b / 2 + b * b / 2)
    return arithmetic + cost.u_entry * e * (e + b) + cost.s_entry * b * b + cost.row * b + cost.front


@kernel
def _grow_tree(
    start: Ints, low: Ints, up: Ints, top: Ints, e: Ints, b: Ints, mark: Ints, cost: FrontCost
) -> None:
    """The elimination tree `up` and its column counts b; then fronts: column j joins that of top[j]."""
    N = len(up)
    for j in range(len(start) - 1):
        if j < N:
            mark[j] = j
        for k in range(start[j], start[j + 1]):
            i = low[k]
            while i < N and mark[i] != j:  # row j of the factor is a subtree
                mark[i] = j
                b[i] += 1
                if up[i] >= N and j < N:
                    up[i] = j
                i = up[i]
    for j in range(N):
        e[j] += 1
        p = up[j]
        top[j] = j
        if p >= N:
            continue
        apart = _time(e[j], b[j], cost) + _time(e[p] + 1, b[p], cost)
        if _time(e[j] + e[p] + 1, b[p], cost) < apart:
            e[p] += e[j]
            top[j] = p
    for j in range(N - 1, -1, -1):
        top[j] = top[top[j]]


@kernel
def _postorder(heads: Ints, up: Ints, top: Ints, size: Ints, number: Ints) -> None:
    """Number the fronts so that each subtree is a range that ends with its root."""
    for j in heads:
        size[j] = 1
    for j in heads:
        if up[j] >= 0:
            size[top[up[j]]] += size[j]
    free = len(heads)
    for k in range(len(heads) - 1, -1, -1):  # once j has its number, size[j] is the end of what is free below
        j = heads[k]
        if up[j] < 0:
            end = free
            free -= size[j]
        else:
            end = size[top[up[j]]]
            size[top[up[j]]] -= size[j]
        number[j] = size[j] = end - 1


@helper
def _count_runs(tree: _FrontTree, place: Ints, run: Ints) -> None:
    """A run also ends between the parent's e and b unknowns, since padding lies there."""
    for f in range(len(tree.e)):
        if tree.parent[f] < 0:
            continue
        stop = tree.first[f + 1]
        for k in range(stop - 1, tree.first[f] + tree.e[f] - 1, -1):
            follows = k + 1 < stop and place[k + 1] == place[k] + 1
            run[k] = run[k + 1] + 1 if follows and place[k + 1] != tree.e[tree.parent[f]] else 1


@kernel
def _fill_fronts(
    matrix: _Triangle,
    tree: _FrontTree,
    sequence: Ints,
    out: _FrontLists,
    length: Ints,
    latest: Ints,
    position: Ints,
) -> None:
    """Append each unknown, in the order of `sequence`, to every front between its entries and its own.

    `length` counts each front's unknowns so far, and `latest` is one more than the last that it got.
    `position` is each unknown's in its own front.
    """
    front, first = tree.front, tree.first
    for j in sequence:
        position[j] = length[front[j]]
        out.unknowns[first[front[j]] + position[j]] = j
        length[front[j]] += 1
    for j in sequence:
        for k in range(matrix.start[j], matrix.start[j + 1]):
            i = matrix.low[k]
            f = front[i]
            below = -1  # where j is listed in the child that we came from
            while True:
                new = f != front[j] and latest[f] != j + 1
                if new:
                    latest[f] = j + 1
                    out.unknowns[first[f] + length[f]] = j
                    length[f] += 1
                here = position[j] if f == front[j] else length[f] - 1
                if below < 0:
                    out.row[k] = min(position[i], here)
                    out.column[k] = max(position[i], here)
                else:
                    out.place[below] = here
                if not new:
                    break
                below = first[f] + here
                f = tree.parent[f]
    _count_runs(tree, out.place, out.run)
