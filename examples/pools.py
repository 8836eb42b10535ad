"""Share one model between threads, and send it once to each process of a pool."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np

import fastpix as fp


def receive(sent):
    global model
    model = sent


def condition(sigma):
    return np.linalg.cond(model.jacobian(sigma).reshape(-1, model.n))


if __name__ == "__main__":
    model = fp.diffusion(fp.unit_square(3, h=1 / 20), threads=1)  # the pools supply the parallelism
    sigmas = np.random.default_rng(0).uniform(0.5, 2, (8, model.n))

    with ThreadPoolExecutor(2) as pool:
        by_threads = list(pool.map(condition, sigmas))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn"), receive, (model,)) as pool:
        by_processes = list(pool.map(condition, sigmas))

    print("condition numbers of the Jacobians:", np.round(by_threads, 1))
    np.testing.assert_allclose(by_processes, by_threads, rtol=1e-12)
