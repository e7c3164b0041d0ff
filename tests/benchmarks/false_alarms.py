"""The false positive rate of the readers' warnings, on valid tables."""

import tempfile
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from geomstats_splines.io import read_landmarks

N_TABLES = 1000
WARNING_KEYWORDS = "missing_code=", "by=", "restarts"
"""Words that identify the warnings of a missing-value code, of groups and of restarts."""


def valid_table(rng):
    """One series, placed and rounded in ways that put true positions at 0, -1 or 99."""
    n = rng.choice([8, 30, 200])
    k = rng.integers(3, 9)
    dim = rng.integers(2, 4)
    times = np.arange(n) if rng.random() < 0.7 else np.sort(rng.integers(0, n // 2, n))
    size = rng.choice([1, 10, 100, 1000])
    phases = rng.uniform(2, 20) * times[:, None, None] / n + rng.uniform(0, 7, (k, dim))
    points = size * (rng.normal(size=(k, dim)) + 0.3 * np.sin(phases))
    points += size * rng.choice([0.001, 0.01, 0.1]) * rng.normal(size=points.shape)
    origins = [0, points[:, :1], points[:1, :1], points[:1], points.min()]
    points -= origins[rng.integers(len(origins))]
    points = points.round(rng.choice([0, 2, 6]) if size > 1 else 3)
    labels = [f"p{j}_{axis}" for j in range(k) for axis in "xyz"[:dim]]
    table = pd.DataFrame(points.reshape(n, -1), columns=labels).assign(
        time=times,
        id=np.arange(n),
        trial=times * 3 // n,
        phase=np.where(np.sin(phases[:, 0, 0]) > 0, "stance", "swing"),
        checked=rng.random(n) < 0.5,
    )
    return table.sample(frac=1, random_state=rng) if rng.random() < 0.2 else table


if __name__ == "__main__":
    rng, alarms = np.random.default_rng(0), Counter()
    with tempfile.TemporaryDirectory() as folder:
        for _ in range(N_TABLES):
            path = Path(folder, "table.csv")
            valid_table(rng).to_csv(path, index=False)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                read_landmarks(path)
            messages = " ".join(str(warning.message) for warning in caught)
            alarms.update(word for word in WARNING_KEYWORDS if word in messages)
    for word in WARNING_KEYWORDS:
        print(f"{word} {alarms[word]} of {N_TABLES}")
