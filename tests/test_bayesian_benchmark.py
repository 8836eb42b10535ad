"""The benchmark example's matrices, densities and sampler, against published values and closed forms."""

import itertools
import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import skfem
from reference import error
from scipy import stats
from skfem.models.poisson import laplace, unit_load

import fastpix as fp

example = SimpleNamespace(**runpy.run_path(str(Path(__file__).parents[1] / "examples/bayesian_benchmark.py")))


@pytest.fixture(scope="module")
def published(data):
    folder = data / "bayesian-benchmark"
    files = {"theta": "input.{}.txt", "z": "output.{}.z.txt", "likelihood": "output.{}.loglikelihood.txt"}
    cases = {
        key: np.array([np.loadtxt(folder / name.format(k)) for k in range(4)]) for key, name in files.items()
    }
    return SimpleNamespace(z_hat=np.loadtxt(folder / "z_hat.txt"), **cases)


@pytest.fixture(scope="module", params=["auto", "tree", "pardiso", "scipy"])
def model(request):
    if request.param == "pardiso":
        pytest.importorskip("pypardiso", reason="MKL does not exist on this platform")
    return fp.Model(*example.matrices(), solver=request.param)


def assert_reproduced(z, case, published):
    assert error(z, published.z[case]) < 1e-10
    assert error(example.log_likelihood(z, published.z_hat), published.likelihood[case]) < 1e-10


@pytest.mark.parametrize("case", range(4))
def test_published_values_singly(model, published, case):
    assert_reproduced(model.forward(published.theta[case])[0], case, published)


@pytest.mark.parametrize("rows", [32, 77])
def test_published_values_in_a_batch(model, published, rows):
    cases = np.random.default_rng(rows).permutation(np.arange(rows) % 4)
    z = model.forward(published.theta[cases])[:, 0]
    for row, case in zip(z, cases, strict=True):
        assert_reproduced(row, case, published)
    np.testing.assert_allclose(example.log_likelihood(z, published.z_hat), published.likelihood[cases], 1e-10)


def test_log_prior_of_the_published_inputs(published):
    normal = stats.norm(scale=2)
    expected = (normal.logpdf(np.log(published.theta)) - normal.logpdf(0)).sum(axis=1)
    np.testing.assert_allclose([example.log_prior(theta) for theta in published.theta], expected, 1e-10)
    np.testing.assert_allclose(
        example.log_prior(np.tile(published.theta, (8, 1))), np.tile(expected, 8), 1e-10
    )


def test_log_prior_in_closed_form():
    np.testing.assert_allclose(example.log_prior(np.exp(np.outer([0, 1, -3], np.ones(64)))), [0, -8, -72])


def test_simulated_readings_are_nearer_the_published_ones_than_the_sampled_model_is(published):
    coarse = fp.Model(*example.matrices()).forward(example.true_theta())[0]
    assert error(example.simulate(), published.z_hat) < error(coarse, published.z_hat) / 4


def test_matrices_agree_with_scikit_fem():
    terms, load, sensors = example.matrices()
    mesh = skfem.MeshQuad.init_tensor(*2 * [np.linspace(0, 1, 33)])
    basis = skfem.Basis(mesh, skfem.ElementQuad1())
    inner = mesh.interior_nodes()
    inner = inner[np.lexsort(mesh.p[:, inner])]
    pixels = [1, 8] @ (8 * mesh.p[:, mesh.t].mean(axis=1)).astype(int)
    assert len(terms) == 64
    for i, term in enumerate(terms):
        expected = laplace.assemble(basis.with_elements(np.flatnonzero(pixels == i)))[inner][:, inner]
        assert abs(term - expected).max() < 1e-13
    assert error(load, unit_load.assemble(basis)[inner, None] * 10) < 1e-13
    positions = np.array(list(itertools.product(range(1, 14), repeat=2))).T / 14
    assert error(sensors, basis.probes(positions).toarray().T[inner]) < 1e-13


@pytest.mark.parametrize(
    ("log_density", "width", "exact"),
    [
        # The prior is a density in θ, so ln θ has the density exp(x − x²/8): its mean is 4, not 0.
        (example.log_prior, 3.0, stats.lognorm(2, scale=np.exp(4))),
        (lambda theta: np.sum(2 * np.log(theta) - theta, axis=1), 1.0, stats.gamma(3)),
    ],
    ids=["prior", "gamma"],
)
def test_sampler_reaches_a_known_target(log_density, width, exact):
    chains = example.metropolis(log_density, np.ones((5000, 2)), width, np.random.default_rng(0))
    before, _ = next(itertools.islice(chains, 300, None))
    theta, moved = next(chains)
    assert stats.kstest(theta.ravel(), exact.cdf).pvalue > 0.01
    assert np.array_equal(moved, (theta != before).all(axis=1)) and 0.1 < moved.mean() < 0.9


@pytest.mark.parametrize(
    ("arguments", "text", "message"),
    [
        (["--chains", "0"], "", "--chains must be at least 1"),
        (["--steps", "-5"], "", "--steps must be at least 1"),
        (["--data", "absent.txt"], "", "cannot read absent.txt"),
        (["--data", "z.txt"], "one two", "cannot read z.txt"),
        (["--data", "z.txt"], "1 2 3", "169 readings, all finite; it holds 3"),
        (["--data", "z.txt"], "nan " * 169, "all finite"),
    ],
    ids=["chains", "steps", "absent", "words", "short", "nan"],
)
def test_bad_options(arguments, text, message, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["bayesian_benchmark.py", *arguments])
    Path("z.txt").write_text(text)
    with pytest.raises(SystemExit):
        example.main()
    assert message in capsys.readouterr().err
