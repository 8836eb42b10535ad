"""The pixel tree as a solver: what is analysed once for a system."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from fastpix._base import costs, limits
from fastpix._base.simd.aliases import LANES, SCALAR, Kind
from fastpix._base.simd.target import WIDTH, kind_of
from fastpix._base.types import Floats, Ints, Numbers, lazy
from fastpix.assembly.entries import Entries, coordinates, join
from fastpix.solvers import dense
from fastpix.solvers.system import LinearSystem
from fastpix.solvers.tree.factor import TreeFactor
from fastpix.solvers.tree.lanes import LaneTable
from fastpix.solvers.tree.layout import FrontLayout
from fastpix.solvers.tree.schedule import IN_LANES, ONE_SIGMA, FrontCost, Schedule, analyse
from fastpix.solvers.tree.split import ThreadSplit, split

_MOST_PATHS = 4096  # of single terms that are kept, since finding one would show in the time of an update


class TermFronts(NamedTuple):
    """What a change of a term reaches: the fronts front[start[i]:start[i + 1]], and their ancestors."""

    start: Ints
    front: Ints
    parent: Ints

    @staticmethod
    def none() -> "TermFronts":
        """No links, in the same types."""
        return TermFronts(np.zeros(0, np.int64), np.zeros(0, np.int64), np.zeros(0, np.int32))


class Tree:
    """The schedule of a system bordered by its loads, so that the sink holds −YᵀB⁻¹Y."""

    name = "tree"

    def __init__(self, system: LinearSystem, order: Ints | None = None) -> None:
        self.system = system
        self._order = system.matrix.order() if order is None else order
        self.schedule = self._analyse(ONE_SIGMA)
        self.flops = float(self.schedule.flops().sum())
        self._seconds = self.schedule.seconds()
        self.seconds = float(self._seconds.sum())
        self.lane_seconds = float(self.schedule.seconds(lanes=WIDTH).sum())  # of one σ in a full vector

        e = self.schedule.e.astype(float)
        b = self.schedule.b.astype(float)
        self.memory = 8.0 * float(e @ (e + b + WIDTH) + 3 * (b * b).max())  # every U, and a few S
        self.lane_memory = 8.0 * WIDTH * float(e @ (e + b))  # every U, for a vector of σ
        self.indexable = bool((e * (e + b + 3 * WIDTH)).max() <= limits.MAX_INDEX)

        self._layouts: dict[Kind, FrontLayout] = {}
        self._splits: dict[tuple[int, Kind], ThreadSplit] = {}
        self._paths: dict[tuple[int, ...], Ints] = {}
        self._idle_stacks: dict[tuple[int, Kind], list[Floats]] = {}

    def _analyse(self, cost: FrontCost) -> Schedule:
        terms = self.system.matrix.terms
        N = self.system.matrix.size
        row, column, term, value = coordinates(terms)
        upper = np.flatnonzero(row <= column)
        Y = self.system.loads.tocoo()
        entries = join(
            Entries(terms.dofs[row[upper]], terms.dofs[column[upper]], term[upper], value[upper]),
            Entries(Y.row, N + Y.col, np.full(Y.nnz, len(terms.start) - 2), Y.data),
        )
        return analyse(entries, self._order, np.zeros(N, np.int32), np.array([0, Y.shape[1]]), cost)

    @lazy
    def lane_schedule(self) -> Schedule:
        """The schedule for lanes, whose fronts are smaller: merging them would mostly add zeros."""
        return self._analyse(IN_LANES)

    @lazy
    def lane_table(self) -> LaneTable:
        return LaneTable.of(self.lane_schedule, self.layout(LANES))

    def layout(self, kind: Kind) -> FrontLayout:
        """Where the fronts lie, for one kind of entry."""
        if kind not in self._layouts:
            schedule = self.lane_schedule if kind is LANES else self.schedule
            self._layouts.setdefault(kind, FrontLayout(schedule, kind))
        return self._layouts[kind]

    def split(self, threads: int, kind: Kind = SCALAR) -> ThreadSplit:
        """How `threads` share a factorisation."""
        if (threads, kind) not in self._splits:
            seconds = self._seconds * (1 if kind is SCALAR else costs.COMPLEX)
            self._splits.setdefault(
                (threads, kind), split(self.layout(kind), self.schedule.parent, seconds, threads)
            )
        return self._splits[threads, kind]

    def factor(self, sigma: Numbers, threads: int = 1) -> TreeFactor:
        """Factor for one extended σ."""
        kind = kind_of(sigma)
        layout = self.layout(kind)
        shares = self.split(threads, kind)
        size = 8.0 * (layout.u_total + shares.s_total)
        limits.require_memory(size, "the factorisation", "use a coarser mesh")
        U = dense.aligned(layout.u_total)
        idle = self._idle_stacks.setdefault((threads, kind), [])
        try:
            S = idle.pop()
        except IndexError:
            S = dense.aligned(shares.s_total)
        factor = TreeFactor(self, sigma, (dense.address_of(U), layout.u_packed), [U], threads)
        factor.eliminate(shares.phases, (dense.address_of(S), shares.s_at), shares.shared)
        idle.append(S)
        return factor

    @lazy
    def links(self) -> TermFronts:
        """The fronts that hold each term's entries."""
        schedule = self.schedule
        count = len(schedule.e)
        front_of_entry = np.repeat(np.arange(count), np.diff(schedule.entry_start))
        term, front = np.divmod(np.unique(schedule.entries.term * np.int64(count) + front_of_entry), count)
        start = np.searchsorted(term, np.arange(len(self.system.matrix.terms.start)))
        return TermFronts(start, front, schedule.parent)

    @lazy
    def _parents(self) -> list[int]:
        return self.schedule.parent.tolist()

    def path(self, terms: Iterable[int]) -> Ints:
        """The fronts that a change of these terms reaches, children first. The sink is always one."""
        key = tuple(terms)
        found = self._paths.get(key)
        if found is None:
            found = np.array(self._reached(key))
            if len(key) == 1 and len(self._paths) < _MOST_PATHS:
                self._paths[key] = found
        return found

    def _reached(self, terms: Iterable[int]) -> list[int]:
        links = self.links
        parent = self._parents
        reached = {len(parent) - 1}
        for i in terms:
            for k in links.front[links.start[i] : links.start[i + 1]].tolist():
                while k not in reached:
                    reached.add(k)
                    k = parent[k]
        return sorted(reached)
