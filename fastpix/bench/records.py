"""A run as a JSON file."""

import datetime
import json
import reprlib
from pathlib import Path
from typing import Any, NamedTuple

from fastpix.bench.machine import Machine, Rates
from fastpix.bench.measure import Result
from fastpix.bench.timing import Timing
from fastpix.bench.workloads.base import Effort
from fastpix.files import atomic

VERSION = 1
_LARGEST = 2**24  # bytes; a record has a few thousand


class Run(NamedTuple):
    machine: Machine
    results: dict[str, Result]


def write(path: Path, run: Run) -> None:
    """The file appears whole or not at all."""
    machine = run.machine._asdict()
    machine["one_thread"] = run.machine.one_thread._asdict()
    machine["all_threads"] = run.machine.all_threads._asdict()
    record = {
        "fastpix_bench": VERSION,
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "machine": machine,
        "workloads": {name: _result_record(result) for name, result in run.results.items()},
    }
    with atomic.replacing(path) as draft:
        draft.write_text(json.dumps(record, indent=2) + "\n", "utf-8")


def _result_record(result: Result) -> dict[str, Any]:
    return {
        **_timing_record(result.timing),
        "set_up": result.set_up,
        "difference": result.difference,
        "flops": float(result.work.flops),
        "bytes": float(result.work.bytes),
        "threads": int(result.work.threads),
        "baselines": {name: _timing_record(timing) for name, timing in result.baselines.items()},
    }


def _timing_record(timing: Timing) -> dict[str, float]:
    return {"seconds": timing.seconds, "spread": timing.spread}


def read(path: Path) -> Run:
    """The run that `write` recorded. Any other file raises a ValueError that names what is wrong."""
    record = _parsed(path)
    if not isinstance(record, dict) or "fastpix_bench" not in record:
        raise ValueError(f"{path} is no record of fastpix bench: make one with --json")
    top = _JsonObject(record, path)
    if top.number("fastpix_bench") > VERSION:
        raise ValueError(f"{path} is from a newer fastpix: upgrade, or record the run again")
    workloads = top.part("workloads")
    results = {name: _result(name, workloads.part(name)) for name in workloads.names()}
    return Run(_machine(top.part("machine")), results)


def _parsed(path: Path) -> Any:
    """`json` recognises UTF-8, UTF-16 and UTF-32, with or without a byte-order mark."""
    if path.exists() and not path.is_file():
        raise OSError(f"{path} is not a regular file: give a file that --json wrote")
    if path.stat().st_size > _LARGEST:
        raise ValueError(f"{path} is too large to be a record of fastpix bench")
    try:
        return json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged, or is not JSON: {error}") from None


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in pairs:
        if key in found and found[key] != value:
            raise ValueError(f"{key!r} has two values")
        found[key] = value
    return found


class _JsonObject:
    """One JSON object, whose fields are checked as they are taken."""

    def __init__(self, fields: dict[str, Any], path: Path, prefix: str = "") -> None:
        self._fields = fields
        self._path = path
        self._prefix = prefix

    def names(self) -> list[str]:
        return list(self._fields)

    def part(self, name: str) -> "_JsonObject":
        return _JsonObject(self._take(name, dict, "an object"), self._path, f"{self._prefix}{name}.")

    def text(self, name: str) -> str:
        return " ".join(self._take(name, str, "text").split())

    def number(self, name: str, least: float = 0) -> float:
        value = self._take(name, int | float, "a number")
        if isinstance(value, bool) or not least <= value < 1e30:
            raise self._damaged(name, f"is {reprlib.repr(value)}, which is out of range")
        return float(value)

    def positive(self, name: str) -> float:
        return self.number(name, least=1e-30)

    def _take(self, name: str, kind: Any, wanted: str) -> Any:
        if name not in self._fields:
            raise self._damaged(name, "is missing")
        if not isinstance(self._fields[name], kind):
            raise self._damaged(name, f"must be {wanted}, but is {reprlib.repr(self._fields[name])}")
        return self._fields[name]

    def _damaged(self, name: str, fault: str) -> ValueError:
        return ValueError(f"{self._path} is damaged: {self._prefix}{name} {fault}")


def _machine(fields: _JsonObject) -> Machine:
    versions = fields.part("versions")
    return Machine(
        processor=fields.text("processor"),
        system=fields.text("system"),
        threads=int(fields.number("threads", least=1)),
        lanes=int(fields.number("lanes", least=1)),
        versions={name: versions.text(name) for name in versions.names()},
        one_thread=_rates(fields.part("one_thread")),
        all_threads=_rates(fields.part("all_threads")),
    )


def _rates(fields: _JsonObject) -> Rates:
    return Rates(flops=fields.positive("flops"), bytes=fields.positive("bytes"))


def _result(name: str, fields: _JsonObject) -> Result:
    baselines = fields.part("baselines")
    return Result(
        name=name,
        timing=_timing(fields),
        baselines={baseline: _timing(baselines.part(baseline)) for baseline in baselines.names()},
        set_up=fields.number("set_up"),
        difference=fields.number("difference"),
        work=Effort(fields.number("flops"), fields.number("bytes"), int(fields.number("threads", least=1))),
    )


def _timing(fields: _JsonObject) -> Timing:
    return Timing(fields.positive("seconds"), fields.number("spread"))
