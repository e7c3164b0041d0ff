# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A peptide's states, and the way between them
#
# Kim, Dryden, Le and Severn (*Smoothing splines on Riemannian manifolds, with applications
# to 3D shape space*) ask three questions of a molecule. Which states does it prefer? When
# does it move between them? And what do the shapes in between look like?
#
# **The data are our own simulation, not the paper's**, whose frames are not available.
# The molecule is the same, a capped alanine pentapeptide of 29 heavy atoms. We have 1,000
# frames, 0.5 ps apart.

# %%
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from geomstats_splines import (
    BondedShapeRegressor,
    KendallShapeSpace,
    SizedShapeRegressor,
    StateSegmenter,
    UnwrappingSplineRegressor,
    compare_models,
    plotting,
    tangent_distortion,
)
from geomstats_splines.datasets import load_peptide, load_peptide_topology

all_times, all_frames = load_peptide(full=True)  # Picoseconds and angstroms.
names, bonds = load_peptide_topology()
space = KendallShapeSpace(29, 3)

# %% [markdown]
# ## Which states does it prefer?
#
# `StateSegmenter` takes the frames as they are: the shape space removes position, size and
# rotation. So hot and flexible a molecule has many conformations, and by default BIC would
# choose over a dozen states. We ask for the paper's four, and the nearest are merged.

# %%
states = StateSegmenter(space, n_states=4, random_state=0).fit(all_times, all_frames)
plotting.plot_states(states, bonds=bonds, figure=plt.figure(), time_unit="ps")
plt.show()

# %% [markdown]
# ## When does it move between them?
#
# `transitions_` lists every change of state, and `visits_` every visit. We pick the longest
# visit, and keep 30 frames around its start, 1 ps apart. The paper has 30 frames too.

# %%
print(states.transitions_.groupby(["from", "to"]).size().unstack(fill_value=0))

longest = states.visits_.loc[states.visits_["dwell"].idxmax()]
arrival = longest["start"]
print(f"it enters state {longest['state']} at {arrival} ps, for {longest['dwell']} ps")

rows = np.searchsorted(all_times, arrival) + np.arange(-20, 40, 2)
times, frames = all_times[rows], all_frames[rows]

# %% [markdown]
# ## Would one tangent space do?
#
# Shapes that stay close together can be smoothed in the tangent space at their mean.
# These are far apart, in a space whose diameter is π/2, and that tangent space distorts
# the distances between neighbouring frames. So we fit on the shape space itself.

# %%
shapes = space.projection(frames)
widest = max(space.metric.dist(shapes, shape).max() for shape in shapes)
print(f"largest distance between two shapes: {widest:.2f}")

distortion = tangent_distortion(space, times, frames)
print(distortion.nlargest(4, "ratio").round(2).to_string(index=False))

# %% [markdown]
# ## Geodesic segments, or a smooth curve?
#
# The paper compares a single geodesic, linear splines, which are geodesic between their
# knots, and the cubic spline. `compare_models` makes its table, with one more row for knots
# that are estimated from the data. Lower is better. With so few frames for so many
# parameters, the criteria are only a guide.

# %%
print(compare_models(space, times, frames).round(1).to_string(index=False))

segments = UnwrappingSplineRegressor(space, spline="linear", knots="auto").fit(
    times, frames
)
cubic = UnwrappingSplineRegressor(space).fit(times, frames)
print("free knots, in ps:", segments.knots_.round(1))

# %% [markdown]
# The first two plots show principal components in the tangent space at the mean shape, and
# grey lines join each frame to its fit. The third shows the cubic spline's speed, which
# peaks at the transition that the states gave.

# %%
_, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
plotting.plot_pca(segments, ax=axes[0]).set_title("free knots")
plotting.plot_pca(cubic, ax=axes[1]).set_title("cubic spline")
plotting.plot_speed(cubic, ax=axes[2]).set(xlabel="time (ps)", ylabel="speed (rad/ps)")
axes[2].axvline(arrival, color="grey", linestyle=":")
plt.show()

# %% [markdown]
# ## What do the shapes in between look like?
#
# `SizedShapeRegressor` gives the size a spline of its own, and so predicts in angstroms.
# But a spline averages conformations, so its bonds shrink wherever a group turns.
# `BondedShapeRegressor` follows it with a molecule that keeps its bond lengths, angles and
# chirality. It finds the bonds from the frames.

# %%
molecule = BondedShapeRegressor(SizedShapeRegressor(cubic)).fit(times, frames)
first, second = molecule.bonds_.T
between = np.linspace(times[0], times[-1], 300)
for name, model in ("spline", molecule.model_), ("with bonds", molecule):
    atoms = model.predict(between)
    lengths = np.linalg.norm(atoms[:, first] - atoms[:, second], axis=2)
    worst = np.abs(lengths - molecule.lengths_).max()
    print(f"{name}: the worst bond is off by {worst:.3f} Å")

# %% [markdown]
# Here is the transition. The skeleton is the fit, and dots are the observed atoms, at the
# times that have a frame.

# %%
plotting.plot_configurations(molecule, times[10] + np.arange(-3, 3.1, 1), names=names)
plt.show()

# %% [markdown]
# ## The transition as a film
#
# We write to a temporary folder; name a folder of your own to keep the file.

# %%
with tempfile.TemporaryDirectory() as folder:
    film = Path(folder, "transition.gif")
    plotting.save_animation(molecule, film, span=(arrival - 4, arrival + 4), n_frames=60)
    print(f"wrote {film.name}, {film.stat().st_size // 1000} kB")
