"""Metropolis chains in two pixels, each a numba loop that never returns to the interpreter."""

# ruff: noqa: NPY002  (numba keeps this generator for each thread)

import numba
import numpy as np

import fastpix as fp


@numba.njit
def metropolis(evaluator, data, deviation, step, chain):
    """Fill `chain` with samples of σ, starting from its first row. ln σ is standard normal a priori."""
    trial, F = np.empty(evaluator.n), np.empty(evaluator.size)
    current = np.inf
    for k in range(1, len(chain)):
        energy = 0.0
        for i in range(evaluator.n):
            trial[i] = chain[k - 1, i] * np.exp(step * np.random.randn())
            energy += np.log(trial[i]) ** 2 / 2
        status = evaluator.forward(trial, F)
        for j in range(evaluator.size):
            energy += ((F[j] - data[j]) / deviation[j]) ** 2 / 2
        accept = status == 0 and np.log(np.random.rand()) < current - energy
        current = energy if accept else current
        for i in range(evaluator.n):
            chain[k, i] = trial[i] if accept else chain[k - 1, i]


@numba.njit(parallel=True)
def sample(evaluator, data, deviation, chains):
    for c in numba.prange(len(chains)):
        np.random.seed(c)
        metropolis(evaluator, data, deviation, 0.01, chains[c])


model = fp.diffusion(fp.unit_square(3, h=1 / 20)).restrict(np.ones(9), [3, 5])
truth = np.array([0.5, 1.5])
data = model.forward(truth).ravel()

chains = np.ones((4, 10_000, 2))
sample(fp.interop.Evaluator(model), data, 0.02 * data, chains)
kept = chains[:, 1000:].reshape(-1, 2)
print("true:", truth, " mean:", kept.mean(axis=0).round(3), " deviation:", kept.std(axis=0).round(3))
