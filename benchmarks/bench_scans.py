"""Large landscapes, a sweep over axes, and short scans against the same points as a batch."""

import contextlib
import functools
import itertools
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from report import in_turn

import fastpix as fp
from fastpix.bench.timing import agree, draws
from fastpix.bench.workloads.grids import CertifiedLandscape
from fastpix.bench.workloads.sampling import WITHIN, aristoff_bangerth, certified_square

WHOLE_LANDSCAPE = """
import json, sys, time
import numpy as np
import fastpix as fp
model = fp.load(sys.argv[1])
data = model.forward(np.linspace(0.5, 2, 9))
axes = dict.fromkeys(range(9), np.geomspace(0.2, 5, 10))
start = time.perf_counter()
fp.landscape(model, np.ones(9), axes, data, 10 / data, progress=False)
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
print(json.dumps([time.perf_counter() - start, peak]))
"""


@pytest.fixture(scope="module")
def certified(tmp_path_factory):
    """The file of the certified model."""
    path = tmp_path_factory.mktemp("scans") / "certified.npz"
    certified_square(1e-5)[0].save(path)
    return path


@pytest.mark.long
def test_a_billion_points(results, certified):
    seconds, peak = json.loads(subprocess.check_output([sys.executable, "-c", WHOLE_LANDSCAPE, certified]))
    results.figure("landscape: 10⁹ points", seconds, "s")
    results.figure("landscape: peak memory at 10⁹ points", peak, "MiB", most=500)


@pytest.mark.long
def test_two_workers(results, certified):
    from dask.distributed import Client, LocalCluster

    workload = CertifiedLandscape()
    workload.use(fp.load(certified))
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with contextlib.ExitStack() as stack:
        calls = []
        for workers in (1, 2):
            cluster = stack.enter_context(LocalCluster(n_workers=workers, **options))
            client = stack.enter_context(Client(cluster, set_as_default=False))
            calls.append(functools.partial(workload.call, client=client))
        one, two = np.median(in_turn(calls, draws(9, within=WITHIN), least=3), axis=1)
    results.figure("landscape: 10⁷ points on one Dask worker", one, "s")
    results.figure("landscape: speed of two workers over one", one / two, "×")


def test_a_sweep_over_axes(results, tmp_path):
    model = fp.diffusion(fp.unit_square(3, h=1 / 60))
    axes = dict.fromkeys(range(7), np.geomspace(*WITHIN, 6))
    stores = (Path(tmp_path, f"{k}.zarr") for k in itertools.count())
    calls = [
        lambda sigma: model.scan(sigma, axes),
        lambda sigma: fp.sweep(model, sigma, next(stores), axes=axes, progress=False),
    ]
    scan, sweep = np.median(in_turn(calls, draws(9, within=WITHIN), least=3), axis=1)
    results.figure("sweep over the grid of many axes: share of the scan's speed", 100 * scan / sweep, "%")


@functools.cache
def short_scan_models():
    square = fp.diffusion(fp.unit_square(3, h=1 / 60))
    return {
        "square": square,
        "reduced": square.reduce(1e-5, WITHIN),
        "batch system": fp.Model(*aristoff_bangerth()),
        "tank": fp.eit(fp.disk(1, 0.08, electrodes=16, grading=1), z=0.01),
    }


def as_batch(model, sigma, axes):
    """What a user would write in place of a scan."""
    columns = np.meshgrid(*axes.values(), indexing="ij")
    batch = np.tile(sigma, (columns[0].size, 1))
    for pixel, column in zip(axes, columns, strict=True):
        batch[:, pixel] = column.ravel()
    return model.forward(batch).reshape(*columns[0].shape, *model.shape)


@pytest.mark.parametrize("name", ["square", "reduced", "batch system", "tank"])
def test_any_scan(results, name):
    model = short_scan_models()[name]
    ratios = {}
    for lengths in [
        (1,),
        (8,),
        (30,),
        (64,),
        (300,),
        (1000,),
        (3, 3),
        (12, 12),
        (6,) * 3,
        (2,) * 8,
        (3,) * 6,
    ]:
        axes = {pixel: np.geomspace(*WITHIN, length) for pixel, length in enumerate(lengths)}
        calls = [functools.partial(call, model, axes=axes) for call in (fp.Model.scan, as_batch)]
        agree(*(call(np.ones(model.n)) for call in calls))
        scan, batch = np.median(in_turn(calls, draws(model.n, within=WITHIN), seconds=0.6), axis=1)
        ratios[lengths] = scan / batch
    worst = max(ratios, key=ratios.get)
    results.figure(
        f"any scan of the {name}: time over a batch's, at worst {worst}", ratios[worst], "×", most=1.2
    )
