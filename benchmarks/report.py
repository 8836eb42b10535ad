"""The figures of one run as the Markdown tables of docs/performance.md, and how they meet their targets."""

import json
import math
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from fastpix.bench import report
from fastpix.bench.report import digits

FIGURES = Path(__file__).parent.parent / "figures"
TURN = 0.08  # seconds
TURNS = 15

# The least speed of a workload over a baseline
REQUIRED = {
    ("scan", "specialist"): 10,
    ("jacobian", "expert"): 14,
    ("reduced", "expert"): 25,
    ("update", "expert"): 76,
}


def in_turn(calls, new, seconds=1.0, least=5):
    """The times (calls, rounds) of calls that take turns, so that a slow spell hits them all."""
    for call in calls:
        call(new())
    times = []
    end = time.perf_counter() + seconds
    while len(times) < least * len(calls) or time.perf_counter() < end:
        for call in calls:
            given = new()
            start = time.perf_counter()
            call(given)
            times.append(time.perf_counter() - start)
    return np.reshape(times, (-1, len(calls))).T


def probe(name, *arguments, **keywords):
    """The result of a function of probes.py, in a process of its own."""
    command = [sys.executable, Path(__file__).with_name("probes.py"), name, json.dumps([arguments, keywords])]
    return json.loads(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout)


def save_picture(figure, name):
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=120)


def duration(seconds):
    return report.duration(seconds).replace("us", "µs")


def table(title, columns, rows):
    rows = [f"| {' | '.join(row)} |" for row in rows]
    lines = [f"## {title}", "", f"| {' | '.join(columns)} |", "|---" * len(columns) + "|", *rows, ""]
    return lines if rows else []


class Results:
    def __init__(self, machine):
        self.machine = machine
        self.peaks = {}  # workload -> MiB
        self._results = []
        self._summaries = {}
        self._figures = []
        self._news = [report.describe(machine), report.HEADING]

    def add(self, result, summary):
        """File the race of a workload."""
        self._results.append(result)
        self._summaries[result.name] = summary
        self._news.append(report.row(result, self.machine))

    def figure(self, name, value, unit="", least=None, most=None):
        """File a figure that is no ratio to a baseline."""
        limits = [f"{sign} {limit}" for sign, limit in [("≥", least), ("≤", most)] if limit is not None]
        if (least is not None and value < least) or (most is not None and value > most):
            limits.append("MISSED")
        row = [name, f"{value:.4g} {unit}".strip(), " ".join(limits)]
        self._figures.append(row)
        self._news.append("  ".join(row))

    def news(self):
        """The lines that have not been asked for yet."""
        lines = self._news
        self._news = []
        return lines

    def save(self):
        FIGURES.mkdir(exist_ok=True)
        (FIGURES / "performance.md").write_text(self.markdown(), "utf-8")

    def markdown(self):
        lines = [
            report.describe(self.machine),
            "",
            *table("Ratios", ["Workload", "What is timed", "fastpix", "Baseline", "Ratio"], self._ratios()),
            *table(
                "Set-up and memory",
                ["Workload", "Set-up", "Evaluations that repay it", "Peak memory"],
                self._set_ups(),
            ),
            *table(
                "Distance from the hardware",
                ["Workload", "Threads", "Rate", "Of the machine's"],
                self._rates(),
            ),
            *table("Targets", ["Workload", "Baseline", "Ratio", "Required"], self._targets()),
            *table("Other figures", ["Figure", "Value", "Required"], self._figures),
        ]
        return "\n".join(lines)

    def _ratios(self):
        """A row for each baseline, the strongest first."""
        for result in self._results:
            start = [result.name, self._summaries[result.name], duration(result.timing.seconds)]
            for seconds, name in _baselines(result):
                yield [*start, f"{name}: {duration(seconds)}", _ratio(seconds, result)]
                start = ["", "", ""]

    def _set_ups(self):
        """Set-up is repaid against the strongest baseline, whose own set-up counts as nothing."""
        for result in self._results:
            if result.set_up:
                gain = min(_baselines(result), default=(0,))[0] - result.timing.seconds
                repaid = f"{math.ceil(result.set_up / gain):,}" if gain > 0 else ""
                peak = f"{self.peaks[result.name]:,.0f} MiB" if result.name in self.peaks else ""
                yield [result.name, duration(result.set_up), repaid, peak]

    def _rates(self):
        for result in self._results:
            if result.work.flops or result.work.bytes:
                yield [result.name, str(result.work.threads), *report.rate_and_share(result, self.machine)]

    def _targets(self):
        for result in self._results:
            for name, theirs in result.baselines.items():
                least = REQUIRED.get((result.name, name))
                if least is not None:
                    missed = _verdict(theirs, result.timing, least)
                    yield [result.name, name, _ratio(theirs.seconds, result, 3), f"≥ {least:g}{missed}"]


def _baselines(result):
    return sorted((timing.seconds, name) for name, timing in result.baselines.items())


def _verdict(theirs, ours, least):
    short = least * ours.seconds / theirs.seconds - 1
    if short <= 0:
        return ""
    return " MISSED" if short > ours.spread + theirs.spread else " missed, by less than the spreads"


def _ratio(seconds, result, count=2):
    return f"{digits(seconds / result.timing.seconds, count)}×"
