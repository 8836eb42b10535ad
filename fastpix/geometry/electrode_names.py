"""Recognising electrodes by their names, such as "E1", "elec#2" or "Electrode 3"."""

import re
from collections.abc import Iterable, Mapping

from fastpix._base.types import Ints

ELECTRODE = re.compile(r"\s*(?:ele[ck]trode|elec|e)[\s_#.:-]*[(\[]?([0-9]{1,18})[)\]]?\s*", re.IGNORECASE)


def electrodes(names: Iterable[str], what: str) -> tuple[str, ...]:
    """The names of electrodes among these, in numeric order."""
    found: dict[int, str] = {}
    for name in names:
        match = ELECTRODE.fullmatch(name)
        if not match:
            continue
        number = int(match[1])
        first = found.setdefault(number, name)
        if first != name:
            raise ValueError(
                f"the {what} {first!r} and {name!r} are both electrode {number}, so the order "
                "is ambiguous: list the electrodes by name"
            )
    return tuple(found[number] for number in sorted(found))


def without_electrodes(groups: Mapping[str, Ints]) -> dict[str, Ints]:
    """The groups whose names are not those of electrodes."""
    return {name: members for name, members in groups.items() if not ELECTRODE.fullmatch(name)}
