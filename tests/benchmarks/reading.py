"""Time and memory of reading a clean table, beside pandas."""

import csv
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import cpu_seconds, heading, peak_megabytes, show

from geomstats_splines.io import read_landmarks

N_FRAMES, K_LANDMARKS = 50_000, 30


def tables():
    """Yield a name, a table, and the options with which it is written."""
    times = np.arange(N_FRAMES) / 100
    points = np.random.default_rng(0).normal(500, 200, (N_FRAMES, K_LANDMARKS, 3))
    names = [f"m{k}" for k in range(K_LANDMARKS)]
    labels = [f"{name}_{axis}" for name in names for axis in "xyz"]
    wide = pd.DataFrame(points.reshape(N_FRAMES, -1), columns=labels)
    wide.insert(0, "time", times)
    long = pd.DataFrame(points.reshape(-1, 3).round(3), columns=list("xyz"))
    long.insert(0, "landmark", names * N_FRAMES)
    long.insert(0, "time", times.repeat(K_LANDMARKS))
    dates = pd.date_range("2024-01-01", periods=N_FRAMES, freq="10ms")
    yield "wide, 17 digits", wide, {}
    yield "wide, 3 decimals", wide.round(3), {}
    yield "wide, decimal commas", wide.round(4), {"sep": ";", "decimal": ","}
    yield "wide, dates", wide.round(3).assign(time=dates), {}
    for k_landmarks in (5, 1):
        narrow = pd.DataFrame(points.reshape(-1, 3 * k_landmarks).round(3))
        narrow.columns = labels[: 3 * k_landmarks]
        narrow.insert(0, "time", np.arange(len(narrow)) / 100)
        yield f"wide, {len(narrow):,} frames of {k_landmarks}", narrow, {}
    yield "long", long, {}
    yield "long, quoted names", long, {"quoting": csv.QUOTE_NONNUMERIC}


if __name__ == "__main__":
    heading("Table", "Seconds", "pandas", "Ratio", "Peak MB", "pandas")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table, options in tables():
            table.to_csv(path, index=False, **options)
            options.pop("quoting", None)
            readers = partial(read_landmarks, path), partial(pd.read_csv, path, **options)
            # The readers take turns, so that a busy moment slows both.
            rounds = [list(map(cpu_seconds, readers)) for _ in range(5)]
            ours, theirs = np.min(rounds, axis=0)
            cells = [f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.1f}"]
            cells += [f"{peak_megabytes(read):.0f}" for read in readers]
            show(name, *cells)
