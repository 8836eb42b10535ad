"""The C functions of an `Evaluator`, which serve any model, and the context that tells them which one.

    int32_t forward(void *context, const double *sigma, int64_t n, double *out, int64_t size)
    int32_t misfit(the same, const double *data, const double *weights)
    int32_t general(the same, int64_t method, int64_t rows)

The first two are public. A context is an array of int64: a header, and then a slot for each work space.
Users' numba caches hold the first two signatures and `MISFIT_AT`, so none of those may change.
"""

import sys
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from fastpix._base import limits
from fastpix._base.jit import helper, kernel
from fastpix._base.packing import Image, Loaded
from fastpix._base.reference import another_at, array_at, type_of
from fastpix._base.simd.aliases import Builder, Context, NumbaType, Value, Values
from fastpix._base.types import Ints
from fastpix.evaluation.kernels.status import BAD_ARGUMENT
from fastpix.interop._session import FORWARD, JACOBIAN, MISFIT, Session, serve

MISFIT_VALUE = -1  # the one method of an evaluator that is not a call of `serve`

_INT = ir.IntType(32)
_LONG = ir.IntType(64)
_BYTES = ir.IntType(8).as_pointer()
_DOUBLES = ir.DoubleType().as_pointer()
_FORWARD_TYPE = ir.FunctionType(_INT, [_BYTES, _DOUBLES, _LONG, _DOUBLES, _LONG])
_MISFIT_TYPE = ir.FunctionType(_INT, [*_FORWARD_TYPE.args, _DOUBLES, _DOUBLES])
GENERAL_TYPE = ir.FunctionType(_INT, [*_MISFIT_TYPE.args, _LONG, _LONG])

# The words of the header, and of a slot
_MAGIC_AT, _N_AT, _SIZE_AT, _SLOTS_AT, FORWARD_AT, MISFIT_AT, GENERAL_AT = range(7)
_LOCK_AT, _SESSION_AT = range(2)
_WORDS = 16  # of either: it keeps each lock off the cache lines of the others
_MAGIC = int.from_bytes(b"fastpix")


class EvaluatorContext:
    """A context, and the work spaces that it points to."""

    def __init__(self, session: Session, slots: int) -> None:
        image = Image(session)
        remedy = "it always factors with the tree, so give it the model's `reduce` or `restrict`"
        limits.require_memory(image.work_bytes, "a work space of this Evaluator", remedy)
        self._work = [Loaded(image) for _ in range(slots)]
        self._words: Ints = np.zeros((1 + slots, _WORDS), np.int64)
        self.address = self._words.ctypes.data
        self.header = self._words[0]

        functions = _addresses.compile((type_of(image.form),))(self._work[0].address)
        self.header[[_MAGIC_AT, _N_AT, _SIZE_AT, _SLOTS_AT]] = _MAGIC, session.n, session.size, slots
        self.header[[FORWARD_AT, MISFIT_AT, GENERAL_AT]] = functions
        self._words[1:, _SESSION_AT] = [work.address for work in self._work]

    def unlock(self) -> None:
        """Free every slot. A forked child must, since the threads that held them are not in it."""
        self._words[1:, _LOCK_AT] = 0


@intrinsic
def _try_lock(_: Context, address: NumbaType) -> Any:
    def emit(context: Context, builder: Builder, signature: NumbaType, args: Values) -> Value:
        lock = builder.inttoptr(args[0], _LONG.as_pointer())
        return builder.extract_value(builder.cmpxchg(lock, _LONG(0), _LONG(1), "acquire", "monotonic"), 1)

    return types.boolean(types.int64), emit


@intrinsic
def _release(_: Context, address: NumbaType) -> Any:
    def emit(context: Context, builder: Builder, signature: NumbaType, args: Values) -> Value:
        builder.atomic_rmw("xchg", builder.inttoptr(args[0], _LONG.as_pointer()), _LONG(0), "release")
        return context.get_dummy_value()

    return types.none(types.int64), emit


@intrinsic
def _give_way(_: Context) -> Any:
    """Let another thread have this core. On Windows the caller just tries again."""

    def emit(context: Context, builder: Builder, signature: NumbaType, args: Values) -> Value:
        if sys.platform != "win32":
            kind = ir.FunctionType(_INT, [])
            builder.call(cgutils.get_or_insert_function(builder.module, kind, "sched_yield"), [])
        return context.get_dummy_value()

    return types.none(), emit


