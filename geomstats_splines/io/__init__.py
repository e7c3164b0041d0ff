"""Read and write landmarks over time: tables, ``.npz`` archives and trajectories."""

from geomstats_splines.io._formats import read_landmarks, write_landmarks
from geomstats_splines.io._series import LandmarkSeries

__all__ = ["LandmarkSeries", "read_landmarks", "write_landmarks"]
