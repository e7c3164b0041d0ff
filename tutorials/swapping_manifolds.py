# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Swapping manifolds
#
# The regressor takes its geometry from the geomstats space that it is given. So the same
# few lines smooth directions, rotations, poses, covariances and shapes. Here they are;
# below, only the space and the data change.

# %%
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from geomstats.datasets.utils import load_emg
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.nfold_manifold import NFoldManifold
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_euclidean import SpecialEuclidean
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from scipy.spatial.transform import Rotation

from geomstats_splines import (
    KendallShapeSpace,
    StateSegmenter,
    UnwrappingSplineRegressor,
    plotting,
)
from geomstats_splines.datasets import load_peptide, load_peptide_topology, load_storm


def smooth(space, times, points, **options):
    model = UnwrappingSplineRegressor(space, **options).fit(times, points)
    print(f"df {model.df_:.1f}, R² {model.score(times, points):.3f}")
    _, (left, right) = plt.subplots(1, 2, figsize=(10, 3.8), layout="constrained")
    plotting.plot_unrolled(model, ax=left)
    plotting.plot_speed(model, ax=right)
    return model


# %% [markdown]
# Where the data are simulated we know the truth, and can see what smoothing gains.


# %%
def report_errors(model, times, points, truth):
    for name, estimate in ("data", points), ("fit", model.predict(times)):
        error = np.sqrt(np.mean(model.space.metric.dist(estimate, truth) ** 2))
        print(f"distance of the {name} from the truth: {error:.3f}")


rng = np.random.default_rng(0)

# %% [markdown]
# ## The sphere: a hurricane
#
# The track of Ivan (2004), from NOAA's best-track data. Times are dates, so speeds are in
# radians per second. A best track has little noise, and the fit stays close to it.

# %%
dates, positions = load_storm()
model = smooth(Hypersphere(2), dates, positions)
print(f"median residual: {6371 * np.median(model.residuals_):.0f} km")
plotting.plot_sphere_track(model)
plt.show()

# %% [markdown]
# ## The hyperboloid: a spiral
#
# Simulated: a path that winds outwards in the hyperbolic plane, with noise in its tangent
# spaces.

# %%
space = Hyperboloid(2)
times = np.linspace(0, 1, 60)
radius = 0.3 + 1.2 * times
angle = 5 * times
truth = np.c_[
    np.cosh(radius), np.sinh(radius) * np.cos(angle), np.sinh(radius) * np.sin(angle)
]
origin = np.array([1.0, 0.0, 0.0])
noise = rng.normal(scale=0.1, size=(60, 3)) * [0, 1, 1]
noise = space.metric.parallel_transport(noise, origin, end_point=truth)
points = space.metric.exp(noise, truth)

model = smooth(space, times, points)
report_errors(model, times, points, truth)
plt.show()

# %% [markdown]
# ## SO(3): a tumbling body
#
# Simulated: a body that makes a full turn while it nods, seen by a noisy sensor. The
# predictions are rotation matrices, which smoothing each entry would not give.

# %%
true_rotations = Rotation.from_euler("ZX", np.c_[2 * np.pi * times, np.sin(6 * times)])
truth = true_rotations.as_matrix()
points = (
    true_rotations * Rotation.from_rotvec(rng.normal(scale=0.1, size=(60, 3)))
).as_matrix()

model = smooth(SpecialOrthogonal(3), times, points)
report_errors(model, times, points, truth)
print("all rotations:", model.space.belongs(model.predict(times)).all())
plt.show()

# %% [markdown]
# ## SE(3): a pose track
#
# Simulated: 50 seconds of a camera that circles a table, at 100 Hz, with positions in
# millimetres. A radian and a millimetre have nothing in common, so we pass `adaptive=True`,
# which gives the rotation and the translation each their own smoothing.

# %%
seconds = np.arange(5000) / 100
heading = 0.4 * seconds + 0.5 * np.sin(0.7 * seconds)
orientation = Rotation.from_euler(
    "ZYX", np.c_[heading, 0.3 * np.sin([seconds, 2 * seconds]).T]
)
position = np.c_[
    -900 * np.cos(heading), -600 * np.sin(heading), 100 * np.sin(0.3 * seconds)
]
poses = np.tile(np.eye(4), (5000, 1, 1))
poses[:, :3, :3] = (
    orientation * Rotation.from_rotvec(rng.normal(0, 0.02, (5000, 3)))
).as_matrix()
poses[:, :3, 3] = position + rng.normal(0, 15, (5000, 3))

model = smooth(SpecialEuclidean(3), seconds, poses, adaptive=True)
fitted = model.predict(seconds)
for name, estimate in ("data", poses), ("fit", fitted):
    degrees = np.degrees(
        (Rotation.from_matrix(estimate[:, :3, :3]).inv() * orientation).magnitude()
    )
    offsets = np.linalg.norm(estimate[:, :3, 3] - position, axis=1)
    print(
        f"mean error of the {name}: {degrees.mean():.2f} degrees, {offsets.mean():.1f} mm"
    )
plt.show()

# %% [markdown]
# A velocity is the rate of change of the matrix. With R the rotation, the angular velocity
# in the camera's own axes is read off the skew-symmetric `R.T @ R'`, in radians a second.

