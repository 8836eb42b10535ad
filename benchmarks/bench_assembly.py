"""The first matrix of a mesh, and the matrix for a new σ."""

import discretised
import numpy as np
import pytest
import skfem
import workloads
from report import draws
from scipy.sparse.linalg import norm

import fastpix as fp


@pytest.fixture(scope="module")
def sides():
    mesh = workloads.assembly_mesh()
    terms, fem = fp.assemble(mesh), discretised.grid(mesh)
    kept, default = discretised.basis(fem), skfem.Basis(fem, fem.elem())

    def assemble(basis, sigma):
        return discretised.WEIGHTED.assemble(basis, sigma=sigma[mesh.pixels, None])

    sigma = np.linspace(1, 2, len(terms))
    assert norm(terms.matrix(sigma) - assemble(kept, sigma)) < 1e-12 * norm(terms.matrix(sigma))
    return {
        ("first matrix", "fastpix"): lambda sigma: fp.assemble(mesh).matrix(sigma),
        ("first matrix", "scikit-fem"): lambda sigma: assemble(discretised.basis(fem), sigma),
        ("first matrix", "its defaults"): lambda sigma: assemble(skfem.Basis(fem, fem.elem()), sigma),
        ("new sigma", "fastpix"): terms.matrix,
        ("new sigma", "scikit-fem"): lambda sigma: assemble(kept, sigma),
        ("new sigma", "its defaults"): lambda sigma: assemble(default, sigma),
    }


@pytest.mark.parametrize("side", ["fastpix", "scikit-fem", "its defaults"])
@pytest.mark.parametrize("matrix", ["first matrix", "new sigma"])
def test_assembly(race, sides, matrix, side):
    race(f"assembly, {matrix}", side, sides[matrix, side], draws(1024))
