"""A scan of any number of axes, by a chain of dense fronts.

The axes are put in an order. Link k adds the term of axis k to what the link before it has left, and
eliminates the unknowns that no later axis touches. What the last link leaves is −H. So when only the last
axes move, only the last links are computed again, and those are the smallest.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from fastpix._base import costs, parallel
from fastpix._base.progress import progress_bar
from fastpix._base.simd.aliases import COMPLEX, LANES, Kind
from fastpix._base.simd.target import WIDTH, doubles
from fastpix._base.types import Floats, Ints, Numbers
from fastpix.affine.read_table import read_table
from fastpix.affine.readout import Inner
from fastpix.evaluation.scans import odometer
from fastpix.evaluation.scans.dense_form import DenseForm, row_stride
from fastpix.evaluation.scans.measured import Target
from fastpix.evaluation.scans.points import Grid, strides
from fastpix.evaluation.scans.thin_link import SPARE_COLUMNS, SPARE_ROWS
from fastpix.solvers import dense

_NO_NUMBERS = np.empty(0)


class LinkShape(NamedTuple):
    """The size of a link's front, which is an upper trapezoid."""

    e: int  # unknowns that it eliminates
    rows: int
    columns: int

    @property
    def flops(self) -> float:
        below = self.rows - self.e
        beside = self.columns - self.e
        return self.e * (self.e * (self.e / 3 + beside) + below * (2 * beside - below))

    def seconds(self, kind: Kind) -> float:
        """A rough time to compute it once, in all lanes together."""
        entries = self.rows * (self.columns - self.rows / 2)
        vectors = doubles(kind) / WIDTH * (2 if kind is COMPLEX else 1)
        copying = costs.ENTRY * entries  # as slow for a double as for a vector
        seconds = vectors * costs.FLOP * self.flops + copying + costs.CHAIN_STEP * (self.e + 1)
        return seconds * (costs.THIN_SHARE if self.is_thin(kind) else 1.0)

    def is_thin(self, kind: Kind) -> bool:
        """Whether `thin_link` computes it."""
        return kind is LANES and self.e <= costs.THIN_PIVOTS

    def ld(self, kind: Kind) -> int:
        """The doubles from one row of its front to the next."""
        return row_stride(self.columns + SPARE_COLUMNS * (kind is LANES), kind)

    def doubles(self, kind: Kind) -> int:
        """The memory of its front."""
        return (self.rows + SPARE_ROWS) * self.ld(kind)


