"""METIS gives what its own entry points give, and leaves the process alone."""

import ctypes
import itertools
import pickle
import platform
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from processes import run_python
from scipy import sparse

from fastpix.solvers.ordering import dissection, metis, metis_library, pixel_order

pymetis = pytest.importorskip("pymetis")


def without_loops(matrix):
    graph = sparse.csr_array(sparse.triu(matrix, 1) + sparse.triu(matrix, 1).T)
    graph.eliminate_zeros()
    graph.sort_indices()
    return graph


def grid(k, copies=1):
    line = sparse.eye_array(k, k=1) + sparse.eye_array(k, k=-1)
    return without_loops(
        sparse.kron(sparse.kronsum(line, line) + sparse.eye_array(k * k), np.ones((copies,) * 2))
    )


def scattered(size, density, seed):
    chosen = np.random.default_rng(seed).random((size, size)) < density
    return without_loops(sparse.csr_array(chosen * np.random.default_rng(seed).integers(1, 40, chosen.shape)))


GRAPHS = {
    "small": grid(6),
    "long": grid(120),
    "merged": grid(40, 3),
    "slightly merged": sparse.block_diag([grid(45), grid(15, 3)], format="csr"),
    "islands": scattered(400, 0.004, 0),
    "cliques": without_loops(sparse.block_diag([sparse.csr_array(np.ones((20, 20)))] * 3)),
}


@pytest.mark.parametrize("graph", GRAPHS.values(), ids=GRAPHS)
def test_the_order_is_that_of_the_entry_point(graph):
    script = "import pickle, sys, pymetis as m; graph = m.CSRAdjacency(*pickle.load(sys.stdin.buffer));"
    script += "print(*m.nested_dissection(graph, options=m.Options(seed=1))[0])"  # it would take our signals
    lists = pickle.dumps((graph.indptr.tolist(), graph.indices.tolist()))
    expected = subprocess.check_output([sys.executable, "-c", script], input=lists).split()
    assert metis.usable(graph.shape[0], graph.nnz)
    assert metis.dissect(graph.indptr, graph.indices).tolist() == list(map(int, expected))


def test_threads_get_the_same_order():
    graph = grid(50)
    with ThreadPoolExecutor(4) as pool:
        orders = np.array(list(pool.map(lambda _: metis.dissect(graph.indptr, graph.indices), range(8))))
    assert (orders == metis.dissect(graph.indptr, graph.indices)).all()


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="other C libraries cannot keep rand()'s state")
def test_the_hosts_random_numbers_go_on():
    libc, graph = ctypes.CDLL(None), grid(20)
    libc.srand(5)
    expected = libc.rand(), libc.rand()
    libc.srand(5)
    first = libc.rand()
    metis.dissect(graph.indptr, graph.indices)
    assert (first, libc.rand()) == expected


def test_a_graph_without_room_is_not_handed_to_it():
    assert not metis.usable(2**30, 2**50)


def other_build(index_bytes=8, real_bytes=4, **more):
    """A binary with only the two routines that are safe to call whatever its types are."""
    return SimpleNamespace(
        METIS_SetDefaultOptions=lambda options: ctypes.memset(options, 0xFF, 40 * index_bytes),
        libmetis__rcopy=lambda count, source, to: ctypes.memmove(to, source, count.value * real_bytes),
        **more,
    )


