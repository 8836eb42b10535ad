"""A basis of whole solutions at a few σ, and the terms on it. Only this part of that reduction is large."""

import numpy as np
from scipy import sparse

from fastpix._base import limits, parallel
from fastpix._base.types import Floats, Ints
from fastpix.affine.whitening import whitener
from fastpix.evaluation.engine import Engine
from fastpix.reduction import ports, samples
from fastpix.reduction.flux_bound import Projection
from fastpix.solvers import dense

_STRIP = 2048  # rows
_FAINT = 1e-14  # energy, of a solution's: rounding would spoil a smaller eigenvalue of a Gram matrix
_NOTHING = 1e-8  # of that: a part of a solution with less energy is left out


class GlobalBasis:
    """V: a unit vector for each held unknown, then solutions, orthonormal in the energy at `centre`."""

    def __init__(self, engine: Engine, centre: Floats) -> None:
        system = engine.data.system
        terms = system.matrix.terms
        self._engine = engine
        self._B = system.matrix.at(centre)
        self._strips = [slice(first, first + _STRIP) for first in range(0, system.matrix.size, _STRIP)]
        self._B_strips = [self._B[rows].copy() for rows in self._strips]
        for strip in self._B_strips:
            strip.eliminate_zeros()  # half of the entries of voxels
        self._probes = system.probes
        self._unknowns = np.split(terms.dofs, terms.start[1:-1])  # of each term
        self._terms = [ports.block(terms, i) for i in range(len(centre))]
        self._blocks: list[Floats] = []  # the columns of V, a few at a time
        self.solved: list[Floats] = []  # the extended σ
        self.projection = Projection(np.empty((len(centre), 0, 0)), np.empty((0, self._probes.shape[1])))
        self.held = self._held_unknowns()

    @property
    def size(self) -> int:
        return len(self.projection.probes)

    def add(self, sigma: Floats) -> None:
        """Solve at an extended σ, and take in what is new in the solutions."""
        N, count = self._probes.shape
        needed = 20.0 * N * (self.size + len(self.held) + 3 * count)  # V, and at the end a sparse copy of it
        limits.require_memory(needed, "reducing this model", "use a coarser mesh or fewer loads")
        if not self.solved and len(self.held):
            units = np.zeros((N, len(self.held)))
            units[self.held, np.arange(len(self.held))] = 1.0
            self._append(units)
        X = self._solutions(sigma)
        X[self.held] = 0.0
        self._append(self._new_part(X))
        self.solved.append(sigma)

    def times(self, U: Floats) -> sparse.csr_array:
        """VU, in the form in which models keep a basis."""
        N = self._B.shape[0]
        width = U.shape[1]
        limits.require_index(float(N) * width, "the size of the basis", "use a coarser mesh or fewer loads")
        values = self._combination(self._blocks, U)
        columns = np.tile(np.arange(width, dtype=np.int32), N)
        starts = np.arange(N + 1, dtype=np.int32) * width
        return sparse.csr_array((values.ravel(), columns, starts), shape=(N, width))

    def _held_unknowns(self) -> Ints:
        """The unknowns that B₀ alone holds, at a value that a load or a sensor gives."""
        own = np.zeros(self._B.shape[0])
        own[self._unknowns[-1]] = self._terms[-1].diagonal()
        loaded = np.unique(self._probes.indices)
        candidates = loaded[own[loaded] >= self._B.diagonal()[loaded]]
        if not len(candidates):
            return candidates
        return candidates[samples.held(self._B)[candidates]]

    def _solutions(self, sigma: Floats) -> Floats:
        """(N, P): those of the loads, and then those of any other sensors."""
        system = self._engine.data.system
        loads, sensors = system.shape
        factor = self._engine.solver.factor(sigma, self._engine.threads)
        parts = [factor.fields()[:, :loads]]
        if not system.symmetric:
            parts.append(factor.solve(dense.as_block(system.R.toarray()))[:, :sensors])
        return np.hstack(parts)

    def _new_part(self, X: Floats) -> Floats:
        """An orthonormal basis of what X has outside V. The second pass mends the rounding of the first."""
        BX = self._apply(X)
        W = whitener(self._products([X], BX))
        X, BX = self._outside(X, BX, W)
        energies, Q = np.linalg.eigh(self._products([X], BX))
        X, BX = self._outside(X, BX, Q / np.sqrt(np.maximum(energies, _FAINT)))
        energies, Q = np.linalg.eigh(self._products([X], BX))
        kept = energies > _NOTHING
        return self._combination([X], Q[:, kept] / np.sqrt(energies[kept]))

    def _outside(self, X: Floats, BX: Floats, W: Floats) -> tuple[Floats, Floats]:
        """What XW has outside the solutions in V, and B times that."""
        solutions = self._blocks[1:] if len(self.held) else self._blocks
        inside = self._products(solutions, BX) @ W
        X = self._combination([X, *solutions], np.vstack([W, -inside]))
        return X, self._apply(X)

    # The next three work on strips of rows, which stay in the cache and which threads can share.

    def _apply(self, X: Floats) -> Floats:
        """B(centre) X."""
        out = np.empty_like(X)

        def work(k: int) -> None:
            out[self._strips[k]] = self._B_strips[k] @ X

        parallel.run(work, len(self._strips), self._engine.threads)
        return out

    def _products(self, blocks: list[Floats], X: Floats) -> Floats:
        """The products of the blocks' columns with those of X."""
        if not blocks:
            return np.empty((0, X.shape[1]))
        parts = np.empty((len(self._strips), sum(block.shape[1] for block in blocks), X.shape[1]))

        def work(k: int) -> None:
            rows = self._strips[k]
            parts[k] = np.vstack([block[rows].T @ X[rows] for block in blocks])

        parallel.run(work, len(self._strips), self._engine.threads)
        return parts.sum(axis=0)

    def _combination(self, blocks: list[Floats], U: Floats) -> Floats:
        """The blocks, side by side, times U."""
        out = np.empty((len(blocks[0]), U.shape[1]))

        def work(rows: slice) -> None:
            np.matmul(np.hstack([block[rows] for block in blocks]), U, out=out[rows])

        parallel.each(work, self._strips, self._engine.threads)
        return out

    def _append(self, X: Floats) -> None:
        """Add columns to V, and their rows and columns to the projection."""
        self._blocks.append(X)
        old = self.size
        terms = np.pad(self.projection.terms, ((0, 0), (0, X.shape[1]), (0, X.shape[1])))

        def work(i: int) -> None:
            unknowns = self._unknowns[i]
            BX = self._terms[i] @ X.take(unknowns, axis=0)
            border = np.vstack([block.take(unknowns, axis=0).T @ BX for block in self._blocks])
            border[old:] = (border[old:] + border[old:].T) / 2
            terms[i, :, old:] = border
            terms[i, old:] = border.T

        parallel.run(work, len(terms), self._engine.threads)
        probes = np.vstack([self.projection.probes, (self._probes.T @ X).T])
        self.projection = Projection(terms, probes)
