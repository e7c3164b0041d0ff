"""The recurring states of a fitted series, for ``--states``."""

from typing import Any

import numpy as np
from geomstats.geometry.euclidean import Euclidean

from geomstats_splines import SizeAndShapeSpace, StateSegmenter
from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.typing import Array


def find_states(
    n_states: int | str, space: Any, model: Any, times: Array, points: Array, is_flat: bool
) -> StateSegmenter:
    """Segment the observations in their ``space``, which signals and motions lack.

    Signals are each scaled to unit variance. A motion's states are its postures or, with
    too few landmarks for a shape, its places. The ``model`` fills the gaps of both.
    """
    if space is None:
        points = np.where(np.isnan(points), to_numpy(model.predict(times)), points)
        points = points[:, ~np.isnan(points).all(axis=(0, 2))]
        if is_flat or points.shape[1] <= points.shape[2]:
            points = points.reshape(len(points), -1)
            points[np.isnan(points).any(axis=1)] = np.nan
            space = Euclidean(points.shape[1])
        else:
            space = SizeAndShapeSpace(*points.shape[1:])
    if is_flat:
        spreads = np.nanstd(points, axis=0)
        points = (points - np.nanmean(points, axis=0)) / np.where(spreads > 0, spreads, 1)
    segmenter = StateSegmenter(space, n_states=n_states, missing="omit", random_state=0)
    return segmenter.fit(times, points)


def states_at(segmenter: StateSegmenter, times: Array) -> Array:
    """Return the state at any times: that of the latest transition before each."""
    transitions = segmenter.transitions_
    if transitions.empty:
        return np.zeros(len(times))
    states = np.r_[transitions["from"].iloc[0], transitions["to"]]
    return states[np.searchsorted(transitions["time"].to_numpy(), times)].astype(float)
