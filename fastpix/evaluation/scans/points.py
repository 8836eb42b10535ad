"""The points of a scan's grid, and the blocks into which a large grid is cut."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from fastpix._base.types import Ints, Numbers
from fastpix.solvers.system import indefinite

Values = Sequence[Numbers]  # the values of each axis
Block = tuple[slice, ...]  # a range of each axis


class Grid:
    """Axis g moves the parameters groups[g] through values[g]. The others stay at the extended σ."""

    def __init__(self, sigma: Numbers, groups: Sequence[Ints], values: Values) -> None:
        self.sigma = sigma
        self.groups = groups
        self.values = values
        self.lengths = tuple(map(len, values))
        self.points = math.prod(self.lengths)
        kinds = [array.dtype.kind for array in (sigma, *values)]
        self.dtype: type = complex if "c" in kinds else float  # of F on the grid

    def within(self, block: Block) -> "Grid":
        """The grid of one block."""
        own = [values[span] for values, span in zip(self.values, block, strict=True)]
        return Grid(self.sigma, self.groups, own)

    def rows(self, n: int) -> Numbers:
        """The σ of all points (points, n)."""
        rows: Numbers = np.empty((self.points, n), self.dtype)
        rows[:] = self.sigma[:n]
        earlier = 1  # the points of the axes before this one
        for members, values in zip(self.groups, self.values, strict=True):
            by_value = rows.reshape(earlier, len(values), -1, n)
            if len(members) == 1:  # a plain index is several times as fast
                by_value[..., int(members[0])] = values[:, None]
            else:
                by_value[..., members] = values[:, None, None]
            earlier *= len(values)
        return rows

    def values_at(self, point: int) -> Numbers:
        """The value of each axis at a point. Points are numbered with the last axis running fastest."""
        found = []
        for values in reversed(self.values):
            point, index = divmod(point, len(values))
            found.append(values[index])
        return np.array(found[::-1])

    def failure(self, point: int) -> np.linalg.LinAlgError:
        """The error for a point at which B(σ) could not be factored."""
        return np.linalg.LinAlgError(f"at the values {self.values_at(point)}: {indefinite()}")

    def extremes(self, n: int) -> Numbers:
        """A few σ (n,) of the grid, among which are its greatest contrast and both ends of each axis.

        In the first, every axis is at its least value. Each of the others differs from that in one axis.
        """
        lowest: Numbers = self.sigma[:n].astype(self.dtype)
        changes = []
        for members, values in zip(self.groups, self.values, strict=True):
            lowest[members] = values[values.real.argmin()]
            sizes = abs(values)
            changes.append((members, values[sizes.argmax()]))
            if values.dtype.kind == "c":  # the value nearest to the imaginary axis has a contrast by itself
                changes.append((members, values[(sizes / values.real).argmax()]))
        rows = np.empty((len(changes) + 1, n), lowest.dtype)
        rows[:] = lowest
        for row, (members, value) in enumerate(changes, start=1):
            rows[row, members] = value
        return rows


class PointRows:
    """The points of a grid as a batch of σ (points, n), made when they are asked for."""

    def __init__(self, grid: Grid, n: int) -> None:
        self._grid = grid
        self._n = n

    def __len__(self) -> int:
        return self._grid.points

    def __getitem__(self, span: Any) -> Numbers:
        grid = self._grid
        point = np.arange(*span.indices(len(self)))
        rows: Numbers = np.empty((len(point), self._n), grid.dtype)
        rows[:] = grid.sigma[: self._n]
        for members, values in zip(grid.groups[::-1], grid.values[::-1], strict=True):
            point, index = np.divmod(point, len(values))
            rows[:, members] = values[index, None]
        return rows


def strides(lengths: Sequence[int]) -> list[int]:
    """How many points lie between neighbours along each axis."""
    return [math.prod(lengths[g + 1 :]) for g in range(len(lengths))]


class Blocks(NamedTuple):
    """A grid cut into blocks of one shape, which are numbered as points are. Those at an end may be short."""

    lengths: tuple[int, ...]
    shape: tuple[int, ...]

    @staticmethod
    def cut(lengths: tuple[int, ...], order: Sequence[int], most: float) -> "Blocks":
        """Blocks of at most `most` points, which are as long as can be in the last axes of `order`."""
        shape = [1] * len(lengths)
        room = max(1, int(most))
        for g in reversed(order):
            pieces = -(-lengths[g] // room)
            shape[g] = -(-lengths[g] // pieces)
            if pieces > 1:
                break
            room //= lengths[g]
        return Blocks(lengths, tuple(shape))

    @property
    def counts(self) -> tuple[int, ...]:
        """The number of blocks along each axis."""
        return tuple(-(-length // side) for length, side in zip(self.lengths, self.shape, strict=True))

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    def block(self, k: int) -> Block:
        """Block number k."""
        spans = []
        for length, side, count in zip(self.lengths[::-1], self.shape[::-1], self.counts[::-1], strict=True):
            k, index = divmod(k, count)
            spans.append(slice(index * side, min(length, (index + 1) * side)))
        return tuple(spans[::-1])

    def points(self, k: int) -> int:
        """The number of points in block k."""
        return math.prod(span.stop - span.start for span in self.block(k))
