import weakref

import numpy as np
import pytest
from reference import error

import fastpix as fp
from fastpix.evaluation.engine import Engine
from fastpix.interop import _kept
from fastpix.interop._products import product


@pytest.mark.parametrize("solver", ["tree", "scipy"])
def test_second_derivative_of_an_electrode_model(solver):
    mesh = fp.rectangle(8, 8, pixels=(2, 2))
    model = fp.eit(mesh, ["left", "right", "top"], z=0.1, solver=solver, condense=True)
    sigma, tau, upsilon = np.random.default_rng(0).uniform(1, 2, (3, model.n))
    difference = (model.jacobian(sigma + 1e-5 * tau) - model.jacobian(sigma - 1e-5 * tau)) @ upsilon / 2e-5
    assert error(product(model, False, sigma, tau, upsilon), difference) < 1e-8


def test_sigma_broadcasts_along_any_axis(case, calls):
    sigma, tau = case.sigma(1, 2), case.sigma(3, 2)
    expected = [[case.J(sigma[0, j]) @ tau[i, j] for j in range(2)] for i in range(3)]
    assert error(product(case.model, False, sigma, tau), expected) < 1e-13
    assert calls == [("at", (4,))] * 2


@pytest.fixture
def as_if_large(monkeypatch):
    """A tiny model factors again in less time than a kept factor takes to use."""
    monkeypatch.setattr("fastpix._base.costs.INTERPRETED", 0.0)


@pytest.mark.usefixtures("as_if_large")
@pytest.mark.parametrize(("rows", "room", "again"), [((), 1, 0), ((1,), 1, 0), ((), 0, 1)])
def test_a_gradient_uses_the_factor_of_the_forward_pass(case, rows, room, again, monkeypatch):
    model, sigma, factored, at = case.model, case.sigma(*rows), [], Engine.at
    monkeypatch.setattr(Engine, "at", lambda *args, **options: factored.append(1) or at(*args, **options))
    monkeypatch.setattr(model._engine.solver, "memory", 2.0**25)
    monkeypatch.setattr(_kept, "_SHARE", room)
    W = np.ones((*rows, *model.shape))
    assert error(product(model, False, sigma), case.F(sigma)) < 1e-13
    factored.clear()
    gradient = product(model, True, sigma, W)
    assert len(factored) == again
    assert error(gradient.ravel(), case.J(sigma.ravel()).reshape(-1, model.n).sum(axis=0)) < 1e-13
    sigma *= 2
    assert error(product(model, True, sigma, W), model.vjp(sigma, W)) < 1e-13


@pytest.mark.usefixtures("as_if_large")
def test_kept_factors_go_with_their_model():
    model = fp.Model([np.eye(2)], np.eye(2))
    product(model, False, np.ones(1))
    point, model = weakref.ref(_kept._last[model][1][0]), None
    assert point() is None
