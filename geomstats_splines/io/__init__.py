"""Read and write landmarks, directions, rotations and poses over time."""

from geomstats_splines.io._landmarks import read_landmarks, write_landmarks
from geomstats_splines.io._series import LandmarkSeries
from geomstats_splines.io._track import Track, read_track, write_track

__all__ = [
    "LandmarkSeries",
    "Track",
    "read_landmarks",
    "read_track",
    "write_landmarks",
    "write_track",
]
