"""A plane of a scan, with one grid line in each vector lane.

On a line, F = F₀ − zᵀ(M + I/δ)⁻¹z, where [M z] = H − Kᵀ diag(α) K depends on the line and δ on the
point. Reflections make M tridiagonal, which unlike an eigenproblem takes the same steps in every lane.
A point then costs one pass down the diagonal. Both steps are in tridiagonal.py.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fastpix._base import costs, parallel
from fastpix._base.jit import inlined, kernel
from fastpix._base.simd.aliases import SCALAR
from fastpix._base.simd.pointer import ptr
from fastpix._base.simd.target import WIDTH
from fastpix._base.simd.vector import load, store, zero
from fastpix._base.types import Floats, Ints
from fastpix.evaluation.scans.tridiagonal import POINTS, factor_shifted, forms, is_definite, tridiagonalise
from fastpix.solvers import dense
from fastpix.solvers.dense import SUBTRACT, WHOLE, clear, multiply
from fastpix.solvers.system import indefinite

_TINY = 1e-100  # in place of a δ of zero, which has no inverse


class Pairs(NamedTuple):
    """The distinct readings, as pairs of columns of z, and which of them each entry of F is."""

    a: Ints
    b: Ints
    of_entry: Ints


class Lines(NamedTuple):
    """T grid lines, for M of size r and m columns of z."""

    H: Floats  # (r, r + m)
    K: Floats  # (rank, r + m)
    alpha: Floats  # (T, rank)
    F: Floats  # (T, pairs): F₀
    rows: Ints  # (T,)


class Across(NamedTuple):
    """The S points of every line. A point gains inner · inverse, and lies `rows` further down the result."""

    delta: Floats  # (S,)
    inverse: Floats  # (S,)
    inner: Floats  # (pairs,)
    rows: Ints  # (S,)


class _PlaneTask(NamedTuple):
    """Some lines, and some points of each."""

    first_line: int
    stop_line: int
    first_point: int
    stop_point: int


class _PlaneWork(NamedTuple):
    """The work space of one task. Every entry is a vector, with a line in each lane."""

    h: Floats  # (r + 1, r + m): [M z], and a spare row
    scaled: Floats  # (rank, r + m): diag(α) K
    work: Floats  # (8, r + m): the vectors of a reflection, and later the factors of some points
    centre: Floats  # (pairs,): F₀
    F: Floats  # (pairs, POINTS)


def fill(
    out: Floats, lines: Lines, across: Across, pairs: Pairs, threads: int, advance: Callable[[int], object]
) -> None:
    """Write F to the rows of `out` (points, F.size) that the lines cover."""
    lines = Lines(*map(np.ascontiguousarray, lines))
    across = Across(*map(np.ascontiguousarray, across))
    shifts = 1 / np.where(across.delta == 0, _TINY, across.delta)
    extremes = (across.delta.min(), across.delta.max())
    tasks, workers = _tasks(lines, len(shifts), len(pairs.a), out.shape[1], threads)

    def work(task: _PlaneTask) -> None:
        if not _fill(lines, across, shifts, extremes, pairs, task, _new_space(lines, pairs), out):
            raise indefinite()
        advance((task.stop_line - task.first_line) * (task.stop_point - task.first_point))

    parallel.each(work, tasks, workers)


def _tasks(lines: Lines, points: int, pairs: int, size: int, threads: int) -> tuple[list[_PlaneTask], int]:
    """Tasks that are short enough for Ctrl-C and for an even load, and how many threads take them."""
    r, width = lines.H.shape
    count = len(lines.rows)
    point_seconds = costs.ENTRY * r * (3 + pairs) + costs.SCAN_ENTRY * WIDTH * size
    vector_seconds = costs.PLANE_REFLECTION * r * width * (r + len(lines.K)) + points * point_seconds
    vectors = -(-count // WIDTH)
    workers = threads if vectors * vector_seconds > costs.THREADED else 1
    height = WIDTH * max(1, min(int(costs.TASK / vector_seconds), -(-vectors // (4 * workers))))
    length = max(1, int(costs.LONGEST_TASK / point_seconds))
    tasks = [
        _PlaneTask(line, min(count, line + height), point, min(points, point + length))
        for line in range(0, count, height)
        for point in range(0, points, length)
    ]
    return tasks, workers


def _new_space(lines: Lines, pairs: Pairs) -> _PlaneWork:
    r, width = lines.H.shape
    ld = (width | 1) * WIDTH  # an odd number of vectors spreads the rows over the cache sets
    return _PlaneWork(
        h=dense.block(r + 1, ld),
        scaled=dense.block(len(lines.K), ld),
        work=dense.block(2 * POINTS, ld),
        centre=dense.block(len(pairs.a), WIDTH),
        F=dense.block(len(pairs.a), POINTS * WIDTH),
    )


@inlined
def _set_lines(lines: Lines, first: int, stop: int, space: _PlaneWork) -> None:
    """Write F₀ and the upper trapezoid of [M z] for a vector of lines. Spare lanes repeat the last line."""
    r, width = lines.H.shape
    rank = len(lines.K)
    h = ptr(space.h)
    scaled = ptr(space.scaled)
    K = ptr(lines.K)
    ld = space.h.shape[1]
    for lane in range(WIDTH):
        line = min(first + lane, stop - 1)
        for k in range(rank):
            scaled[k * ld + lane] = lines.alpha[line, k]
        for pair in range(len(space.centre)):
            space.centre[pair, lane] = lines.F[line, pair]
    for k in range(rank):
        alpha = load(scaled, k * ld)
        for j in range(width):
            store(scaled, k * ld + j * WIDTH, alpha * K[k * width + j])

    for i in range(r):
        for j in range(i // 4 * 4, width):
            store(h, i * ld + j * WIDTH, zero() + lines.H[i, j])
    for strip in range((r + 3) // 4):
        i = 4 * strip
        shape = (min(4, r - i), width - i, rank)
        corner = (h + i * (ld + WIDTH), ld)
        multiply(corner, (K + i, 1, width), (scaled + i * WIDTH, ld), shape, SUBTRACT, WHOLE, SCALAR)
    clear(h + r * ld, width)


@inlined
def _set_points(across: Across, pairs: Pairs, r: int, first: int, count: int, space: _PlaneWork) -> None:
    """Write `space.F` for up to POINTS points from `first` on, whose factors are in `space.work`."""
    z = ptr(space.h) + r * WIDTH
    ld = space.h.shape[1]
    for pair in range(len(pairs.a)):
        F = ptr(space.F) + pair * POINTS * WIDTH
        forms(z + pairs.a[pair] * WIDTH, z + pairs.b[pair] * WIDTH, ld, r, ptr(space.work), F)
        centre = load(ptr(space.centre), pair * WIDTH)
        for point in range(count):
            inner = across.inner[pair] * across.inverse[first + point]
            store(F, point * WIDTH, centre + inner - load(F, point * WIDTH))


@kernel
def _fill(
    lines: Lines,
    across: Across,
    shifts: Floats,
    extremes: tuple[float, float],
    pairs: Pairs,
    task: _PlaneTask,
    space: _PlaneWork,
    out: Floats,
) -> bool:
    """Do a task. `shifts` are 1/δ, and `extremes` the least and greatest δ. False if B is not definite."""
    r, width = lines.H.shape
    h = ptr(space.h)
    ld = space.h.shape[1]
    F = ptr(space.F)
    of_entry = ptr(pairs.of_entry)
    size = out.shape[1]
    for vector in range((task.stop_line - task.first_line + WIDTH - 1) // WIDTH):
        line = task.first_line + vector * WIDTH
        _set_lines(lines, line, task.stop_line, space)
        tridiagonalise(h, ld, r, width, ptr(space.work))
        if not (is_definite(h, ld, r, extremes[0]) and is_definite(h, ld, r, extremes[1])):
            return False

        for step in range((task.stop_point - task.first_point + POINTS - 1) // POINTS):
            first = task.first_point + step * POINTS
            count = min(POINTS, task.stop_point - first)
            factor_shifted(h, ld, r, ptr(shifts) + first, count, ptr(space.work))
            _set_points(across, pairs, r, first, count, space)
            for lane in range(min(WIDTH, task.stop_line - line)):
                for point in range(count):
                    row = ptr(out) + (lines.rows[line + lane] + across.rows[first + point]) * size
                    for entry in range(size):
                        row[entry] = F[(of_entry[entry] * POINTS + point) * WIDTH + lane]
    return True
