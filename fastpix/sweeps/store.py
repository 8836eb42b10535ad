"""A sweep's Zarr group.

A chunk is finished when its files exist in full, so there is no ledger that a kill could leave out of step.
Chunks are not compressed: doubles gain little, and their size then tells a whole file from a torn one.
Sweeps that share a store need no lock: one of them makes the record, and then all write the same files.
"""

import contextlib
import functools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import zarr
from zarr.codecs import BytesCodec, Crc32cCodec
from zarr.errors import ContainsArrayError
from zarr.storage import FsspecStore, LocalStore, StorePath

from fastpix._base.types import Numbers
from fastpix.evaluation.scans.points import Block, strides
from fastpix.sweeps import zarr_io
from fastpix.sweeps.record import KEY, Record
from fastpix.sweeps.work import Results
from fastpix.sweeps.zarr_io import wait

_DRAFT = re.compile(r".*\.[0-9a-f]{32}\.partial")  # what Zarr writes before it renames
_CLAIM = f"zarr.{32 * '0'}.partial"  # the draft of the record that sweeps compete for
_CHECKSUM_BYTES = 4


class Coordinate(NamedTuple):
    """An axis of a grid, as xarray finds it: an array that has the name of its own dimension."""

    name: str
    values: Numbers
    pixels: list[int]


class _Layout(NamedTuple):
    """An array of the group."""

    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dimensions: tuple[str, ...]
    dtype: str
    attributes: dict[str, Any] | None = None