def walk_seconds(link_seconds: Sequence[float], lengths: Sequence[int], kind: Kind) -> tuple[float, int]:
    """The least time for a grid, and how many of its first axes are spread over the lanes to get it."""
    lanes = WIDTH if kind is LANES else 1
    reached = [math.prod(lengths[: k + 1]) for k in range(len(lengths))]
    if lanes == 1:
        return sum(seconds * count for seconds, count in zip(link_seconds, reached, strict=True)), 0
    best = (math.inf, 0)
    for spread, leading in enumerate(reached, start=1):
        turns = -(-leading // lanes)
        # A spread axis is computed again whenever it moves in any lane.
        counts = [min(turns, count) for count in reached[:spread]]
        counts += [turns * (count // leading) for count in reached[spread:]]
        total = sum(seconds * count for seconds, count in zip(link_seconds, counts, strict=True))
        best = min(best, (total + turns * spread * costs.CHAIN_STEP, spread))
    return best


def work_bytes(shapes: Sequence[LinkShape], kind: Kind) -> int:
    """The memory that each thread needs."""
    return 8 * sum(shape.doubles(kind) for shape in (shapes[0], *shapes))


class Chain:
    """The chain of a dense form, with its axes in `order`. Any thread may use it."""

    def __init__(self, form: DenseForm, order: Sequence[int], kind: Kind) -> None:
        self._order = list(order)
        self._kind = kind
        self._dtype: type = complex if kind is COMPLEX else float
        self._reading = form.reading

        last_link = np.zeros(len(form.constant), int)
        for k, g in enumerate(order):
            last_link[form.terms[g].unknowns] = k
        sequence = np.argsort(last_link, kind="stable")
        self._shapes = _shapes(form, np.bincount(last_link, minlength=len(order)))
        self._constant = _bordered(form, sequence)
        self._links, self._reading_at = _tables(form, order, np.argsort(sequence), self._shapes, self._kind)
        self._spare: list[odometer.OdometerWork] = []

    def fill(self, grid: Grid, out: Numbers, threads: int, progress: bool) -> None:
        """Write F to `out` (points, F.size)."""
        at = self._each_double(self._reading_at[self._reading])
        output = odometer.Output(at, _NO_NUMBERS, _NO_NUMBERS, 0.0)
        with progress_bar(len(out), progress) as advance:
            self._run(grid, output, out.view(float), threads, advance)

    def misfits(self, grid: Grid, target: Target, threads: int) -> Floats:
        """The misfit at each point. F never leaves the kernel."""
        merged = target.merged(self._reading)
        output = odometer.Output(
            at=self._each_double(self._reading_at),
            data=merged.data.view(float),
            weights=merged.weights.repeat(2 if self._dtype is complex else 1),
            rest=merged.rest,
        )
        out = np.empty((grid.points, 1))
        self._run(grid, output, out, threads, lambda points: None)
        return out.reshape(-1)

    def _each_double(self, at: Ints) -> Ints:
        """The offsets of entries as those of their doubles: a complex entry has two."""
        return (at[:, None] + np.arange(2)).reshape(-1) if self._dtype is complex else at

    def _run(
        self, grid: Grid, output: odometer.Output, out: Floats, threads: int, advance: Callable[[int], object]
    ) -> None:
        link_seconds = [shape.seconds(self._kind) for shape in self._shapes]
        walk, seconds = self._walk(grid, link_seconds)
        seconds += costs.SCAN_ENTRY * out.size
        steps = walk.turns * walk.steps
        tasks = _task_count(seconds, sum(link_seconds), steps, threads)

        def work(task: int) -> None:
            span = (steps * task // tasks, steps * (task + 1) // tasks)
            space = self._take_space()
            failed = odometer.count_through(self._links, walk, span, output, space, out, self._kind)
            if failed >= 0:
                suspects = sorted(int(row) + failed for row in space.lane_rows if row >= 0)
                raise grid.failure(self._culprit(grid, suspects))
            self._spare.append(space)
            advance(len(out) * (task + 1) // tasks - len(out) * task // tasks)

        parallel.run(work, tasks, threads)

    def _walk(self, grid: Grid, link_seconds: list[float]) -> tuple[odometer.Walk, float]:
        """How the kernel steps through a grid, and a rough time for that."""
        lengths = [len(grid.values[g]) for g in self._order]
        seconds, spread = walk_seconds(link_seconds, lengths, self._kind)
        leading = math.prod(lengths[:spread])
        walk = odometer.Walk(
            values=np.concatenate([grid.values[g] for g in self._order], dtype=self._dtype).view(float),
            first_value=np.cumsum([0, *lengths[:-1]]),
            lengths=np.array(lengths),
            strides=np.array(strides(grid.lengths))[self._order],
            spread=spread,
            leading=leading,
            turns=-(-leading // self._lanes),
            steps=math.prod(lengths[spread:]),
        )
        return walk, seconds

    def _culprit(self, grid: Grid, suspects: list[int]) -> int:
        """Of the points that shared the lanes of a failed step, the first that fails by itself."""
        for point in suspects[:-1]:
            alone = Grid(grid.sigma, grid.groups, list(grid.values_at(point)[:, None]))
            try:
                self.fill(alone, np.empty((1, len(self._reading)), self._dtype), threads=1, progress=False)
            except np.linalg.LinAlgError:
                return point
        return suspects[-1]

    @property
    def _lanes(self) -> int:
        return WIDTH if self._kind is LANES else 1

    def _take_space(self) -> odometer.OdometerWork:
        """A work space that no other thread is using."""
        try:
            return self._spare.pop()
        except IndexError:
            return self._new_space()

    def _new_space(self) -> odometer.OdometerWork:
        w = doubles(self._kind)
        fronts = dense.aligned(work_bytes(self._shapes, self._kind) // 8 + WIDTH)
        fronts.fill(0.0)
        rows, columns = self._constant.shape
        first_doubles = fronts[: self._shapes[0].doubles(self._kind)]
        first: Numbers = first_doubles.reshape(rows + SPARE_ROWS, -1).view(self._dtype)
        first[:rows, : columns * self._lanes] = self._constant.repeat(self._lanes, axis=1)

        table = self._links.read_table
        sensors, loads = self._links.gathered.shape
        H = dense.block(sensors, loads * w)
        H.fill(0.0)
        thin_sizes = [shape.e * shape.ld(self._kind) for shape in self._shapes if shape.is_thin(self._kind)]
        return odometer.OdometerWork(
            fronts=fronts,
            scaled=dense.aligned(max(thin_sizes, default=0)),
            sigma=np.zeros(len(self._order) * w),
            digits=np.zeros(len(self._order), np.int64),
            lane_rows=np.zeros(self._lanes, np.int64),
            H=H,
            half_mixed=dense.block(len(table.C), loads * w),
            mixed=np.zeros(table.size * w + WIDTH),
        )


def _task_count(seconds: float, restart: float, steps: int, threads: int) -> int:
    """Into how many tasks a walk is cut. Each begins by computing every link, which takes `restart`."""
    length = min(max(costs.TASK, 30 * restart), costs.LONGEST_TASK)
    tasks = math.ceil(seconds / max(length, 2 * restart))
    if threads > 1 and seconds > costs.THREADED + 2 * restart:
        tasks = -(-tasks // threads) * threads
    return min(tasks, steps)


def _shapes(form: DenseForm, eliminated: Ints) -> list[LinkShape]:
    p, q = form.fixed.shape
    border = p if form.symmetric else p + q
    left = len(form.constant)
    shapes = []
    for e in eliminated.tolist():
        shapes.append(LinkShape(e, left + p, left + border))
        left -= e
    return shapes


def _bordered(form: DenseForm, sequence: Ints) -> Numbers:
    """What the first link starts from: [B₀ Y R] above [0 0 −H₀], where R is left out if it is Y."""
    N = len(sequence)
    p, q = form.fixed.shape
    front = np.zeros((N + p, N + (p if form.symmetric else p + q)), form.constant.dtype)
    front[:N, :N] = form.constant[sequence][:, sequence]
    front[:N, N : N + p] = form.loads[sequence]
    front[:N, -q:] = form.sensors[sequence]
    front[N:, -q:] = -form.fixed
    return front


class _LinkEntries(NamedTuple):
    """What a link adds to its front. The products of a thin link are a padded square, without offsets."""

    at: Ints
    values: Floats
    products: int  # how many come before the quotients
    term_size: int


def _entries(form: DenseForm, g: int, position: Ints, shape: LinkShape, kind: Kind) -> _LinkEntries:
    """The entries of axis g, whose unknowns have these positions in its front."""
    term = form.terms[g]
    ld = shape.ld(kind)
    w = doubles(kind)
    if shape.is_thin(kind):
        size = int(position.max(initial=-1)) + 1
        square = np.zeros((size + SPARE_ROWS, size + SPARE_COLUMNS))
        square[position[:, None], position] = term.matrix
        products = square.reshape(-1)
        products_at = np.zeros(len(products), np.int64)
    else:
        size = -1
        i, j = np.nonzero((position[:, None] <= position) & (term.matrix != 0))
        products = term.matrix[i, j]
        products_at = position[i] * ld + position[j] * w

    p, q = form.fixed.shape
    load, sensor = np.nonzero(np.triu(term.inner) if form.symmetric else term.inner)
    quotients_at = (shape.rows - p + load) * ld + (shape.columns - q + sensor) * w
    values = np.append(products, -term.inner[load, sensor])
    return _LinkEntries(np.append(products_at, quotients_at), values, len(products), size)


def _links(shapes: list[LinkShape], entries: list[_LinkEntries], kind: Kind) -> np.ndarray:
    """The records of the links. Their fronts follow one another, after the constant."""
    links = np.zeros(len(shapes), odometer.LINK)
    links["e"], links["rows"], links["columns"] = np.transpose(shapes)
    links["at"] = np.cumsum([shape.doubles(kind) for shape in (shapes[0], *shapes[:-1])])
    links["ld"] = [shape.ld(kind) for shape in shapes]
    links["source"][1:] = _complements(links, kind)[:-1]
    links["source_ld"] = np.append(links["ld"][0], links["ld"][:-1])
    links["term_size"] = [each.term_size for each in entries]
    counts = [len(each.values) for each in entries]
    links["stop"] = np.cumsum(counts)
    links["first_product"] = links["stop"] - counts
    links["first_quotient"] = links["first_product"] + [each.products for each in entries]
    return links


def _complements(links: np.ndarray, kind: Kind) -> Ints:
    """Where the Schur complement of each link starts."""
    return links["at"] + links["e"] * (links["ld"] + doubles(kind))


def _tables(
    form: DenseForm, order: Sequence[int], place: Ints, shapes: list[LinkShape], kind: Kind
) -> tuple[odometer.Links, Ints]:
    """The kernel's tables, and the offset of each distinct reading. `place` is each unknown's position."""
    entries = []
    for g, shape in zip(order, shapes, strict=True):
        eliminated = shapes[0].rows - shape.rows
        entries.append(_entries(form, g, place[form.terms[g].unknowns] - eliminated, shape, kind))
    links = _links(shapes, entries, kind)
    p, q = form.fixed.shape

    def offset(load: Ints, sensor: Ints) -> Ints:
        """Where the last link leaves −H[load, sensor]."""
        row = np.minimum(load, sensor) if form.symmetric else load
        column = np.maximum(load, sensor) if form.symmetric else p + sensor
        return _complements(links, kind)[-1] + row * links["ld"][-1] + column * np.int64(doubles(kind))

    readout = form.readout
    if readout.mixed:
        gathered = offset(np.arange(p), np.arange(q)[:, None])
        reading_at = doubles(kind) * np.arange(len(readout.load))
    else:
        gathered = np.zeros((0, 0), np.int64)
        reading_at = offset(readout.load, readout.sensor)
    tables = odometer.Links(
        links=links,
        entry_at=np.concatenate([each.at for each in entries]),
        entry_value=np.concatenate([each.values for each in entries]),
        gathered=gathered,
        read_table=read_table(readout, (p, q)),
        no_inner=Inner.of(),
    )
    return tables, reading_at
