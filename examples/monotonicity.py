"""Find an inclusion by testing each pixel on its own, with no iteration and no starting guess.

F falls in the Loewner order as σ rises. So if pixel i belongs to an inclusion that raises σ = 1 by at least
CONTRAST, then F(σ) ⪯ F(1 + CONTRAST·eᵢ). Noise of spectral norm δ moves the margin of that inequality by at
most δ, so a pixel whose margin is below −δ is outside. More noise keeps more false pixels, but never loses a
true one.
"""

import matplotlib.pyplot as plt
import numpy as np

import fastpix as fp

CONTRAST = 2.0

mesh = fp.unit_square(8)
model = fp.diffusion(mesh)
sigma = np.ones(model.n)
sigma[[34, 35, 36, 42, 43, 44]] += CONTRAST
print("true pixels:", *np.flatnonzero(sigma > 1))

exact = model.forward(sigma)
noise = np.random.default_rng(0).standard_normal(exact.shape)
noise = (noise + noise.T) / np.linalg.norm(noise + noise.T, 2)
tests = model.forward(1 + CONTRAST * np.eye(model.n))  # one batch, with a row for each pixel

figure, axes = plt.subplots(1, 3, figsize=(10, 3.5), layout="compressed")
fp.plot.pixels(mesh, sigma, ax=axes[0], cmap="Blues", colorbar=False).set_title("The inclusion")
for ax, level in zip(axes[1:], (1e-4, 1e-2), strict=True):
    delta = level * np.linalg.norm(exact, 2)
    found = fp.loewner_margin(exact + delta * noise, tests) >= -delta
    print(f"found with noise {level:.0e}:", *np.flatnonzero(found))
    fp.plot.pixels(mesh, found, ax=ax, cmap="Blues", colorbar=False)
    ax.set_title(f"Found with {100 * level:g}% noise")

figure.savefig("monotonicity.png", dpi=150)
print("wrote monotonicity.png")
