"""A first fit: a cubic spline through each landmark by itself."""

from dataclasses import replace

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.modes import as_series
from geomstats_splines._motion.tracks import Tracks
from geomstats_splines._smoothing.selection import Criterion, Penalty
from geomstats_splines._smoothing.series import Series


def pilot_fit(tracks: Tracks, criterion: Criterion) -> tuple[Array, Array]:
    """Return the fit at every node, and its variance; the weights must be precisions."""
    times, usual = tracks.times, tracks.usual_weights
    kept, points = tracks.weights >= usual / 2, np.empty_like(tracks.points)
    # With lines in place of hidden and poor points, one search serves all landmarks.
    for landmark, axis in np.ndindex(points.shape[1:]):
        at = kept[:, landmark]
        points[:, landmark, axis] = np.interp(
            times, times[at], tracks.points[at, landmark, axis]
        )
    counts = np.where(kept.any(axis=1, keepdims=True), 1.0, 0.0)
    criterion = replace(
        criterion, penalty=Penalty(2), excess=kept.mean(axis=1, keepdims=True)
    )
    lines = as_series(times, points * np.sqrt(usual)[:, None], counts)
    smoothing = criterion.best(lines)[0]
    variances, enough = np.where(tracks.seen, 1 / usual, 1e3), tracks.seen.sum(axis=0) > 1
    for part in chunks(int(enough.sum()), min(len(times), 2**16), 2**19):
        own = np.flatnonzero(enough)[part]
        series = Series.of(
            times, tracks.points[:, own], tracks.weights[:, own] / usual[own]
        )
        smoother = criterion.smoother(series, smoothing)
        points[:, own], variances[:, own] = (
            smoother.smooth(series)[0],
            smoother.variance / usual[own],
        )
    return points, variances
