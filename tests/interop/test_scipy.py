import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from reference import error
from scipy.optimize import least_squares
from scipy.sparse.linalg import lsqr

from fastpix.interop import LeastSquares, jacobian_operator


def test_operator(case, calls):
    sigma = case.sigma()
    A, J = jacobian_operator(case.model.at(sigma)), case.J(sigma).reshape(-1, case.n)
    assert error(A @ np.eye(case.n), J) < 1e-13
    assert error(A.T @ np.eye(len(J), dtype=int), J.T) < 1e-13
    assert error(A @ sigma, J @ sigma) < 1e-13
    b = case.rng.standard_normal(len(J))
    expected = np.linalg.solve(J.T @ J + np.eye(case.n), J.T @ b)
    assert error(lsqr(A, b, damp=1, atol=0, btol=0)[0], expected) < 1e-9
    assert calls == [("at", (4,))]


@pytest.mark.parametrize("log", [False, True])
def test_residual_and_jacobian_share_a_factorisation(case, calls, log):
    sigma, (data, weights) = case.sigma(), case.rng.uniform(1, 2, (2, *case.shape))
    fit, x = LeastSquares(case.model, data.ravel(), weights=weights, log=log), np.log(sigma) if log else sigma
    J = (weights[..., None] * case.J(sigma) * (sigma if log else 1)).reshape(-1, case.n)
    assert error(fit.residual(x), (weights * (case.F(sigma) - data)).ravel()) < 1e-13
    assert error(fit.jacobian(list(x)), J) < 1e-13
    assert error(fit.operator(x) @ np.eye(case.n), J) < 1e-13
    assert error(fit.operator(x).T @ np.eye(len(J)), J.T) < 1e-13
    assert error(fit.state(x).sigma, sigma) < 1e-15
    assert len(calls) == 1


def test_nothing_is_stale(case):
    data, weights, x = np.zeros(case.shape), np.ones(case.shape), case.sigma()
    fit, first = LeastSquares(case.model, data, weights=weights), x.copy()
    operator, before = fit.operator(x), fit.residual(x)
    data += 1
    weights += 1
    fit.jacobian(x)[:] = fit.residual(x)[:] = 0
    assert error(fit.jacobian(x), case.J(x).reshape(-1, case.n)) < 1e-13
    x[1] += 1e-12
    assert not np.array_equal(fit.residual(x), before)
    x[1] *= 2
    assert error(fit.jacobian(x), case.J(x).reshape(-1, case.n)) < 1e-13
    for _ in range(2):
        with pytest.raises(ValueError, match=r"x\[0\] is -.*bounds, or use log=True"):
            fit.residual(-x)
    assert error(fit.residual(x), case.F(x).ravel()) < 1e-13
    assert error(operator @ x, (case.J(first) @ x).ravel()) < 1e-13


@pytest.mark.parametrize(
    ("log", "jac", "options"),
    [
        (True, "jacobian", {}),
        (True, "jacobian", {"method": "lm"}),
        (True, "jacobian", {"loss": "soft_l1"}),
        (True, "operator", {}),
        (False, "jacobian", {"bounds": (1e-3, np.inf)}),
    ],
)
def test_least_squares_recovers_sigma(make_case, calls, log, jac, options):
    case = make_case("symmetric")
    truth = case.sigma()
    fit = LeastSquares(case.model, case.F(truth), weights=10, log=log)
    result = least_squares(fit.residual, np.full(4, 1.0 - log), getattr(fit, jac), gtol=1e-12, **options)
    assert len(calls) <= result.nfev + (options.get("method") == "lm")
    assert error(fit.state(result.x).sigma, truth) < 1e-7


def test_threads_and_pickles(case):
    fit, sigmas = LeastSquares(case.model, np.zeros(case.shape)), case.sigma(3)[np.arange(300) % 3]
    with ThreadPoolExecutor(4) as pool:
        assert error(list(pool.map(fit.residual, sigmas)), case.F(sigmas).reshape(300, -1)) < 1e-13
    assert error(pickle.loads(pickle.dumps(fit)).residual(sigmas[0]), case.F(sigmas[0]).ravel()) < 1e-13


def test_bad_input(make_case):
    model, data = make_case("sensors").model, np.zeros((3, 2))
    with pytest.raises(TypeError, match=r"model\.at"):
        jacobian_operator(model)
    with pytest.raises(TypeError, match=r"must be a fastpix\.Model"):
        LeastSquares(data, model)
    with pytest.raises(ValueError, match=r"data must have shape \(3, 2\) or \(6,\)"):
        LeastSquares(model, data.T)
    with pytest.raises(ValueError, match="weights must have shape"):
        LeastSquares(model, data, weights=[1, 2])
    with pytest.raises(ValueError, match=r"data\[0, 0\] is nan"):
        LeastSquares(model, data + np.nan)
    with pytest.raises(ValueError, match=r"exp\(x\[2\]\) is inf"):
        LeastSquares(model, data, log=True).residual([0, 0, 800, 0])
    with pytest.raises(ValueError, match=r"shape \(4,\)"):
        LeastSquares(model, data).residual([1.0])
