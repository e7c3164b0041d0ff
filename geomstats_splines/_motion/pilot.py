"""A first fit: a cubic spline through each landmark by itself."""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.splines import Splines
from geomstats_splines._motion.tracks import Tracks, median_of_known
from geomstats_splines._motion.widths import Channels, choose_widths


def _interpolated(times: Array, points: Array, kept: Array) -> tuple[Array, Array]:
    """Return lines through the kept points, and the nodes that each of these stands for."""
    count, columns = len(times), np.arange(kept.shape[1])
    nodes = np.arange(count)[:, None]
    before = np.maximum.accumulate(np.where(kept, nodes, -1), axis=0)
    after = np.minimum.accumulate(np.where(kept, nodes, count)[::-1], axis=0)[::-1]
    spans = np.vstack([after[1:], [count + 0 * columns]])
    spans = kept * (spans - np.vstack([[0 * columns - 1], before[:-1]])) / 2
    hidden, landmarks = np.nonzero(~kept)
    early, late = before[~kept], after[~kept]
    early, late = np.where(early < 0, late, early), np.where(late == count, early, late)
    gaps = np.where(early < late, times[late] - times[early], np.inf)
    shares, lines = (times[hidden] - times[early]) / gaps, points.copy()
    start, stop = points[early, landmarks], points[late, landmarks]
    lines[hidden, landmarks] = start + shares[:, None] * (stop - start)
    return lines, spans


def _widths(times: Array, points: Array, weights: Array, usual: Array) -> Array:
    """Choose each landmark's bandwidth.

    Weights of its own would need a smoother for each landmark and each trial. With lines
    in place of the points that are hidden or poor, one smoother serves them all.
    """
    kept = weights >= usual / 2
    lines, spans = _interpolated(times, points, kept)
    channels = Channels.each(lines)._replace(precisions=kept * weights, spans=spans)
    widths = choose_widths(Splines(times, np.ones((len(times), 1)), 2), channels).widths
    density = median_of_known(np.where(kept, weights, np.nan) / np.where(kept, spans, 1.0))
    return widths * (density * weights.sum(axis=0) / np.sum(weights**2, axis=0)) ** 0.25


def pilot_fit(tracks: Tracks) -> tuple[Array, Array]:
    """Return the fit at every node, and its variance; the weights must be precisions."""
    enough = tracks.seen.sum(axis=0) > 1
    values, weights = tracks.points[:, enough], tracks.weights[:, enough]
    widths = _widths(tracks.times, values, weights, tracks.usual_weights[enough])
    states, variance = Splines(tracks.times, weights, 2).fit(values, widths)
    # A landmark that is seen once stays there, until its gaps are filled.
    once = tracks.weights.argmax(axis=0), np.arange(len(enough))
    points = np.tile(tracks.points[once], (len(tracks.times), 1, 1))
    variances = np.where(tracks.seen, 1 / tracks.usual_weights, 1e3)
    points[:, enough], variances[:, enough] = states[0], variance
    return points, variances
