"""A million σ of the batch workload, from a memory map into Zarr."""

import shutil
import time

import numpy as np
import pytest
import workloads
from report import agree, draws, probe

import fastpix as fp

MILLION = 1_000_000


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("sweep")
    np.save(path / "sigmas.npy", draws(MILLION, 64)())
    yield path
    shutil.rmtree(path)


def sweep(folder, rows, workers=0):
    shutil.rmtree(folder / "out", ignore_errors=True)
    return probe("sweep", str(folder), rows, workers)


def test_against_memory(results, folder):
    import zarr

    model, sigmas = fp.Model(*workloads.batch_matrices()), np.load(folder / "sigmas.npy")
    model.forward(sigmas[:2048])
    in_memory, swept = [], []
    for _ in range(3):
        began = time.perf_counter()
        F = model.forward(sigmas)
        in_memory.append(time.perf_counter() - began)
        swept.append(sweep(folder, MILLION))
    agree(zarr.open_group(folder / "out" / "all.zarr", mode="r")["F"][::997], F[::997])
    seconds, peak = np.median(swept, axis=0)
    results.figure("sweep, 1M rows", seconds, "s")
    results.figure("sweep, share of in-memory speed", 100 * np.median(in_memory) / seconds, "%", least=80)
    results.figure("sweep, peak memory at 1M rows", peak, "MiB", most=1024)
    results.figure("sweep, peak memory at 100k rows", sweep(folder, MILLION // 10)[1], "MiB")


def test_two_workers(results, folder):
    one, two = (sweep(folder, MILLION, workers)[0] for workers in (1, 2))
    results.figure("sweep, 1M rows on one Dask worker of one thread", one, "s")
    results.figure("sweep, 1M rows on two such workers", two, "s")
