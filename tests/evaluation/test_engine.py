import threading
import tracemalloc

import numpy as np
import pytest
from dense_reference import INDEFINITE, LONG, SOLVERS, sample, square
from reference import error

import fastpix as fp
from fastpix._base.bound_kernel import BoundKernel


def everything(model, batch):
    return model.forward(batch), model.jacobian(batch), model.vjp(batch, np.ones(model.shape))


@pytest.mark.parametrize("symmetric", [True, False])
def test_every_batch_length(symmetric):
    model, batch = square(symmetric).model(), sample(np.random.default_rng(0), (50, 9))
    singly = [np.array(results) for results in zip(*(everything(model, s) for s in batch), strict=True)]
    for length in range(1, 51):
        for got, expected in zip(everything(model, batch[-length:]), singly, strict=True):
            assert error(got, expected[-length:]) < 1e-11


@pytest.mark.parametrize("solver", SOLVERS)
def test_threads_change_nothing_and_a_repeat_gives_the_same_bits(solver):
    batch = sample(np.random.default_rng(1), (203, 9))
    one, three = (square(False).model(solver=solver, threads=threads) for threads in (1, 3))
    for a, b, again in zip(*(everything(model, batch) for model in (one, three, three)), strict=True):
        assert error(b, a) < 1e-11
        assert np.array_equal(b, again)


@pytest.mark.parametrize(("threads", "most"), [(1, 1), (2, 2)])
def test_threads_limits_the_workers(threads, most, monkeypatch):
    seen, run = set(), BoundKernel.__call__
    monkeypatch.setattr(BoundKernel, "__call__", lambda *args: seen.add(threading.get_ident()) or run(*args))
    square().model(threads=threads).forward(np.ones((50_000, 9)))
    assert len(seen) == most


def test_a_short_call_on_two_threads_is_right_and_names_a_bad_row(monkeypatch):
    monkeypatch.setattr("fastpix._base.costs.THREADED", 1e-9)
    monkeypatch.setattr("fastpix.evaluation.plan._TASKS_A_THREAD", 1)
    truth = square()
    model = truth.model(threads=2)
    rng = np.random.default_rng(0)
    batch = sample(rng, (19, 9))
    own_W = rng.normal(size=(19, *model.shape))
    J = np.array([truth.jacobian(sigma) for sigma in batch])
    with monkeypatch.context() as patch:
        patch.delattr("fastpix.evaluation.engine.Engine.run")  # so no call can take the long way
        assert error(model.forward(batch), [truth.value(sigma) for sigma in batch]) < 1e-12
        assert error(model.jacobian(batch), J) < 1e-11
        assert error(model.vjp(batch, own_W), np.einsum("kab,kabi->ki", own_W, J)) < 1e-11
        assert error(model.vjp(batch, own_W[0]), np.einsum("ab,kabi->ki", own_W[0], J)) < 1e-11
    assert model.cost("forward", 19).threads == 2
    batch[17, 4] = -1
    with pytest.raises(ValueError, match="row 17, pixel 4"):
        model.forward(batch)


def test_working_memory_does_not_grow_with_the_batch():
    model = square().model().select([(0, 1)])
    batch = np.ones((400_000, 9), np.float32)
    model.forward(batch[:1000])
    tracemalloc.start()
    result = model.forward(batch)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak - result.nbytes < batch.nbytes / 4


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("call", ["forward", "jacobian", "vjp"])
def test_a_failed_factorisation_names_its_row_and_harms_nothing(solver, call):
    model = fp.Model([np.eye(3)], np.eye(3), constant=INDEFINITE, solver=solver)
    more = [np.eye(3)] if call == "vjp" else []
    batch = np.ones((100, 1))
    good = getattr(model, call)(batch, *more)
    batch[[43, 70]] = 0.2
    with pytest.raises(np.linalg.LinAlgError, match=r"row 43 of sigma.*not positive definite"):
        getattr(model, call)(batch, *more)
    with pytest.raises(np.linalg.LinAlgError, match="not positive definite"):
        getattr(model, call)(batch[43], *more)
    assert np.array_equal(getattr(model, call)(np.ones((100, 1)), *more), good)


def test_progress_counts_the_rows(capsys):
    square().model().forward(np.ones((123, 9)), progress=True)
    assert "123/123" in capsys.readouterr().err


def tank(**patterns):
    return fp.eit(fp.disk(1, 0.3, electrodes=6), z=0.1, **patterns)


@pytest.mark.parametrize("room", [0, 1e9], ids=["singly", "lanes"])
@pytest.mark.parametrize(
    "build",
    [
        lambda: square(True, True).model(),
        lambda: square(False, True).model(),
        lambda: square().model().select([(0, 7), (3, 3), (7, 0)]),
        lambda: tank(currents=fp.adjacent_patterns(6)),
        lambda: tank(currents=fp.adjacent_patterns(6), measurements=fp.trigonometric_patterns(6)),
        lambda: tank(currents=fp.adjacent_patterns(6)).select([(0, 2), (4, 1)]),
    ],
)
def test_whole_batches_in_one_kernel_agree_with_states(build, room, monkeypatch):
    monkeypatch.setattr("fastpix._base.costs.LANE_CACHE", room)
    model, rng = build(), np.random.default_rng(2)
    batch, W = sample(rng, (LONG, model.n)), rng.normal(size=(LONG, *model.shape))
    for sigma, weights, J, g in zip(batch, W, model.jacobian(batch), model.vjp(batch, W), strict=True):
        state = model.at(sigma)
        assert error(J, state.jacobian()) < 1e-11
        assert error(g, state.vjp(weights)) < 1e-11
