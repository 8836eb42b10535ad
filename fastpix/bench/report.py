"""The lines that `fastpix bench` prints. They are ASCII, so that any terminal or log takes them."""

import math
from collections.abc import Iterator

from fastpix.bench.machine import Machine
from fastpix.bench.measure import Result
from fastpix.bench.records import Run

_LEAST_NOISE = 0.1  # two runs differ by this much even where the turns within each agree
_ROW = "{:<18} {:>8} {:>7} {:>8} {:>6} {:>10}  {:<15} {}"
_COMPARISON = "{:<18} {:>8} {:>8} {:>9} {:>6}  {}"

HEADING = _ROW.format(
    "workload", "time", "spread", "set-up", "error", "rate", "share", "speed over baselines"
)


def digits(value: float, count: int = 3) -> str:
    """A positive number with `count` significant digits, and commas between thousands."""
    rounded = float(f"{value:.{count}g}")
    decimals = count - 1 - math.floor(math.log10(rounded)) if rounded else 0
    return f"{rounded:,.{max(decimals, 0)}f}"


def duration(seconds: float) -> str:
    for scale, unit in [(1, "s"), (1e-3, "ms"), (1e-6, "us")]:
        if seconds >= 0.9995 * scale:
            return f"{digits(seconds / scale)} {unit}"
    return f"{digits(seconds / 1e-9)} ns"


def describe(machine: Machine) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in machine.versions.items())
    lines = [f"{machine.processor}, {machine.system}, {machine.lanes} lanes", versions]
    for threads, rates in {1: machine.one_thread, machine.threads: machine.all_threads}.items():
        speeds = f"DGEMM {digits(rates.flops / 1e9)} GF/s, bandwidth {digits(rates.bytes / 1e9)} GB/s"
        lines.append(f"{threads} thread{'s' if threads > 1 else ''}: {speeds}")
    return "\n".join(lines)


def rate_and_share(result: Result, machine: Machine) -> tuple[str, str]:
    """The rate of the work, and its share of the machine's on as many threads."""
    work = result.work
    peak = machine.one_thread if work.threads == 1 else machine.all_threads
    if not work.flops and not work.bytes:
        return "-", "-"
    if work.flops:
        rate = work.flops / result.timing.seconds
        return f"{digits(rate / 1e9, 2)} GF/s", f"{digits(100 * rate / peak.flops, 2)}% of DGEMM"
    rate = work.bytes / result.timing.seconds
    return f"{digits(rate / 1e9, 2)} GB/s", f"{digits(100 * rate / peak.bytes, 2)}% of a copy"


def row(result: Result, machine: Machine) -> str:
    """The line of one workload. Its strongest baseline comes first."""
    ratios = {name: timing.seconds / result.timing.seconds for name, timing in result.baselines.items()}
    baselines = [f"{name} {digits(ratios[name], 2)}x" for name in sorted(ratios, key=ratios.__getitem__)]
    return _ROW.format(
        result.name,
        duration(result.timing.seconds),
        f"{result.timing.spread:.0%}",
        duration(result.set_up) if result.set_up else "-",
        f"{result.difference:.0e}",
        *rate_and_share(result, machine),
        ", ".join(baselines) or "none can run here",
    )


def comparison(now: Run, then: Run) -> Iterator[str]:
    """The times of two runs side by side. A difference is marked if it exceeds the noise."""
    yield from _changes(now.machine, then.machine)
    drift = _drift(now.machine, then.machine)
    yield _COMPARISON.format("workload", "then", "now", "now/then", "noise", "").rstrip()
    for name, result in now.results.items():
        new = result.timing
        if name not in then.results:
            yield _COMPARISON.format(name, "-", duration(new.seconds), "", "", "not in the file")
            continue
        old = then.results[name].timing
        ratio = new.seconds / old.seconds
        noise = _LEAST_NOISE + drift + new.spread + old.spread
        mark = ""
        if max(ratio, 1 / ratio) > 1 + noise:
            mark = "slower" if ratio > 1 else "faster"
        times = duration(old.seconds), duration(new.seconds)
        yield _COMPARISON.format(name, *times, digits(ratio), f"{noise:.0%}", mark).rstrip()


def _drift(now: Machine, then: Machine) -> float:
    """By how much the same processor has changed its speed between the runs, as a shared host does."""
    if now.processor != then.processor:
        return 0.0
    ratio = now.one_thread.flops / then.one_thread.flops
    return max(ratio, 1 / ratio) - 1


def _changes(now: Machine, then: Machine) -> Iterator[str]:
    """What differed in the recorded run."""
    old_facts = _facts(then)
    new_facts = _facts(now)
    for name in old_facts | new_facts:
        old = old_facts.get(name, "none")
        new = new_facts.get(name, "none")
        if old != new:
            yield f"{name}: {old} then, {new} now".encode("ascii", "backslashreplace").decode()


def _facts(machine: Machine) -> dict[str, object]:
    """All but the rates, by name."""
    return {
        "processor": machine.processor,
        "system": machine.system,
        "threads": machine.threads,
        "lanes": machine.lanes,
        **machine.versions,
    }
