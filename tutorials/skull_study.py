# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # A study of skulls in 3D, question by question
#
# Which covariates matter? Do the groups grow differently? Where, and how fast? How precise
# is the whole curve? And is a difference one of path, or only of timing? The skulls here
# are simulated, so every answer can be checked. They have nine landmarks. The snout
# lengthens in a spurt, and the vault flattens. Males have a wider face at all ages, and the
# island form grows a longer snout. The museum that holds a skull makes no difference.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial.transform import Rotation
from scipy.special import expit
from sklearn.pipeline import make_pipeline

from geomstats_splines import (
    KendallShapeSpace,
    MixedSplineRegressor,
    TimeWarping,
    TrajectoryPCA,
    UnwrappingSplineRegressor,
    compare_groups,
    plotting,
)

NEWBORN = {
    "snout": [6, 0, 0],
    "brow": [2, 0, 3],
    "vault": [-1, 0, 4.5],
    "occiput": [-4, 0, 1],
    "base": [-1, 0, -1.5],
    "left cheek": [2, 2.5, 0],
    "right cheek": [2, -2.5, 0],
    "left ear": [-2, 3, 0.5],
    "right ear": [-2, -3, 0.5],
}
names = list(NEWBORN)
bonds = [
    (0, 1),
    (1, 2),
    (2, 3),
    (3, 4),
    (4, 0),
    (0, 5),
    (5, 7),
    (7, 3),
    (0, 6),
    (6, 8),
    (8, 3),
]
space = KendallShapeSpace(9, 3)
rng = np.random.default_rng(1)


def true_skulls(age, male=0.5, island=0.5):
    skulls = np.tile(np.array(list(NEWBORN.values()), float), (len(age), 1, 1))
    skulls[:, 0, 0] += 3 * expit(age - 5) + 0.15 * island * age
    skulls[:, 2, 2] -= 1.5 * (1 - np.exp(-age / 2))
    skulls[:, 5, 1] += 0.3 * male
    skulls[:, 6, 1] -= 0.3 * male
    return skulls


def digitised(skulls):
    """Each scan has an error, and an orientation of its own."""
    rotations = Rotation.random(len(skulls), random_state=rng).as_matrix()
    return (skulls + rng.normal(0, 0.03, skulls.shape)) @ rotations


# %% [markdown]
# ## 1. Which covariates matter?
#
# Eighty skulls are seen once each. With covariates and no `groups`, each row is a specimen.

# %%
age = rng.uniform(0, 10, 80)
male = np.arange(80) % 2
island = np.arange(80) // 40
skulls = true_skulls(age, male, island) + rng.normal(0, 0.15, (80, 9, 3))
table = pd.DataFrame(
    {
        "sex": np.where(male, "male", "female"),
        "form": pd.Categorical.from_codes(island, ["mainland", "island"]),
        "museum": rng.choice(["east", "north", "west"], 80),
    }
)
spline = UnwrappingSplineRegressor(space)
model = MixedSplineRegressor(spline).fit(age, digitised(skulls), covariates=table)
print(model.anova_.round(4))

# %% [markdown]
# `r2` is the fraction of the variance of shape that a covariate explains, given the others.
# Sex and form have a small `p_value`, and the museum has not.
#
# ## 2. Do the groups grow differently?
#
# `p_change` tests the interaction of a covariate with time. The sexes differ by the same
# amount at every age, so only the form has a small one.
#
# ## 3. Where, and when?
#
# The arrows show the island form's longer snout. Shape has no size or position, so the
# other landmarks make up for it a little.

# %%
plotting.plot_effect(model, "form", names, bonds, figure=plt.figure())

# %% [markdown]
# ## 4. What if each skull was digitised twice?
#
# Name the specimens. Their two scans then count as one, since their intraclass correlation
# is near 1, and the standard errors stay as they were.

# %%
specimen = np.arange(80).repeat(2)
twice = MixedSplineRegressor(spline).fit(
    age[specimen], digitised(skulls[specimen]), specimen, table.iloc[specimen]
)
for label, fit in {"once": model, "twice": twice}.items():
    std = fit.effect("sex", 5, return_std=True)[1]
    print(
        f"digitised {label}: standard error of the effect of sex {np.linalg.norm(std):.4f}"
    )

# %% [markdown]
# ## 5. How fast does the shape change, and how precise is the whole curve?
#
# We leave out the museum. The rate peaks in the spurt, at about 5. `predict`'s band is
# pointwise, for each coordinate at each age, whereas `tube` is simultaneous over all ages.

# %%
model.fit(age, digitised(skulls), covariates=table[["sex", "form"]])
plotting.plot_summary(model, names, bonds, figure=plt.figure())

ages = np.arange(1.0, 10)
island_female = {"sex": "female", "form": "island"}
velocity, std = model.velocity(ages, covariates=island_female, return_std=True)
truth = space.projection(true_skulls(ages, male=0, island=1))
answers = {
    "shape change a year": np.linalg.norm(velocity, axis=(1, 2)),
    "its standard error": np.linalg.norm(std, axis=(1, 2)),
    "distance from the truth": space.metric.dist(
        model.predict(ages, covariates=island_female), truth
    ),
    "radius of the tube": model.tube(ages, covariates=island_female),
}
print(pd.DataFrame(answers, pd.Index(ages, name="age")).round(3).to_string())

# %% [markdown]
# ## 6. Another path, or the same path later?
#
# Now sixteen animals are scanned 25 times each. All go through the same changes, each at a
# pace of its own, and the treated ones lag in mid-growth. At equal ages the groups differ.
# After alignment their paths do not, and their timing does.

# %%
visits = np.linspace(0, 10, 25)
labels = ["control"] * 8 + ["treated"] * 8
animals = []
for label in labels:
    lag = rng.normal(1.2 * (label == "treated"), 0.4)
    stages = visits - lag * np.sin(np.pi * visits / 10)
    animals.append((visits, digitised(true_skulls(stages) + rng.normal(0, 0.05, (9, 3)))))

plain = compare_groups(spline, animals, labels, random_state=0)
warped = compare_groups(spline, animals, labels, warp=True, random_state=0)
print(f"at equal ages: p = {plain.p_value:.3f}")
print(f"aligned: p = {warped.p_value:.3f}, and {warped.timing_p_value:.3f} for timing")

# %% [markdown]
# `TimeWarping` gives the warping functions, and registers the animals to a common time for
# any further analysis.

# %%
pipeline = make_pipeline(TimeWarping(spline), TrajectoryPCA(spline, n_components=2))
warping, pca = pipeline.fit(animals)
unaligned = TrajectoryPCA(spline, n_components=2).fit(animals)
remaining = pca.explained_variance_[0] / unaligned.explained_variance_[0]
print(f"alignment leaves {remaining:.0%} of the first mode's variance")

_, ax = plt.subplots()
for warp, label in zip(warping.warps_, labels, strict=True):
    ax.plot(warping.times_, warp - warping.times_, color=f"C{int(label == 'treated')}")
ax.set(xlabel="age", ylabel="years ahead of the common time")
ax.legend([ax.lines[0], ax.lines[-1]], ["control", "treated"])

# %%
plt.show()
