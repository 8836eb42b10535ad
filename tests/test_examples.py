"""Run every example as a user would, and check what some of them find."""

import ast
import functools
import importlib.util
import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import fastpix as fp

EXAMPLES = Path(__file__).parent.parent / "examples"
OPTIONAL = {"torch", "jax", "numpyro", "matplotlib"}


def imports(script):
    """The packages that a script imports, anywhere in it. `fastpix.interop.torch` counts as torch too."""
    names = []
    for node in ast.walk(ast.parse(script.read_text("utf-8"))):
        if isinstance(node, ast.Import | ast.ImportFrom):
            names += [getattr(node, "module", None) or "", *(alias.name for alias in node.names)]
    return {part for name in names for part in name.split(".")}


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """A function that runs an example once, in a folder of its own, and gives its output and that folder."""

    @functools.cache
    def run(name, *arguments):
        for package in sorted(imports(EXAMPLES / name) & OPTIONAL):
            if importlib.util.find_spec(package) is None:
                pytest.skip(f"{name} needs {package}, which is not installed")
        folder = tmp_path_factory.mktemp(Path(name).stem)
        done = subprocess.run(
            [sys.executable, EXAMPLES / name, *arguments],
            cwd=folder,
            env={**os.environ, "MPLBACKEND": "Agg", "PYTHONIOENCODING": "utf-8"},
            stdin=subprocess.DEVNULL,
            capture_output=True,
            encoding="utf-8",
            timeout=900,
        )
        assert done.returncode == 0, done.stderr[-3000:]
        assert "AccuracyWarning" not in done.stderr
        return done.stdout, folder

    return run


@pytest.mark.parametrize("name", sorted(path.name for path in EXAMPLES.glob("*.py")))
def test_example_runs(run, name):
    text, folder = run(name)
    assert text.strip() or any(folder.iterdir())
    assert all(picture.read_bytes().startswith(b"\x89PNG") for picture in folder.glob("*.png"))


@pytest.mark.parametrize(
    ("name", "limit"), [("elasticity.py", 1e-5), ("jax_newton.py", 1e-9), ("pools.py", 1e-12)]
)
def test_the_error_that_an_example_reports(run, name, limit):
    assert float(re.search(r"largest relative .*: (\S+)", run(name)[0])[1]) <= limit


def test_the_c_caller_finds_the_pixel(run):
    found = re.search(r"status 0: the centre pixel is (\S+),", run("c_caller.py")[0])[1]
    assert float(found) == pytest.approx(2.5, rel=1e-9)


def test_the_compiled_chains_find_the_truth(run):
    rows = re.findall(r"true (\S+): posterior (\S+) \+- (\S+)", run("compiled_loop.py")[0])
    truth, mean, spread = np.array(rows, float).T
    assert (abs(mean - truth) < spread).all()
    assert (spread < 0.02 * truth).all()


def test_local_minimum(run):
    text, folder = run("local_minimum.py")
    rows = re.findall(r"(\w+) readings, start (\S+): found (\S+) with misfit (\S+)", text)
    fits = {(name, float(start)): (float(found), float(misfit)) for name, start, found, misfit in rows}
    found, misfit = fits.pop(("two", 0.05))
    assert found == pytest.approx(0.0866, abs=0.002) and misfit > 1000
    assert len(fits) == 3
    assert all(found == pytest.approx(0.5, abs=0.005) and misfit < 20 for found, misfit in fits.values())
    assert (folder / "local_minimum.png").exists()


def test_nuts_finds_the_linearised_posterior(run):
    rows = re.findall(r"true (\S+): posterior (\S+) \+- (\S+)", run("numpyro_nuts.py")[0])
    truth, mean, spread = np.array(rows, float).T
    model = fp.diffusion(fp.unit_square(2, h=1 / 20))
    J = (model.jacobian(truth) / (0.01 * model.forward(truth)[..., None])).reshape(-1, 4)
    expected = np.sqrt(np.diag(np.linalg.inv(J.T @ J)))
    assert spread == pytest.approx(expected, rel=0.25) and (abs(mean - truth) < 4 * expected).all()


def test_monotonicity(run):
    text, folder = run("monotonicity.py")
    true, quiet, noisy = (set(row.split()) for row in re.findall(r": ([\d ]+)$", text, re.MULTILINE))
    assert len(true) == 6 and true == quiet
    assert true < noisy and len(noisy) < 36  # fewer than the pixels off the rim
    assert (folder / "monotonicity.png").exists()


@pytest.mark.parametrize("published", [False, True], ids=["simulated", "published"])
def test_bayesian_benchmark(run, published, request):
    arguments, samples = [], "128,000"
    if published:
        path = request.getfixturevalue("data").resolve() / "bayesian-benchmark/z_hat.txt"
        arguments, samples = ["--data", path, "--chains", "40", "--steps", "1500"], "60,000"
    text, folder = run("bayesian_benchmark.py", *arguments)
    assert re.search(rf"^{samples} samples in .* samples per second", text, re.MULTILINE)
    assert 15 < int(re.search(r"accepted: (\d+)%", text)[1]) < 50
    medians = re.findall(r"where theta is (\S+), .* is (\S+)", text)
    assert [true for true, _ in medians] == ["0.1", "1", "10"]
    poor, background, good = (float(found) for _, found in medians)
    assert 0.05 < poor < 0.2 and 0.5 < background < 2
    assert good > 5  # the readings bound a good conductor from below only
    assert (folder / "bayesian_benchmark.png").exists()


def test_the_posterior_on_a_grid_is_that_of_metropolis(run):
    text, folder = run("posterior.py")
    rows = re.findall(r"true (\S+), grid (\S+) \+- (\S+), Metropolis (\S+) \+- (\S+)", text)
    truth, mean, spread, sampled_mean, sampled_spread = np.array(rows, float).T
    assert len(rows) == 9
    assert (abs(mean - sampled_mean) < 0.1 * spread).all()
    assert spread == pytest.approx(sampled_spread, rel=0.05)
    assert (abs(mean - truth) < 4 * spread).all()
    assert (folder / "posterior.png").exists()


def test_the_reduced_head_is_accurate_and_its_tissues_explain_the_spread(run):
    text, folder = run("uncertain_tissues.py")
    error = float(re.search(r"against the full model: (\S+)", text)[1])
    shares = [int(share) for share in re.findall(r"explains (\d+)%", text)]
    assert error < 1e-3
    assert len(shares) == 5
    assert 90 < sum(shares) < 103  # log F is nearly linear in log σ, and each share is rounded
    assert (folder / "uncertain_tissues.png").exists()