# %%
spin = fitted[:, :3, :3].swapaxes(1, 2) @ model.velocity(seconds)[:, :3, :3]
angular_velocity = spin[:, [2, 0, 1], [1, 2, 0]]
_, axes = plt.subplots(figsize=(10, 3), layout="constrained")
axes.plot(seconds, angular_velocity, label=["x", "y", "z"])
axes.set(xlabel="time, s", ylabel="angular velocity, rad/s")
axes.legend(ncols=3, loc="lower right", bbox_to_anchor=(1, 1), frameon=False)
plt.show()

# %% [markdown]
# ## 31 copies of SO(3): a skeleton
#
# Simulated: ten seconds of joint rotations at 100 Hz. Each joint swings at its own rate,
# and five never move. They come as quaternions of arbitrary sign, as from many trackers;
# as rotations the sign is gone. Each joint gets its own smoothing.

# %%
seconds = np.arange(1000) / 100
frequencies = rng.uniform(1, 9, (31, 1))
amplitudes = rng.uniform(0, 0.9, (31, 3))
phases = rng.uniform(0, 6, (31, 3))
rotation_vectors = amplitudes * np.sin(frequencies * seconds[:, None, None] + phases)
noise = rng.normal(0, 0.03, rotation_vectors.shape)
rotation_vectors[:, -5:] = noise[:, -5:] = 0
true_rotations = Rotation.from_rotvec(rotation_vectors.reshape(-1, 3))
quaternions = (true_rotations * Rotation.from_rotvec(noise.reshape(-1, 3))).as_quat()
quaternions *= rng.choice([-1, 1], (len(quaternions), 1))

joints = Rotation.from_quat(quaternions).as_matrix().reshape(1000, 31, 3, 3)
model = smooth(NFoldManifold(SpecialOrthogonal(3), 31), seconds, joints, adaptive=True)
for name, estimate in ("data", joints), ("fit", model.predict(seconds)):
    errors = (
        Rotation.from_matrix(estimate.reshape(-1, 3, 3)).inv() * true_rotations
    ).magnitude()
    print(f"mean error of the {name}: {np.degrees(errors.mean()):.2f} degrees a joint")
plt.show()

# %% [markdown]
# ## SPD matrices: muscle activity
#
# geomstats ships recordings of eight EMG electrodes. A hand rests, and then shows rock,
# paper, scissors and ok, for 25 seconds each. We take the first two rounds, and the
# covariance of the electrodes in windows of 60 samples, a quarter of a second.
#
# A gesture is a state, so this is the code that finds a peptide's states in `peptide.py`.
# It knows how many gestures there are, but not which or when. Not every stretch is as clear
# as this one; the manual's benchmarks have the average.

# %%
emg = load_emg()
emg = emg[emg["exp"] == emg["exp"].iloc[0]].iloc[:60_000]
windows = emg[[f"c{i}" for i in range(8)]].to_numpy(float).reshape(-1, 60, 8)
covariances = np.array([np.cov(window.T) for window in windows])
seconds = 0.245 * np.arange(len(windows))
gestures = emg["label"].to_numpy(str)[30::60]  # At the middle of each window.

states = StateSegmenter(SPDMatrices(8), n_states=5, random_state=0).fit(
    seconds, covariances
)
plotting.plot_states(states, figure=plt.figure(), time_unit="s")
print(pd.crosstab(gestures, states.labels_, rownames=["gesture"], colnames=["state"]))
plt.show()

# %% [markdown]
# ## SPD matrices: 22 channels of EEG
#
# Simulated: 22 sources whose powers wax and wane, mixed into 22 electrodes, in 500 windows
# of 250 samples. The space has 253 dimensions. Its metric is affine-invariant, so
# volts need no rescaling.

# %%
seconds = np.arange(500.0)
powers = np.exp(np.sin(seconds[:, None] / rng.uniform(15, 60, 22) + rng.uniform(0, 6, 22)))
roots = 1e-5 * rng.normal(size=(22, 22)) * np.sqrt(powers[:, None])
volts = roots @ rng.normal(size=(500, 22, 250))
truth = roots @ roots.swapaxes(1, 2)
covariances = volts @ volts.swapaxes(1, 2) / 250

model = smooth(SPDMatrices(22), seconds, covariances)
report_errors(model, seconds, covariances, truth)
plt.show()

# %% [markdown]
# ## 2D shapes: a swimming fish
#
# Simulated: nine landmarks along a spine through which a wave runs. Each frame has its
# own position, heading and scale, and the shape space ignores all three.

# %%
arc_length = np.linspace(0, 1, 9)
headings = 1.2 * arc_length * np.sin(5 * arc_length - 2 * np.pi * times[:, None])
# Points in the plane are complex numbers here, so that a product rotates and scales them.
spines = np.cumsum(np.exp(1j * headings), axis=1)
noisy = spines + rng.normal(scale=0.12, size=(60, 9, 2)) @ [1, 1j]
similarities, shifts = rng.normal(size=(2, 60, 1, 2)) @ [1, 1j]
filmed = similarities * noisy + shifts
truth = np.stack([spines.real, spines.imag], axis=-1)
points = np.stack([filmed.real, filmed.imag], axis=-1)

space = KendallShapeSpace(9, 2)
model = smooth(space, times, points)
report_errors(model, times, space.projection(points), space.projection(truth))
plotting.plot_configurations(model, bonds=[(i, i + 1) for i in range(8)])
plt.show()

# %% [markdown]
# ## 3D shapes: a peptide
#
# Thirty frames of our molecular dynamics simulation, which `peptide.py` looks at closely.

# %%
model = smooth(KendallShapeSpace(29, 3), *load_peptide())
plotting.plot_configurations(model, bonds=load_peptide_topology()[1])
plt.show()
