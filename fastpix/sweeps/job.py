"""How a sweep of rows is cut into chunks, and what is computed for each."""

from typing import NamedTuple

import numpy as np

from fastpix._base import limits
from fastpix._base.simd.target import WIDTH
from fastpix._base.types import Numbers
from fastpix.evaluation.engine import Engine
from fastpix.evaluation.scans.scanner import failed_row
from fastpix.solvers.multigrid.solver import ConvergenceError
from fastpix.solvers.system import indefinite
from fastpix.sweeps.work import Results

_CHUNK_BYTES = 2**22
_CHUNK_SECONDS = 0.25  # the work that each thread loses if it is killed, and the wait after Ctrl-C


class FailedRow(np.linalg.LinAlgError):
    """B(σ) could not be factored. `row` counts from 0."""

    def __init__(self, row: int, reason: str) -> None:
        super().__init__(row, reason)  # pickle rebuilds the error from these
        self.row = row
        self.reason = reason

    def __str__(self) -> str:
        return f"row {self.row} of sigmas: {self.reason}"


def chunk_points(point_bytes: float, point_seconds: float) -> float:
    """The most points that a chunk of a new store should have."""
    return max(1.0, min(_CHUNK_BYTES / point_bytes, _CHUNK_SECONDS / point_seconds))


def require_room(points: int, point_bytes: float) -> None:
    """Refuse a chunk that is too large to compute and write."""
    remedy = "use fewer chunk_rows" if points > 1 else "use select or restrict"
    limits.require_memory(3.0 * points * point_bytes, f"a chunk of {points} rows", remedy)


class Job(NamedTuple):
    """The `Work` of a sweep of rows. Chunk k is the rows k·rows to (k + 1)·rows − 1."""

    engine: Engine
    total: int  # rows in all chunks
    jacobian: bool
    rows: int
    dtype: type  # float or complex, for σ and the results
    memory: float

    @staticmethod
    def plan(engine: Engine, total: int, jacobian: bool, rows: int | None, dtype: type) -> "Job":
        """A job with chunks of `rows`, by default a power of two that suits the model."""
        solver = engine.solver  # its analysis leaves an order in the model, which all workers then share
        row_bytes = np.dtype(dtype).itemsize * (engine.n + engine.size + jacobian * engine.size * engine.n)
        if rows is None:
            rows = 2 ** int(np.log2(chunk_points(row_bytes, solver.seconds)))
        rows = max(1, min(rows, total))
        require_room(rows, row_bytes)
        return Job(engine, total, jacobian, rows, dtype, solver.memory + 2.0 * rows * row_bytes)

    @property
    def chunks(self) -> int:
        return -(-self.total // self.rows)

    @property
    def threads(self) -> int:
        return self.engine.threads

    def length(self, k: int) -> int:
        return min(self.rows, self.total - k * self.rows)

    def place(self, k: int) -> int:
        """The first row of chunk k."""
        return k * self.rows

    def on_threads(self, threads: int) -> "Job":
        return self._replace(engine=self.engine.on_threads(threads))

    def compute(self, k: int, sigmas: Numbers) -> Results:
        """The results for the screened σ of chunk k."""
        engine = self.engine
        length = len(sigmas)
        if length < WIDTH <= self.rows:  # a short last chunk uses lanes if the others do, to round alike
            sigmas = np.pad(sigmas, ((0, WIDTH - length), (0, 0)), "edge")
        F: Numbers = np.empty((len(sigmas), engine.size), self.dtype)
        results = {"F": F[:length].reshape(length, *engine.data.shape)}
        try:
            if self.jacobian:
                J: Numbers = np.empty((*F.shape, engine.n), self.dtype)
                engine.run("jacobian", sigmas, J, also=F)
                results["J"] = J[:length].reshape(length, *engine.data.shape, engine.n)
            else:
                engine.run("forward", sigmas, F)
        except ConvergenceError:
            raise
        except np.linalg.LinAlgError as error:
            raise FailedRow(self.place(k) + failed_row(error), str(indefinite())) from None
        return results
