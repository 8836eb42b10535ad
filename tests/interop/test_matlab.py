import numpy as np
import pytest
import skfem
from mutations import fuzz
from reference import error
from scipy import sparse
from scipy.io import savemat
from skfem.helpers import dot, grad

from fastpix.interop import from_matlab

SIGMA = np.array([0.3, 2.0, 1.1, 7.0])


def cell(items, shape=None):
    array = np.empty(len(items), object)
    for i, item in enumerate(items):
        array[i] = item
    return array.reshape(shape or (1, len(items)), order="F")


class Saved:
    """The three variables as a FEM code gives them: differences of matrices, each with its own rounding."""

    def __init__(self, reaction=0.0, refine=3):
        self.basis = skfem.Basis(skfem.MeshTri().refined(refine), skfem.ElementTriP1())
        self.free, self.reaction = self.basis.complement_dofs(self.basis.get_dofs()), reaction
        rng = np.random.default_rng(0)

        def noisy(sigma):
            B = self.matrix(sigma)
            B.data *= 1 + 4e-16 * rng.uniform(-1, 1, B.nnz)
            return B

        self.ones = noisy(np.ones(4))
        self.B = [noisy(1 + e) - self.ones for e in np.eye(4)]
        self.y = rng.standard_normal((len(self.free), 3))

    def matrix(self, sigma):
        @skfem.BilinearForm
        def form(u, v, w):
            pixel = (w.x[0] > 0.5) + 2 * (w.x[1] > 0.5)
            return sigma[pixel] * dot(grad(u), grad(v)) + self.reaction * u * v

        return form.assemble(self.basis)[self.free][:, self.free].tocsc()

    def F(self, sigma):
        return self.y.T @ np.linalg.solve(self.matrix(sigma).toarray(), self.y)

    def variables(self, **changes):
        return {"B_all_1": self.ones, "B": cell(self.B), "y": self.y} | changes


@pytest.fixture(scope="module")
def saved():
    return Saved()


@pytest.fixture
def load(tmp_path):
    def load(variables, compress=False, **options):
        savemat(tmp_path / "model.mat", variables, do_compression=compress)
        return from_matlab(tmp_path / "model.mat", **options)

    return load


LAYOUTS = {
    "paper": lambda s: s.variables(),
    "column cell": lambda s: s.variables(B=cell(s.B, (4, 1))),
    "square cell": lambda s: s.variables(B=cell(s.B, (2, 2))),
    "full": lambda s: s.variables(B_all_1=s.ones.toarray(), B=cell([B.toarray() for B in s.B])),
    "pages": lambda s: s.variables(B=np.dstack([B.toarray() for B in s.B])),
    "sparse loads": lambda s: s.variables(y=sparse.csc_array(s.y)),
    "loads in rows": lambda s: s.variables(y=s.y.T),
    "cell of loads": lambda s: s.variables(y=cell([s.y[:, :1], s.y[:, 1:2].T, s.y[:, 2:]])),
    "capital": lambda s: {"B_all_1": s.ones, "B": cell(s.B), "Y": s.y},
    "workspace": lambda s: s.variables(n=4, Y=np.eye(2), title="run", options={"B": 1}, old=s.variables(y=1)),
    "struct": lambda s: {"fem": s.variables(), "n": 4, "y": 1.0},
}


@pytest.mark.parametrize("compress", [False, True])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(saved, load, layout, compress):
    assert error(load(LAYOUTS[layout](saved), compress).forward(SIGMA), saved.F(SIGMA)) < 1e-13


def test_noise_is_dropped_so_that_pixels_condense(saved, load):
    assert all(B.nnz > saved.ones.nnz / 2 for B in saved.B)
    model = load(saved.variables(), condense=True, solver="scipy", threads=1)
    assert (model.unknowns, model.solver) == (13, "scipy")  # the cross between the four pixels
    assert error(model.forward(1e-12 * SIGMA), saved.F(1e-12 * SIGMA)) < 1e-13


