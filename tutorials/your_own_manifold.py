# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Bringing your own manifold
#
# The regressor needs three operations of a space: `exp`, `log` and `inner_product`. It
# takes them from `space.metric`, as geomstats arranges them, or from the object itself.
# So a small class will do, with no base class.
#
# Our example is the space of proportions, vectors of positive numbers that add up to 1,
# with the Fisher-Rao metric. Square roots take it to part of a sphere, which gives the
# formulas. Arguments come in geomstats' order. Methods that handle a batch in their
# leading axis, as these do, are called on batches; others get one point at a time.

# %%
import matplotlib.pyplot as plt
import numpy as np
from geomstats.geometry.hypersphere import Hypersphere

from geomstats_splines import UnwrappingSplineRegressor, plotting


def length(vectors):
    return np.linalg.norm(vectors, axis=-1, keepdims=True)


class Proportions:
    """The open simplex with the Fisher-Rao metric. Tangent vectors add up to 0."""

    def inner_product(self, tangent_vec_a, tangent_vec_b, base_point):
        return np.sum(tangent_vec_a * tangent_vec_b / base_point, axis=-1)

    def exp(self, tangent_vec, base_point):
        root = np.sqrt(base_point)
        step = tangent_vec / (2 * root)
        angle = length(step)
        return (np.cos(angle) * root + np.sinc(angle / np.pi) * step) ** 2

    def log(self, point, base_point):
        root = np.sqrt(base_point)
        end = np.sqrt(point)
        cosine = np.sum(root * end, axis=-1, keepdims=True)
        orthogonal = end - cosine * root
        angle = np.arctan2(length(orthogonal), cosine)
        return 2 * root * orthogonal / np.sinc(angle / np.pi)


# %% [markdown]
# ## Fit
#
# Simulated data: three strains replace one another, and each week 200 cases are typed.
# Adding a half to each count keeps the proportions off the boundary.

# %%
rng = np.random.default_rng(0)
weeks = np.arange(40.0)
growth = np.exp(np.c_[1.5 - 0.08 * weeks, np.sin(weeks / 10), 0.09 * weeks - 2])
truth = growth / growth.sum(axis=1, keepdims=True)
counts = rng.multinomial(200, truth) + 0.5
observed = counts / counts.sum(axis=1, keepdims=True)

model = UnwrappingSplineRegressor(Proportions()).fit(weeks, observed)
fit = model.predict(weeks)
print(f"df {model.df_:.1f}, R² {model.score(weeks, observed):.3f}")
print("the fitted proportions add up to 1:", np.allclose(fit.sum(axis=1), 1))
for name, estimate in ("data", observed), ("fit", fit):
    print(f"mean error of the {name}: {np.abs(estimate - truth).mean():.4f}")

# %% [markdown]
# Error bands, velocities and the plots need nothing more.

# %%
_, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
plotting.plot_bands(model, names=["strain A", "strain B", "strain C"], ax=left)
left.set(xlabel="week", ylabel="proportion, with 95% band")
plotting.plot_unrolled(model, ax=right)
plt.show()

# %% [markdown]
# ## Parallel transport
#
# Unrolling needs parallel transport. Our class has none, so the regressor built a pole
# ladder from `exp` and `log`. If you have a formula, add it, and it is used instead.


# %%
class TransportedProportions(Proportions):
    def parallel_transport(self, tangent_vec, base_point, direction):
        root = np.sqrt(base_point)
        end = np.sqrt(self.exp(direction, base_point))
        vector = tangent_vec / (2 * root)
        coefficient = np.sum(vector * end, axis=-1) / (1 + np.sum(root * end, axis=-1))
        return 2 * end * (vector - coefficient[..., None] * (root + end))


# %% [markdown]
# Both classes should give the curve that geomstats' sphere gives for the square roots,
# and they do. Check a new space in some such way if you can.

# %%
sphere = UnwrappingSplineRegressor(Hypersphere(2), smoothing=model.smoothing_)
expected = sphere.fit(weeks, np.sqrt(observed)).predict(weeks) ** 2
for space in Proportions(), TransportedProportions():
    own = UnwrappingSplineRegressor(space, smoothing=model.smoothing_).fit(weeks, observed)
    difference = np.abs(own.predict(weeks) - expected).max()
    print(f"{type(space).__name__} differs from the sphere by {difference:.0e}")

# %% [markdown]
# ## Mistakes
#
# Before it fits, the regressor tries the operations near the data. If they break one of
# their identities, it says which. This `log` has lost its factor of 2.


# %%
class WrongLog(Proportions):
    def log(self, point, base_point):
        return super().log(point, base_point) / 2


try:
    UnwrappingSplineRegressor(WrongLog()).fit(weeks, observed)
except ValueError as error:
    print(error)
