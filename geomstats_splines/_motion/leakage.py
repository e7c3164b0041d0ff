"""Bounds on the noise, for frames so coarse that the motion leaks into their differences.

Taken for noise, it would be smoothed away.
"""

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.splines import Splines
from geomstats_splines._motion.tracks import Tracks
from geomstats_splines._smoothing.series import squared_norms

FEW_FRAMES = 60
"""With fewer, differences cannot show whether they hold motion."""

_LANDMARKS = 20
_WIDTHS = np.geomspace(0.15, 1.2, 6)
"""In steps between sightings. Motion that bears wider splines does not leak."""

_REMOVED = 0.4, 0.15
"""The share of real noise that a spline is expected to remove, with few frames and many.

With many the differences are surer, and a body that spins leaves a plain spline little.
"""

_TEMPER = 6.0
"""Softens the choice among splines: a likelihood would have 2 here."""


def unexplained(tracks: Tracks, variances: Array) -> float:
    """Return the share of these variances that the frames leave room for.

    With few frames the motion leaks into the differences. But if there are many more
    coordinates, it rarely fills every direction in which the frames could differ, and noise
    does. The least singular value then bounds the noise (Marchenko and Pastur).
    """
    whole = tracks.seen.all(axis=1)
    count, width = np.count_nonzero(whole), tracks.points[0].size
    if not 2 < count < min(width / 1.5, FEW_FRAMES):
        return 1.0
    points = tracks.points[whole] * np.sqrt(tracks.usual_weights / variances)[:, None]
    shares = np.min(tracks.weights[whole] / tracks.usual_weights, axis=1)
    rows = (points - points.mean(axis=0)).reshape(count, width)
    least = np.linalg.eigvalsh(rows @ rows.T)[1] * shares.max()
    bound = least / (np.sqrt(width) - np.sqrt(count - 1)) ** 2
    return float(max(bound, 1e-12)) if bound < 0.7 else 1.0


def _cross_validated(tracks: Tracks, variances: Array, enough: float) -> float:
    """Return the share of these variances that a plain spline would remove.

    It is the cubic that best predicts each point from the others or, unless that removes
    ``enough``, the best of cubics and quintics.
    """
    # A landmark that is mostly hidden would be judged by its longest gaps alone.
    fewest = max(np.count_nonzero(tracks.seen.any(axis=1)) / 2, 4)
    usable = np.flatnonzero(tracks.seen.sum(axis=0) >= fewest)
    if not len(usable):
        return 1.0
    # Any number of landmarks is represented by a few, from the noisiest to the quietest.
    steps = squared_norms(np.diff(tracks.points, axis=0))
    paces = np.sum(steps, axis=0, where=tracks.seen[1:] & tracks.seen[:-1])
    variances = variances / tracks.usual_weights
    ranks = np.lexsort((-paces[usable], -np.log(variances[usable]).round(6)))
    sample = usable[ranks][:: -(-len(usable) // _LANDMARKS)]
    tiled = np.tile(sample, len(_WIDTHS))
    weights = tracks.weights[:, tiled] / tracks.usual_weights[tiled]
    sums, counts = np.empty((2, 2, len(tiled))), tracks.seen[:, sample].sum(axis=0)
    sparsity, counts = len(tracks.times) / counts, counts * tracks.points.shape[2]
    for row, order in enumerate((2, 3)):
        splines = Splines(tracks.times, weights, order)
        widths = np.outer(_WIDTHS * splines.step, sparsity ** (1 - 0.5 / order))
        for part, smoother in splines.parts(widths.ravel()):
            series = splines.series(tracks.points[:, tiled[part]], smoother)
            errors = smoother.predict_from_others(series) - series.offsets
            squares = weights[:, part] * squared_norms(errors)
            left = squares * (smoother.precision * smoother.variance) ** 2
            sums[:, row, part] = squares.sum(axis=0), left.sum(axis=0)
        scores, removed = sums[:, : row + 1].reshape(2, -1, len(sample)).sum(2) + 1e-300
        likelihoods = (scores.min() / scores) ** (counts.sum() / _TEMPER)
        usual = np.exp(np.average(np.log(removed), weights=likelihoods))
        if (share := float(usual / (counts @ variances[sample]))) >= enough:
            break
    return share


def removable(tracks: Tracks, variances: Array) -> Array:
    """Return the share of each landmark's variance that is safe to smooth away."""
    expected = _REMOVED[int(tracks.seen.sum(axis=0).max() >= FEW_FRAMES)]
    share = np.clip(_cross_validated(tracks, variances, expected) / expected, 1e-12, 1.0)
    # Then the landmarks that seemed the noisiest are merely the quickest.
    usual = variances / tracks.usual_weights
    return share * (usual.min() / usual) ** (1 - share)
