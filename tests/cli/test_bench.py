"""`fastpix bench`: its lines, its records and its exports. No test looks at a measured time."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from reference import error
from scipy import io

import fastpix as fp
from fastpix.__main__ import main
from fastpix.bench import machine, records, report
from fastpix.bench.baselines import solvers
from fastpix.bench.export import export
from fastpix.bench.machine import Machine, Rates
from fastpix.bench.measure import Result
from fastpix.bench.timing import Timing
from fastpix.bench.workloads import WORKLOADS, base, chosen, sampling
from fastpix.cli import bench

MACHINE = Machine("Chip", "Linux x86_64", 2, 4, {"numpy": "2.0"}, Rates(4e10, 2e10), Rates(8e10, 3e10))


def run_of(machine=MACHINE, **timings):
    baselines = {"scipy": Timing(0.5, 0.0), "expert": Timing(0.03, 0.0)}
    work = base.Effort(flops=2e7)
    results = {
        name: Result(name, Timing(*own), baselines, 0.04, 3e-15, work) for name, own in timings.items()
    }
    return records.Run(machine, results)


@pytest.fixture(autouse=True)
def short_turns(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(bench, "_QUICK_TURN", 1e-4)
    monkeypatch.setattr(machine, "_COPIED", 2**20)
    monkeypatch.setattr(machine, "_SIZE", 64)


def refusal(capsys, *arguments):
    assert main(["bench", "--quick", *arguments]) == 1
    printed = capsys.readouterr()
    assert printed.err.count("\n") == 1
    return printed


def test_a_run_is_printed_recorded_compared_and_exported(capsys):
    records.write(Path("run.json"), run_of(single=(100.0, 0.0)))
    assert (
        main(["bench", "single", "--quick", "--json", "run.json", "--compare", "run.json", "--export", "a/b"])
        == 0
    )
    printed = capsys.readouterr().out
    assert printed.isascii()
    assert re.search(r"^single .* GF/s .*% of DGEMM .*banded [\d.,]+x", printed, re.MULTILINE)
    assert re.search(r"^single +100 s .* faster$", printed, re.MULTILINE)
    assert "processor: Chip then" in printed

    record = json.loads(Path("run.json").read_text())
    assert record["machine"]["versions"]["numpy"] == np.__version__
    assert record["machine"]["processor"] and record["machine"]["threads"] >= 1
    expected = {"scipy", "banded", "dense"} | ({"expert"} if solvers.has_expert() else set())
    assert set(records.read(Path("run.json")).results["single"].baselines) == expected
    assert io.mmread("a/b/single/B.mtx").shape == (961, 961)


def test_without_mkl_the_other_baselines_run(capsys, monkeypatch):
    monkeypatch.setattr(base, "has_expert", lambda: False)
    assert main(["bench", "single", "--quick"]) == 0
    printed = capsys.readouterr().out
    assert "scipy" in printed.splitlines()[-1] and "expert" not in printed


def test_without_mkl_its_workloads_are_refused_before_anything_runs(capsys, monkeypatch):
    monkeypatch.setattr(bench.mkl, "missing", lambda: "MKL is not installed")
    printed = refusal(capsys, "single", "pardiso-update-any")
    assert "the workload pardiso-update-any needs PARDISO, but MKL is not installed" in printed.err
    assert not printed.out


def test_a_wrong_result_gets_no_time_and_no_record(capsys, monkeypatch):
    monkeypatch.setattr(sampling.Single, "call", lambda self, sigma: self.model.forward(sigma) * (1 + 1e-8))
    printed = refusal(capsys, "single", "--json", "run.json")
    assert "in single, fastpix and scipy differ by 1.0e-08" in printed.err
    assert "single" not in printed.out
    assert not Path("run.json").exists()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["single", "sacn"], "there is no workload 'sacn': choose from scan, "),
        (["--compare", "missing.json"], "missing.json: No such file"),
        (["--compare", "."], "not a regular file"),
        (["--json", "nowhere/run.json"], "cannot write in the folder nowhere"),
        (["--json", "."], "not a regular file"),
        (["--export", "file"], "is not a folder"),
    ],
)
def test_bad_arguments_are_refused_before_anything_runs(capsys, arguments, message):
    Path("file").touch()
    printed = refusal(capsys, *arguments)
    assert message in printed.err
    assert not printed.out


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"workloads": {', '"workloads" {', "is not JSON"),
        ('"fastpix_bench": 1', '"benchmarks": []', "no record of fastpix bench"),
        ('"fastpix_bench": 1', '"fastpix_bench": 2', "newer fastpix"),
        ('"seconds": 0.002', '"seconds": 0', "workloads.scan.seconds is 0"),
        ('"seconds": 0.002', '"seconds": NaN', "workloads.scan.seconds is nan"),
        ('"seconds": 0.002', '"seconds": true', "workloads.scan.seconds is True"),
        ('"seconds": 0.002', '"seconds": "2 ms"', "must be a number, but is '2 ms'"),
        ('"seconds": 0.002', '"seconds": 0.002, "seconds": 3', "'seconds' has two values"),
        ('"processor"', '"chip"', "machine.processor is missing"),
        ('"workloads": {', '"workloads": [], "rest": {', "workloads must be an object"),
    ],
)
def test_a_damaged_record_gets_one_line(capsys, old, new, message):
    path = Path("run.json")
    records.write(path, run_of(scan=(0.002, 0.1)))
    path.write_text(path.read_text().replace(old, new))
    assert message in refusal(capsys, "--compare", "run.json").err


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_record_is_read_whole_as_editors_save_it(encoding):
    path = Path("run.json")
    run = run_of(scan=(0.002, 0.1), eit=(1.0, 0.0))
    records.write(path, run)
    path.write_text(path.read_text(), encoding, newline="\r\n")
    assert records.read(path) == run


def test_the_row_has_the_rate_its_share_and_the_strongest_baseline_first():
    line = report.row(run_of(scan=(0.002, 0.04)).results["scan"], MACHINE)
    assert (
        " ".join(line.split()) == "scan 2.00 ms 4% 40.0 ms 3e-15 10 GF/s 25% of DGEMM expert 15x, scipy 250x"
    )


def test_only_differences_beyond_the_noise_are_marked():
    def marks(machine):
        then = run_of(machine, a=(1, 0.02), b=(1, 0.02), c=(1, 0.02), d=(1, 0.4))
        now = run_of(a=(1.08, 0.02), b=(1.3, 0.02), c=(0.5, 0.02), d=(1.3, 0.02), e=(1, 0))
        return [line.rpartition("%")[2].split()[-1:] for line in list(report.comparison(now, then))[-5:]]

    assert marks(MACHINE) == [[], ["slower"], ["faster"], [], ["file"]]
    idle_host = MACHINE._replace(one_thread=Rates(5e10, 2e10))
    assert marks(idle_host) == [[], [], ["faster"], [], ["file"]]


@pytest.mark.parametrize("phase", [1, 1 + 1j])
def test_exported_files_give_their_readings_to_a_dense_solver(phase):
    whole = fp.eit(fp.disk(1, 0.4, electrodes=4, pixels=(2, 2)), z=0.1, condense=False)
    sigma = np.linspace(1, 2, whole.n) * phase
    for model in (whole.select([(0, 2), (1, 1)]), whole):  # the second must not keep the pairs of the first
        export(model, sigma, Path("out"))
        files = {path.stem: io.mmread(path) for path in Path("out").iterdir()}
        B = files["B"].toarray()
        terms = files["terms"].toarray().reshape(model.n, *B.shape)
        assert error(files["constant"].toarray() + np.tensordot(files["sigma"][:, 0], terms, 1), B) < 1e-15
        F = files["loads"].T @ np.linalg.solve(B, files["sensors"].toarray())
        if "pairs" in files:
            F = F[*(files["pairs"].T - 1)][:, None]
        assert error(F, files["F"]) < 1e-12
        assert np.array_equal(files["F"].ravel(), model.forward(sigma).ravel())


def test_names_are_listed_documented_and_may_be_spelled_loosely(capsys):
    assert main(["bench", "--list"]) == 0
    listed = capsys.readouterr().out
    page = (Path(__file__).parents[2] / "docs" / "benchmarking.md").read_text("utf-8")
    assert listed.isascii()
    assert [line.split()[0] for line in listed.splitlines()] == list(WORKLOADS)
    assert not [name for name in WORKLOADS if f"`{name}`" not in page]
    assert chosen(["eit 3D", "EIT_3d"], quick=True) == [WORKLOADS["eit-3d"]]
