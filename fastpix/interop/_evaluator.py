"""A model for compiled callers."""

from __future__ import annotations

import contextlib
import ctypes
import os
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastpix._base import checks, parallel
from fastpix._base.types import Floats
from fastpix.evaluation import sigma as sigmas
from fastpix.interop import _entry, _numba, _session
from fastpix.interop._real import real_model
from fastpix.model.model import Model

_POINTER = ctypes.c_void_p
_LENGTH = ctypes.c_int64
_ARGUMENTS = _POINTER, _POINTER, _LENGTH, _POINTER, _LENGTH
_Function = ctypes.CFUNCTYPE(ctypes.c_int32, *_ARGUMENTS)
_Misfit = ctypes.CFUNCTYPE(ctypes.c_int32, *_ARGUMENTS, _POINTER, _POINTER)
_General = ctypes.CFUNCTYPE(ctypes.c_int32, *_ARGUMENTS, _POINTER, _POINTER, _LENGTH, _LENGTH)


class _Context(ctypes.c_void_p):
    """A pointer that keeps alive what it points into."""

    owner: object


class Evaluator:
    """F, J or a misfit, from `@njit` code or from C, with no interpreter and no allocation.

    Any thread may call it. There is a work space for each of `threads` simultaneous calls, by default as
    many as there are cores, and further calls wait for one. A complex model or σ raises TypeError.
    """

    _numba_type_ = _numba.EVALUATOR

    def __init__(self, model: Model, *, threads: int | None = None) -> None:
        engine = real_model(model, "Evaluator")._engine
        slots = parallel.resolve(threads)
        self._model = model
        self._threads = threads
        self._context = _entry.EvaluatorContext(_session.session(engine), slots)
        self._general = _General(int(self._context.header[_entry.GENERAL_AT]))
        self._native = _numba.Native(
            function=int(self._context.header[_entry.FORWARD_AT]),
            context=self._context.address,
            n=engine.n,
            size=engine.size,
            columns=model.shape[1] if len(model.shape) == 2 else -1,
        )
        _alive.add(self)

    def __reduce__(self) -> tuple[Any, tuple]:
        return _restore, (self._model, self._threads)

    def __repr__(self) -> str:
        return f"<fastpix.interop.Evaluator: {self.n} parameters, F of shape {self._model.shape}>"

    @property
    def n(self) -> int:
        """The length of σ. Compiled code can read it too."""
        return self._native.n

    @property
    def size(self) -> int:
        """The number of entries of F. Compiled code can read it too."""
        return self._native.size

    @property
    def function(self) -> Any:
        """A ctypes pointer that acts like `forward` for one σ.

        It is `int32_t f(void *context, const double *sigma, int64_t n, double *out, int64_t size)`.
        It returns −3 for a null pointer or a wrong length.
        """
        return _Function(self._native.function)

    @property
    def misfit_function(self) -> Any:
        """A ctypes pointer that acts like `misfit`.

        It takes the arguments of `function`, in which `size` is still that of F, and then
        `const double *data, const double *weights`.
        """
        return _Misfit(int(self._context.header[_entry.MISFIT_AT]))

    @property
    def context(self) -> ctypes.c_void_p:
        """The first argument of both functions. It is valid while this object or the evaluator lives."""
        pointer = _Context(self._native.context)
        pointer.owner = self
        return pointer

    def forward(self, sigma: ArrayLike, out: Floats) -> int:
        """Write F(σ) to `out`, which is float64 and flat or of F's shape, and return a status.

        σ is (n,), or (k, n); `out` then has a leading axis of k rows too. Wrong shapes raise ValueError.

        0: done. 1: done, but perhaps inaccurate; the model's own calls would refine it or warn if so.
        −1: a σ is out of range. −2: B(σ) could not be factored.
        A row that fails is NaN, and the worst status is returned.
        """
        with _filled(out) as result:
            rows = self._sigma(sigma, batch=True)
            _require_shape(out, [rows.shape[:-1] + shape for shape in self._F_shapes], _numba.OUT_SHAPE)
            return self._call(_session.FORWARD, rows, result)

    def update(self, sigma: ArrayLike, out: Floats) -> int:
        """`forward` for one σ, but faster if it differs in few parameters from that of the last `update`."""
        with _filled(out) as result:
            row = self._sigma(sigma, batch=False)
            _require_shape(out, self._F_shapes, _numba.OUT_SHAPE)
            return self._call(_session.UPDATE, row, result)

    def jacobian(self, sigma: ArrayLike, out: Floats) -> int:
        """Write F′(σ) to `out`, which has the shape of J or (F.size, n), or is flat. Else as `forward`."""
        shapes = [(*self._model.shape, self.n), (self.size, self.n), (self.size * self.n,)]
        with _filled(out) as result:
            rows = self._sigma(sigma, batch=True)
            _require_shape(out, [rows.shape[:-1] + shape for shape in shapes], _numba.JACOBIAN_SHAPE)
            return self._call(_session.JACOBIAN, rows, result)

    def misfit(self, sigma: ArrayLike, data: ArrayLike, weights: ArrayLike, out: Floats) -> int:
        """Write the gradient of ½‖weights·(F − data)‖² to out[:n], and its value to out[n].

        An `out` of shape (1,) gets the value alone, at the cost of `forward`. `data` and `weights` are flat
        or of F's shape. The status is that of `forward`, or −3 if either is not finite.
        """
        with _filled(out) as result:
            row = self._sigma(sigma, batch=False)
            measured = self._like_F(data)
            scale = self._like_F(weights)
            _require_shape(out, [(self.n + 1,), (1,)], _numba.MISFIT_SHAPES)
            method = _entry.MISFIT_VALUE if len(out) == 1 else _session.MISFIT
            return self._call(method, row, result, measured.ctypes.data, scale.ctypes.data)

    @property
    def _F_shapes(self) -> list[tuple[int, ...]]:
        return [self._model.shape, (self.size,)]

    def _sigma(self, value: ArrayLike, *, batch: bool) -> Floats:
        array = checks.numbers(value, "an Evaluator's sigma")
        return np.array(sigmas.shaped(array, self.n, batch=batch), float, order="C")

    def _like_F(self, value: ArrayLike) -> Floats:
        array = checks.numbers(value, "an Evaluator's data or weights")
        _require_shape(array, self._F_shapes, _numba.MISFIT_SHAPES)
        return np.array(array, float, order="C")

    def _call(self, method: int, sigma: Floats, result: Floats, data: int = 0, weights: int = 0) -> int:
        arguments = (self._context.address, sigma.ctypes.data, self.n, result.ctypes.data, self.size)
        return self._general(*arguments, data, weights, method, sigma.size // self.n)


@contextlib.contextmanager
def _filled(out: Floats) -> Iterator[Floats]:
    """Yield a C-ordered array of NaN that is then copied to `out`, also after an error."""
    if not isinstance(out, np.ndarray) or out.dtype != np.float64 or not out.flags.writeable:
        raise TypeError(_numba.OUT_TYPE)
    result = np.full(out.shape, np.nan)
    try:
        yield result
    finally:
        out[...] = result


def _require_shape(array: np.ndarray, allowed: list[tuple[int, ...]], rule: str) -> None:
    if array.shape not in allowed:
        raise ValueError(f"{rule}: expected {allowed[0]}, got {array.shape}")


def _restore(model: Model, threads: int | None) -> Evaluator:
    return Evaluator(model, threads=threads)


def _after_fork() -> None:
    for evaluator in _alive:
        evaluator._context.unlock()


_alive: weakref.WeakSet[Evaluator] = weakref.WeakSet()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
