# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # The paper's simulation study
#
# The supplement of Kim, Dryden, Le and Severn puts 16 shapes of 8 landmarks on three
# geodesic segments, adds noise, and asks whether the spline finds the path again. It does
# not give the four corners, so `make_geodesic_segments` draws them at random, with the
# paper's distances between them.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from geomstats_splines import KendallShapeSpace, UnwrappingSplineRegressor, plotting
from geomstats_splines.datasets import make_geodesic_segments

space = KendallShapeSpace(8, 3)


def distances(first, second):
    return space.metric.dist(space.projection(first), space.projection(second))


def rms_distance(first, second):
    return np.sqrt(np.mean(distances(first, second) ** 2))


# %% [markdown]
# ## Gaussian noise
#
# With the paper's candidates and its leave-one-out, we get the paper's choices: λ = 1e-5
# without noise, and 1e-3 with noise of 0.05. Unrolling turns geodesics into straight
# lines, so the three segments are plain to see in the first panel. With noise the fit
# rounds their corners, and lies closer to the truth than to the data.

# %%
model = UnwrappingSplineRegressor(
    space, smoothing="refit", smoothing_candidates=[1e-9, 1e-7, 1e-5, 1e-3, 1e-1]
)
rows = []
_, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for sigma, ax in zip((0.0, 0.02, 0.05, 0.1), axes.flat, strict=True):
    times, observed, truth = make_geodesic_segments(sigma, random_state=0)
    fit = model.fit(times, observed).predict(times)
    plotting.plot_unrolled(model, ax=ax).set_title(f"sigma = {sigma}")
    rows.append(
        {
            "sigma": sigma,
            "lambda": f"{model.smoothing_:.0e}",
            "data to truth": rms_distance(observed, truth),
            "fit to data": rms_distance(fit, observed),
            "fit to truth": rms_distance(fit, truth),
        }
    )
print(pd.DataFrame(rows).round(3).to_string(index=False))
plt.show()

# %% [markdown]
# ## Heavy tails
#
# In the paper's last example the noise is Student's t with three degrees of freedom, and
# one large outlier hides the structure. We simulate 40 such data sets, and fit each with
# the squared loss and with `loss="robust"`.

# %%
fits = {}
rows = []
for seed in range(40):
    times, observed, truth = make_geodesic_segments(0.05, "t3", random_state=seed)
    row = {"worst frame": distances(observed, truth).max()}
    for loss in ("squared", "robust"):
        fits[seed, loss] = UnwrappingSplineRegressor(space, loss=loss).fit(times, observed)
        row[loss] = rms_distance(fits[seed, loss].predict(times), truth)
    rows.append(row)
errors = pd.DataFrame(rows)

has_outlier = (errors["worst frame"] > 0.5).rename("a frame is over 0.5 from the truth")
summary = errors.groupby(has_outlier).agg(
    data_sets=("squared", "size"), squared=("squared", "mean"), robust=("robust", "mean")
)
print(summary.round(3))

# %% [markdown]
# Most data sets hold no large outlier, and there the two losses have about the same error.
# In the two that hold one, the robust fit is closer to the truth. Here is the one with the
# largest. The outlier pulls the squared fit towards itself; the robust fit down-weights
# that frame, as `weights_` shows.

# %%
seed = errors["worst frame"].idxmax()
print(errors.loc[[seed]].round(3))
print("weights:", fits[seed, "robust"].weights_.round(2))

_, axes = plt.subplots(2, 2, figsize=(9, 7), layout="constrained")
for loss, (above, below) in zip(("squared", "robust"), axes.T, strict=True):
    plotting.plot_unrolled(fits[seed, loss], ax=above).set_title(f"{loss} loss")
    plotting.plot_residuals(fits[seed, loss], ax=below)
axes[1, 0].sharey(axes[1, 1])
plt.show()
