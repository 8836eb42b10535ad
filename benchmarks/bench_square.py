"""The workloads on the paper's unit square: scan, jacobian, update, and one evaluation from scratch."""

import baselines
import discretised
import numpy as np
import pytest
import workloads
from report import Target, agree, draws
from workloads import FIGURE_4, FIGURE_5, chain, figure_4, figure_5, new_steps, value_and_jacobian

import fastpix as fp


@pytest.fixture(scope="module")
def small():
    return fp.diffusion(workloads.scan_mesh())


@pytest.fixture(scope="module")
def large():
    return fp.diffusion(workloads.jacobian_mesh())


def test_scan(race, small):
    race("scan", "fastpix", lambda sigma: figure_5(small, sigma), draws(9))


def test_scan_of_one_pixel(race, small):
    race("scan, figure 4", "fastpix", lambda sigma: figure_4(small, sigma), draws(9))


def test_scan_expert(race, results, small, tuning):
    """Every point costs the expert the same, so it is timed a point at a time."""
    system = discretised.diffusion(small.mesh)
    expert = baselines.Expert(
        system._replace(loads=system.loads[:, :1], sensors=system.loads[:, 6:]), 9, *tuning
    )
    sigma = np.linspace(1, 2, 9)
    sigma[3], sigma[5] = FIGURE_5[7], FIGURE_5[200]
    agree(figure_5(small, sigma)[7, 200], expert.forward(sigma)[0])
    sigma[4] = FIGURE_4[20]
    agree(figure_4(small, sigma)[4, 20], expert.forward(sigma)[0, 1:])
    race("scan", "expert", expert.forward, draws(9), evaluations=1 / 90_000)
    results.add("scan, figure 4", "expert", results.seconds["scan", "expert"] * 2_700 / 90_000)


def test_jacobian(race, large):
    race("jacobian", "fastpix", lambda sigma: value_and_jacobian(large, sigma), draws(225))


def test_jacobian_expert(race, large, tuning):
    expert = baselines.PixelJacobian(baselines.Expert(discretised.diffusion(large.mesh), 225, *tuning))
    sigma = draws(225)()
    agree(value_and_jacobian(large, sigma), expert(sigma))
    race("jacobian", "expert", expert, draws(225))


def test_update(race, large):
    start = large.at(np.ones(225))
    race("update", "fastpix", lambda steps: chain(start, steps), new_steps(), evaluations=500)


def test_update_expert(race, large, tuning):
    expert = baselines.Expert(discretised.diffusion(large.mesh), 225, *tuning)
    sigma, F = chain(large.at(np.ones(225)), new_steps()())
    agree(F, expert.forward(sigma))
    race("update", "expert", expert.forward, draws(225))


@pytest.mark.parametrize("side", ["fastpix", "recipe"])
@pytest.mark.parametrize(("nx", "steps"), [(1, 30), (3, 30), (3, 90), (15, 150), (3, 300)])
def test_one_evaluation_from_scratch(race, results, nx, steps, side):
    mesh = fp.unit_square(nx, h=1 / steps)
    sides = {
        "fastpix": lambda sigma: value_and_jacobian(fp.diffusion(mesh), sigma),
        "recipe": lambda sigma: baselines.recipe(mesh, sigma),
    }
    agree(*(call(np.linspace(1, 2, nx * nx)) for call in sides.values()))
    workload = f"once, {len(mesh.points):,} points, {nx}×{nx}"
    results.targets[workload] = [Target(("recipe",), 1)]
    race(workload, side, sides[side], draws(nx * nx))
