"""Model files. docs/storage.md defines the format, and every later release must read version 1."""

from fastpix.model.archive.reader import read
from fastpix.model.archive.writer import fingerprint, write

__all__ = ["fingerprint", "read", "write"]
