"""How a grid is cut into blocks, and what is computed for each: F for a sweep, or a landscape's summary."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fastpix._base.types import Numbers
from fastpix.evaluation.engine import Engine
from fastpix.evaluation.scans import route
from fastpix.evaluation.scans.chain import Chain
from fastpix.evaluation.scans.measured import Target
from fastpix.evaluation.scans.points import Block, Blocks, Grid
from fastpix.evaluation.scans.scanner import Scanner
from fastpix.evaluation.scans.summary import Summary, summarise
from fastpix.sweeps.job import chunk_points, require_room
from fastpix.sweeps.work import Results, Tasks

_BLOCK_DOUBLES = 2**20  # of a landscape's misfits in one block, or of F where the route has to write it
_BLOCK_SECONDS = (0.005, 0.25)  # long enough to hide the interpreter, and short enough for Ctrl-C
_FEWEST_BLOCKS = 64  # where their time allows, so that many threads find work


@dataclass(frozen=True)
class _BlockWork:
    """The `Work` of a grid. Neither its route nor its blocks depend on the threads."""

    scanner: Scanner
    blocks: Blocks
    threads: int
    memory: float

    @property
    def total(self) -> int:
        return self.scanner.grid.points

    @property
    def chunks(self) -> int:
        return self.blocks.total

    def length(self, k: int) -> int:
        return self.blocks.points(k)

    def place(self, k: int) -> Block:
        return self.blocks.block(k)

    def on_threads(self, threads: int) -> Self:
        return replace(self, threads=threads)

    def tasks(self, which: Iterable[int]) -> Tasks:
        """A block needs nothing from the client but its number."""
        return ((k, None) for k in which)


@dataclass(frozen=True)
class GridJob(_BlockWork):
    """F on each block."""

    shape: tuple[int, ...]  # of F

    @staticmethod
    def plan(engine: Engine, grid: Grid, points: int | None) -> "GridJob":
        """A job with blocks of at most `points`, by default as many as suit the model."""
        scanner = Scanner.prepare(engine, grid, route.choose(engine, grid, threads=1))
        point_bytes = np.dtype(grid.dtype).itemsize * engine.size
        most = points or chunk_points(point_bytes, scanner.point_seconds)
        blocks = Blocks.cut(grid.lengths, scanner.choice.order, most)
        return GridJob(scanner, blocks, engine.threads, 0.0, engine.data.shape).in_blocks(blocks.shape)

    def in_blocks(self, shape: tuple[int, ...]) -> "GridJob":
        """The same job with blocks of this shape."""
        blocks = self.blocks._replace(shape=shape)
        point_bytes = np.dtype(self.scanner.grid.dtype).itemsize * float(np.prod(self.shape))
        require_room(blocks.points(0), point_bytes)
        return replace(self, blocks=blocks, memory=self.scanner.memory + 2 * blocks.points(0) * point_bytes)

    def compute(self, k: int, _: object) -> Results:
        grid = self.scanner.grid.within(self.place(k))
        F: Numbers = np.empty((*grid.lengths, *self.shape), grid.dtype)
        self.scanner.method.fill(grid, F.reshape(grid.points, -1), self.threads, progress=False)
        return {"F": F}


@dataclass(frozen=True)
class LandscapeJob(_BlockWork):
    """The summary of the misfits on each block."""

    target: Target

    @staticmethod
    def plan(engine: Engine, grid: Grid, target: Target) -> "LandscapeJob":
        scanner = Scanner.prepare(engine, grid, route.choose(engine, grid, threads=1))
        point_doubles = 1 if isinstance(scanner.method, Chain) else target.data.nbytes // 8
        seconds = float(np.clip(scanner.choice.seconds / _FEWEST_BLOCKS, *_BLOCK_SECONDS))
        most = min(_BLOCK_DOUBLES / point_doubles, seconds / scanner.point_seconds)
        blocks = Blocks.cut(grid.lengths, scanner.choice.order, most)
        memory = scanner.memory + 8.0 * blocks.points(0) * (point_doubles + 2)
        return LandscapeJob(scanner, blocks, engine.threads, memory, target)

    def compute(self, k: int, _: object) -> Summary:
        block = self.place(k)
        misfits = self.scanner.method.misfits(self.scanner.grid.within(block), self.target, self.threads)
        return summarise(misfits, block, self.blocks.lengths)
