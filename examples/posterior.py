"""The posterior of all nine pixels from noisy readings, by summing over a grid.

Coarse grids close in on the posterior, with no starting guess. One fine grid then covers it. The prior is
uniform in log σ, since the grids' values are geometric. A Metropolis run checks the marginals.
"""

import argparse
import time

import numpy as np

import fastpix as fp

NOISE = 0.05  # the standard deviation of each reading, relative to the reading
WITHIN = (0.2, 5)  # the range of the prior
REACH = 3.5  # standard deviations that a grid covers on each side of the mean
PIXELS = 9
CHAINS = 256

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--values", type=int, default=6, help="values of each pixel on the fine grid")
parser.add_argument(
    "--steps", type=int, default=1000, help=f"steps of each of the {CHAINS} Metropolis chains"
)
arguments = parser.parse_args()

# F is symmetric, so its upper triangle holds every reading once.
reduced = fp.diffusion(fp.unit_square(3, h=1 / 30)).reduce(1e-4, WITHIN)
upper_triangle = np.column_stack(np.triu_indices(reduced.shape[0]))
model = reduced.select(upper_triangle)

rng = np.random.default_rng(3)
truth = np.exp(rng.uniform(-1, 1, PIXELS))
data = model.forward(truth) * rng.normal(1, NOISE, model.shape)
weights = 1 / (NOISE * data)


def survey(centre, half_width, count):
    """The landscape on `count` values of each pixel, within log σ = centre ± half_width."""
    low = np.exp(centre - half_width).clip(*WITHIN)
    high = np.exp(centre + half_width).clip(*WITHIN)
    axes = {pixel: np.geomspace(low[pixel], high[pixel], count) for pixel in range(PIXELS)}
    takes_long = count > 7
    return fp.landscape(model, np.ones(PIXELS), axes, data, weights, progress=takes_long)


def moments(found):
    """The mean and the standard deviation of each pixel's log σ."""
    logs = np.log(list(found.axes.values()))
    marginals = np.array([found.marginal(pixel) for pixel in range(PIXELS)])
    mean = (marginals * logs).sum(axis=1)
    variance = (marginals * (logs - mean[:, None]) ** 2).sum(axis=1)
    return mean, np.sqrt(variance)


def log_posterior(logs):
    """The logarithm of the posterior at each row of log σ, up to a constant."""
    sigmas = np.exp(logs)
    residuals = weights * (model.forward(sigmas) - data)
    misfit = 0.5 * (residuals**2).sum(axis=1)
    inside = ((sigmas >= WITHIN[0]) & (sigmas <= WITHIN[1])).all(axis=1)
    return np.where(inside, -misfit, -np.inf)


def metropolis(start, steps):
    """Samples of log σ, without the first fifth. Each step of all chains is one batch."""
    # The proposals have the shape of the linearised posterior.
    J = weights[:, None] * model.jacobian(start) * start  # of the residuals, by log σ
    covariance = np.linalg.inv(J.T @ J)
    proposal = 0.8 * np.linalg.cholesky(covariance)

    logs = np.tile(np.log(start), (CHAINS, 1))
    height = log_posterior(logs)
    samples = []
    for _ in range(steps):
        trial = logs + rng.standard_normal(logs.shape) @ proposal.T
        trial_height = log_posterior(trial)
        accepted = np.log(rng.random(CHAINS)) < trial_height - height
        logs = np.where(accepted[:, None], trial, logs)
        height = np.where(accepted, trial_height, height)
        samples.append(logs)
    return np.concatenate(samples[steps // 5 :])


# Close in with five coarse grids. The first covers the whole prior.
log_low, log_high = np.log(WITHIN)
mean = np.full(PIXELS, (log_low + log_high) / 2)
half_width = np.full(PIXELS, (log_high - log_low) / 2)
for _ in range(5):
    mean, spread = moments(survey(mean, half_width, count=5))
    # A grid that is too coarse shows no spread, so the next one is at least half as wide.
    half_width = np.maximum(REACH * spread, half_width / 2)

# Sum over the fine grid.
began = time.perf_counter()
found = survey(mean, half_width, arguments.values)
seconds = time.perf_counter() - began
print(f"{arguments.values**PIXELS:,} points in {seconds:.1f} s, least misfit {found.least:.1f}")
mean, spread = moments(found)

# Compare with Metropolis chains that start at the best point of the grid.
samples = metropolis(found.best, arguments.steps)
print(f"log sigma on the grid, and in {len(samples):,} Metropolis samples:")
for pixel, column in enumerate(samples.T):
    print(
        f"pixel {pixel}: true {np.log(truth[pixel]):+.3f}, grid {mean[pixel]:+.4f} +- {spread[pixel]:.4f}, "
        f"Metropolis {column.mean():+.4f} +- {column.std():.4f}"
    )

# Draw the marginals, with the histograms of the samples on the diagonal.
panels = fp.plot.corner(found, truth)
for pixel, values in found.axes.items():
    density, edges = np.histogram(samples[:, pixel], bins=40, density=True)
    centres = np.exp((edges[1:] + edges[:-1]) / 2)
    probability = density * np.log(values[1] / values[0])  # of a cell of the grid
    panels[pixel, pixel].plot(centres, probability, color="tab:orange", lw=1.2)
figure = panels[0, 0].figure
figure.text(0.99, 0.935, "orange: Metropolis", color="tab:orange", ha="right")
figure.savefig("posterior.png", dpi=110)
print("wrote posterior.png")
