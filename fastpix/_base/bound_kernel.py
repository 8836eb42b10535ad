"""A kernel on one packed structure, called from Python by any number of threads."""

from typing import Any

from numba import typeof

from fastpix._base.packing import Image, Loaded
from fastpix._base.reference import type_of
from fastpix._base.simd.aliases import Kind, NumbaType


class BoundKernel:
    """`kernel(structure, *arguments, kind)`, with a work space for each thread that is in it at one time.

    The arguments must have the given types. They are not checked, which saves some microseconds a call.
    """

    def __init__(self, kernel: Any, image: Image, argument_types: tuple[NumbaType, ...], kind: Kind) -> None:
        self._image = image
        self._compiled = kernel.compile((type_of(image.form), *argument_types, typeof(kind)))
        self._kind = kind
        self._idle: list[Loaded] = []

    def __call__(self, *arguments: Any) -> Any:
        try:
            work = self._idle.pop()
        except IndexError:
            work = Loaded(self._image)
        result = self._compiled(work.address, *arguments, self._kind)
        self._idle.append(work)
        return result
