"""From the bytes of a text table to its lines and their fields."""

import codecs
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from fastpix.files.tables.numerals import NUMBER

# A comment starts with # or %. A spreadsheet's #N/A, #DIV/0! or ### and a numbered #1 are not comments.
_COMMENT = re.compile(r"[#%](?!N/A|NV\b|[A-Z/0]+[!?]|#+(?:[,;\t]|$)|\d)|#+$")
_BLANK = re.compile(r'[\s,;|"]*')
_REPLACEMENTS = {"\r\n": "\n", "\r": "\n", "\ufeff": "", "\u200b": "", "−": "-"}


class Line(NamedTuple):
    number: int  # from 1
    text: str


class Row(NamedTuple):
    number: int  # of its line
    fields: list[str]


def decode(content: bytes) -> str:
    """The text in any usual encoding, with plain line ends."""
    encoding = _encoding(content)
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise ValueError(f"it is not valid {encoding.upper()} text: save it as CSV in UTF-8") from None
        text = content.removeprefix(codecs.BOM_UTF8).decode("latin-1")  # all code pages share the digits
    if "\0" in text:
        raise ValueError("it is not text: save the table as CSV, .npy or .mat")
    for old, new in _REPLACEMENTS.items():
        text = text.replace(old, new)
    return text.rstrip("\x1a")  # the end-of-file mark of DOS


def _encoding(content: bytes) -> str:
    if content.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    start = content[:400]
    if 4 * start.count(0) > len(start):  # in UTF-16 without a mark, every second byte of a number is zero
        return "utf-16-le" if start[1::2].count(0) > start[::2].count(0) else "utf-16-be"
    return "utf-8"


def filled(lines: list[str], skip: int = 0) -> Iterator[Line]:
    """The lines after the first `skip` that are neither blank nor a comment."""
    for number, text in enumerate(itertools.islice(lines, skip, None), skip + 1):
        if not _BLANK.fullmatch(text) and not _COMMENT.match(text.lstrip()):
            yield Line(number, text)


def split(line: str, separator: str) -> list[str]:
    """The fields of a line, without quotes, padding or the empty ones at its end."""
    if separator == " ":
        line = re.sub(r"[ \t]+", " ", line.strip())
    fields = line.split(separator)
    if '"' in line:
        try:
            fields = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            fields = [line]
    fields = [field.strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def separator_of(line: str) -> str | None:
    """The separator that makes `line` a row of numbers, if there is one."""
    present = [separator for separator in ";\t|" if separator in line.strip()]
    for separator in [*present, ",", " "]:
        fields = [field for field in split(line, separator) if field]
        if fields and all(map(NUMBER.fullmatch, fields)):
            return separator
    return None
