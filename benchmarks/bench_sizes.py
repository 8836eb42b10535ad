"""Each solver over a range of sizes: how far `solver="auto"` is behind the best, and a plot of the times."""

from pathlib import Path

import numpy as np
import workloads
from matplotlib.figure import Figure
from report import agree, draws, in_turn

import fastpix as fp

FAMILIES = {
    "2D, 8 × 8 pixels": (lambda k: fp.rectangle(k, k, pixels=(8, 8)), [16, 48, 128, 384, 768]),
    "2D, a pixel a cell": (lambda k: fp.rectangle(k, k), [8, 32, 100, 300, 700]),
    "3D, a pixel a cell": (lambda k: fp.box(k, k, k), [5, 10, 18, 30, 46]),
}
SOLVERS = {"auto": "o-", "tree": "+:", "pardiso": "s-", "scipy": "^-"}
SUPERLU_POINTS = {2: 200_000, 3: 10_000}  # past these it takes minutes, and is far behind already


def times(mesh):
    """The median time of F under 16 loads, for each solver."""
    names = [name for name in SOLVERS if name != "scipy" or len(mesh.points) < SUPERLU_POINTS[mesh.dim]]
    models = [fp.diffusion(mesh, workloads.point_loads(mesh.dim, 16), solver=name) for name in names]
    sigma = draws(mesh.n_pixels)()
    for model in models[1:]:
        agree(model.forward(sigma), models[0].forward(sigma))
    # The idle threads of MKL and OpenBLAS spin for a while, so only the first two take turns.
    groups = [models[:2], *([model] for model in models[2:])]
    spans = [
        in_turn([m.forward for m in group], draws(mesh.n_pixels), len(group) - 0.5, 7) for group in groups
    ]
    return dict(zip(names, [np.median(row) for span in spans for row in span], strict=True))


def test_sizes(results):
    figure = Figure(figsize=(11, 3.8), layout="constrained")
    axes = figure.subplots(1, 3, sharey=True)
    for ax, (family, (make, sizes)) in zip(axes, FAMILIES.items(), strict=True):
        measured = {len(mesh.points): times(mesh) for mesh in map(make, sizes)}
        for name, style in SOLVERS.items():
            ax.loglog(
                *zip(*((N, t[name]) for N, t in measured.items() if name in t), strict=True),
                style,
                label=name,
            )
        ax.set(title=family, xlabel="mesh points")
        ax.grid(alpha=0.3)
        behind = max(t["auto"] / min(s for name, s in t.items() if name != "auto") for t in measured.values())
        results.figure(f"auto over the best forced solver, worst size: {family}", behind, "×", most=1.2)
        lead = min(t["pardiso"] / t["auto"] for t in measured.values())
        results.figure(f"PARDISO over auto, worst size: {family}", lead, "×")
    axes[0].set(ylabel="seconds for F under 16 loads")
    axes[0].legend(title="solver")
    path = Path(__file__).parent.parent / "figures" / "sizes.png"
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=120)
