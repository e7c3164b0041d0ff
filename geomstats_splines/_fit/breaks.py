"""The breaks of a curve: those that the user gives, and those that are found."""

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
from geomstats_splines._base.times import Clock, time_array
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


def scaled_breaks(breaks: Any, clock: Clock, times: Array) -> tuple[float, ...]:
    """Return the user's breaks on the scale of the sorted ``times``, if they are usable."""
    try:
        given = time_array(breaks)
        scaled = clock.scale(given)
    except ValueError as error:
        raise ValueError(
            "The " + named("breaks") + " are not usable times. " + message_of(error)
        ) from None
    # An observation at a break belongs to the later piece, however its time was rounded.
    nearest = times[np.searchsorted(times, scaled - SAME_TIME).clip(max=len(times) - 1)]
    scaled = np.where(np.abs(nearest - scaled) < SAME_TIME, nearest, scaled)
    if clock.periodic:
        scaled = np.where(scaled > SAME_TIME, scaled - _FOLDING_ERROR, 1.0)
    elif len(outside := given[(scaled <= 0) | (scaled >= 1)]):
        template = (
            "The break at {time} lies outside the span of the observations, or at its end. "
            "Give {breaks} after the first time and before the last."
        )
        raise ValueError(compose(template, time=outside[0], breaks=named("breaks")))
    scaled, firsts = np.unique(scaled, return_index=True)
    penalty = Penalty(1, clock.periodic, breaks=tuple(scaled.tolist()))
    counts = np.bincount(penalty.piece_of(times), minlength=penalty.n_pieces)
    if len(empty := np.flatnonzero(counts == 0)):
        start, stop = given[firsts[[empty[0] - 1, empty[0]]]]
        template = (
            "No usable observation lies between the breaks at {start} and {stop}. Leave "
            "one of them out of {breaks}."
        )
        raise ValueError(compose(template, start=start, stop=stop, breaks=named("breaks")))
    return penalty.breaks


def check_pieces(data: Observations, penalty: Penalty) -> None:
    """Refuse a piece in which a landmark is never seen."""
    if not penalty.breaks:
        return
    pieces = penalty.piece_of(data.times)
    counts = total_by_node(1.0 * data.seen, pieces, penalty.n_pieces)
    for piece, landmark in np.argwhere(counts == 0):
        template = (
            "Landmark {landmark} is hidden in the whole piece that {row} starts, so "
            "nothing says where it is there. Remove the landmark, or give other {breaks}."
        )
        row = observation(data.rows[np.argmax(pieces == piece)])
        fields = {"landmark": landmark_number(landmark), "breaks": named("breaks")}
        raise ValueError(compose(template, row=row, **fields))


def with_like_factors(flat: Series, factors: Sequence[slice]) -> Series:
    """Scale the factors of a product to like steps, so that no unit of length matters."""
    values = flat.path.unrolled()[flat.nodes, 0] + flat.offsets[:, 0]
    steps, scales = np.diff(values, axis=0), np.ones(values.shape[1])
    for factor in factors:
        lengths = np.linalg.norm(steps[:, factor], axis=1)
        scales[factor] = np.median(lengths) or lengths.max() or 1.0
    return flat.along(np.diag(1 / scales))


def found_breaks(
    flat: Series,
    closed: bool,
    is_outlier: Array,
    criterion_of: Callable[[Penalty], Criterion],
) -> tuple[float, ...]:
    """Return the jumps of a flat series, each midway between two observations."""
    trusted = replace(flat, weights=flat.weights * ~is_outlier[:, None])
    found = find_breaks(trusted, closed, criterion_of)
    times = np.append(flat.times[flat.nodes], flat.times[-1])
    values = (flat.path.unrolled()[flat.nodes] + flat.offsets).reshape(len(flat.nodes), -1)
    kept, breaks = np.flatnonzero(trusted.weights.any(axis=1)), []
    for after in np.searchsorted(times[kept], found):
        if 0 < after < len(kept):
            # Any outliers within the jump join the side that they are nearer to.
            first, last = kept[after - 1], kept[after]
            to_first = squared_norms(values[first + 1 : last] - values[first])
            to_last = squared_norms(values[first + 1 : last] - values[last])
            later = first + 1 + np.count_nonzero(to_first < to_last)
            later = np.searchsorted(times, times[later])  # The first of any ties.
        else:  # At the seam of a closed curve.
            later = max(kept[0], 1) if after == 0 else kept[-1] + 1
        breaks.append(float(times[max(later, 1) - 1] + times[later]) / 2)
    return tuple(breaks)
