"""Weights from what a file says about the precision of its own points.

* With ``--accuracy``, a column holds each frame's standard deviation, in any unit. The
  weight is proportional to its inverse square.
* In a motion, a tracker's confidence in each point is that point's weight, up to 1.

A blank accuracy or confidence counts as the median of the others.
"""

import numpy as np

from geomstats_splines._base.messages import message_of
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.plan import Plan, seen_points
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._parts import label_values

_OTHER_SCALE = 2
"""Confidences that reach this are on another scale, such as percent, and are divided by
their maximum. Below it they are merely clipped, since trackers can slightly exceed 1."""


def file_weights(
    plan: Plan, series: LandmarkSeries, frames: Array
) -> tuple[Array | None, dict[str, str]]:
    """Return the relative precisions of these frames, and the summary's lines on them.

    A motion has a weight for each point, and any other fit one for each frame.
    """
    seen = seen_points(series)
    weights = None
    notes = {}
    if plan.accuracy:
        seen_frames = np.asarray(seen.any(axis=1))
        weights, notes["accuracy"] = _accuracy_weights(plan, series, seen_frames)
    if plan.space == "motion" and not plan.is_study:
        if weights is not None:
            weights = np.broadcast_to(weights[:, None], seen.shape)
        if series.confidence is not None:
            scores, notes["confidence"] = _confidence_weights(series.confidence, seen)
            weights = scores if weights is None else weights * scores
    if weights is None:
        return None, notes
    return weights[frames], notes


def _confidence_weights(confidence: Array, seen: Array) -> tuple[Array, str]:
    """Return a weight from 0 to 1 for each point, and a note for the summary."""
    largest = np.fmax.reduce(confidence, axis=None)
    scale = largest if largest >= _OTHER_SCALE else 1
    scores, note = _fill_blanks(confidence / scale, seen)
    return scores.clip(0, 1), note


def _accuracy_weights(plan: Plan, series: LandmarkSeries, seen: Array) -> tuple[Array, str]:
    """Return a weight for each frame, and a note for the summary."""
    try:
        sds = label_values(series, str(plan.accuracy), True, plan.decimal)
    except ValueError as error:
        raise ValueError(f"{plan.data}, --accuracy: " + message_of(error)) from None
    invalid = np.flatnonzero(seen & (sds <= 0))
    if len(invalid):
        frame = invalid[0]
        raise ValueError(
            f"{plan.data}, {series.locate(frame)}: an accuracy of {sds[frame]:g} is not a "
            "valid standard deviation; correct it, or empty the cell if it is unknown"
        )
    sds, blanks_note = _fill_blanks(np.where(seen, sds, np.nan), seen)
    note = f"weighted by {plan.accuracy}, from {sds.min():.4g} to {sds.max():.4g}"
    if blanks_note:
        note += f"; {blanks_note}"
    weights = (sds.min() / sds) ** 2
    # A weight counts as so many observations, so the weights must have the mean 1.
    return weights / weights[seen].mean(), note


def _fill_blanks(values: Array, seen: Array) -> tuple[Array, str]:
    """Put the median in each blank, and note how many blanks belong to seen points."""
    is_blank = np.isnan(values)
    known = values[seen & ~is_blank]
    median = np.median(known) if len(known) else 1.0
    count = np.count_nonzero(seen & is_blank)
    note = f"{count:,} blank, taken as the median, {median:.3g}" if count else ""
    return np.where(is_blank, median, values), note
