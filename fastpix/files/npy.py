"""The header of a .npy stream. NumPy's own reader compiles it, which prints warnings if it is damaged."""

import re
from typing import Any, NamedTuple

import numpy as np

_LONGEST = 10_000  # bytes of a header, as in NumPy
_VALUES = {
    "descr": r"""'[^']*'|"[^"]*"|\[.*\]""",
    "fortran_order": "True|False",
    "shape": r"\(\s*+(?:-?\d++L?\s*+(?:,\s*+|(?=\))))*+\)",  # Python 2 wrote 3L
}
_ITEM = "|".join(rf"""['"]{key}['"]\s*+:\s*+(?P<{key}>{value})""" for key, value in _VALUES.items())
_HEADER = re.compile(rf"\s*+\{{\s*+(?:(?:{_ITEM})\s*+(?:,\s*+|(?=\}}))){{3}}\}}\s*+", re.ASCII)
_TYPE = re.compile(r"[<>|=]?(?!a)[A-Za-z?]\w*(?:\[\w+\])?")  # NumPy warns about "a", an old name of "S"


class ArrayFormat(NamedTuple):
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype  # void for records of any fields


def header(stream: Any, name: str) -> ArrayFormat:
    """The sizes are still to be checked. Raises ValueError, with `name`, for anything but a header."""
    try:
        return _parsed(_text(stream))
    except (ValueError, TypeError, OverflowError):
        raise ValueError(f"{name} has no valid .npy header") from None


def _text(stream: Any) -> str:
    version = np.lib.format.read_magic(stream)
    length = int.from_bytes(stream.read(2 if version == (1, 0) else 4), "little")
    text = stream.read(min(length, _LONGEST)).decode("latin-1")
    if len(text) != length:
        raise ValueError("it is truncated or too long")
    return text


def _parsed(text: str) -> ArrayFormat:
    found = _HEADER.fullmatch(text)
    if not found or not all(found.groups()):
        raise ValueError("it is no dictionary of the three keys")
    is_record = found["descr"].startswith("[")
    kind = "V" if is_record else found["descr"][1:-1]
    if not _TYPE.fullmatch(kind):
        raise ValueError("it names no type")
    shape = tuple(map(int, re.findall(r"-?\d+", found["shape"])))
    return ArrayFormat(shape, found["fortran_order"] == "True", np.dtype(kind))
