import numpy as np
import pytest
from reference import error

import fastpix as fp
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
