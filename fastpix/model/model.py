"""The public face of a model: it checks and allocates, and leaves the work to the engine."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastpix import _checks, _threads
from fastpix._files import PathLike
from fastpix._types import Floats
from fastpix.geometry.mesh import Mesh
from fastpix.model import affine, definition, regularity
from fastpix.model import sigma as sigmas
from fastpix.model.definition import Definition
from fastpix.model.differences import differences
from fastpix.model.engine import Engine, Options
from fastpix.model.problem import Problem
from fastpix.model.state import State, allocate_jacobian


class Model:
    """The map F(σ) = Yᵀ B(σ)⁻¹ R, with B(σ) = B₀ + Σ σᵢBᵢ. It never changes, and any thread may call it.

    `terms` are the n symmetric positive semidefinite N × N matrices Bᵢ, `loads` is Y (N, p), `sensors` is
    R (N, q), by default Y, and `constant` is B₀. `solver` is "auto", "tree", "pardiso" or "scipy".
    `condense` eliminates the interiors of all terms (True), none (False) or those where it pays (None).
    `threads` limits the cores used; None allows all.
    """

    _engine: Engine

    def __init__(
        self,
        terms: Iterable[Any],
        loads: Any,
        sensors: Any = None,
        constant: Any = None,
        *,
        solver: str = "auto",
        condense: bool | None = None,
        threads: int | None = None,
    ) -> None:
        options = Options.checked(solver, condense, threads)
        problem = affine.from_terms(terms, loads, sensors, constant)
        self._engine = _condensed(definition.define(problem), options)
        self._engine.d = regularity.weighed(self._engine, problem.terms)  # the system stays as it is

    @classmethod
    def from_assembler(
        cls,
        assemble: Callable[[Floats], Any],
        n: int,
        loads: Any,
        sensors: Any = None,
        *,
        solver: str = "auto",
        condense: bool | None = None,
        threads: int | None = None,
    ) -> "Model":
        """A model from a function σ → B(σ), by Bᵢ = B(1 + eᵢ) − B(1). It is not kept."""
        Options.checked(solver, condense, threads)
        terms, constant = differences(assemble, n)
        return cls(terms, loads, sensors, constant, solver=solver, condense=condense, threads=threads)

    @staticmethod
    def _from_problem(
        problem: Problem, *, solver: str, condense: bool | None, threads: int | None
    ) -> "Model":
        return Model._from_engine(
            _condensed(definition.define(problem), Options.checked(solver, condense, threads))
        )

    @staticmethod
    def _from_engine(engine: Engine) -> "Model":
        model = Model.__new__(Model)
        model._engine = engine
        return model

    def __repr__(self) -> str:
        return f"<fastpix.Model: {self.n} parameters, F of shape {self.shape}, {self.unknowns} unknowns>"

    @property
    def n(self) -> int:
        """The length of σ."""
        return self._engine.d.n

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of F: (loads, sensors), or (pairs,) after `select`."""
        return self._engine.d.shape

    @property
    def symmetric(self) -> bool:
        """Whether F is a symmetric matrix."""
        return self._engine.d.symmetric

    @property
    def parameters(self) -> dict[str, slice]:
        """Which entries of σ are of which kind. Pixels are "sigma"."""
        return dict(self._engine.d.parameters)

    @property
    def mesh(self) -> Mesh | None:
        """The mesh, or None for a model from matrices."""
        return self._engine.d.mesh

    @property
    def unknowns(self) -> int:
        """The size of the system that each σ factors, after condensation."""
        return self._engine.d.system.matrix.size

    @property
    def solver(self) -> str:
        """The solver in use: "tree", "pardiso" or "scipy"."""
        return self._engine.solver.name

    def forward(self, sigma: ArrayLike, *, progress: bool = False) -> Floats:
        """F(σ). A batch (k, n) adds a leading axis."""
        engine = self._engine
        array = sigmas.shaped(sigma, engine.n)
        if array.ndim == 1:
            return engine.forward_one(array).reshape(engine.d.shape)
        _checks.require_memory(8.0 * len(array) * engine.size, "this batch's result", "use sweep")
        sigmas.check(engine.d, array)
        out = np.empty((len(array), engine.size))
        engine.forward(array, out, progress)
        return out.reshape(len(array), *engine.d.shape)

    def jacobian(self, sigma: ArrayLike, *, progress: bool = False) -> Floats:
        """F′(σ), of shape F.shape + (n,). A batch (k, n) adds a leading axis."""
        array = sigmas.shaped(sigma, self.n)
        rows = np.atleast_2d(array)
        out = allocate_jacobian(self._engine, len(rows))
        sigmas.check(self._engine.d, array)
        self._engine.jacobian(rows, out, progress)
        return out.reshape(*array.shape[:-1], *self.shape, self.n)

    def vjp(self, sigma: ArrayLike, W: ArrayLike, *, progress: bool = False) -> Floats:
        """Σ W·∂F/∂σᵢ, of σ's shape. W has F's shape; for a batch it is one such array, or one a row."""
        array, weights = sigmas.shaped(sigma, self.n), _checks.numbers(W, "W")
        rows = np.atleast_2d(array)
        if weights.shape not in (self.shape, full := (*array.shape[:-1], *self.shape)):
            raise ValueError(f"W must have shape {full}, like F; got {weights.shape}")
        if weights.size and not (np.isfinite(weights.min()) and np.isfinite(weights.max())):
            _checks.finite(weights, "W")
        _checks.require_memory(8.0 * array.size, "this batch's result", "split the batch")
        sigmas.check(self._engine.d, array)
        out = np.empty(rows.shape)
        self._engine.vjp(rows, np.broadcast_to(weights, (len(rows), *self.shape)), out, progress)
        return out.reshape(array.shape)

    def at(self, sigma: ArrayLike) -> State:
        """Factor at one σ. The state gives F, every derivative, the fields and cheap updates."""
        engine = self._engine
        return State(engine, engine.at(sigmas.extended(engine.d, sigma), engine.threads))

    def select(self, pairs: ArrayLike) -> "Model":
        """The model whose value is the vector of these (load, sensor) entries of F."""
        if len(self.shape) != 2:
            raise ValueError("this model is a selection already: call select on the model that it came from")
        array = _checks.numbers(pairs, "pairs (of indices from 0, not names)")
        if array.ndim != 2 or array.shape[1] != 2 or not len(array):
            raise ValueError(f"pairs must be a list of at least one (load, sensor), got shape {array.shape}")
        load = _checks.indices(array[:, 0], "the load of pairs", self.shape[0], "loads")
        sensor = _checks.indices(array[:, 1], "the sensor of pairs", self.shape[1], "sensors")
        d = definition.selected(self._engine.d, np.ravel_multi_index((load, sensor), self.shape))
        return Model._from_engine(Engine(d, self._engine.options))

    def restrict(self, sigma: ArrayLike, pixels: Iterable[Any]) -> "Model":
        """The model in the listed pixels, the rest held at `sigma`. A tuple of pixels is one parameter."""
        if isinstance(pixels, Mapping):
            raise TypeError("restrict takes a list of pixels, not a dict: their values go to the new model")
        held, groups = sigmas.extended(self._engine.d, sigma), sigmas.groups(pixels, self.n)
        if not groups:
            raise ValueError("pixels is empty: name at least one pixel")
        return Model._from_engine(self._engine.restricted(held, groups))

    def scan(self, sigma: ArrayLike, axes: Mapping[Any, ArrayLike], *, progress: bool = False) -> Floats:
        """F on the grid {pixel or tuple of pixels: values, ...}: one axis a key, then those of F."""
        from fastpix.model.scan import scan

        if not isinstance(axes, Mapping):
            raise TypeError(f"axes must be a dict {{pixel: values}}, got {type(axes).__name__}")
        held, groups = sigmas.extended(self._engine.d, sigma), sigmas.groups(axes, self.n)
        values = [sigmas.values(value, key, 1) for key, value in axes.items()]
        return scan(self._engine, held, groups, values, progress)

    def save(self, path: PathLike) -> None:
        """Write the model to one .npz file, which `load` reads."""
        from fastpix.model.archive import write

        write(path, self._engine)


def _condensed(d: Definition, options: Options) -> Engine:
    return Engine(definition.condensed(d, options.condense, _threads.resolve(options.threads)), options)
