# ---
# jupyter:
#   kernelspec:
#     display_name: Python 3
#     language: python
#     name: python3
# ---

# %% [markdown]
# # Decoding hand gestures from a changing covariance
#
# Eight electrodes round a forearm record the muscles while the hand rests, or shows rock,
# paper, scissors or "ok". The signal itself looks like noise. The gesture is in its
# covariance: which muscles are active, and which are active together.
#
# The recordings come with geomstats. We take the first four rounds of gestures from one
# session, about eight minutes at 250 samples a second.

# %%
import matplotlib.pyplot as plt
import numpy as np
from geomstats.datasets.utils import load_emg
from scipy.ndimage import gaussian_filter1d
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

from geomstats_splines import CovarianceRegressor, plotting

WINDOW = 100  # Samples.
N_WINDOWS = 1216

session = load_emg().query("exp == 'mg_s1'").iloc[: WINDOW * N_WINDOWS]
signal = session[[f"c{channel}" for channel in range(8)]].to_numpy(float)
signal = signal - signal.mean(axis=0)

# %% [markdown]
# ## From the signal to a curve of covariances
#
# `CovarianceRegressor` takes the signal as it is, but is much faster on the sample
# covariances of short windows. These last 0.4 seconds. The spline chooses how many of them
# to average, and averages fewer where the hand moves.

# %%
windows = signal.reshape(N_WINDOWS, WINDOW, 8)
sample_covariances = windows.swapaxes(1, 2) @ windows / WINDOW
seconds = 0.4 * np.arange(N_WINDOWS)  # The recorded clock restarts with each round.
gestures = session["label"].to_numpy(str)[WINDOW // 2 :: WINDOW]

first_round = slice(N_WINDOWS // 4)
model = CovarianceRegressor().fit(seconds[first_round], sample_covariances[first_round])
plotting.plot_summary(model, figure=plt.figure())
plt.show()

# %% [markdown]
# Each change of gesture starts with a burst, and then the covariance settles.
#
# ## Is it a better estimate than a sliding window?
#
# The true covariance is unknown, but a better estimate gives new samples a higher
# likelihood. We fit the even windows, and score the odd ones. The sliding window is
# allowed the width that suits those odd windows best.

# %%
even, odd = slice(0, None, 2), slice(1, None, 2)
held_out = CovarianceRegressor().fit(seconds[even], sample_covariances[even])
print(f"spline: {held_out.score(seconds[odd], sample_covariances[odd]):.3f}")

is_even = (np.arange(N_WINDOWS) % 2 == 0)[:, None, None]
for width in 0.5, 1, 2, 4, 8:
    sums = gaussian_filter1d(is_even * sample_covariances, width, axis=0)
    averages = (sums / gaussian_filter1d(1.0 * is_even, width, axis=0))[odd]
    # The mean Gaussian log-likelihood of a sample, as `score` gives it.
    traces = np.trace(np.linalg.solve(averages, sample_covariances[odd]), axis1=1, axis2=2)
    score = -np.mean(np.linalg.slogdet(2 * np.pi * averages)[1] + traces) / 2
    print(f"sliding window of width {width}: {score:.3f}")

# %% [markdown]
# ## Decoding
#
# A linear classifier learns the gestures from the logarithms of the windows in the first
# two rounds. It then labels three estimates of the covariance in the other two rounds.


# %%
def log_features(covariances):
    """Return the upper triangle of each matrix logarithm."""
    values, vectors = np.linalg.eigh(covariances)
    logarithms = (vectors * np.log(values)[:, None]) @ vectors.swapaxes(1, 2)
    rows, columns = np.triu_indices(8)
    return logarithms[:, rows, columns]


train, test = slice(N_WINDOWS // 2), slice(N_WINDOWS // 2, None)
classifier = LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
classifier.fit(log_features(sample_covariances[train]), gestures[train])

spline = CovarianceRegressor().fit(seconds[test], sample_covariances[test])
estimates = {
    "single windows": sample_covariances[test],
    "sliding window": gaussian_filter1d(sample_covariances[test], 1, axis=0),
    "spline": spline.predict(seconds[test]),
}

names = classifier.classes_
figure, axes = plt.subplots(3, sharex=True, figsize=(10, 6), layout="constrained")
for ax, (method, covariances) in zip(axes, estimates.items(), strict=True):
    decoded = classifier.predict(log_features(covariances))
    accuracy = np.mean(decoded == gestures[test])
    changes = np.sum(decoded[1:] != decoded[:-1])
    title = f"{method}: accuracy {accuracy:.1%}, with {changes} changes of gesture"
    print(title)
    ax.plot(seconds[test], names.searchsorted(gestures[test]), "0.8", lw=6, label="cued")
    ax.plot(seconds[test], names.searchsorted(decoded), ".", ms=3, label="decoded")
    ax.set(yticks=range(5), yticklabels=names, title=title)
figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower right", ncols=2)
axes[-1].set_xlabel("seconds")
plt.show()

# %% [markdown]
# The spline is the better estimate of the covariance, but that need not make the better
# decoder. A hand forms a gesture a little differently in each round, and no smoothing
# removes that. Over the four sessions in geomstats, the spline's accuracy is between 12
# points below that of single windows and 2 above. It is also not causal, so it suits
# the analysis of a recording, and not the control of a prosthesis.
