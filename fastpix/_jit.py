"""The decorators that compile every kernel, and cache it on disk where that is possible."""

import contextlib
import functools
import hashlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function that Python calls. It runs without the GIL and cannot allocate."""
    compiled = _compile(function)
    with contextlib.suppress(RuntimeError):  # no cache folder is writable: compile in every process
        compiled.enable_caching()
    return compiled


def helper(function: Callable[..., Any]) -> Any:
    """Compile a function that only kernels call. It must be defined above its callers."""
    return _compile(function, no_cpython_wrapper=True)


def _compile(function: Callable[..., Any], **options: bool) -> Any:
    # numba names cache files after __qualname__ and watches one source file. The stamp adds what it
    # misses: the files of callees, the vector width (a module's KERNEL_STAMP) and the bounds checks.
    scope = function.__globals__
    parts = [_digest(function.__code__.co_filename), str(numba.config.BOUNDSCHECK)]
    for name in function.__code__.co_names:
        parts.append(str(getattr(scope.get(name), "KERNEL_STAMP", "")))
    stamp = hashlib.sha256("".join(parts).encode()).hexdigest()[:10]
    function.__qualname__ += f"_{stamp}"
    # Without the runtime (_nrt) there is no reference counting, which would be atomic in hot loops.
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, _nrt=False, **options)(
        function
    )
    compiled.KERNEL_STAMP = stamp
    return compiled


@functools.cache
def _digest(path: str) -> str:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # imported from an archive, where numba does not cache either
        return ""
