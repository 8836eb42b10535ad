"""Single kernels on one thread against the machine's DGEMM rate, and their machine code.

The rates of whole calls come with the workloads. All times here are best times.
"""

import os
import re
import subprocess
import sys

import numpy as np
import pytest
from probes import point_loads, scale_mesh
from report import in_turn

import fastpix as fp
from fastpix.bench.timing import draws
from fastpix.bench.workloads import WORKLOADS


def file_rate(results, name, flops, call, new):
    rate = flops / in_turn([call], new, seconds=0.5, least=2).min()
    share = rate / results.machine.one_thread.flops
    results.figure(f"{name}, on one thread: {share:.0%} of DGEMM", rate / 1e9, "GF/s")


@pytest.mark.parametrize("name", ["jacobian", "eit-3d", "1M unknowns"])
def test_factorisation(results, name):
    if name in WORKLOADS:
        model = WORKLOADS[name]().build(threads=1, solver="tree")
    else:
        model = fp.diffusion(scale_mesh(1024), point_loads(), threads=1, solver="tree")
    file_rate(results, f"{name}, the factorisation", model.cost().flops, model.at, draws(model.n))


def test_products_of_the_jacobian(results):
    """A term of r unknowns is applied to m solutions, and one triangle of their products is made."""
    model = WORKLOADS["jacobian"]().build(threads=1)
    state = model.at(np.ones(model.n))
    m = model.shape[0]
    r = np.diff(model._engine.data.system.matrix.terms.start).astype(float)
    flops = 2 * m * r @ r + m * m * r.sum()
    file_rate(results, "jacobian, the products", flops, fp.State.jacobian, lambda: state)


LISTINGS = """
import numpy as np, fastpix as fp
from fastpix.evaluation.kernels import large_terms, small_terms
from fastpix.evaluation.scans import plane
from fastpix.solvers.tree import fronts
model, s = fp.diffusion(fp.unit_square(3, h=1 / 30)), np.linspace(1, 2, 300)
model.jacobian(np.ones(9)), model.forward(np.ones((64, 9))), model.scan(np.ones(9), {3: s, 5: s})
fp.diffusion(fp.rectangle(8, 8), [fp.Integral()]).jacobian(np.ones(128))
kernels = fronts.factor, fronts.backward_solve, large_terms.fill_terms, small_terms.fill_small, plane._fill
for name, kernel in zip(["factor", "solve", "J", "J of cells", "scan"], kernels):
    for signature, listing in kernel.inspect_asm().items():
        print("KERNEL", name + " in lanes" * (str(signature[-1]) == "bool"), listing, sep="\\n")
"""


@pytest.mark.long
def test_hot_loops_are_vector_fmas(results, tmp_path):
    """Cached kernels have no listing, so a new process compiles them."""
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    listings = subprocess.check_output([sys.executable, "-c", LISTINGS], env=environment, text=True)
    for listing in listings.split("KERNEL\n")[1:]:
        count = len(re.findall(r"vfn?m(?:add|sub)\d+pd.*%[yz]mm|fml[as].*2d", listing))
        results.figure(f"vector FMAs in the listing of {listing.splitlines()[0]}", count, least=1)
