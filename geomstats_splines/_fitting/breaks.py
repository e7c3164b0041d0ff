"""The breaks of a curve: those that the user gives, and those that are found."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from geomstats_splines._base.messages import compose, message_of, named
from geomstats_splines._base.times import Clock, time_array
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.jumps import find_breaks
from geomstats_splines._smoothing.penalty import Penalty
from geomstats_splines._smoothing.selection import Criterion
from geomstats_splines._smoothing.series import Series


def scaled_breaks(breaks: Any, clock: Clock, times: Array) -> tuple[float, ...]:
    """Return the user's breaks on the scale of the sorted ``times``, if they are usable."""
    try:
        given = time_array(breaks)
        scaled = clock.scale(given)
    except ValueError as error:
        raise ValueError(
            "The " + named("breaks") + " are not usable times. " + message_of(error)
        ) from None
    if clock.periodic:
        scaled = np.where(scaled > 0, scaled, 1.0)
    elif len(outside := given[(scaled <= 0) | (scaled > 1)]):
        template = (
            "The break at {time} lies outside the span of the observations, so it leaves a "
            "piece with none. Give {breaks} after the first time and up to the last."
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


def found_breaks(
    flat: Series,
    closed: bool,
    is_outlier: Array,
    criterion_of: Callable[[Penalty], Criterion],
) -> tuple[float, ...]:
    """Return the jumps of a flat series, each midway between two observations."""
    trusted = replace(flat, weights=flat.weights * ~is_outlier[:, None])
    found = find_breaks(trusted, closed, criterion_of)
    # An outlier beside a jump joins the piece that is nearer in time.
    seen = np.append(flat.times[flat.nodes], flat.times[-1])
    after = np.searchsorted(seen, found)
    return tuple(((seen[after - 1] + seen[after]) / 2).tolist())
