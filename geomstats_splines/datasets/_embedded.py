"""The data that ship with the package."""

from importlib.resources import files

import numpy as np
import pandas as pd

from geomstats_splines._base.arrays import to_backend
from geomstats_splines._base.typing import Array, Tensor

_FOLDER = files("geomstats_splines.datasets") / "data"

_TRANSITION = slice(747, 807, 2)
"""Thirty frames of the peptide, 1 ps apart, in which it changes its conformation."""


def _read_peptide(*names: str) -> list[Array]:
    """Return these arrays of the peptide's archive."""
    with (_FOLDER / "peptide.npz").open("rb") as file, np.load(file) as archive:
        return [archive[name] for name in names]


def load_peptide(full: bool = False) -> tuple[Array, Tensor]:
    """Return times and configurations of a capped alanine pentapeptide.

    This is our own simulation of the paper's molecule, not the paper's data: Langevin
    dynamics at 400 K, made by ``data/simulate_peptide.py``.

    Parameters
    ----------
    full : bool
        Whether to return all 1,000 frames, 0.5 ps apart. By default there are 30 frames,
        1 ps apart, across a transition.

    Returns
    -------
    times : array, shape=[n]
        Picoseconds since the first frame returned.
    configurations : array, shape=[n, 29, 3]
        Positions of the heavy atoms, in angstroms.
    """
    times, points = _read_peptide("times", "points")
    if not full:
        times = times[_TRANSITION]
        points = points[_TRANSITION]
    return times - times[0], to_backend(points.astype(float))


def load_peptide_topology() -> tuple[list[str], Array]:
    """Return the peptide's atom names, and its bonds as pairs of indices, shape=[28, 2]."""
    names, bonds = _read_peptide("names", "bonds")
    return names.tolist(), bonds


def load_storm() -> tuple[Array, Tensor]:
    """Return the track of hurricane Ivan (2004) as dates in UTC and unit vectors.

    The positions are from NOAA's HURDAT2 best-track data, which are in the public domain,
    by way of the ``storms`` table of the R package dplyr.
    """
    with (_FOLDER / "ivan_2004.csv").open("rb") as file:
        table = pd.read_csv(file, comment="#", parse_dates=["time"])
    latitude = np.radians(table["latitude"].to_numpy())
    longitude = np.radians(table["longitude"].to_numpy())
    x = np.cos(latitude) * np.cos(longitude)
    y = np.cos(latitude) * np.sin(longitude)
    points = np.column_stack([x, y, np.sin(latitude)])
    return table["time"].to_numpy().copy(), to_backend(points)
