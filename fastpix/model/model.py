"""The public face of a model: it checks and allocates, and leaves the work to the engine."""

from __future__ import annotations

import functools
import io
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, BinaryIO, cast

import numpy as np
from numpy.typing import ArrayLike

from fastpix._base import checks, parallel
from fastpix._base.types import Floats, Numbers, PathLike
from fastpix.affine import own_matrices, regularity
from fastpix.affine.data import ModelData
from fastpix.affine.differences import differences
from fastpix.affine.plain_matrices import Matrices, plain_matrices
from fastpix.affine.select import selected
from fastpix.affine.solver_choice import prepared
from fastpix.evaluation import sigma as sigmas
from fastpix.evaluation.cost import CALLS, Cost, cost
from fastpix.evaluation.engine import Engine, Options
from fastpix.evaluation.kernels.program import Call
from fastpix.files import atomic, models
from fastpix.geometry.mesh import Mesh
from fastpix.model import calls
from fastpix.model.state import State
from fastpix.solvers.pardiso import mkl


class Model:
    """The map F(σ) = Yᵀ B(σ)⁻¹ R, with B(σ) = B₀ + Σ σᵢBᵢ. It never changes, and any thread may call it.

    `terms` are the n symmetric positive semidefinite N × N matrices Bᵢ, dense or sparse. `loads` is Y (N, p),
    `sensors` is R (N, q), by default Y, and `constant` is B₀. `solver` is "auto", "tree", "multigrid",
    "pardiso" or "scipy". `condense` eliminates the interiors of all terms (True), none (False) or those where
    it pays (None). `threads` limits the cores used; None allows all. No unit is converted: F has that of
    YᵀB⁻¹R.

    σ may be complex with a positive real part, and B₀ complex symmetric with a semidefinite real part.
    Results are then complex, and nothing is conjugated.

    Every call raises ValueError or TypeError for input of the wrong shape or range (σ lies between 1e-100 and
    1e100), MemoryError for a result that cannot fit, and numpy.linalg.LinAlgError if B(σ) is not positive
    definite. A contrast in σ above 1e10 gives an AccuracyWarning, and so does rounding above 1e-7 that cannot
    be refined. The model stays usable after any of them.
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
        Options.checked(solver, condense, threads)
        data = own_matrices.from_terms(terms, loads, sensors, constant)
        engine = Model._build(data, solver, condense, threads)._engine
        factor = functools.partial(engine.solver.factor, threads=engine.threads)
        # The new data have the same system, so the solver's analysis stays valid.
        engine.data = regularity.weighed(engine.data, data.system.matrix.terms, factor)
        self._engine = engine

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
    ) -> Model:
        """A model from a function σ (n,) → B(σ) (N, N), by Bᵢ = B(1 + eᵢ) − B(1). The function is not kept.

        The other arguments are those of `Model`. Raises ValueError if the function is not affine in σ.
        """
        Options.checked(solver, condense, threads)
        terms, constant = differences(assemble, n)
        return cls(terms, loads, sensors, constant, solver=solver, condense=condense, threads=threads)

    @staticmethod
    def _build(data: ModelData, solver: str, condense: bool | None, threads: int | None) -> Model:
        """The model of uncondensed data, with the options that a caller gave."""
        options = Options.checked(solver, condense, threads)
        data = prepared(data, options.solver, options.condense, parallel.resolve(threads))
        return Model._of(Engine(data, options))

    @staticmethod
    def _of(engine: Engine) -> Model:
        model = Model.__new__(Model)
        model._engine = engine
        return model

    def __getstate__(self) -> dict[str, Any]:
        """The versioned file in place of the engine, so that a pickle names none of our private classes."""
        engine = self._engine
        stream = io.BytesIO()
        models.write(stream, engine.data, engine.options.solver)
        return vars(self) | {"_engine": (stream.getvalue(), engine.options.threads)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if not isinstance(self._engine, Engine):  # only the pickles of release 1.0.0 have an Engine
            content, threads = self._engine
            self._engine = _read(io.BytesIO(content), "the pickled model", None, threads)

    def __repr__(self) -> str:
        return f"<fastpix.Model: {self.n} parameters, F of shape {self.shape}, {self.unknowns} unknowns>"

    @property
    def n(self) -> int:
        """The length of σ."""
        return self._engine.n

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of F: (loads, sensors), or (pairs,) after `select`."""
        return self._engine.data.shape

    @property
    def symmetric(self) -> bool:
        """Whether F is a symmetric matrix."""
        return self._engine.data.symmetric

    @property
    def bound(self) -> str:
        """The side from which F approaches the true one in the Loewner order: "lower" or "upper".

        It is a statement about F only where F is real and `symmetric`, and not for `ert`.
        """
        return self._engine.data.bound

    @property
    def parameters(self) -> dict[str, slice]:
        """Which entries of σ are of which kind. Pixels are "sigma"."""
        return dict(self._engine.data.parameters)

    @property
    def mesh(self) -> Mesh | None:
        """The mesh, or None for a model from matrices."""
        return self._engine.data.mesh

    @property
    def unknowns(self) -> int:
        """The size of the system that each σ factors, after condensation."""
        return self._engine.data.system.matrix.size

    @property
    def solver(self) -> str:
        """The solver in use: "tree", "multigrid", "pardiso" or "scipy"."""
        return self._engine.solver.name

    def forward(self, sigma: ArrayLike, *, progress: bool = False) -> Numbers:
        """F(σ), of shape `model.shape`, for σ (n,). F[j, k] is sensor k under load j.

        A batch (k, n) gives (k, *model.shape), and is far faster than k calls. `progress` shows a bar.
        Raises ValueError for a σ of another shape or out of range, and LinAlgError if B(σ) is not definite.
        """
        return calls.forward(self._engine, sigma, progress)

    def jacobian(self, sigma: ArrayLike, *, progress: bool = False) -> Numbers:
        """F′(σ), of shape (*model.shape, n), for σ (n,): J[..., i] is ∂F/∂σᵢ, in F's unit over σ's.

        A batch (k, n) adds a leading axis. Raises as `forward` does, and MemoryError if J cannot fit.
        """
        return calls.jacobian(self._engine, sigma, progress)

    def vjp(self, sigma: ArrayLike, W: ArrayLike, *, progress: bool = False) -> Numbers:
        """Σ W·∂F/∂σᵢ, of σ's shape (n,) or (k, n), without forming J.

        W has F's shape; for a batch it is one such array, or one a row. Raises as `forward` does, and
        ValueError for a W of another shape or not finite.
        """
        return calls.vjp(self._engine, sigma, W, progress)

    def misfit(
        self, sigma: ArrayLike, data: ArrayLike, weights: ArrayLike = 1.0, *, gradient: bool = True
    ) -> Any:
        """½‖weights·(F(σ) − data)‖² and its gradient in σ, from one factorisation.

        For σ (n,) they are a number and (n,); for a batch, (k,) and (k, n). With `gradient=False` the result
        is the value alone, at the cost of `forward`.

        `data` has F's shape, or for a batch may have one such array a row. So may `weights`, or it is one
        number, such as 1 over the noise's standard deviation. For complex σ the gradient is
        ∂/∂Re σ + i·∂/∂Im σ. Raises as `vjp` does.
        """
        return calls.misfit(self._engine, sigma, data, weights, gradient)

    def at(self, sigma: ArrayLike) -> State:
        """Factor at one σ (n,). The state gives F, every derivative, the fields and cheap updates.

        Raises as `forward` does.
        """
        return State(self, self._engine.checked_at(sigma))

    def select(self, pairs: ArrayLike) -> Model:
        """The model whose F is the vector of some entries of this F, for (load, sensor) `pairs` (m, 2).

        It computes only what they need. Raises ValueError for an index out of range, or if F is a vector.
        """
        if len(self.shape) != 2:
            raise ValueError("this model is a selection already: call select on the model that it came from")
        array = checks.numbers(pairs, "pairs (of indices from 0, not names)")
        if array.ndim != 2 or array.shape[1] != 2 or not len(array):
            raise ValueError(f"pairs must be a list of at least one (load, sensor), got shape {array.shape}")
        load = checks.indices(array[:, 0], "the load of pairs", self.shape[0], "loads")
        sensor = checks.indices(array[:, 1], "the sensor of pairs", self.shape[1], "sensors")
        data = selected(self._engine.data, np.ravel_multi_index((load, sensor), self.shape))
        return Model._of(Engine(data, self._engine.options))

    def restrict(self, sigma: ArrayLike, pixels: Iterable[Any]) -> Model:
        """The model with one parameter for each entry of `pixels`, and the other pixels fixed at σ (n,).

        A tuple of pixels is one shared parameter: `model.restrict(sigma, [(3, 5), 4])` has two.
        Raises as `forward` does, and ValueError for a pixel that does not exist or is named twice.
        """
        if isinstance(pixels, Mapping):
            raise TypeError("restrict takes a list of pixels, not a dict: their values go to the new model")
        groups = sigmas.groups(pixels, self.n)
        fixed = self._engine.checked(sigma, groups)
        if not groups:
            raise ValueError("pixels is empty: name at least one pixel")
        return Model._of(_scans().restriction(self._engine, fixed, groups))

    def scan(self, sigma: ArrayLike, axes: Mapping[Any, ArrayLike], *, progress: bool = False) -> Numbers:
        """F on a grid of some pixels' values, with the other pixels fixed at σ (n,).

        `axes` maps a pixel, or a tuple of pixels that move together, to a list of values. The result has an
        axis for each key, then those of F: `model.scan(sigma, {3: s, (4, 5): t})` has the shape
        (len(s), len(t), *model.shape). The whole grid takes one factorisation of the large system,
        unless it is so short that a batch is faster.

        Raises as `restrict` does, and MemoryError if the grid cannot fit.
        """
        return _scans().scan(self._engine, sigma, axes, progress)

    def reduce(self, tol: float, within: tuple[ArrayLike, ArrayLike], *, progress: bool = True) -> Model:
        """A far smaller model whose F is within the relative `tol` of this one for σ in `within`.

        `within` is (low, high), each one number or (n,). The error is the `loewner_gap` if F is symmetric,
        and else is in the norm of F. It is at most `tol` at 200 random σ, and at most 2·`tol` at the worst σ
        that a search finds. With up to nine parameters that vary, the search takes in every corner. With
        more, expect corners within 3·`tol`. Other σ are not checked, and the fields have no tolerance.

        For every σ, a symmetric F stays on the side `model.bound` of this one. The result gives an
        AccuracyWarning for a σ outside `within` by more than a factor of 4. If nothing can be gained, the
        result is this model. `progress` shows a line once a second has passed.

        Raises ValueError for a `tol` or `within` out of range, and for a model with a complex constant.
        """
        from fastpix.reduction.search import reduction

        if not checks.positive(tol, "tol") < 1:
            raise ValueError(f"tol is a relative error, so it must be below 1; got {tol!r}")
        if self._engine.data.imaginary:
            raise ValueError(
                "reduce needs the Loewner order, which a model with a complex constant does not have"
            )
        engine = reduction(self._engine, float(tol), *sigmas.box(within, self.n), progress=progress)
        return self if engine is self._engine else Model._of(engine)

    def matrices(self) -> Matrices:
        """Plain sparse matrices with this model's F: (terms, loads, sensors, constant, pairs).

        `Model(terms, loads, sensors, constant)` gives the same F, after `select(pairs)` unless that is None.
        With `condense=False` they are the finite-element matrices. `terms` makes each matrix when it is asked
        for, and `terms.matrix(sigma)` is Σ σᵢBᵢ.
        """
        return plain_matrices(self._engine.data)

    def cost(self, call: str = "forward", rows: int = 1) -> Cost:
        """What a call with `rows` real σ would do. The result prints as a small table.

        `call` is "forward", "jacobian", "vjp", "misfit", or "update" for a change of one parameter. The
        fields are `route`, `solver`, `ordering`, `unknowns`, `factor_entries`, `flops` (of one row), `bytes`
        (of work space), `threads` and `lanes`. Raises ValueError for another call.
        """
        if not isinstance(call, str) or call not in CALLS:
            raise checks.unknown_name(call, "call", CALLS)
        if checks.count(rows, "rows") > 1 and call == "update":
            raise ValueError(f"an update is for one sigma, so rows must be 1; got {rows}")
        return cost(self._engine, cast(Call, call), int(rows))

    def save(self, path: PathLike) -> None:
        """Write the model to one .npz file, which `load` reads. It appears whole, or OSError is raised."""
        with atomic.replacing(path) as draft, draft.open("wb") as stream:
            models.write(stream, self._engine.data, self._engine.options.solver)


@functools.cache
def _scans() -> Any:
    """The module of scans, imported on first use. An import statement in each call would slow short scans."""
    from fastpix.evaluation.scans import scan

    return scan


def load(path: PathLike, *, solver: str | None = None, threads: int | None = None) -> Model:
    """The model that `Model.save` wrote, without repeating its set-up. Nothing in the file is executed.

    `solver` replaces the saved choice. `threads` limits the cores used, as in every model; it is not saved.
    A truncated, damaged, foreign or newer file raises a ValueError.
    """
    if Path(path).exists() and not Path(path).is_file():
        raise OSError(f"{path} is not a regular file: give a file that Model.save wrote")
    with Path(path).open("rb") as stream:
        return Model._of(_read(stream, path, solver, threads))


def _read(stream: BinaryIO, name: PathLike, solver: str | None, threads: int | None) -> Engine:
    options = Options.checked("auto" if solver is None else solver, None, threads)
    data, saved = models.read(stream, name)
    if solver is None:
        reason = mkl.missing() if saved == "pardiso" else None
        if reason:
            checks.warn(f"{name} was saved with PARDISO, but {reason}. Using solver='auto'", RuntimeWarning)
        else:
            options = options._replace(solver=saved)
    return Engine(data, options)
