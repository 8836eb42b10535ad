"""A check of each element of a MAT-file of version 5 to 7, in the order in which SciPy will read them.

SciPy's compiled reader trusts the type codes, sizes and indices in a file, and a damaged one can end the
interpreter. Running it through `isolated` would not replace this check. Starting Python takes far longer than
reading most files, and SciPy would still return sparse matrices whose indices are out of range.
"""

import math
import struct
import zlib
from collections.abc import Container

import numpy as np

from fastpix._base import limits

SAVE_LESS = "save only the variables that are needed"

_DEEPEST = 50
_BEST_COMPRESSION = 1040  # deflate cannot pass 1032:1
_PYTHON_OBJECT = 200  # bytes for an entry of a cell or struct array
_TAG = 8  # bytes for an element's type and size

# Types of data elements
_INTEGERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 12: "i8", 13: "u8"}
_NUMBERS = _INTEGERS | {7: "f4", 9: "f8"}
_NAMES = (1, 16)
_LETTERS = (1, 2, 4, 16, 17, 18)
_COUNTS = (5, 6)
_MATRIX = 14
_COMPRESSED = 15

# Classes of arrays
_CELL = 1
_STRUCT = 2
_OBJECT = 3
_CHAR = 4
_SPARSE = 5
_DENSE = range(6, 16)
_FUNCTION = 16
_OPAQUE = 17

# Flags of arrays
_LOGICAL = 0x200
_COMPLEX = 0x800


def check(variables: memoryview, order: str, task: str) -> None:
    """Raise ValueError for the first fault in what follows the header, and MemoryError if it is too large."""
    budget = _Budget(task, used=len(variables))
    file = _ElementCursor(variables, order, budget)
    names = set()
    while file.remaining:
        kind, size = file.tag()
        body = file.take(size)
        if kind == _COMPRESSED:
            kind, size = _ElementCursor(
                memoryview(zlib.decompressobj().decompress(body, _TAG)), order, budget
            ).tag()
            body = _inflated(body, size, budget)
        if kind != _MATRIX or not size:
            raise ValueError(f"found an element of type {kind} and {size} bytes in place of a variable")
        budget.used += size
        name = _ElementCursor(body, order, budget).array(depth=0)
        if name and name in names:
            raise ValueError(f"it holds the variable {name!r} twice")
        names.add(name)


class _Budget:
    """The bytes of memory that loading the elements so far will take."""

    def __init__(self, task: str, used: int) -> None:
        self.task = task
        self.used = used

    def require(self, more: int) -> None:
        limits.require_memory(self.used + more, self.task, SAVE_LESS)

    def reserve(self, size: int) -> None:
        if size > 2**16:  # asking the system costs time
            self.require(size)
        self.used += size


def _inflated(packed: memoryview, size: int, budget: _Budget) -> memoryview:
    """The data of a compressed element that declares `size` bytes."""
    if size > _BEST_COMPRESSION * len(packed):
        raise ValueError(f"a variable declares {size:,} bytes, which {len(packed):,} cannot hold")
    budget.require(size)
    stream = zlib.decompressobj()
    data = memoryview(stream.decompress(packed, size + 2 * _TAG))[_TAG:]
    if not stream.eof and len(data) < size:
        raise ValueError("a compressed variable is truncated")
    return data


