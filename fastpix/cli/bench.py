"""`fastpix bench`: check and time the standard workloads."""

import tempfile
from collections.abc import Sequence
from pathlib import Path

from fastpix.bench import records, report, workloads
from fastpix.bench.export import export
from fastpix.bench.machine import measure_machine
from fastpix.bench.measure import measure, serial_openblas, set_up
from fastpix.bench.workloads.base import Workload
from fastpix.solvers.pardiso import mkl

_TURN = 0.25  # seconds
_QUICK_TURN = 0.05


def bench(
    names: Sequence[str], *, quick: bool, record: Path | None, compare: Path | None, folder: Path | None
) -> None:
    """Print a line for each workload as it ends. Every argument is checked before the first one starts."""
    chosen = workloads.chosen(names, quick=quick)
    _require_mkl(chosen)
    earlier = None if compare is None else records.read(compare)
    if folder is not None:
        _make_folder(folder)
    if record is not None:
        _require_writable(record)

    seconds = _QUICK_TURN if quick else _TURN
    run = records.Run(measure_machine(4 * seconds), results={})
    print(report.describe(run.machine), "", report.HEADING, sep="\n", flush=True)
    for kind in chosen:
        with serial_openblas():
            workload = kind()
            result = measure(workload, set_up(workload), seconds)
        run.results[result.name] = result
        print(report.row(result, run.machine), flush=True)
        if folder is not None:
            _export(workload, folder / workload.name)
    if record is not None:
        records.write(record, run)
    if earlier is not None:
        print("", *report.comparison(run, earlier), sep="\n")


def listing() -> str:
    """A line for each workload: its name, the runs that have it, and what is timed."""
    lines = []
    for kind in workloads.WORKLOADS.values():
        runs = "quick" if kind.quick else "full" if kind.default else "by name"
        lines.append(f"{kind.name:<20}{runs:<9}{kind.summary}")
    return "\n".join(lines).replace("σ", "sigma").replace("–", "-").replace("`", "")


def _require_mkl(chosen: Sequence[type[Workload]]) -> None:
    for kind in chosen:
        reason = mkl.missing() if kind.needs_mkl else None
        if reason:
            raise ImportError(f"the workload {kind.name} needs PARDISO, but {reason}")


def _export(workload: Workload, folder: Path) -> None:
    model = workload.exported()
    if model is None:
        print(f"{workload.name} solves nothing, so it has no system to export")
    else:
        export(model, workload.sigmas()(), folder)


def _make_folder(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise NotADirectoryError(f"cannot export to {folder}: it exists and is not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    _require_writable(folder / "B.mtx")


def _require_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise OSError(f"cannot write {path}: it exists and is not a regular file")
    try:
        tempfile.TemporaryFile(dir=path.resolve().parent).close()
    except OSError as error:
        raise OSError(f"cannot write in the folder {path.parent}: {error.strerror}") from None
