"""Errors fall at the rate that theory gives: h² for linear elements and h⁴ for quadratic ones."""

import functools
import json
from pathlib import Path

import numpy as np
import pytest
from fem_reference import ELEMENTS
from reference import error
from scipy.optimize import brentq

import fastpix as fp

TRUE = json.loads((Path(__file__).parents[1] / "data" / "true_solution.json").read_text())
cases = pytest.mark.parametrize("case", ["ones", "figure5"])


def rate(counts, errors):
    """The exponent p of errors ~ counts⁻ᵖ."""
    return -np.polyfit(np.log(counts), np.log(errors), 1)[0]


@functools.cache
def against_truth(count, order):
    """For each case at h = 1/count: the errors of F and J, and the margin of F ⪯ the true F."""
    model, results = fp.diffusion(fp.unit_square(3, h=1 / count), order=order), {}
    for case in "ones", "figure5":
        sigma, F, J = (TRUE[case][key] for key in ("sigma", "F", "J"))
        state = model.at(sigma)
        results[case] = error(state.value, F), error(state.jacobian(), J), fp.loewner_margin(state.value, F)
    return results


@cases
def test_linear_elements_approach_the_true_solution_from_below_at_second_order(case):
    counts = [30, 60, 120, 240]
    F, J, margins = np.transpose([against_truth(count, 1)[case] for count in counts])
    assert rate(counts, F) == pytest.approx(2, abs=0.1)
    assert rate(counts, J) == pytest.approx(2, abs=0.1)
    assert F[-1] < 1e-3 and J[-1] < 1e-3
    assert (margins > 0).all()


@cases
def test_quadratic_elements_reach_1e_4_on_a_coarse_mesh(case):
    F, J, margin = against_truth(51, 2)[case]
    assert F < 1e-4 and J < 1e-4 and margin > 0


def cubes(dim, order):
    counts = [8, 16, 32] if (dim, order) == (2, 1) else [6, 12, 24]
    make = fp.rectangle if dim == 2 else fp.box
    return counts, [make(*[count] * dim, pixels=(1,) * dim) for count in counts]


@pytest.mark.parametrize(("dim", "order"), ELEMENTS)
@pytest.mark.parametrize("term", ["stiffness", "absorption", "robin"])
def test_each_term_converges_at_its_order(dim, order, term):
    # The load is an eigenfunction f = Π cos k(xᵢ − ½), so F = |f|² / (σ·dim·k² + absorption).
    sigma, absorption = 1.5, 7.0 if term == "absorption" else 0.0
    k = 2.0 if term == "robin" else np.pi
    norm, eigenvalue = (0.5 + np.sin(k) / (2 * k)) ** dim, sigma * dim * k**2 + absorption
    load = fp.Integral(density=lambda x: np.cos(k * (x - 0.5)).prod(axis=0))
    parameters, weights = [sigma], [dim * k**2]
    if term == "absorption":
        parameters, weights = [sigma, absorption], [dim * k**2, 1]
    elif term == "robin":
        robin, on_rim = sigma * k * np.tan(k / 2), 2 * dim * np.cos(k / 2) ** 2 / norm ** (1 / dim)
        parameters, weights = [sigma, robin], [dim * k**2 - robin * on_rim / sigma, on_rim]
    counts, meshes = cubes(dim, order)
    unknown = {} if term == "stiffness" else {term: "unknown"}
    states = [fp.diffusion(mesh, load, order=order, **unknown).at(parameters) for mesh in meshes]
    F, J = norm / eigenvalue, -norm / eigenvalue**2 * np.array(weights)
    assert rate(counts, [F - state.value[0, 0] for state in states]) == pytest.approx(2 * order, abs=0.15)
    errors = [error(state.jacobian()[0, 0], J) for state in states]
    assert rate(counts, errors) == pytest.approx(2 * order, abs=0.15)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_contact_term_converges_to_a_series_solution(dim):
    # With z = 1, U = 1 on both sides in x and −1 on both in y, and x, y from the centre, the solution is
    # u = Σ cₖ (cosh kx cos ky − cos kx cosh ky) / cosh(k/2) over the roots of k·tan(k/2) = 1.
    starts = 2 * np.pi * np.arange(500)
    k = np.array([brentq(lambda k: k * np.sin(k / 2) - np.cos(k / 2), a, a + np.pi) for a in starts])
    means = 2 * np.sin(k / 2) / k
    c = means / (0.5 + np.sin(k) / (2 * k)) / (1 + k * np.tanh(k / 2))
    current = 1 - c @ (means - np.cos(k / 2) * 2 * np.tanh(k / 2) / k)  # ∫ (U − u)/z over one electrode
    counts, meshes = cubes(dim, 1)
    names = ["left", "right", *(["bottom", "top"] if dim == 2 else ["front", "back"])]
    values = [fp.eit(mesh, names, z=1, currents=[1, 1, -1, -1]).forward([1])[0, 0] for mesh in meshes]
    assert rate(counts, 4 / current - np.array(values)) == pytest.approx(2, abs=0.15)


def test_the_quadratic_contact_term_converges_at_fourth_order():
    # Where electrodes meet at 90°, u is too rough for this rate. At 60° it is smooth enough.
    sides = {"E1": [(0, 1)], "E2": [(1, 2)], "E3": [(2, 0)]}
    triangle = fp.Mesh([(0, 0), (1, 0), (0.5, 0.75**0.5)], [(0, 1, 2)], boundaries=sides)
    values = [fp.eit(triangle.refine(k), z=1, order=2).forward([1])[0, 0] for k in (3, 4, 5, 6)]
    assert rate([8, 16, 32], np.diff(values)) == pytest.approx(4, abs=0.15)
