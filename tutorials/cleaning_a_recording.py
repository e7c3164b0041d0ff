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
# Markers jitter, vanish behind the body, jump to a reflection and trade labels. We do all
# of that to a simulated walker, whose true motion is known, and then undo it.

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


def millimetres(errors):
    return f"{1000 * np.sqrt(np.mean(errors**2)):.1f} mm"


# %% [markdown]
# ## Jitter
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
print("raw:", millimetres(noisy - truth))
print("best filter:", millimetres(filtered - truth))
print("MotionRegressor:", millimetres(model.predict(times) - truth))
print("the noise that it found:", millimetres(model.noise_))

# %% [markdown]
# ## Gaps, spikes and swaps
#
# The left ankle is hidden for most of a stride, a wrist jumps twice, the camera is knocked
# in one frame, and the knees trade labels.

# %%
damaged = noisy.copy()
damaged[70:120, 5] = np.nan
damaged[[40, 41, 42, 230], 13] += [0.3, -0.2, 0.25]
damaged[150] += [0.0, 0.0, 0.2]
damaged[190:215, [4, 8]] = noisy[190:215, [8, 4]]

model = MotionRegressor(loss="robust", missing="omit").fit(times, damaged)
cleaned, errors = model.predict(times, return_std=True)
print("overall:", millimetres(cleaned - truth))
print("in the gap:", millimetres((cleaned - truth)[70:120, 5]))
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
# The hidden ankle is placed by its knee and toe, so the band in the gap stays narrow.
# Velocities are in the units of the data, here metres a second.

# %%
figure, (above, below) = plt.subplots(2, sharex=True, layout="constrained")
height, margin = cleaned[:, 5, 2], 1.96 * errors[:, 5, 2]
above.plot(times, damaged[:, 5, 2], ".", color="0.6", label="observed")
above.plot(times, truth[:, 5, 2], "k--", label="truth")
above.plot(times, height, label="fit")
above.fill_between(times, height - margin, height + margin, alpha=0.3)
above.set(ylabel="Left ankle's height, m", xlim=(0.5, 3))
below.plot(times, np.gradient(damaged[:, 5, 2], times), ".", color="0.6")
below.plot(times, np.gradient(truth[:, 5, 2], times), "k--")
velocity, error = (each[:, 5, 2] for each in model.velocity(times, return_std=True))
below.plot(times, velocity)
below.fill_between(times, velocity - 1.96 * error, velocity + 1.96 * error, alpha=0.3)
below.set(xlabel="Time, s", ylabel="Its velocity, m/s")
figure.legend(loc="outside upper center", ncols=3)
plt.show()
