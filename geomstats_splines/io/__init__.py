"""Read and write landmarks, directions, rotations and poses over time.

`read_landmarks` returns a `LandmarkSeries`, and `read_track` a `Track`. Each remembers
the layout of its file, so that `write_landmarks` and `write_track` can write fitted
points into a copy of it.

To find your way in the code, start with ``_reading.py``. It says how a path becomes a
series, and how to add a format. ``_writing.py`` describes the way back.
"""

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
