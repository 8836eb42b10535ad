"""F and its products with directions, from one factorisation and with no Jacobian."""

import numpy as np

from fastpix._base import costs, parallel
from fastpix._base.simd.target import WIDTH, doubles, kind_of
from fastpix._base.types import Floats, Numbers, lazy
from fastpix.affine.data import ModelData
from fastpix.affine.readout import Inner
from fastpix.evaluation import plan
from fastpix.evaluation.kernels import many_loads
from fastpix.evaluation.kernels.gradient import add_inner, apply_terms, contract, densify, minus_spread
from fastpix.evaluation.kernels.readings import read, read_adjoint
from fastpix.solvers import dense
from fastpix.solvers.system import Factor


class Evaluation:
    """A model at one extended σ, with Λ = B⁻¹Y and M = B⁻¹R.

    Values and weights are flat, and directions τ are extended by zeros. All have the dtype of σ.
    """

    def __init__(
        self, data: ModelData, sigma: Numbers, factor: Factor, threads: int, F: Numbers | None = None
    ) -> None:
        self.data = data
        self.sigma = sigma
        self.factor = factor
        self.threads = threads
        self.kind = kind_of(sigma)
        self._F = F  # if an entry point has computed it without `factor`

    @lazy
    def M(self) -> Floats:
        """The solutions for the sensors."""
        system = self.data.system
        if system.symmetric:
            return self.factor.fields()
        R = dense.block(system.matrix.size, system.shape[1] * doubles(self.kind))
        densify(system.sensor_columns, R, self.kind)
        return self.factor.solve(R)

    def value(self) -> Numbers:
        """F."""
        if self._F is not None:
            return self._F.copy()
        return self._read(self.factor.readings(), self.data.inner)

    def jvp(self, tau: Numbers) -> Numbers:
        """−ΛᵀB(τ)M − Σ Cᵢτᵢ/σᵢ²."""
        system = self.data.system
        inner = self.data.inner
        L = self.factor.fields()
        if plan.has_many_loads(self.data.system, self.kind):
            H = many_loads.minus_congruence(system.matrix, tau, L, system.shape[0], self.threads)
        elif system.symmetric:
            H = dense.minus_gram(L, self._times(tau, L), self.kind)[: system.shape[1]]
        else:
            H = system.sense(self.factor.solve(self._times(-tau, L)))
        return self._read(H, inner._replace(value=-inner.value * (tau / self.sigma)[inner.term]))

    def vjp(self, W: Numbers) -> Numbers:
        """Σ W·∂F/∂σᵢ for each parameter."""
        H = self._weights(W)
        L = self.factor.fields()
        if plan.has_many_loads(self.data.system, self.kind):
            outer = many_loads.minus_traces(self.data.system.matrix, H, L, self.threads)
        else:
            outer = self._contract(L, self._adjoint(H))
        return self._add_inner(H, outer)[: self.data.n]

    def misfit(self, data: Numbers, weights: Numbers, gradient: Numbers | None) -> float:
        """½‖weights·(F − data)‖². Any `gradient` is filled with ∂/∂Re σ + i·∂/∂Im σ."""
        residual = weights * (self.value() - data)
        if gradient is not None:
            gradient[:] = self.vjp(weights * residual.conj()).conj()
        return (residual * residual.conj()).sum().real / 2

    def hvp(self, W: Numbers, tau: Numbers) -> Numbers:
        """The derivative of `vjp` along τ. A solution X changes by −B⁻¹B(τ)X."""
        H = self._weights(W)
        L = self.factor.fields()
        Z = self._adjoint(H)
        outer = self._contract(self.factor.solve(self._times(-tau, L)), Z)
        outer += self._contract(L, self.factor.solve(self._times(-tau, Z)))
        inner = -2 * tau / self.sigma * self._add_inner(H, np.zeros_like(tau))
        return (outer + inner)[: self.data.n]

    def curvature(self, a: Numbers, b: Numbers) -> Numbers:
        """F″(a, b). Along a, Cᵢ/σᵢ changes by −aᵢ/σᵢ times itself."""
        solve = self.factor.solve
        L = self.factor.fields()
        inner = self.data.inner
        X = self._times(a, solve(self._times(b, L)))
        X += self._times(b, solve(self._times(a, L)))
        inner = inner._replace(value=2 * inner.value * (a / self.sigma * b / self.sigma)[inner.term])
        return self._read(self.data.system.sense(solve(X)), inner)

    def _read(self, H: Floats, inner: Inner) -> Numbers:
        table = self.data.read_table
        out = np.empty(self.data.size, self.sigma.dtype)
        work = np.empty((len(table.C), H.shape[1]))
        read(H, inner, self.sigma.view(float), table, work, out.view(float), self.kind)
        return out

    def _weights(self, W: Numbers) -> Floats:
        """The weights on H that weights on F amount to."""
        p, q = self.data.system.shape
        table = self.data.read_table
        H = dense.block(q, p * doubles(self.kind))
        read_adjoint(W.view(float), table, np.empty((len(table.C), H.shape[1])), H, self.kind)
        return H

    def _adjoint(self, H: Floats) -> Floats:
        """−MH. Without M at hand that takes one solve a load, however many sensors there are."""
        system = self.data.system
        if system.symmetric:
            return dense.minus_product(self.factor.fields(), H, self.kind)
        Z = dense.block(system.matrix.size, H.shape[1])
        minus_spread(system.sensor_columns, H, Z)
        return self.factor.solve(Z)

    def _times(self, tau: Numbers, X: Floats) -> Floats:
        """B(τ)X."""
        out = dense.block(*X.shape)
        apply_terms(self.data.system.matrix.terms, tau, X, out)
        return out

    def _contract(self, X: Floats, Z: Floats) -> Numbers:
        """trace(XᵀBᵢZ) for each term."""
        terms = self.data.system.matrix.terms
        out = np.empty_like(self.sigma)
        seconds = 2 * costs.FLOP / WIDTH * len(terms.values) * X.shape[1]
        pieces = 4 * self.threads if self.threads > 1 and seconds > costs.THREADED else 1
        step = -(-len(out) // pieces)

        def work(first: int) -> None:
            own = terms._replace(start=terms.start[first : first + step + 1])
            contract(own, X, Z, out[first:].view(float), self.kind)

        parallel.each(work, range(0, len(out), step), self.threads)
        return out

    def _add_inner(self, H: Floats, out: Numbers) -> Numbers:
        add_inner(self.data.inner, H, self.sigma.view(float), out.view(float), self.kind)
        return out
