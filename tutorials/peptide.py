# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A peptide's change of shape
#
# This follows the application in Kim, Dryden, Le and Severn, *Smoothing splines on
# Riemannian manifolds, with applications to 3D shape space*, from the raw atoms to the
# choice of model.
#
# **The data are our own simulation, not the paper's**, whose frames are not available.
# The molecule is the same, a capped alanine pentapeptide of 29 heavy atoms, and we too
# take 30 frames. The numbers are therefore not those of the paper.

# %%
import matplotlib.pyplot as plt
import numpy as np

from geomstats_splines import (
    KendallShapeSpace,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
    compare_models,
    plotting,
    tangent_distortion,
)
from geomstats_splines.datasets import load_peptide, load_peptide_topology

times, configurations = load_peptide()  # Picoseconds and angstroms.
names, bonds = load_peptide_topology()
space = KendallShapeSpace(29, 3)

# %% [markdown]
# ## Would one tangent space do?
#
# Shapes that stay close together can be smoothed in the tangent space at their mean.
# These are up to 0.99 apart, in a space whose diameter is π/2, and that tangent space
# doubles some of the distances between neighbouring frames.

# %%
shapes = space.projection(configurations)
widest = max(space.metric.dist(shapes, shape).max() for shape in shapes)
print(f"largest distance between two shapes: {widest:.2f}")

distortion = tangent_distortion(space, times, configurations)
print(distortion.nlargest(4, "ratio").round(2).to_string(index=False))

# %% [markdown]
# ## The cubic spline
#
# `fit` takes the configurations as they are: it removes position, size and rotation.
# The paper chooses λ among seven candidates, by leaving out each frame and fitting again.
# That is `smoothing="refit"`. The default, `"loo"`, needs no refits and no candidates,
# and here it chooses a similar curve.

# %%
candidates = [1e-9, 1e-7, 1e-6, 1e-5, 1e-4, 1e-3, 1e-1]
model = UnwrappingSplineRegressor(space, smoothing="refit", smoothing_candidates=candidates)
model.fit(times, configurations)
default = UnwrappingSplineRegressor(space).fit(times, configurations)

_, axes = plt.subplots(1, 2, figsize=(9, 3.5), sharey=True, layout="constrained")
for each, ax in zip((model, default), axes, strict=True):
    plotting.plot_cross_validation(each, ax=ax).set_title(each.smoothing)
    print(
        f"{each.smoothing}: lambda {each.smoothing_:.1e}, df {each.df_:.1f}, "
        f"R² {each.score(times, configurations):.2f}"
    )
plt.show()

# %% [markdown]
# Dots are the observed atoms, and the skeleton is the fit.

# %%
plotting.plot_configurations(model, names=names, bonds=bonds)
plt.show()

# %% [markdown]
# ## Other models
#
# The paper also tries a single geodesic, and linear splines, which are geodesic between
# their knots. The plots show principal components in the tangent space at the mean shape,
# where a geodesic far from the mean looks curved. Grey lines join each frame to its fit.

# %%
options = {
    "cubic spline": {"smoothing": model.smoothing_},
    "geodesic": {"spline": "geodesic"},
    "linear spline, 3 knots": {"spline": "linear", "knots": 3},
    "linear spline, 4 knots": {"spline": "linear", "knots": 4},
}
_, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for (title, own), ax in zip(options.items(), axes.flat, strict=True):
    other = UnwrappingSplineRegressor(space, **own).fit(times, configurations)
    plotting.plot_pca(other, ax=ax).set_title(title)
plt.show()

# %% [markdown]
# `compare_models` makes the paper's table. Lower is better, and on these frames both
# criteria prefer the cubic spline. With so few frames for so many parameters, they are
# only a guide.

# %%
table = compare_models(space, times, configurations)
print(table.round(1).to_string(index=False))

# %% [markdown]
# ## Finding the transition
#
# A transition is a peak in the speed of shape change. `velocity` gives tangent vectors at
# the predictions, and the metric gives their lengths. There is one clear peak, near 6 ps.

# %%
fine = np.linspace(times[0], times[-1], 500)
speed = space.metric.norm(model.velocity(fine), model.predict(fine))
peak = fine[speed.argmax()]
print(f"fastest at {peak:.1f} ps: {speed.max():.2f} rad/ps; median {np.median(speed):.2f}")

_, axes = plt.subplots(1, 2, figsize=(9, 3.5), layout="constrained")
plotting.plot_speed(model, ax=axes[0]).set(xlabel="time (ps)", ylabel="speed (rad/ps)")
plotting.plot_unrolled(model, ax=axes[1])
plt.show()

# %% [markdown]
# The spline has a shape at every time, so we can watch the transition between the frames.
# `plotting.save_animation(model, "peptide.gif", bonds=bonds)` would film all of it.

# %%
plotting.plot_configurations(model, round(peak) + np.linspace(-1.5, 1.5, 7), bonds=bonds)
plt.show()

# %% [markdown]
# ## Smoothing that adapts
#
# One λ must serve the quick transition and the calm around it, and every direction in
# which a shape can change. With `adaptive=True` it varies with time and with direction.
# We try it on 80 ps of the whole simulation. Neighbouring frames share their thermal
# noise, which is what `smoothing="blocks"` is for. The plain fit spreads the transition
# at 380 ps over ten picoseconds. The adaptive one keeps it sharp, and is as calm once the
# molecule has settled.
#
# The fits warn that the frames are too far apart to tell motion from noise. Thermal motion
# moves many atoms together, as a quick real motion would. Here it is what we want removed.

# %%
all_times, all_frames = (each[700:860] for each in load_peptide(full=True))
_, ax = plt.subplots(figsize=(9, 3.5), layout="constrained")
for adaptive, colour in ((False, "grey"), (True, "firebrick")):
    fit = UnwrappingSplineRegressor(space, smoothing="blocks", adaptive=adaptive)
    fit.fit(all_times, all_frames)
    speed = space.metric.norm(fit.velocity(all_times), fit.predict(all_times))
    ax.plot(all_times, speed, color=colour, label=f"adaptive={adaptive}")
    print(f"adaptive={adaptive}: df {fit.df_:.1f}, top speed {speed.max():.2f} rad/ps")
ax.set(xlabel="time (ps)", ylabel="speed (rad/ps)", ylim=(0, None))
ax.legend(frameon=False)
plt.show()

# %% [markdown]
# ## Size
#
# Shape leaves size out. `SizedShapeRegressor` gives it a spline of its own, here on four
# knots as in the paper, and predicts configurations in angstroms. The molecule draws
# together during the transition.

# %%
sized = SizedShapeRegressor(UnwrappingSplineRegressor(space, spline="linear", knots=4))
sized.fit(times, configurations)
first, last = sized.predict_size(times[[0, -1]])
print(f"centroid size: from {first:.1f} to {last:.1f} angstroms")

plotting.plot_size(sized).set(xlabel="time (ps)", ylabel="centroid size (Å)")
plt.show()
