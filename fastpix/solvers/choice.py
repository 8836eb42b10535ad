"""The one place that chooses a solver."""

import functools

from fastpix import _checks
from fastpix.solvers import mkl
from fastpix.solvers.pardiso import Pardiso
from fastpix.solvers.superlu import SuperLU
from fastpix.solvers.system import Solver, System
from fastpix.solvers.tree import Tree

NAMES = ("auto", "tree", "pardiso", "scipy")


def check(name: str) -> None:
    """Refuse a solver that does not exist, or not on this machine."""
    if not isinstance(name, str) or name not in NAMES:
        raise _checks.unknown_name(name, "solver", NAMES)
    if name == "pardiso" and (reason := mkl.missing()):
        raise ImportError(f"solver='pardiso' is not available: {reason}. Use solver='auto'")


def choose(system: System, name: str, threads: int) -> Solver:
    """Analyse `system` for the named solver, or for the one that should be fastest."""
    if name == "pardiso":
        return Pardiso(system, threads)
    if name == "scipy":
        return SuperLU(system)
    tree = Tree(system)
    if name == "tree" or tree.flops < 2e9:
        return tree
    if reason := mkl.missing():
        _say_once(reason)
        return tree
    return Pardiso(system, threads)


@functools.cache
def _say_once(reason: str) -> None:
    _checks.warn(f"{reason}. Large systems use the built-in solver instead of PARDISO", RuntimeWarning)
