"""The one place that chooses a solver.

| "auto" takes | When                                                                                  |
|--------------|---------------------------------------------------------------------------------------|
| multigrid    | The system is large, and multigrid should be clearly faster or no factor fits         |
| PARDISO      | It is installed, and the tree would be slower on this many threads or has no room     |
| the tree     | Otherwise                                                                             |

The first row is decided before condensation, by `affine/solver_choice.py`.
"""

import functools

from fastpix._base import checks, costs, limits
from fastpix._base.simd.target import WIDTH
from fastpix._base.types import Ints
from fastpix.solvers.multigrid import forecast
from fastpix.solvers.multigrid.solver import Multigrid
from fastpix.solvers.pardiso import mkl
from fastpix.solvers.pardiso import solver as pardiso
from fastpix.solvers.pardiso.solver import Pardiso
from fastpix.solvers.superlu import SuperLU
from fastpix.solvers.system import LinearSystem, Solver
from fastpix.solvers.tree.solver import Tree

NAMES = ("auto", "tree", "pardiso", "scipy", "multigrid")

_SMALL = 30_000  # unknowns: below this "auto" is always a direct solver
_CLEARLY = 1.25  # times as fast: a factor also makes every further solve cheap


def check(name: str) -> None:
    """Refuse a solver that does not exist, or not on this machine."""
    if not isinstance(name, str) or name not in NAMES:
        raise checks.unknown_name(name, "solver", NAMES)
    reason = mkl.missing() if name == "pardiso" else None
    if reason:
        raise ImportError(f"solver='pardiso' is not available: {reason}. Use solver='auto'")


def prefers_multigrid(system: LinearSystem, solves: float, *, nodal: bool) -> bool:
    """Whether `solves` iterations should beat one factorisation, or that has no room.

    `nodal` says that the unknowns are known to be values of one scalar function. Otherwise positive entries
    may mean a system such as elasticity, on which this multigrid is slow.
    """
    if system.matrix.size < _SMALL:
        return False
    direct = forecast.of_direct(system)
    if not limits.fits(2 * direct.memory):
        return True
    iterating = _CLEARLY * solves * forecast.of_multigrid(system).seconds
    if iterating > direct.seconds or forecast.condenses_away(system.matrix):
        return False
    slowdown = (1 + forecast.positive_share(system.matrix)) ** (1 if nodal else 4)
    return slowdown * iterating < direct.seconds


def choose(system: LinearSystem, name: str, threads: int, references: Ints | None = None) -> Solver:
    """Analyse `system` for the named solver. Here "auto" is the direct one that should be fastest.

    `references` is a hint for `Multigrid`.
    """
    if name == "multigrid":
        return Multigrid(system, functools.partial(choose, system, "auto", threads), references)
    if name == "pardiso":
        return Pardiso(system, threads)
    if name == "scipy":
        return SuperLU(system)
    tree = Tree(system)
    if name == "tree" or not _needs_pardiso(tree, threads):
        return tree
    reason = mkl.missing()
    if reason:
        _say_once(reason)
        return tree
    return Pardiso(system, threads)


def may_choose_pardiso(system: LinearSystem) -> bool:
    """Whether "auto" might: not if even a dense factor is too quick to repay it. This needs no analysis."""
    N = float(system.matrix.size)
    p = system.shape[0]
    return costs.FLOP / WIDTH * N * (N * N / 3 + p * (N + p)) >= costs.PARDISO_START


def _needs_pardiso(tree: Tree, threads: int) -> bool:
    """Whether the tree has no room, or should be slower."""
    if tree.seconds < costs.PARDISO_START:
        return False
    if not tree.indexable or 2 * tree.memory > limits.memory_limit():
        return True
    alone = pardiso.seconds(tree.flops, tree.schedule.factor_entries(), tree.system.shape[0])
    theirs = alone / threads**costs.SCALING
    return theirs < tree.split(threads).seconds


@functools.cache
def _say_once(reason: str) -> None:
    checks.warn(f"{reason}. Large systems use the built-in solver instead of PARDISO", RuntimeWarning)
