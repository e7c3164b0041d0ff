# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Cleaning a recording
#
# Marker data have noise, gaps from occlusion, outliers and swapped labels. We add all of
# these to a simulated walker, whose true motion is known, and then remove them.

# %%
import matplotlib.pyplot as plt
import numpy as np
from scipy.signal import butter, sosfiltfilt

from geomstats_splines import MotionRegressor, plotting
from geomstats_splines.datasets import make_walker

times, noisy, truth = make_walker(300, noise=0.01, random_state=0)
sides = ["left", "right"]
names = ["pelvis", "neck", "head"]
names += [f"{side} {part}" for side in sides for part in ("hip", "knee", "ankle", "toe")]
names += [f"{side} {part}" for side in sides for part in ("shoulder", "elbow", "wrist")]


def rms_in_millimetres(errors):
    return f"{1000 * np.sqrt(np.mean(errors**2)):.1f} mm"


# %% [markdown]
# ## Noise
#
# The usual remedy is a Butterworth filter, run forwards and backwards. We give it the best
# cut-off, by looking at the truth. `MotionRegressor` sees only the data.

# %%
filters = [butter(2, hertz, fs=60, output="sos") for hertz in np.arange(1, 15, 0.25)]
filtered = min(
    (sosfiltfilt(each, noisy, axis=0, padlen=60) for each in filters),
    key=lambda points: np.linalg.norm(points - truth),
)
model = MotionRegressor().fit(times, noisy)
print("raw:", rms_in_millimetres(noisy - truth))
print("best filter:", rms_in_millimetres(filtered - truth))
print("MotionRegressor:", rms_in_millimetres(model.predict(times) - truth))
print("estimated noise:", rms_in_millimetres(model.noise_))

# %% [markdown]
# ## Gaps, outliers and swaps
#
# The left ankle is hidden for most of a stride, a wrist has two bursts of outliers, one
# whole frame is displaced, and the labels of the knees are swapped.

# %%
damaged = noisy.copy()
damaged[70:120, 5] = np.nan
damaged[[40, 41, 42, 230], 13] += [0.3, -0.2, 0.25]
damaged[150] += [0.0, 0.0, 0.2]
damaged[190:215, [4, 8]] = noisy[190:215, [8, 4]]

model = MotionRegressor(loss="robust", missing="omit").fit(times, damaged)
cleaned, std = model.predict(times, return_std=True)
print("overall:", rms_in_millimetres(cleaned - truth))
print("in the gap:", rms_in_millimetres((cleaned - truth)[70:120, 5]))
for first, second, start, stop in model.swaps_:
    print(f"{names[first]} and {names[second]} swapped from {start:.2f} to {stop:.2f} s")
outliers = (model.weights_ < 0.5) & ~np.isnan(damaged[..., 0])
print("frames with outliers:", np.flatnonzero(outliers.any(axis=1)))

# %% [markdown]
# Without a truth to compare with, check the summary. It shows what was filled, rejected
# and exchanged, and the tracks where that mattered most.

# %%
plotting.plot_summary(model, names=names, figure=plt.figure())
plt.show()

# %% [markdown]
# ## Bands and velocities
#
# The hidden ankle is predicted from its knee and toe, so the band in the gap stays narrow.
# Velocities are in the units of the data, here metres a second.

# %%
figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
height = cleaned[:, 5, 2]  # Landmark 5 is the left ankle, and axis 2 points up.
margin = 1.96 * std[:, 5, 2]
above.plot(times, damaged[:, 5, 2], ".", color="0.6", label="observed")
above.plot(times, truth[:, 5, 2], "k--", label="truth")
above.plot(times, height, label="fit")
above.fill_between(times, height - margin, height + margin, alpha=0.3)
above.set(ylabel="Left ankle's height, m", xlim=(0.5, 3))
below.plot(times, np.gradient(damaged[:, 5, 2], times), ".", color="0.6")
below.plot(times, np.gradient(truth[:, 5, 2], times), "k--")
velocities, velocity_std = model.velocity(times, return_std=True)
velocity = velocities[:, 5, 2]
margin = 1.96 * velocity_std[:, 5, 2]
below.plot(times, velocity)
below.fill_between(times, velocity - margin, velocity + margin, alpha=0.3)
below.set(xlabel="Time, s", ylabel="Its velocity, m/s")
figure.legend(loc="outside upper center", ncols=3)
plt.show()
