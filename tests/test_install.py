"""Importing fastpix, and installs that are not the usual one."""

import shutil
from pathlib import Path

from processes import run_python

import fastpix as fp

SOLVE = """
import numpy as np, fastpix as fp
model = fp.Model([np.diag([2.0, 4.0]) + 1], np.eye(2))
print(np.allclose(model.forward([1.0]), np.array([[5, -1], [-1, 3]]) / 14), fp.__file__)
"""


def test_import_loads_nothing_heavy():
    loaded = run_python("import sys, fastpix; print(*sys.modules)").split()
    assert not {"numba", "scipy", "pypardiso", "meshpy", "matplotlib"} & set(loaded)


def test_a_small_model_loads_no_mesher_no_plots_and_no_mkl():
    script = """
        import sys, psutil, fastpix as fp
        fp.diffusion(fp.rectangle(4, 4), [fp.Integral()]).jacobian([1.0] * 32)
        print(*sys.modules, *(m.path for m in getattr(psutil.Process(), "memory_maps", list)()))
    """
    loaded = run_python(script)
    assert not {"pypardiso", "meshpy", "matplotlib"} & set(loaded.split())
    assert "libmkl" not in loaded


def test_every_public_name_exists_and_is_documented():
    api = (Path(__file__).parent.parent / "docs" / "api.md").read_text("utf-8")
    for name in fp.__all__:
        assert getattr(fp, name).__doc__
        assert f"`{name}" in api, name
    for kind in (fp.Model, fp.State):
        assert all(f".{name}" in api for name in vars(kind) if not name.startswith("_")), kind


def test_an_install_where_no_cache_can_be_written(tmp_path):
    # Files stand where the cache folders would go: unlike permissions, that also holds for root.
    package = Path(
        shutil.copytree(Path(fp.__file__).parent, tmp_path / "fastpix", ignore=lambda *_: ["__pycache__"])
    )
    for folder in [package, *(path for path in package.rglob("*") if path.is_dir())]:
        (folder / "__pycache__").touch()
    blocked = package / "__pycache__"
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], blocked)
    right, file = run_python(SOLVE, cwd=tmp_path, **places).split(maxsplit=1)
    assert right == "True"
    assert Path(file.strip()).parent.resolve() == package.resolve()


def test_without_mkl_and_metis_the_default_says_so_once_and_pardiso_explains(tmp_path):
    script = """
        import sys, warnings, numpy as np, fastpix as fp
        from fastpix.solvers import choice
        sys.modules["pypardiso"] = sys.modules["pymetis"] = None
        choice._needs_pardiso = lambda *_: True
        mesh, loads = fp.box(6, 6, 6), [fp.Integral()]
        sigma = np.linspace(1, 2, mesh.n_pixels)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            values = [fp.diffusion(mesh, loads, solver=s).forward(sigma) for s in ("auto", "auto", "scipy")]
        print(np.ptp(values) < 1e-14, len(caught), caught[0].message)
        try:
            fp.diffusion(mesh, loads, solver="pardiso")
        except ImportError as error:
            print(error)
    """
    fallback, refusal = run_python(script, PYPARDISO_MKL_RT=tmp_path / "absent").splitlines()
    assert fallback.startswith("True 1 Intel MKL could not be loaded")
    assert "x86-64 Linux and Windows only" in refusal
