"""Time and memory of reading a clean table, beside pandas."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd

from geomstats_splines.io import read_landmarks

N_FRAMES, K_LANDMARKS = 50_000, 30


def tables():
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
    yield "long", long, {}


def cost(read, path, **options):
    seconds = []
    for _ in range(3):
        start = time.process_time()
        read(path, **options)
        seconds.append(time.process_time() - start)
    tracemalloc.start()
    read(path, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


if __name__ == "__main__":
    print(
        "| Table | Seconds | pandas | Peak MB | pandas |\n| --- | --- | --- | --- | --- |"
    )
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.csv")
        for name, table, options in tables():
            table.to_csv(path, index=False, **options)
            ours, theirs = cost(read_landmarks, path), cost(pd.read_csv, path, **options)
            seconds = f"{ours[0]:.2f} | {theirs[0]:.2f}"
            print(f"| {name} | {seconds} | {ours[1]:.0f} | {theirs[1]:.0f} |")
