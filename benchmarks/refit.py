"""Refit the constants of fastpix/_base/costs.py to this machine: `python benchmarks/refit.py`.

It times every way of the grids in regret.py, on an otherwise idle machine. It then moves one constant at a
time, for as long as the loss falls, and prints the values to write into costs.py. The loss counts both the
regret and the error of the estimated times. Regret alone could be lowered by constants that mean nothing.

It also names the constants on which nothing in these grids depends. Those need a case here, or another
reason to exist.
"""

import numpy as np
import regret

from fastpix._base import costs
from fastpix.bench.measure import serial_openblas

STEP = 1.25  # the factor by which a constant moves
FAR = 4  # a factor that shows whether it matters at all
GAIN = 0.02  # of the loss: a change that gains less would fit the noise
ESTIMATES = 0.2  # the weight of a wrong estimate, against that of a regret of the same size


def estimate_errors(cases):
    """The logarithm of each estimate over its time. Scans' routes that are far behind do not count.

    A factor that all have in common is taken out, since it changes no choice.
    """
    errors = []
    for case in cases:
        limit = regret.HOPELESS * min(case.seconds.values())
        for way, estimate in case.estimates().items():
            if case.kind != "scan" or case.seconds.get(way, np.inf) < limit:
                errors.append(np.log(estimate / case.seconds[way]))
    return np.array(errors) - np.median(errors)


def loss(cases):
    """A sum of squares of logarithms, so that the worst cases count most."""
    regret.forget()
    regrets = np.log([case.regret() for case in cases])
    return float(np.sum(regrets**2) + ESTIMATES * np.sum(estimate_errors(cases) ** 2))


def loss_with(name, factor, cases):
    """The loss if one constant were multiplied by a factor."""
    value = getattr(costs, name)
    setattr(costs, name, value * factor)
    try:
        return loss(cases)
    finally:
        setattr(costs, name, value)


def improve(name, now, cases):
    """Move one constant up or down while that gains. Returns the loss, which was `now`."""
    for factor in (STEP, 1 / STEP):
        start = now
        while True:
            moved = loss_with(name, factor, cases)
            if moved > now - GAIN:
                break
            setattr(costs, name, getattr(costs, name) * factor)
            now = moved
        if now < start:
            break
    return now


def refit(names, cases):
    """Change the named constants of `costs`, until no move gains."""
    now = loss(cases)
    while True:
        start = now
        for name in names:
            now = improve(name, now, cases)
        if now == start:
            return


def report(title, cases):
    regret.forget()
    error = np.exp(np.sqrt(np.mean(estimate_errors(cases) ** 2)))
    print(f"{title}: the estimates are typically off by a factor of {error:.2f}")
    print(*regret.worst(cases, 12), sep="\n")


def measure():
    with serial_openblas():
        grids = (regret.call_cases, regret.scan_cases, regret.solver_cases)
        return [case for grid in grids for case in regret.typical(grid)]


def main():
    cases = measure()
    before = {name: value for name, value in vars(costs).items() if name.isupper()}
    report("Before", cases)
    now = loss(cases)
    idle = [name for name in before if loss_with(name, FAR, cases) == now == loss_with(name, 1 / FAR, cases)]
    refit([name for name in before if name not in idle], cases)
    report("After", cases)
    for name, value in before.items():
        if getattr(costs, name) != value:
            print(f"{name} = {getattr(costs, name):.2g}  # was {value:.2g}")
    print("Nothing here depends on:", ", ".join(idle))


if __name__ == "__main__":
    main()
