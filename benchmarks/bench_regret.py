"""How far the chosen route or solver is behind the best one, on a grid of models and calls."""

import numpy as np
import pytest
import regret

from fastpix.bench.measure import serial_openblas

GRIDS = {
    "routes of calls": regret.call_cases,
    "products of J": regret.product_cases,
    "routes of scans": regret.scan_cases,
    "solvers": regret.solver_cases,
}


@pytest.mark.parametrize("grid", GRIDS)
def test_regret(results, grid, capsys):
    with serial_openblas():
        cases = regret.typical(GRIDS[grid])
    regrets = [case.regret() for case in cases]
    results.figure(f"regret, {grid}: mean of {len(cases)} cases", np.exp(np.mean(np.log(regrets))), "×")
    results.figure(f"regret, {grid}: worst (aim 1.1)", max(regrets), "×", most=1.3)
    with capsys.disabled():
        print("", *regret.worst(cases), sep="\n")
