"""The check on the model or state that every adapter is given."""

from typing import TypeVar

_T = TypeVar("_T")


def instance(value: object, kind: type[_T]) -> _T:
    """`value`, if it is a `Model` or a `State` as `kind` asks."""
    if not isinstance(value, kind):
        name = kind.__name__
        hint = ": make one with model.at(sigma)" if name == "State" else ""
        raise TypeError(f"{name.lower()} must be a fastpix.{name}, got {type(value).__name__}{hint}")
    return value