class _ElementCursor:
    """A position in a run of elements. Each method checks what comes next, and moves past it."""

    def __init__(self, data: memoryview, order: str, budget: _Budget) -> None:
        self.data = data
        self.order = order
        self.budget = budget
        self.position = 0

    @property
    def remaining(self) -> int:
        return max(len(self.data) - self.position, 0)

    def take(self, size: int) -> memoryview:
        start = self.position
        if size and start + size > len(self.data):
            raise ValueError(
                f"it is truncated or declares a wrong size: {size:,} bytes with {self.remaining:,} left"
            )
        self.position += size
        return self.data[start : self.position]

    def tag(self) -> tuple[int, ...]:
        """The next two words, which usually are a type and a size."""
        return struct.unpack(self.order + "II", self.take(_TAG))

    def element(self, kinds: Container[int]) -> tuple[int, memoryview]:
        """The type, which must be one of `kinds`, and the data."""
        kind, size = self.tag()
        if kind >> 16:  # the small form: size and type share four bytes, and the data fill the next four
            size, kind = divmod(kind, 2**16)
            if size > 4:
                raise ValueError(f"a four-byte element declares {size} bytes")
            data = self.data[self.position - 4 : self.position - 4 + size]
        else:
            data = self.take(size)
            self.position += -size % 8  # padding
        if kind not in kinds:
            raise ValueError(f"an element has the unexpected type {kind}")
        return kind, data

    def numbers(self, kinds: Container[int]) -> np.ndarray:
        kind, data = self.element(kinds)
        return np.frombuffer(data, self.order + _NUMBERS[kind])

    def array(self, depth: int) -> str:
        """Check one array, whose tag has been read, and return its name."""
        self.take(_TAG)
        flags, _ = self.tag()
        kind = flags & 0xFF
        if kind == _OPAQUE:  # three names and an array, with no shape
            for _ in range(3):
                self.element(_NAMES)
            self._children(1, depth)
            return ""
        shape = self.numbers(_COUNTS).tolist()
        if not 1 <= len(shape) <= 32 or min(shape) < 0 or max(shape) > limits.MAX_INDEX:
            raise ValueError(f"an array declares the shape {tuple(shape[:32])}")
        _, name = self.element(_NAMES)

        parts = 2 if flags & _COMPLEX else 1
        if kind in _DENSE:
            self._dense(shape, parts)
        elif kind == _SPARSE:
            self._sparse(shape, parts, is_logical=bool(flags & _LOGICAL))
        elif kind == _CHAR:
            self._string(math.prod(shape))
        elif kind == _CELL:
            self._children(math.prod(shape), depth)
        elif kind == _FUNCTION:
            self._children(1, depth)
        elif kind in (_STRUCT, _OBJECT):
            if kind == _OBJECT:
                self.element(_NAMES)  # of its class
            self._struct(math.prod(shape), depth)
        else:
            raise ValueError(f"an array has the unknown class {kind}")
        return bytes(name).decode("latin-1")

    def _dense(self, shape: list[int], parts: int) -> None:
        count = math.prod(shape)
        for _ in range(parts):
            present = len(self.numbers(_NUMBERS))
            if present != count:
                raise ValueError(f"an array declares the shape {tuple(shape)} but holds {present:,} numbers")
        if parts == 2:  # SciPy joins them in a new array
            self.budget.reserve(16 * count)

    def _sparse(self, shape: list[int], parts: int, *, is_logical: bool) -> None:
        rows = self.numbers(_INTEGERS)
        starts = self.numbers(_INTEGERS)
        if len(shape) != 2 or len(starts) <= shape[1]:
            raise ValueError(f"a sparse matrix declares the shape {tuple(shape)} but holds fewer columns")
        starts = starts[: shape[1] + 1]
        stored = int(starts[-1])
        if starts[0] != 0 or (starts[1:] < starts[:-1]).any() or stored > len(rows):
            raise ValueError("a sparse matrix has invalid column pointers")
        if stored and (rows[:stored].min() < 0 or int(rows[:stored].max()) >= shape[0]):
            raise ValueError(f"a sparse matrix has row indices outside its {shape[0]:,} rows")
        for _ in range(parts):
            kind, values = self.element(_NUMBERS)
            # MATLAB labels the one-byte values of a logical matrix as doubles.
            value_size = 1 if is_logical else np.dtype(_NUMBERS[kind]).itemsize
            if len(values) < stored * value_size:
                raise ValueError("a sparse matrix has fewer values than indices")

    def _string(self, count: int) -> None:
        _, letters = self.element(_LETTERS)
        if count > max(len(letters), 256):  # some writers leave out the data of a blank string
            raise ValueError(f"a string declares {count:,} characters, more than it holds")
        self.budget.reserve(8 * count)

    def _struct(self, count: int, depth: int) -> None:
        name_length = self.numbers(_COUNTS).tolist()
        if len(name_length) != 1 or not 1 <= name_length[0] <= limits.MAX_INDEX:
            raise ValueError("a struct gives its field names no valid length")
        _, names = self.element(_NAMES)
        fields = len(names) // name_length[0]
        if fields > 2**16 or (not fields and count > 2**16):
            raise ValueError(f"a struct declares {count:,} entries of {fields:,} fields")
        self._children(count * fields, depth)

    def _children(self, count: int, depth: int) -> None:
        if depth >= _DEEPEST:
            raise ValueError(f"its cells or structs are nested more than {_DEEPEST} deep")
        if _TAG * count > self.remaining:
            raise ValueError(f"an array declares {count:,} entries, more than the file holds")
        self.budget.reserve(_PYTHON_OBJECT * count)
        for _ in range(count):
            kind, size = self.tag()
            if kind != _MATRIX:
                raise ValueError(f"found an element of type {kind} in place of an array")
            if size:
                self.array(depth + 1)
