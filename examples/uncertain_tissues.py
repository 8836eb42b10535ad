"""From a label image of a head to the spread of its readings, when each tissue's conductivity is uncertain.

`reduce` solves the large model about ten times. The reduced one then takes microseconds for each sample.
"""

import argparse
import time

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.colors import ListedColormap

import fastpix as fp

TISSUES = {"white matter": 0.14, "grey matter": 0.33, "fluid": 1.79, "skull": 0.01, "scalp": 0.43}  # S/m
WHITE_MATTER = 0  # a tissue's label is its place in TISSUES
FLUID = 2
AIR = len(TISSUES)
FACTOR = 2  # each conductivity is known to within this factor
WIDTH = 0.2  # of the image, in metres
CURRENT = 1e-3  # amperes
ELECTRODES = 12

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--voxels", type=int, default=32, help="voxels along each side of the image")
parser.add_argument("--samples", type=int, default=50_000, help="random sets of conductivities")
arguments = parser.parse_args()

# Nested ellipsoids, with folds between the white and the grey matter, and a ventricle full of fluid.
centres = 2 * (np.arange(arguments.voxels) + 0.5) / arguments.voxels - 1  # between −1 and 1
z, y, x = np.meshgrid(centres, centres, centres, indexing="ij")
radius = np.sqrt(x**2 + (y / 0.9) ** 2 + (z / 0.9) ** 2)
outer_radii = [0.5, 0.68, 0.76, 0.89, 1.0]  # of each tissue
labels = np.digitize(radius, outer_radii)
in_folds = radius < 0.52 + 0.1 * np.cos(7 * np.arctan2(y, x))
labels[in_folds] = WHITE_MATTER
in_ventricle = np.sqrt((x / 2) ** 2 + y**2 + z**2) < 0.12
labels[in_ventricle] = FLUID
mesh = fp.voxels(labels, size=(WIDTH,) * 3, void=AIR)

# A ring of electrodes, each at the point of the mesh that is nearest to a place on the scalp.
angles = 2 * np.pi * np.arange(ELECTRODES) / ELECTRODES
ring = WIDTH / 2 * (1 + np.column_stack([np.cos(angles), 0.9 * np.sin(angles), np.zeros(ELECTRODES)]))
nearest = [np.linalg.norm(mesh.points - place, axis=1).argmin() for place in ring]
places = mesh.points[nearest]

# The current flows between two opposite electrodes. A reading is the voltage between two neighbouring
# electrodes k and k + 1 that carry no current.
opposite = ELECTRODES // 2
firsts = [k for k in range(1, ELECTRODES - 1) if k not in (opposite - 1, opposite)]
readings = [(0, opposite, k, k + 1) for k in firsts]
full = fp.eit(mesh, [fp.Point(place) for place in places], readings=readings)

# The reduced model holds for all conductivities within FACTOR of the typical ones.
typical = np.array(list(TISSUES.values()))
began = time.perf_counter()
small = full.reduce(1e-3, within=(typical / FACTOR, typical * FACTOR))
print(f"{full.unknowns:,} unknowns reduced to {small.unknowns} in {time.perf_counter() - began:.1f} s")

# Each conductivity is drawn uniformly in its logarithm.
exponents = np.random.default_rng(0).uniform(-1, 1, (arguments.samples, len(TISSUES)))
sigma = typical * FACTOR**exponents
began = time.perf_counter()
F = small.forward(sigma)
print(f"{len(sigma):,} samples in {time.perf_counter() - began:.2f} s")

exact = full.forward(sigma[:3])
error = np.linalg.norm(F[:3] - exact, axis=1) / np.linalg.norm(exact, axis=1)
print(f"worst error of three samples against the full model: {error.max():.1e}")

millivolts = 1e3 * CURRENT * np.abs(F)
low, median, high = np.quantile(millivolts, [0.05, 0.5, 0.95], axis=0)
names = [f"{k}-{k + 1}" for k in firsts]
for k, name in enumerate(names):
    print(f"electrodes {name:>5}: {median[k]:.2f} mV, and 90% from {low[k]:.2f} to {high[k]:.2f}")

# The squared correlation is the share of a reading's variance that one tissue explains linearly.
correlations = np.corrcoef(exponents, np.log(millivolts), rowvar=False)
correlations = correlations[: len(TISSUES), len(TISSUES) :]  # (tissues, readings)
shares = (correlations**2).mean(axis=1)
for tissue, share in zip(TISSUES, shares, strict=True):
    print(f"{tissue:>12} explains {share:.0%} of the variance")

colours = ["#e8dcb5", "#9a8fa6", "#4a98d0", "#555555", "#e0906c"]
figure, (image, spread, causes) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")

# The section through the electrodes
section = np.ma.masked_equal(labels[arguments.voxels // 2], AIR)
extent = (0, 100 * WIDTH, 0, 100 * WIDTH)  # cm
image.imshow(section, cmap=ListedColormap(colours), vmin=0, vmax=AIR - 1, origin="lower", extent=extent)
for k, place in enumerate(100 * places):
    box = {"boxstyle": "circle,pad=0.15", "fc": "gold" if k in (0, opposite) else "white"}
    image.text(place[0], place[1], str(k), ha="center", va="center", fontsize=8, bbox=box)
image.set(title=f"Current from 0 to {opposite}", xlabel="cm", xlim=(-1.5, 21.5), ylim=(-1.5, 21.5))

# The distribution of each reading. A few thousand samples show its shape.
positions = range(len(names))
spread.violinplot(millivolts[:5000], positions=positions, showextrema=False)
spread.errorbar(positions, median, [median - low, high - median], fmt="o", color="black", ms=3)
spread.set_xticks(positions, names)
spread.set(title="Readings: median and middle 90%", xlabel="electrodes", ylabel="mV", ylim=(0, None))

# Each tissue's share of the variance
causes.barh(list(TISSUES), 100 * shares, color=colours)
causes.set(title="What the spread comes from", xlabel="% of the variance of log |reading|")

figure.savefig("uncertain_tissues.png", dpi=100)
print("wrote uncertain_tissues.png")