@pytest.mark.parametrize("reaction", [1e-6, 30.0])
def test_constant_part(load, reaction):
    saved = Saved(reaction)
    assert error(load(saved.variables()).forward(SIGMA), saved.F(SIGMA)) < 1e-13


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_any_unit(saved, load, unit):
    model = load(saved.variables(B_all_1=unit * saved.ones, B=cell([unit * B for B in saved.B])))
    assert error(unit * model.forward(SIGMA), saved.F(SIGMA)) < 1e-13


def test_single_precision(saved, load):
    def single(B):
        return (B.toarray() / 3).astype(np.float32)

    model = load(
        saved.variables(B_all_1=single(saved.ones), B=cell(list(map(single, saved.B)))), condense=True
    )
    assert model.unknowns == 13
    assert error(model.forward(SIGMA) / 3, saved.F(SIGMA)) < 1e-5


def test_small_integers_and_one_pixel(load):
    B = np.diag([200, 100]).astype(np.uint8)
    model = load({"B_all_1": B + np.uint8(50) * np.eye(2, dtype=np.uint8), "B": B, "y": np.uint8([20, 30])})
    assert error(model.forward([2.0]), [[400 / 450 + 900 / 250]]) < 1e-15


def edited(matrix, i, j, value):
    matrix = matrix.toarray()
    matrix[i, j] = value
    return matrix


FAULTS = {
    "holds 'B', 'y', but no B_all_1": lambda s: {"B": cell(s.B), "y": s.y},
    "the struct 'fem' holds .* but no y": lambda s: {"fem": {"B_all_1": s.ones, "B": cell(s.B)}},
    "'a', 'b' each hold a model": lambda s: {"a": s.variables(), "b": s.variables()},
    "B_all_1 is 49x48, but it must be a square": lambda s: s.variables(B_all_1=s.ones[:, 1:]),
    "B_all_1 is a struct.*field Kc": lambda s: s.variables(B_all_1={"Kc": s.ones}),
    "B_all_1 is complex": lambda s: s.variables(B_all_1=s.ones * 1j),
    "B is empty": lambda s: s.variables(B=np.empty((0, 0), object)),
    r"B\{4\} is empty": lambda s: s.variables(B=cell([*s.B[:3], np.zeros((0, 0))])),
    r"B\{2\} is 48x48, but it must be 49x49": lambda s: s.variables(B=cell([s.B[0], s.B[1][1:, 1:]])),
    r"B\{1\}\(3, 5\) is nan": lambda s: s.variables(B=cell([edited(s.B[0], 2, 4, np.nan)])),
    r"B\{2\} is not symmetric: entry \(": lambda s: s.variables(
        B=cell([s.B[0], sparse.triu(s.B[1]).tocsc()])
    ),
    r"B\{1\} is not positive semidefinite": lambda s: s.variables(B=cell([-B for B in s.B])),
    "sum of B is not positive.*from 1 to 2": lambda s: s.variables(B=cell([B + s.ones for B in s.B])),
    "sum of B is not symmetric": lambda s: s.variables(B_all_1=edited(s.ones, 0, 7, 0.5)),
    "y is 50x3, but B_all_1 has 49 rows": lambda s: s.variables(y=np.ones((50, 3))),
    "y is text": lambda s: s.variables(y="loads"),
    "singular": lambda s: {"B_all_1": [[1, -1], [-1, 1]], "B": [[1, -1], [-1, 1]], "y": [1, 0]},
    "unknown 2 is zero": lambda s: {"B_all_1": [[1, 0], [0, 0]], "B": [[1, 0], [0, 0]], "y": [1, 0]},
}


@pytest.mark.parametrize("message", FAULTS)
def test_faults_are_named(saved, load, message):
    with pytest.raises(ValueError, match=rf"model\.mat: .*{message}"):
        load(FAULTS[message](saved))


def test_options_are_checked_first():
    with pytest.raises(ValueError, match="unknown solver"):
        from_matlab("absent.mat", solver="umfpack")


@pytest.mark.parametrize("layout", ["paper", "pages", "struct", "cell of loads", "sparse loads"])
def test_damaged_files_are_refused_or_give_a_model(tmp_path, layout):
    savemat(tmp_path / "model.mat", LAYOUTS[layout](Saved(refine=2)))
    models = list(fuzz(from_matlab, tmp_path / "model.mat", 150))
    assert models
    for model in models:
        assert model.forward(np.ones(model.n)).shape == model.shape
