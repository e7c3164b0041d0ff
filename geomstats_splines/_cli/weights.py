"""Weights from what a file says about its own points."""

import numpy as np

from geomstats_splines._base.messages import message_of
from geomstats_splines._base.typing import Array
from geomstats_splines._cli.reading import Plan
from geomstats_splines.io import LandmarkSeries
from geomstats_splines.io._labels import column_of


def weigh(
    plan: Plan, series: LandmarkSeries, frames: Array
) -> tuple[Array | None, dict[str, str]]:
    """Return the relative precisions of these frames, and the summary's lines on them.

    A motion has a weight for each point, and any other fit one for each frame.
    """
    seen = np.all(~np.isnan(series.points), axis=2)
    weights, notes = None, {}
    if plan.accuracy:
        weights, notes["accuracy"] = _of_accuracy(plan, series, seen.any(axis=1))
    if plan.space == "motion" and not plan.is_study:
        if weights is not None:
            weights = np.broadcast_to(weights[:, None], seen.shape)
        if series.confidence is not None:
            scores, notes["confidence"] = _of_confidence(series.confidence, seen)
            weights = scores if weights is None else weights * scores
    return None if weights is None else weights[frames], notes


def _of_confidence(confidence: Array, seen: Array) -> tuple[Array, str]:
    """Scores a little over 1 count as 1. Larger ones are on a scale of their own."""
    top = np.fmax.reduce(confidence, axis=None)
    scores, note = _typical_for_blank(confidence / (top if top >= 2 else 1), seen)
    return scores.clip(0, 1), note


def _of_accuracy(plan: Plan, series: LandmarkSeries, seen: Array) -> tuple[Array, str]:
    try:
        spreads = column_of(series, str(plan.accuracy), True, plan.decimal)
    except ValueError as error:
        raise ValueError(f"{plan.data}, --accuracy: " + message_of(error)) from None
    for frame in np.flatnonzero(seen & (spreads <= 0)):
        raise ValueError(
            f"{plan.data}, {series.locate(frame)}: an accuracy of {spreads[frame]:g} is no "
            "standard deviation; correct it, or empty the cell if it is unknown"
        )
    spreads, blanks = _typical_for_blank(np.where(seen, spreads, np.nan), seen)
    weights = (spreads.min() / spreads) ** 2
    note = f"weighted by {plan.accuracy}, from {spreads.min():.4g} to {spreads.max():.4g}"
    # A weight counts as so many rows, so together they must count as the rows there are.
    return weights / weights[seen].mean(), "; ".join(filter(None, (note, blanks)))


def _typical_for_blank(values: Array, seen: Array) -> tuple[Array, str]:
    """Put the median in each blank, and say how many stand beside a position."""
    blank = np.isnan(values)
    typical = np.median(values[seen & ~blank]) if (seen & ~blank).any() else 1.0
    count = np.count_nonzero(seen & blank)
    note = f"{count:,} blank, taken as the median, {typical:.3g}" if count else ""
    return np.where(blank, typical, values), note