@pytest.mark.parametrize(
    ("version", "binary", "reason"),
    [
        ((2099, 1), other_build(), "was not tested"),
        ((2025, 2, 2), other_build(index_bytes=4), "32-bit indices"),
        ((2025, 2, 2), other_build(real_bytes=8), "64-bit reals"),
        ((2025, 2, 2), other_build(libmetis__graph_WriteToDisk=None), "a later METIS"),
        ((2025, 2, 2), SimpleNamespace(), "does not expose"),
    ],
)
def test_another_build_is_named_and_left_unused(monkeypatch, version, binary, reason):
    monkeypatch.setattr(pymetis, "version_tuple", version)
    monkeypatch.setattr(metis_library, "ctypes", SimpleNamespace(CDLL=lambda _: binary))
    monkeypatch.setattr(metis_library, "load", metis_library.load.__wrapped__)
    graph = grid(20)
    assert reason in dissection.describe()
    assert not metis.usable(400, graph.nnz)
    assert sorted(dissection.careful_order(graph.indptr, graph.indices)) == list(range(400))


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
@pytest.mark.parametrize("size", [2000, 20_000])
def test_the_least_room_that_is_accepted_suffices_for_a_random_graph(size):
    script = f"""
        import resource, numpy as np, psutil
        from scipy import sparse
        from fastpix.solvers.ordering import metis, metis_library

        ends = np.random.default_rng(0).integers(0, {size}, (2, 20 * {size}))
        graph = sparse.csr_array((np.ones(20 * {size}), tuple(ends)), shape=({size}, {size}))
        graph = sparse.csr_array(sparse.triu(graph, 1) + sparse.triu(graph, 1).T)
        metis_library.load()
        for cap in range(psutil.Process().memory_info().vms, 2**40, 2**20):
            resource.setrlimit(resource.RLIMIT_AS, (cap, resource.RLIM_INFINITY))
            if metis.usable({size}, graph.nnz):
                break
        print(len(np.unique(metis.dissect(graph.indptr, graph.indices))))
    """
    assert int(run_python(script)) == size


def paths(graph):
    edges = graph.tocoo()
    return pixel_order._paths(graph.shape[0], np.array([edges.row, edges.col, edges.data], np.int64))


@given(st.integers(2, 300), st.sampled_from([0, 0.002, 0.02, 0.2, 1]), st.integers(0, 99))
def test_every_term_gets_a_short_path_of_its_own(capfd, size, density, seed):
    found = paths(scattered(size, density, seed))
    assert len(set(found)) == size
    assert not (found % 2 ** (49 - 2 * size.bit_length())).any()
    ctypes.CDLL(None).fflush(None)
    assert capfd.readouterr() == ("", "")


@given(st.integers(0, 99))
def test_few_terms_get_the_lightest_cut(seed):
    W = scattered(7, 0.6, seed).toarray()
    sides = [np.isin(range(7), three) for three in itertools.combinations(range(7), 3)]
    found = paths(sparse.csr_array(W)) >= 2**50
    assert W[found][:, ~found].sum() == min(W[side][:, ~side].sum() for side in sides)


JOB = """
import os, signal, sys, threading
import numpy as np
from scipy import sparse
from fastpix.solvers.ordering import metis, metis_library

def checkpoint(*_):
    print("handled", "during" if running else "after", flush=True)
    os._exit(0)

def announced(*arguments, dissect=metis_library.load().MlevelNestedDissection):
    global running
    running = True
    print("ordering", flush=True)
    dissect(*arguments)
    running = False

metis_library.load().MlevelNestedDissection = announced
if sys.argv[1] != "default":
    signal.signal(signal.SIGTERM, checkpoint)
line = sparse.eye_array(700, k=1) + sparse.eye_array(700, k=-1)
graph = sparse.kronsum(line, line, format="csr")
order = threading.Thread(target=metis.dissect, args=(graph.indptr, graph.indices))
(order.start(), order.join()) if sys.argv[1] == "thread" else order.run()
"""


@pytest.mark.parametrize("mode", ["handler", "thread", "default"])
def test_sigterm_reaches_the_host_in_the_middle_of_an_ordering(mode):
    with subprocess.Popen([sys.executable, "-c", JOB, mode], stdout=subprocess.PIPE, text=True) as job:
        assert job.stdout.readline() == "ordering\n"
        time.sleep(0.05)
        job.terminate()
        outcome = job.communicate(timeout=120)[0], job.returncode
    assert outcome == (("", -signal.SIGTERM) if mode == "default" else ("handled during\n", 0))