class Store:
    """The place of a sweep. Nothing is written there before it has been found empty or the same."""

    def __init__(self, store: Any) -> None:
        self._place = zarr_io.locate(store)
        base = self._place.store
        self._folder = Path(base.root, self._place.path) if isinstance(base, LocalStore) else None
        self.name = str(self._folder or self._place)
        self._arrays: dict[str, Any] = {}  # those of the results, in the order of writing

    def record(self) -> Record | None:
        """The record of the sweep here, or None if the place is empty."""
        if self._folder is not None and self._folder.exists() and not self._folder.is_dir():
            raise ValueError(f"{self.name} is a file, but a store is a folder: choose another path")
        # The names come first: another sweep may begin at any moment, and its record is its first file.
        names = [name for name in zarr_io.names(self._place) if not _DRAFT.fullmatch(name)]
        if not names:
            return None
        try:
            attributes = self._group().attrs
        except (FileNotFoundError, ValueError, TypeError, KeyError, AttributeError):
            return Record.read(None, self.name)
        if not attributes and names == ["zarr.json"]:
            return None
        return Record.read(attributes.get(KEY), self.name)

    def refusal(self, other: str) -> ValueError:
        """The error for a store that was made with something `other`."""
        return ValueError(f"{self.name} was made with {other}: choose another store, or delete it")

    def begin(self, record: Record) -> Record:
        """Give an empty place a record, and return it: this one, or that of a sweep that was faster."""
        claim = self._place / _CLAIM
        with self._beside_others():
            wait(claim.set_if_not_exists(zarr_io.group_document({KEY: record.attribute()})))
            first = wait(claim.get())
            if first is not None and self.record() is None:
                wait((self._place / "zarr.json").set(first))
            wait(claim.delete())
        found = self.record()
        if found is None:
            raise OSError(f"{self.name} does not keep what is written to it: choose another store")
        return found

    def prepare(
        self, record: Record, shape: tuple[int, ...], n: int, coordinates: Sequence[Coordinate] = ()
    ) -> None:
        """Create whatever a store with this record still lacks, for an F of this shape and n parameters."""
        self._record = record
        for name, values, pixels in coordinates:
            layout = _Layout(values.shape, values.shape, (name,), values.dtype.name, {"pixels": pixels})
            array = self._require_array(name, layout)
            if not _whole_chunks(array, counts=(1,)).all():
                with self._beside_others():
                    array[:] = values

        points = tuple(each.name for each in coordinates) or ("sample",)
        readings = ("load", "sensor") if len(shape) == 2 else ("pair",)
        for name in record.arrays:
            own_shape = (*shape, n) if name == "J" else shape
            layout = _Layout(
                shape=record.blocks.lengths + own_shape,
                chunks=record.blocks.shape + own_shape,
                dimensions=(*points, *readings, "parameter") if name == "J" else (*points, *readings),
                dtype=record.dtype,
            )
            self._arrays[name] = self._require_array(name, layout)
        self._names = [*(each.name for each in coordinates), *record.arrays]
        self._list_arrays()

    def finished(self, record: Record) -> np.ndarray:
        """Whether each chunk is finished."""
        done = np.ones(record.blocks.total, bool)
        group = self._group()
        for name in record.arrays:
            done &= name in group and _whole_chunks(group[name], record.blocks.counts)
        return done

    def read(self, record: Record, k: int) -> Results:
        """A finished chunk."""
        return {name: self._array(name)[record.blocks.block(k)] for name in record.arrays}

    def write(self, place: int | Block, results: Results) -> None:
        """Write one chunk: the rows from `place` on, or a block of a grid."""
        block = slice(place, place + len(results["F"])) if isinstance(place, int) else place
        try:
            for name, array in self._arrays.items():
                with self._beside_others():
                    array[block] = results[name]
        except OSError as error:
            error.add_note(
                f"The finished rows of {self.name} are kept, and the same sweep resumes from them."
            )
            raise

    def remote(self) -> Callable[[], "Store | None"] | None:
        """How a worker opens this store. None for a store in memory, of which it would get a copy."""
        if not isinstance(self._place.store, LocalStore | FsspecStore):
            return None
        return functools.partial(_reopen, self._place, self._record)

    def finish(self) -> zarr.Array:
        """Remove the drafts of killed writers, and return F."""
        if self._folder is not None:
            for folder in (self._folder, *(self._folder / name for name in self._names)):
                for path in folder.glob("*.partial"):
                    if _DRAFT.fullmatch(path.name):
                        path.unlink(missing_ok=True)
        return self._arrays["F"]

    @contextlib.contextmanager
    def _beside_others(self) -> Iterator[None]:
        """Allow for another sweep that has made the same array, or has finished and removed our draft."""
        try:
            yield
        except ContainsArrayError:
            pass
        except FileNotFoundError:
            record = self.record()
            if record is None or not self.finished(record).all():
                raise

    def _group(self) -> zarr.Group:
        return zarr_io.open_group(self._place)

    def _array(self, name: str) -> Any:
        # Without write_empty_chunks, Zarr compares every chunk with NaN before it writes.
        array: Any = self._group()[name]
        return array.with_config({"write_empty_chunks": True, "order": "C"})

    def _require_array(self, name: str, layout: _Layout) -> Any:
        """An array of the group, which is created if it is missing."""
        group = self._group()
        if name not in group:
            with self._beside_others():
                group.create_array(
                    name,
                    shape=layout.shape,
                    chunks=layout.chunks,
                    dtype=layout.dtype,
                    fill_value=np.nan if layout.dtype == "float64" else complex(np.nan, np.nan),
                    serializer=BytesCodec(endian="little"),
                    compressors=Crc32cCodec(),
                    chunk_key_encoding={"name": "default", "separator": "."},
                    dimension_names=layout.dimensions,
                    attributes=layout.attributes,
                )
        array = self._array(name)
        if (array.shape, array.chunks, array.dtype) != (layout.shape, layout.chunks, layout.dtype):
            raise ValueError(f"the array {name} of {self.name} was altered: choose another store")
        return array

    def _list_arrays(self) -> None:
        """List the arrays in the group's own file, where xarray looks first.

        `zarr.consolidate_metadata` does the same, but gives the caller a warning.
        """
        if not getattr(self._place.store, "supports_consolidated_metadata", True):
            return
        document = zarr_io.read_document(self._place)
        if document.get("consolidated_metadata") is None:
            arrays = {name: zarr_io.read_document(self._place / name) for name in sorted(self._names)}
            with self._beside_others():
                wait((self._place / "zarr.json").set(zarr_io.group_document(document["attributes"], arrays)))


def _reopen(place: StorePath, record: Record) -> Store | None:
    """The store of this record, or None if this process sees something else at the place."""
    store = Store(place)
    try:
        if store.record() != record:
            return None
    except (OSError, ValueError):
        return None
    store._arrays = {name: store._array(name) for name in record.arrays}
    return store


def _whole_chunks(array: Any, counts: tuple[int, ...]) -> np.ndarray:
    """Whether each chunk has a file of the full size. `counts` are the chunks along the first dimensions."""
    pattern = re.compile("c" + r"\.(0|[1-9][0-9]*)" * len(counts) + r"\.0" * (array.ndim - len(counts)))
    steps = strides(counts)
    numbers = {}
    for name in zarr_io.names(array.store_path):
        match = pattern.fullmatch(name)
        indices = [int(index) for index in match.groups()] if match else []
        if match and all(index < count for index, count in zip(indices, counts, strict=True)):
            numbers[name] = sum(index * step for index, step in zip(indices, steps, strict=True))

    full_size = array.dtype.itemsize * math.prod(array.chunks) + _CHECKSUM_BYTES
    whole = np.zeros(math.prod(counts), bool)
    whole[list(numbers.values())] = np.equal(zarr_io.sizes(array.store_path, list(numbers)), full_size)
    return whole
