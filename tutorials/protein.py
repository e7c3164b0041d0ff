# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A protein, through MDAnalysis
#
# Adenylate kinase (AdK) opens by swinging two domains, LID and NMP, away from its core.
# The MDAnalysisTests package holds a simulated path from the closed to the open form.
# The path is biased towards its goal, so its times order the motion but are not its rate.
# This tutorial needs the `tutorials` extra, which installs that package and MDAnalysis.
#
# `read_landmarks` reads any trajectory that MDAnalysis does. We keep the alpha carbons.

# %%
import logging
import tempfile
from dataclasses import replace
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from MDAnalysisTests.datafiles import DCD, PSF

from geomstats_splines import (
    BondedShapeRegressor,
    SizeAndShapeSpace,
    UnwrappingSplineRegressor,
    plotting,
    tangent_distortion,
)
from geomstats_splines.io import read_landmarks, write_landmarks

logging.getLogger("MDAnalysis").setLevel(logging.WARNING)  # geomstats turns on INFO.

series = read_landmarks(DCD, topology=PSF, select="name CA")
times, points = series.times, series.points
n_frames, n_atoms, _ = points.shape
chain = [(i, i + 1) for i in range(n_atoms - 1)]
print(f"{n_frames} frames of {n_atoms} atoms, from {series.names[0]} to {series.names[-1]}")

# %% [markdown]
# ## Fit
#
# A protein's size means something, so we fit in the size-and-shape space. Its distances
# are in angstroms: divided by the square root of the number of atoms, they are RMSDs.
#
# The thermal noise of a simulation is autocorrelated. Leave-one-out cross-validation then
# undersmooths, and the fit warns. The warning suggests `smoothing="auto"`, which estimates
# the autocorrelation, while `"blocks"` cross-validates on blocks of frames. Both keep the
# slow motion with far fewer degrees of freedom.

# %%
space = SizeAndShapeSpace(n_atoms, 3)
models = {}
for smoothing in ("loo", "auto", "blocks"):
    model = UnwrappingSplineRegressor(space, smoothing=smoothing).fit(times, points)
    rmsd = np.sqrt(np.mean(model.residuals_**2) / n_atoms)
    print(f"{smoothing}: df {model.df_:.1f}, RMSD of the frames from the fit {rmsd:.2f} Å")
    models[smoothing] = model

model = models["blocks"]
plotting.plot_summary(model, bonds=chain, figure=plt.figure())
plt.show()

# %% [markdown]
# The opening is a modest change of shape: one tangent space distorts the distances
# between neighbouring frames by well under 1%, where for the peptide of `peptide.py` it
# stretches some by half. So a flat spline of aligned frames would do about as well here.

# %%
ratio = tangent_distortion(space, times, points)["ratio"]
print(f"distances are distorted by at most {100 * (ratio - 1).abs().max():.1f}%")

# %% [markdown]
# ## Which part moves, and when?
#
# A velocity has a row for each atom, with the motion of the whole molecule taken out.
# LID (residues 122 to 159) moves most at the start, and NMP (30 to 59) half way through.

# %%
speeds = np.linalg.norm(model.velocity(times), axis=2)
for name, first, last in ("NMP", 30, 59), ("LID", 122, 159):
    domain = speeds[:, first - 1 : last].mean(axis=1)
    print(f"{name}: up to {domain.max():.2f} Å/ps, at {times[domain.argmax()]:.0f} ps")

figure, ax = plt.subplots(figsize=(9, 4), layout="constrained")
mesh = ax.pcolormesh(times, np.arange(1, n_atoms + 1), speeds.T, cmap="magma")
figure.colorbar(mesh, label="speed (Å/ps)")
ax.set(xlabel="time (ps)", ylabel="residue")
plt.show()

# %% [markdown]
# ## Save the smooth trajectory
#
# A spline shrinks the distances between neighbouring residues, and `BondedShapeRegressor`
# restores them. `fitted_configurations` puts each fitted frame where the observed one was,
# so a viewer can show the two together. We write to a temporary folder; name a folder of
# your own to keep the files.

# %%
protein = BondedShapeRegressor(model).fit(times, points)
smooth = replace(series, points=protein.fitted_configurations())
with tempfile.TemporaryDirectory() as folder:
    write_landmarks(Path(folder, "adk_smooth.dcd"), smooth)
    plotting.save_animation(protein, Path(folder, "adk.gif"), n_frames=40)
    print("wrote", *sorted(path.name for path in Path(folder).iterdir()))
