"""Molecular trajectories, through MDAnalysis. Only imported when one is asked for."""

from geomstats_splines.io._trajectory.reading import (
    TrajectorySource,
    can_read,
    read_trajectory,
)
from geomstats_splines.io._trajectory.writing import (
    can_write,
    check_trajectory,
    write_trajectory,
)

__all__ = [
    "TrajectorySource",
    "can_read",
    "can_write",
    "check_trajectory",
    "read_trajectory",
    "write_trajectory",
]
