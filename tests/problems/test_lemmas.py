"""What Harrach (2021) proves of F, on random meshes, partitions and σ."""

import numpy as np
import pytest
from fem_reference import contrasts, irregular, with_electrodes
from hypothesis import given, settings
from hypothesis import strategies as st
from reference import error

import fastpix as fp

LOADS = ["a", "b", fp.Integral(density=lambda x: x[0] - x[1] ** 2)]
PROBLEMS = {
    "dirichlet": lambda mesh, order: fp.diffusion(mesh, LOADS, order=order),
    "absorption and robin": lambda mesh, order: fp.diffusion(
        mesh, LOADS, absorption="unknown", robin={"top": "unknown", "left": 2.0}, order=order
    ),
    "eit": lambda mesh, order: fp.eit(mesh, z=[0.1, 1, 0.01, 0.3], order=order),
    "eit, unknown z": lambda mesh, order: fp.eit(
        mesh, z="unknown", currents=fp.trigonometric_patterns(4), order=order
    ),
}
pytestmark = pytest.mark.parametrize("build", PROBLEMS.values(), ids=PROBLEMS)
seeds = st.integers(0, 2**32 - 2)


@st.composite
def spaces(draw, elements=((2, 1), (2, 2), (3, 1))):
    dim, order = draw(st.sampled_from(elements))
    return with_electrodes(irregular(draw(seeds), dim, draw(st.integers(1, 40)))), order


def below(A, B, scale):
    """A ⪯ B, up to the rounding of a matrix like `scale`."""
    return (fp.loewner_margin(A, B) >= -1e-10 * np.linalg.norm(scale)).all()


@settings(max_examples=12)
@given(space=spaces(), seed=seeds)
def test_symmetric_and_definite(build, space, seed):
    model = build(*space)
    state = model.at(contrasts(seed, model.n))
    F, J = state.value, state.jacobian()
    assert np.array_equal(F, F.T) and np.array_equal(J, J.swapaxes(0, 1))
    assert np.linalg.eigvalsh(F)[0] > 1e-10 * np.linalg.norm(F)


@settings(max_examples=12)
@given(space=spaces(), seed=seeds)
def test_non_increasing(build, space, seed):
    model = build(*space)
    sigma, tau, chance = contrasts(seed, 3, model.n)
    state = model.at(sigma)
    assert below(np.moveaxis(state.jacobian() * sigma, -1, 0), 0 * state.value, state.value)
    assert below(model.forward(sigma + tau * (chance > 1)), state.value, state.value)


@settings(max_examples=12)
@given(space=spaces(), seed=seeds, t=st.floats(0, 1))
def test_convex(build, space, seed, t):
    model = build(*space)
    a, b = contrasts(seed, 2, model.n)
    state, (A, B, between) = model.at(a), model.forward([a, b, (1 - t) * a + t * b])
    assert below(A + state.jvp(b - a), B, A + B)
    assert below(between, (1 - t) * A + t * B, A + B)


@settings(max_examples=8)
@given(space=spaces(), seed=seeds)
def test_grows_under_nested_refinement(build, space, seed):
    mesh, order = space
    coarse, fine = build(mesh, order), build(mesh.refine(), order)
    sigma = contrasts(seed, coarse.n)
    A, B = coarse.forward(sigma), fine.forward(sigma)
    assert below(A, B, B) and error(A, B) > 1e-7


@settings(max_examples=8)
@given(space=spaces([(2, 1)]), seed=seeds)
def test_grows_with_the_order(build, space, seed):
    linear, quadratic = (build(space[0], order) for order in (1, 2))
    sigma = contrasts(seed, linear.n)
    A, B = linear.forward(sigma), quadratic.forward(sigma)
    assert below(A, B, B) and error(A, B) > 1e-7