@helper
def _take_slot(context: int, slots: int) -> int:
    """Lock the first free slot, and return its address."""
    while True:
        for k in range(slots):
            slot = context + 8 * _WORDS * (1 + k)
            if _try_lock(slot + 8 * _LOCK_AT):
                return slot
        _give_way()


@helper
def _out_length(method: int, n: int, size: int) -> int:
    """How many numbers a method writes for each row."""
    if method == JACOBIAN:
        return size * n
    if method == MISFIT:
        return n + 1
    return 1 if method == MISFIT_VALUE else size


@helper
def _general(
    like: Session,
    context: int,
    sigma: int,
    n: int,
    out: int,
    size: int,
    data: int,
    weights: int,
    method: int,
    rows: int,
) -> int:
    """The body of all three functions. Of `like`, only the type is used."""
    header = array_at(context, (_WORDS,), np.int64)
    needs_data = (method == MISFIT) | (method == MISFIT_VALUE)
    lacks_data = needs_data and (data == 0 or weights == 0)
    given = context != 0 and sigma != 0 and out != 0 and not lacks_data
    if not (given and header[_MAGIC_AT] == _MAGIC and header[_N_AT] == n and header[_SIZE_AT] == size):
        result = array_at(out, (rows * _out_length(method, n, size) if out else 0,), np.float64)
        for i in range(len(result)):
            result[i] = np.nan
        return BAD_ARGUMENT

    slot = _take_slot(context, header[_SLOTS_AT])
    session = another_at(like, array_at(slot, (_WORDS,), np.int64)[_SESSION_AT])
    if method == JACOBIAN:
        status = serve(session, JACOBIAN, rows, sigma, 0, out, 0, 0)
    elif method == MISFIT:  # the value follows the gradient
        status = serve(session, MISFIT, rows, sigma, data, weights, out + 8 * n, out)
    elif method == MISFIT_VALUE:
        status = serve(session, MISFIT, rows, sigma, data, weights, out, 0)
    else:
        status = serve(session, method, rows, sigma, out, 0, 0, 0)
    _release(slot + 8 * _LOCK_AT)
    return status


def _emit_c_function(context: Context, module: Any, body: Any, kind: ir.FunctionType, *rest: int) -> Value:
    """A function of a C type that calls the compiled `_general`, with `rest` for its last arguments."""
    function = ir.Function(module, kind, module.get_unique_name("fastpix_entry"))
    function.linkage = "internal"
    builder = ir.IRBuilder(function.append_basic_block())
    given = [x if x.type == _LONG else builder.ptrtoint(x, _LONG) for x in function.args]
    arguments = [_LONG(0), *given, *map(_LONG, rest)]
    error, status = context.call_internal_no_propagate(builder, body.fndesc, body.signature, arguments)
    with cgutils.if_unlikely(builder, error.is_error):  # only numba's bounds checks can raise
        builder.ret(_INT(BAD_ARGUMENT))
    builder.ret(builder.trunc(status, _INT))
    return function


@intrinsic
def _c_functions(_: Context, session: NumbaType) -> Any:
    """The addresses of the three functions, which become a part of the calling kernel and of its cache."""
    arguments = (session, *[types.int64] * len(GENERAL_TYPE.args))
    _general.compile(arguments)
    body = _general.overloads[arguments]

    def emit(context: Context, builder: Builder, signature: NumbaType, args: Values) -> Value:
        context.add_linking_libs([body.library])
        functions = [
            _emit_c_function(context, builder.module, body, _FORWARD_TYPE, 0, 0, FORWARD, 1),
            _emit_c_function(context, builder.module, body, _MISFIT_TYPE, MISFIT, 1),
            _emit_c_function(context, builder.module, body, GENERAL_TYPE),
        ]
        addresses = [builder.ptrtoint(function, _LONG) for function in functions]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(types.int64, 3)(session), emit


_c_functions.KERNEL_STAMP = _general.KERNEL_STAMP


@kernel
def _addresses(session: Session) -> tuple[int, int, int]:
    return _c_functions(session)
