"""Numbers in text, real or complex, with decimal points or commas."""

import re

_SIZE = r"(?:[0-9]++(?:[.,][0-9]*+)?|[.,][0-9]++)(?:[eEdD][+-]?[0-9]++)?"
_UNIT = r"(?:im|[ijIJ])"
# Matches 2, 1+2j, (1+2j), 1 + 2im, 1+i and 1+-2j. Also 2i, so that it is refused as σ, not skipped.
NUMBER = re.compile(
    rf"[+-]?{_SIZE}{_UNIT}?"
    rf"|(\()?[+-]?{_SIZE} ?(?:\+?-|\+) ?(?:{_SIZE})?{_UNIT}(?(1)\))"
)
# A number like 1.234 or 1,234, whose mark may be decimal or may group thousands
THOUSANDS = re.compile(r"\+?[1-9][0-9]{0,2}[.,][0-9]{3}")


def parts(field: str) -> list[str]:
    """The real numerals in a field that matches `NUMBER`."""
    return re.findall(_SIZE, field) if _is_complex(field) else [field]


def value(field: str) -> complex:
    """The value of a field that matches `NUMBER`: a float unless it is written as complex."""
    text = field.replace(",", ".").lower().replace("d", "e")
    if not _is_complex(field):
        return float(text)
    return complex(text.replace(" ", "").replace("+-", "-").replace("im", "j").replace("i", "j"))


def _is_complex(field: str) -> bool:
    return field.endswith(("i", "j", "I", "J", "im", ")"))
