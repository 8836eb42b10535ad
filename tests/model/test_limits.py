"""Memory over long runs, memory that does not exist, and Ctrl-C."""

import sys

import pytest
from dense_reference import needs_mkl
from processes import run_python

START = """
import gc, numpy as np, psutil, fastpix as fp
rng, mesh = np.random.default_rng(0), fp.unit_square(3, h=1 / 20)

def growth(step, count):
    for _ in range(count // 5):
        step()
    before = psutil.Process().memory_info().rss
    for _ in range(count):
        step()
    return (psutil.Process().memory_info().rss - before) / 2**20
"""


@pytest.mark.parametrize("solver", ["tree", pytest.param("pardiso", marks=needs_mkl)])
def test_dropped_models_and_states_leave_memory_flat(solver):
    script = f"""
model = fp.diffusion(mesh, solver={solver!r})
model.jacobian(np.ones(9))
gc.disable()  # a cycle would hold MKL's memory, which the collector does not count
print(growth(lambda: fp.diffusion(mesh, solver={solver!r}).jacobian(np.ones(9)), 1000))
print(growth(lambda: model.at(np.ones(9)).value, 25_000))
"""
    models, states = map(float, run_python(START + script).split())
    assert models < 8  # MiB
    assert states < 2


def test_a_long_chain_of_updates_neither_drifts_nor_grows():
    script = """
model = fp.diffusion(fp.unit_square(6, h=1 / 30))
state = model.at(np.ones(36))
def step():
    global state
    state = state.update({int(rng.integers(36)): 10 ** rng.uniform(-2, 2)})
print(growth(step, 100_000), np.abs(state.value - model.at(state.sigma).value).max())
"""
    megabytes, drift = map(float, run_python(START + script).split())
    assert megabytes < 4
    assert drift == 0


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's cap on address space")
def test_what_cannot_fit_is_refused_before_it_is_allocated():
    script = """
import resource
tank = fp.eit(fp.disk(1, 0.02, electrodes=64, width=0.05), z=0.01)
small, line = fp.diffusion(mesh), np.ones(1000)
points = [fp.Point(x) for x in rng.uniform(0.1, 0.9, (2000, 2))]
plate = fp.rectangle(250, 250, pixels=(50, 50))
many = fp.diffusion(plate, points[:1], points, condense=False).at(np.ones(2500))
cap = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
for call in [
    lambda: tank.jacobian(np.ones((4, tank.n))),
    many.jacobian,
    lambda: small.forward(np.broadcast_to(1.0, (10**7, 9))),
    lambda: small.vjp(np.broadcast_to(1.0, (10**9, 9)), np.ones((8, 8))),
    lambda: small.scan(np.ones(9), {0: line, 1: line, 2: line}),
    lambda: fp.unit_square(3, h=1e-4),
    lambda: fp.unit_square(3, h=1e-9),
    lambda: fp.rectangle(10**5, 10**5),
    lambda: mesh.refine(12),
]:
    try:
        call()
    except (MemoryError, ValueError) as error:
        print(error)
print(small.forward(np.ones(9)).shape)
"""
    *messages, last = run_python(START + script).splitlines()
    assert len(messages) == 9
    assert all("GiB, but this process" in m or "32-bit" in m for m in messages), messages
    assert last == "(8, 8)"


@pytest.mark.parametrize(
    "call",
    [
        "forward(np.broadcast_to(1.0, (10**6, 9))",
        "jacobian(np.broadcast_to(1.0, (10**5, 9))",
        "scan(np.ones(9), dict.fromkeys([1, 3, 4], np.linspace(1, 2, 300))",
        "scan(np.ones(9), dict.fromkeys(range(9), np.linspace(1, 2, 5))",
    ],
)
def test_ctrl_c_stops_a_long_call_and_the_next_one_is_right(call):
    script = f"""
import signal, tqdm.auto
signal.signal(signal.SIGINT, signal.default_int_handler)
model = fp.diffusion(fp.unit_square(3, h=1 / 60), threads=2).select([(0, 6)])
batch, line, shares = np.ones((40, 9)), np.linspace(1, 2, 40), []

def short():
    return model.forward(batch), model.jacobian(batch), model.scan(batch[0], {{3: line, 4: line}})

def press_ctrl_c_once(bar, count):
    shares.append(count / bar.total)
    if len(shares) == 1:
        signal.raise_signal(signal.SIGINT)

before, tqdm.auto.tqdm.update = short(), press_ctrl_c_once
try:
    model.{call}, progress=True)
except KeyboardInterrupt:
    print(sum(shares) < 0.05, all(map(np.array_equal, short(), before)))
"""
    assert run_python(START + script).split() == ["True", "True"]
