"""The breaks of a curve, at which it may jump: checks of given ones, and estimated ones.

The search for change points itself is in `_smoothing/jumps.py`. A break's own time belongs
to the later piece.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from geomstats_splines._base.messages import (
    compose,
    landmark_number,
    message_of,
    named,
    observation,
)
from geomstats_splines._base.times import TimeScale, time_array
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.jumps import find_breaks
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import Series, squared_norms, total_by_node
from geomstats_splines._spaces.geometry import Observations

SAME_TIME = 1e-9
"""Scaled times that differ by less are equal but for rounding."""

_FOLDING_ERROR = 1e-11
"""The rounding error of a phase, up to 10,000 cycles after the first."""


def scaled_breaks(breaks: Any, time_scale: TimeScale, times: Array) -> tuple[float, ...]:
    """Check the user's breaks against the sorted, scaled ``times``, and scale them."""
    try:
        given = time_array(breaks)
        scaled = time_scale.scale(given)
    except ValueError as error:
        raise ValueError(
            "The " + named("breaks") + " are not usable times. " + message_of(error)
        ) from None
    # An observation at a break belongs to the later piece, however its time was rounded.
    nearest = times[np.searchsorted(times, scaled - SAME_TIME).clip(max=len(times) - 1)]
    scaled = np.where(np.abs(nearest - scaled) < SAME_TIME, nearest, scaled)
    is_outside = (scaled <= 0) | (scaled >= 1)
    if time_scale.periodic:
        scaled = np.where(scaled > SAME_TIME, scaled - _FOLDING_ERROR, 1.0)
    elif is_outside.any():
        template = (
            "The break at {time} lies outside the span of the observations, or at its end. "
            "Give {breaks} after the first time and before the last."
        )
        raise ValueError(
            compose(template, time=given[is_outside][0], breaks=named("breaks"))
        )

    scaled, firsts = np.unique(scaled, return_index=True)
    penalty = Penalty(1, time_scale.periodic, breaks=tuple(scaled.tolist()))
    counts = np.bincount(penalty.piece_of(times), minlength=penalty.n_pieces)
    empty = np.flatnonzero(counts == 0)
    if len(empty):
        start, stop = given[firsts[[empty[0] - 1, empty[0]]]]
        template = (
            "No usable observation lies between the breaks at {start} and {stop}. Leave "
            "one of them out of {breaks}."
        )
        raise ValueError(compose(template, start=start, stop=stop, breaks=named("breaks")))
    return penalty.breaks


def check_pieces(data: Observations, penalty: Penalty) -> None:
    """Refuse a piece in which a landmark is never seen."""
    pieces = penalty.piece_of(data.times)
    counts = total_by_node(1.0 * data.seen, pieces, penalty.n_pieces)
    unseen = np.argwhere(counts == 0)
    if len(unseen):
        piece, landmark = unseen[0]
        template = (
            "Landmark {landmark} is hidden in the whole piece that {row} starts, so "
            "nothing says where it is there. Remove the landmark, or give other {breaks}."
        )
        row = observation(data.rows[np.argmax(pieces == piece)])
        fields = {"landmark": landmark_number(landmark), "breaks": named("breaks")}
        raise ValueError(compose(template, row=row, **fields))


def standardise_factors(flat: Series, factors: Sequence[slice]) -> Series:
    """Divide each factor of a product by its median step, so that no unit matters."""
    values = flat.path.unrolled()[flat.nodes, 0] + flat.offsets[:, 0]
    steps = np.diff(values, axis=0)
    scales = np.ones(values.shape[1])
    for factor in factors:
        lengths = np.linalg.norm(steps[:, factor], axis=1)
        scales[factor] = np.median(lengths) or lengths.max() or 1.0
    return flat.along(np.diag(1 / scales))


def estimate_breaks(
    flat: Series,
    closed: bool,
    is_outlier: Array,
    criterion_of: Callable[[Penalty], Criterion],
) -> tuple[float, ...]:
    """Return the times at which a flat series jumps, each midway between two observations.

    The search ignores the outliers. ``criterion_of`` gives the criterion for lambda.
    """
    inliers = replace(flat, weights=flat.weights * ~is_outlier[:, None])
    jumps = find_breaks(inliers, closed, criterion_of)

    times = np.append(flat.times[flat.nodes], flat.times[-1])
    values = flat.path.unrolled()[flat.nodes] + flat.offsets
    values = values.reshape(len(flat.nodes), -1)
    inlier_rows = np.flatnonzero(inliers.weights.any(axis=1))
    breaks = []
    for n_before in np.searchsorted(times[inlier_rows], jumps):
        # Find the first row of the later piece.
        if n_before == 0:  # At the seam of a closed curve, as is the next case.
            later = max(inlier_rows[0], 1)
        elif n_before == len(inlier_rows):
            later = inlier_rows[-1] + 1
        else:
            # Any outliers within the jump join the side that they are nearer to.
            before, after = inlier_rows[n_before - 1 : n_before + 1]
            between = values[before + 1 : after]
            to_before = squared_norms(between - values[before])
            to_after = squared_norms(between - values[after])
            later = before + 1 + np.count_nonzero(to_before < to_after)
            later = np.searchsorted(times, times[later])  # The first of any ties.
        breaks.append(float(times[max(later, 1) - 1] + times[later]) / 2)
    return tuple(breaks)
