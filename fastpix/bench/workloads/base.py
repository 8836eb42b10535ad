"""What every workload has."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, ClassVar, NamedTuple

import numpy as np

import fastpix as fp
from fastpix._base import limits
from fastpix._base.types import lazy
from fastpix.bench.baselines.solvers import Direct, Expert, PlainLU, has_expert
from fastpix.bench.baselines.systems import System
from fastpix.bench.timing import Side, agree, draws, repeat

_LARGE = 50_000  # unknowns, from which the expert is tried on all threads only


class Effort(NamedTuple):
    """What one evaluation must do: arithmetic, or where that is slight, move bytes."""

    flops: float = 0
    bytes: float = 0
    threads: int = 1


class Sample(NamedTuple):
    """One σ that a timed call has evaluated, and what the call gave for it."""

    sigma: np.ndarray
    result: Any


class Workload:
    """A model, a call of it that is timed, and other ways to the same numbers.

    Making one makes its mesh or matrices, which is never timed. `set_up` goes from those to the model.
    """

    name: ClassVar[str]
    summary: ClassVar[str]  # what one evaluation is
    quick: ClassVar[bool] = True  # whether --quick has time for it
    default: ClassVar[bool] = True  # whether it runs without being named
    needs_mkl: ClassVar[bool] = False
    evaluations: ClassVar[int] = 1  # in one call
    points: ClassVar[int] = 1  # the σ in one evaluation
    tolerance: ClassVar[float] = 1e-10  # between the results of fastpix and a baseline
    model_error: ClassVar[float] = 0  # the tolerance to which the model is reduced, if it is
    dtype: ClassVar[type] = float
    threads: ClassVar[int | None] = None  # that each side may use

    model: fp.Model

    def build(self, **options: Any) -> fp.Model:
        """A new model, with these further keywords of `Model`."""
        raise NotImplementedError

    def set_up(self) -> None:
        self.model = self.build(threads=self.threads)

    def warm_up(self) -> None:
        """Load the kernels that `set_up` and `call` need."""
        self.set_up()
        self.call(self.inputs()())

    def sigmas(self) -> Callable[[], np.ndarray]:
        """A function that gives a new σ (n,) every time."""
        return draws(self.model.n)

    def inputs(self) -> Callable[[], Any]:
        """A function that gives a new input of `call` every time."""
        return self.sigmas()

    def call(self, given: Any) -> Any:
        """What is timed."""
        raise NotImplementedError

    def samples(self, given: Any, result: Any) -> list[Sample]:
        """A few of the σ in one call. For a call at one σ, that one."""
        return [Sample(given, result)]

    def work(self) -> Effort:
        raise NotImplementedError

    def system(self) -> System:
        """The linear system that the baselines get."""
        raise NotImplementedError

    def by_solver(self, solver: Direct, sigma: np.ndarray) -> Any:
        """The result of a `Sample`, from a solver of `system`."""
        return solver.forward(sigma)

    def check(self) -> float:
        """The difference from an answer that uses none of fastpix's solvers. Raises `WrongResult`."""
        return self._compare("scipy", functools.partial(self.by_solver, self._plain_lu))

    def baselines(self) -> Iterator[Side]:
        """The baselines that can run here. Each is checked against our numbers before it is yielded."""
        if has_expert():
            yield self.expert(self._system)
        yield self.pointwise("scipy", functools.partial(self.by_solver, self._plain_lu))

    def exported(self) -> fp.Model | None:
        """The model whose matrices another solver should be given, if the workload solves anything."""
        return self.model if self.model_error else self.build(condense=False)

    def side(self) -> Side:
        """The side of fastpix."""
        return Side("fastpix", self.call, self.inputs(), self.evaluations)

    def pointwise(self, name: str, call: Callable[[np.ndarray], Any], tolerance: float | None = None) -> Side:
        """A baseline that takes one σ at a time. Every σ costs it the same, so one is timed for all."""
        self._compare(name, call, tolerance)
        return Side(name, call, self.sigmas(), evaluations=1 / self.points)

    def whole(self, name: str, call: Callable[[Any], Any]) -> Side:
        """A baseline that takes the same input as our call."""
        given = self.inputs()()
        agree(self.call(given), call(given), self.tolerance, f"in {self.name}, fastpix and {name}")
        return Side(name, call, self.inputs(), self.evaluations)

    def expert(self, system: System, tolerance: float | None = None) -> Side:
        """The expert with the fastest of its settings."""
        most = self.threads or limits.cores()
        counts = {most} if system.size > _LARGE else {1, most}
        best = None
        least = np.inf
        for threads in sorted(counts):
            for two_level in (False, True):
                solver = Expert(system, threads, two_level, self.dtype)
                side = self.pointwise("expert", functools.partial(self.by_solver, solver), tolerance)
                side.spins = threads > 1
                seconds = min(repeat(side.call, side.draw, 1 if system.size > _LARGE else 3))
                if seconds < least:
                    best = side
                    least = seconds
        assert best is not None
        return best

    def for_release(self) -> "Workload":
        """What an earlier release does for the same evaluations, once this workload is set up."""
        return self

    def check_release(self, theirs: list[Sample]) -> None:
        """Check the samples that an earlier release has given for `for_release`."""
        allowed = max(self.tolerance, 2 * self.model_error)
        for own, other in zip(self.for_release().checked_samples, theirs, strict=True):
            agree(tuple(own), tuple(other), allowed, f"in {self.name}, fastpix and the release")

    def cost(self, call: str = "forward", rows: int = 1) -> Effort:
        """The work of one σ in a call of the model."""
        cost = self.model.cost(call, rows)
        real_products = 4 if self.dtype is complex else 1
        return Effort(flops=real_products * cost.flops, threads=cost.threads)

    def _compare(self, name: str, call: Callable[[np.ndarray], Any], tolerance: float | None = None) -> float:
        what = f"in {self.name}, fastpix and {name}"
        allowed = tolerance or self.tolerance
        return max(agree(sample.result, call(sample.sigma), allowed, what) for sample in self.checked_samples)

    @lazy
    def checked_samples(self) -> list[Sample]:
        """The samples on which the sides are compared."""
        given = self.inputs()()
        return self.samples(given, self.call(given))

    @lazy
    def _system(self) -> System:
        return self.system()

    @lazy
    def _plain_lu(self) -> PlainLU:
        return PlainLU(self._system)


def value_and_jacobian(model: fp.Model, sigma: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    state = model.at(sigma)
    return state.value, state.jacobian()


def value_and_vjp(model: fp.Model, sigma: np.ndarray, W: Any = None) -> tuple[np.ndarray, np.ndarray]:
    state = model.at(sigma)
    return state.value, state.vjp(np.ones(model.shape) if W is None else W)


def complex_draws(n: int) -> Callable[[], np.ndarray]:
    """A function that gives a new σ on every call, with phases up to 85° of either sign."""
    size = draws(n)
    rng = np.random.default_rng(1)
    return lambda: size() * np.exp(1j * np.radians(rng.uniform(-85, 85, n)))
