"""A model that has been used, in other threads and processes."""

import copy
import multiprocessing
import operator
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from dense_reference import LONG, SOLVERS, sample, square
from reference import error

import fastpix as fp

BATCH = sample(np.random.default_rng(0), (LONG, 9))


def use(model):
    state = model.at(BATCH[0]).update({1: 2.0})
    return model.forward(BATCH), model.jacobian(BATCH[1]), state.value, state.fields()


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("clone", [copy.deepcopy, copy.copy, lambda x: pickle.loads(pickle.dumps(x))])
def test_copies_give_the_same_bits(solver, clone):
    model = fp.diffusion(fp.unit_square(3, h=1 / 15), solver=solver)
    expected = use(model)
    assert all(map(np.array_equal, use(clone(model)), expected))
    state = model.restrict(BATCH[0], [2, 3]).at([1, 2]).update({0: 3.0})
    assert error(clone(state).jacobian(), state.jacobian()) < 1e-12


def test_a_pickle_may_come_back_in_read_only_buffers():
    model, buffers = square(False).model(), []
    expected = use(model)
    stream = pickle.dumps(model, protocol=5, buffer_callback=buffers.append)
    restored = pickle.loads(stream, buffers=[bytes(buffer.raw()) for buffer in buffers])
    assert all(map(np.array_equal, use(restored), expected))


@pytest.mark.parametrize("solver", SOLVERS)
def test_many_threads_share_a_model_and_a_state(solver):
    truth = square(False)
    model = truth.model(solver=solver)
    state = truth.model(solver=solver).at(np.ones(9))

    def work(sigma):
        updated = state.update(dict(enumerate(sigma)))
        return model.forward(sigma), updated.value, model.jacobian(sigma), state.jvp(sigma)

    with ThreadPoolExecutor(8) as pool:
        results = list(pool.map(work, np.tile(BATCH, (4, 1))))
    J = truth.jacobian(np.ones(9))
    for k, sigma in enumerate(BATCH):
        expected = truth.value(sigma), truth.value(sigma), truth.jacobian(sigma), J @ sigma
        assert max(max(map(error, got, expected)) for got in results[k::LONG]) < 1e-10


INHERITED = {}


def use_inherited(_):
    return INHERITED["model"].forward(BATCH), INHERITED["state"].jvp(BATCH[1])


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("method", multiprocessing.get_all_start_methods())
def test_process_pools(solver, method):
    model = fp.diffusion(fp.unit_square(3, h=1 / 60), solver=solver, condense=False, threads=2)
    state = model.at(BATCH[0])
    F, product = model.forward(BATCH), state.jvp(BATCH[1])
    INHERITED.update(model=model, state=state)
    try:
        with multiprocessing.get_context(method).Pool(1) as pool:
            sent = pool.apply_async(operator.methodcaller("forward", BATCH), [model]).get(300)
            assert error(sent, F) < 1e-11
            if method == "fork":
                assert max(map(error, pool.apply_async(use_inherited, [0]).get(300), (F, product))) < 1e-11
    finally:
        INHERITED.clear()
