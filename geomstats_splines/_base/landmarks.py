"""Checks of landmark data: codes for missing values, and bonds between landmarks.

Many programs write a code such as 0 or -999 for a landmark that they did not see. Such a
value may also be real, so it is suspected only if the landmark jumps to it. The thresholds
of that test are judgements.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import MissingCodeWarning, warn
from geomstats_splines._base.typing import Array

_WHOLE_NINES = [99.0, 999.0, 9999.0, 99999.0, 999999.0, 9999999.0]
_NINES = [*_WHOLE_NINES, 99.99, 999.9, 999.99, 9999.9, 9999.99]
_USUAL_CODES = [0.0, -1.0, -1000.0, -32768.0, *_NINES, *(-code for code in _NINES)]
"""The values that are commonly written for a missing coordinate."""

_LARGE_CODE = 999
"""From this size on, a code is implausible as a real coordinate."""

_MAX_FLOAT32 = 1e38
"""About the largest number that single precision holds."""

_JUMP_RATIO = 3
_USUAL_STEP_QUANTILE = 0.9
"""A jump is a step of over this many times this quantile of the landmark's other steps."""

_MIN_STEPS = 3
"""Fewer other steps than this do not show what is usual."""


def is_missing_code(points: Array, codes: Sequence[float]) -> Array:
    """Tell which points are at one of the codes, shape=[n_frames, k_landmarks].

    A small code, such as 0, must be in every coordinate; one like -999 may be in any.
    """
    is_coded = np.zeros(points.shape[:2], dtype=bool)
    for code in codes:
        matches = _equals_code(points, code)
        is_coded |= matches.any(axis=2) if abs(code) >= _LARGE_CODE else matches.all(axis=2)
    return is_coded


def _equals_code(points: Array, code: float) -> Array:
    """Tell which coordinates equal the code, in double or in single precision."""
    in_float32 = float(np.float32(code)) if abs(code) < _MAX_FLOAT32 else code
    if in_float32 == code:
        return points == code
    return (points == code) | (points == in_float32)


def _jumps_to_code(track: Array, at_code: Array, code: float) -> bool:
    """Tell whether a landmark reaches or leaves the code by a step unlike its others."""
    is_large = abs(code) >= _LARGE_CODE
    if at_code.all():  # A root joint may rest at the origin, but none rests at 9999.
        return is_large and bool((track == code).all())
    with np.errstate(over="ignore", invalid="ignore"):
        other_steps = np.abs(np.diff(track[~at_code], axis=0)).max(axis=1, initial=0)
        if len(other_steps) < _MIN_STEPS:
            return is_large
        # Whole pixels that mostly rest still move by a pixel or two at a time.
        smallest_move = other_steps[other_steps > 0].min(initial=other_steps.max())
        usual_step = max(np.quantile(other_steps, _USUAL_STEP_QUANTILE), smallest_move)
        steps = np.fmax.reduce(np.abs(np.diff(track, axis=0)), axis=1)
        steps_to_code = steps[at_code[1:] != at_code[:-1]]
        return bool(np.median(steps_to_code) > _JUMP_RATIO * usual_step)


def suspected_codes(times: Array, points: Array) -> Iterator[tuple[float, int, int, int]]:
    """Yield each of the usual codes that some landmarks jump to.

    With the code come a row and a landmark that are at it, and the number of such points.
    """
    lowest = np.fmin.reduce(points, axis=None)
    highest = np.fmax.reduce(points, axis=None)
    for code in _USUAL_CODES:
        is_in_range = lowest - 1 <= code <= highest + 1  # A quick test, with room to round.
        if not (is_in_range and _equals_code(points, code).any()):
            continue
        order = np.argsort(times, kind="stable")
        at_code = is_missing_code(points, [code])[order]
        landmarks = []
        for landmark in np.flatnonzero(at_code.any(axis=0)):
            track = points[order, landmark]
            present = ~np.isnan(track).any(axis=1) | at_code[:, landmark]
            if _jumps_to_code(track[present], at_code[present, landmark], code):
                landmarks.append(landmark)
        if landmarks:
            first_row = order[at_code[:, landmarks[0]].argmax()]
            yield code, first_row, landmarks[0], at_code[:, landmarks].sum()


def warn_of_missing_codes(times: Array, points: Array, is_counted: Array) -> None:
    """Warn of codes among the points, shape=[n, k, m], where ``is_counted`` is true."""
    if not is_counted.all():
        points = np.where(is_counted[..., None], points, np.nan)
    for code, row, landmark, count in suspected_codes(times, points):
        warn(
            f"Landmark {landmark} of observation {row} is at exactly {code:.10g}, far from "
            f"where it is otherwise ({count} such points in all). If that stands for a "
            'missing point, set those points to NaN and use missing="omit".',
            MissingCodeWarning,
        )


def checked_bonds(bonds: Any, count: int) -> Array:
    """Check bonds among ``count`` landmarks, and return them, shape=[n_bonds, 2]."""
    try:
        pairs = to_numpy([] if bonds is None else bonds)
    except ValueError:  # A ragged list, which the check below refuses.
        pairs = np.array([None])
    if not pairs.size:
        return np.empty((0, 2), dtype=int)
    if pairs.dtype.kind not in "iu" or pairs.shape[1:] != (2,):
        raise ValueError(
            "bonds must be pairs of integers, the indices of the landmarks to join. Pass "
            "for example [(0, 1), (1, 2)]."
        )
    is_invalid = ((pairs < 0) | (pairs >= count)).any(axis=1)
    if is_invalid.any():
        pair = pairs[is_invalid][0]
        raise ValueError(
            f"The bond {pair.tolist()} joins a landmark that does not exist. Number the "
            f"landmarks from 0 to {count - 1}."
        )
    return pairs
