"""What a user waits for: the import, the README's example, the demo, Ctrl-C, and four digits."""

import _thread
import json
import os
import re
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import pytest
import workloads
from reference import error
from report import draws, in_turn

import fastpix as fp

ROOT = Path(__file__).parent.parent


def python(*arguments, cache):
    """The seconds of a new interpreter that keeps its kernels in the folder `cache`."""
    began, environment = time.perf_counter(), os.environ | {"NUMBA_CACHE_DIR": str(cache)}
    subprocess.run([sys.executable, *arguments], check=True, stdout=subprocess.DEVNULL, env=environment)
    return time.perf_counter() - began


def test_import(results, tmp_path):
    seconds = np.median([python("-c", "import fastpix", cache=tmp_path) for _ in range(5)])
    results.figure("import fastpix, the interpreter's start included", seconds, "s", most=0.5)


def test_readme(results, tmp_path):
    example = re.search(r"(?ms)^```python\n(.*?)^```", (ROOT / "README.md").read_text("utf-8"))[1]
    first, *later = (python("-c", example, cache=tmp_path) for _ in range(4))
    results.figure("the README's example, first run", first, "s", most=30)
    results.figure("the README's example, kernels cached", np.median(later), "s", most=3)


def test_demo(results, tmp_path):
    first, second = (python("-m", "fastpix", "demo", "--out", tmp_path, cache=tmp_path) for _ in range(2))
    results.figure("fastpix demo, first run", first, "s")
    results.figure("fastpix demo, kernels cached", second, "s", most=60)


@pytest.mark.parametrize("call", ["batch", "scan"])
def test_ctrl_c(results, call):
    model, s = fp.diffusion(workloads.scan_mesh()).select([(0, 7)]), np.linspace(0.1, 2, 500)
    calls = {
        "batch": lambda k: model.forward(np.broadcast_to(1.0, (8 * k * k, 9))),
        "scan": lambda k: model.scan(np.ones(9), dict.fromkeys([1, 3, 5], s[:k])),
    }
    calls[call](40)
    signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit SIG_IGN
    began = time.perf_counter()
    threading.Timer(0.5, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        calls[call](500)
    results.figure(f"from Ctrl-C to the end of a {call}", time.perf_counter() - began - 0.5, "s", most=1)


@pytest.mark.parametrize(("order", "steps"), [(1, 630), (2, 51)])
def test_time_to_four_digits(results, order, steps):
    truth = json.loads((ROOT / "tests" / "data" / "true_solution.json").read_text())["ones"]
    mesh = fp.unit_square(3, h=1 / steps)

    def once(sigma):
        return workloads.value_and_jacobian(fp.diffusion(mesh, order=order), sigma)

    F, J = once(truth["sigma"])
    name = f"order {order} at h = 1/{steps}"
    results.figure(f"{name}: error of F and J", max(error(F, truth["F"]), error(J, truth["J"])), most=1e-4)
    results.figure(f"{name}: build, F and J", np.median(in_turn([once], draws(9), 0, 3)), "s")
