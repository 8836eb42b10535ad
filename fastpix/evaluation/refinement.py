"""F and its derivatives where the matrices alone would lose digits.

The factor of B(σ) serves only as the preconditioner of conjugate gradients. Residuals and derivatives come
from the terms as sums of squares (assembly/squares.py), on the unknowns before any condensation.
"""

from dataclasses import replace

import numpy as np
from scipy import sparse

from fastpix._base import checks, limits
from fastpix._base.types import Floats, Numbers, lazy
from fastpix.affine.data import ModelData
from fastpix.affine.fields import solve_through
from fastpix.assembly import lagrange
from fastpix.assembly.hybrid import HybridSpace
from fastpix.assembly.space import Space
from fastpix.evaluation.derivatives import Evaluation
from fastpix.evaluation.screening import TOLERANCE
from fastpix.solvers import dense
from fastpix.solvers.system import Factor

_SETTLED = 1e-11  # a step that ends the iteration, relative to the greatest value of its solution
_CONVERGED = 1e-9  # the same for all the steps from a fresh residual
_STEPS = 150  # of conjugate gradients, before the residual is computed afresh
_RESTARTS = 5
_BLOCK = 2**22  # numbers in one block of gradients


class ExactTerms:
    """A model's terms as sums of squares. Weights are extended σ or directions, and blocks are (N, any)."""

    def __init__(self, data: ModelData) -> None:
        assert data.form is not None and data.mesh is not None
        form = data.form
        space_type = HybridSpace if data.bound == "upper" else Space
        space = space_type(data.mesh, form.stiffness.order)
        squares = form.squares(space)
        rows = len(squares.term)
        self.form = form
        self.G = squares.G
        # The values by which convergence is judged. The unknowns themselves differ in their units. Those of a
        # thin upper element also have modes with almost no energy, which no sensor reads.
        self.watched = form.stiffness.to_nodes
        if data.bound == "upper":
            self.watched = _cell_means(space) @ self.watched
        self.columns = max(1, _BLOCK // rows)  # that are worked on together
        # (terms, rows of G): the weight of each square in each of the model's terms
        values = squares.weight * form.scale[squares.term]
        self.weights = sparse.csr_array(
            (values, (form.group[squares.term], np.arange(rows))), (data.count, rows)
        )

    def times(self, weights: Numbers, X: Numbers) -> Numbers:
        """Σ weights[i]·BᵢX."""
        per_row = (weights @ self.weights)[:, None]
        return np.hstack([self.G.T @ (per_row * (self.G @ X[:, part])) for part in self.parts(X.shape[1])])

    def contract(self, X: Numbers, Z: Numbers) -> Numbers:
        """trace(XᵀBᵢZ) for each term."""
        products = (
            ((self.G @ X[:, part]) * (self.G @ Z[:, part])).sum(axis=1) for part in self.parts(X.shape[1])
        )
        return self.weights @ sum(products)

    def diagonal(self, weights: Numbers) -> Numbers:
        """That of Σ weights[i]·Bᵢ."""
        G = self.G
        return (weights @ self.weights) @ sparse.csr_array((G.data**2, G.indices, G.indptr), G.shape)

    def parts(self, count: int) -> list[slice]:
        """`count` columns in blocks whose gradients take little memory."""
        return [slice(first, first + self.columns) for first in range(0, count, self.columns)]


class Refined(Evaluation):
    """An `Evaluation` whose solutions are refined. `factor` is that of `factored_sigma`, which is near σ."""

    def __init__(
        self,
        data: ModelData,
        sigma: Numbers,
        factor: Factor,
        threads: int,
        *,
        terms: ExactTerms,
        factored_sigma: Numbers,
    ) -> None:
        super().__init__(data, sigma, factor, threads)
        self._terms = terms
        self._factored_sigma = factored_sigma

    def value(self) -> Numbers:
        return self._sensed(self._load_solutions)

    def jvp(self, tau: Numbers) -> Numbers:
        return self._sensed(self._change(tau, self._load_solutions))

    def vjp(self, W: Numbers) -> Numbers:
        return -self._terms.contract(self._load_solutions, self._weighted_sensors(W))[: self.data.n]

    def hvp(self, W: Numbers, tau: Numbers) -> Numbers:
        X = self._load_solutions
        Z = self._weighted_sensors(W)
        total = self._terms.contract(self._change(tau, X), Z) + self._terms.contract(X, self._change(tau, Z))
        return -total[: self.data.n]

    def curvature(self, a: Numbers, b: Numbers) -> Numbers:
        X = self._load_solutions
        return self._sensed(self._change(a, self._change(b, X)) + self._change(b, self._change(a, X)))

    def jacobian(self, out: Numbers) -> None:
        """Write J to `out` (F.size, n)."""
        terms = self._terms
        readout = self.data.readout
        X = self._load_solutions
        M = X if terms.form.sensors is None else self._solve(self._dense(terms.form.sensors))
        if readout.mixed:
            X = X @ readout.A.T
            M = M @ readout.C.T
        for part in terms.parts(len(out)):
            products = (terms.G @ X[:, readout.load[part]]) * (terms.G @ M[:, readout.sensor[part]])
            out[part] = -(terms.weights @ products)[: self.data.n].T

    def fields(self, nodes: int | None) -> Numbers:
        def solve_block(block: Floats) -> Floats:
            return dense.as_block(self._solve(block.view(self.sigma.dtype)))

        return replace(self.data.fields, stages=()).fields(self.sigma, solve_block, nodes)

    @lazy
    def _load_solutions(self) -> Numbers:
        return self._solve(self._dense(self._terms.form.loads))

    def _dense(self, columns: sparse.csc_array) -> Numbers:
        size = 2.0 * self.sigma.itemsize * columns.shape[0] * columns.shape[1]
        limits.require_memory(size, "refining this model's rounding", "use fewer loads, or select")
        return columns.astype(self.sigma.dtype).toarray()

    def _change(self, tau: Numbers, X: Numbers) -> Numbers:
        """The derivative of the solutions X along τ."""
        return self._solve(self._terms.times(-tau, X))

    def _sensed(self, X: Numbers) -> Numbers:
        """F.flat, if X were the solutions for the loads."""
        readout = self.data.readout
        H = self._terms.form.R.T @ X
        if not readout.mixed:
            return H[readout.sensor, readout.load]
        return np.einsum("tj,tj->t", (readout.C @ H)[readout.sensor], readout.A[readout.load])

    def _weighted_sensors(self, W: Numbers) -> Numbers:
        """The solution Z for each load, such that Σ W·F changes as −trace(XᵀBZ) does."""
        loads = self.data.system.shape[0]
        H = self._weights(W).view(self.sigma.dtype)[:, :loads]
        return self._solve(self._terms.form.R @ H)

    def _solve(self, Y: Numbers) -> Numbers:
        """B(σ)⁻¹Y."""
        return np.hstack([self._solve_columns(Y[:, part]) for part in self._terms.parts(Y.shape[1])])

    def _solve_columns(self, Y: Numbers) -> Numbers:
        X = self._precondition(Y)
        for _ in range(_RESTARTS):
            correction = self._correction(X, Y - self._terms.times(self.sigma, X))
            X += correction
            change = _ratios(self._greatest(correction), self._greatest(X)).max()
            if change <= _CONVERGED:
                break
        if not change <= TOLERANCE / 4:
            checks.warn(
                "the refinement of rounding errors has not converged, so results may have few correct "
                "digits: lower the contrast in sigma, or thicken the thinnest cells",
                checks.AccuracyWarning,
            )
        # The unknown of a flux has no energy for conjugate gradients to see. A step of Jacobi's method solves
        # its equation, and moves the other unknowns by no more than rounding does.
        return X + (Y - self._terms.times(self.sigma, X)) / self._diagonal[:, None]

    def _correction(self, X: Numbers, residual: Numbers) -> Numbers:
        """B(σ)⁻¹ residual by conjugate gradients, as far as it changes X. Nothing is conjugated."""
        least = _SETTLED * self._greatest(X)
        moving = np.ones(X.shape[1], bool)
        correction = np.zeros_like(X)
        direction = self._precondition(residual)
        product = _dots(residual, direction)
        for _ in range(_STEPS):
            image = self._terms.times(self.sigma, direction)
            length = moving * _ratios(product, _dots(direction, image))
            correction += length * direction
            # A preconditioner that is too stiff makes the direction short, and one too soft the step.
            moving &= self._greatest(direction) * np.maximum(1, np.abs(length)) > least
            if not moving.any():
                break
            residual -= length * image
            preconditioned = self._precondition(residual)
            previous = product
            product = _dots(residual, preconditioned)
            direction = preconditioned + moving * _ratios(product, previous) * direction
        return correction

    @lazy
    def _diagonal(self) -> Numbers:
        return self._terms.diagonal(self.sigma)

    def _precondition(self, Y: Numbers) -> Numbers:
        return np.array(solve_through(self.data.fields.stages, self._factored_sigma, self.factor.solve, Y))

    def _greatest(self, X: Numbers) -> Floats:
        """The greatest value of each solution."""
        return np.abs(self._terms.watched @ X).max(axis=0)


def _cell_means(space: Space) -> sparse.csr_array:
    """(cells, nodes): the mean of a function over each cell."""
    weights = lagrange.means(space.mesh.dim + 1, space.degree)
    columns = space.cells[:, : len(weights)]
    indptr = np.arange(0, columns.size + 1, len(weights))
    values = np.tile(weights, len(columns))
    return sparse.csr_array((values, columns.ravel(), indptr), shape=(len(columns), space.size))


def _dots(X: Numbers, Z: Numbers) -> Numbers:
    return np.einsum("ij,ij->j", X, Z)


def _ratios(a: Numbers, b: Numbers) -> Numbers:
    """a/b, or 0 for a column that has nothing left to solve."""
    return np.divide(a, b, out=np.zeros_like(a), where=b != 0)
