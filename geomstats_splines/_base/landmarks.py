"""Values that programs write in place of a missing landmark.

The user's pairs of landmarks.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.checks import MissingCodeWarning, warn
from geomstats_splines._base.typing import Array

_NINES = [10.0**digits - 1 for digits in range(2, 8)] + [
    99.99,
    999.9,
    999.99,
    9999.9,
    9999.99,
]
_USUAL_CODES = [0.0, -1.0, -1000.0, -32768.0, *_NINES, *(-code for code in _NINES)]


def coded(points: Array, codes: Sequence[float]) -> Array:
    """Tell which points a code stands for, shape=[n_frames, k_landmarks].

    A small code, such as 0, must be in every coordinate; one like -999 may be in any.
    """
    found = np.zeros(points.shape[:2], dtype=bool)
    for code in codes:
        hits = _equal(points, code)
        found |= hits.any(axis=2) if abs(code) >= 999 else hits.all(axis=2)
    return found


def _equal(points: Array, code: float) -> Array:
    single = float(np.float32(code)) if abs(code) < 1e38 else code
    return points == code if single == code else (points == code) | (points == single)


def _jumps(track: Array, at_code: Array, code: float) -> bool:
    """Tell whether a landmark reaches or leaves the code by a step unlike its others."""
    if at_code.all():  # A root joint may rest at the origin, but none rests at 9999.
        return abs(code) >= 999 and bool((track == code).all())
    with np.errstate(over="ignore", invalid="ignore"):
        steps = np.fmax.reduce(np.abs(np.diff(track, axis=0)), axis=1)
        ordinary = np.abs(np.diff(track[~at_code], axis=0)).max(axis=1, initial=0)
        if len(ordinary) < 3:
            return abs(code) >= 999
        # Whole pixels that mostly rest still move by a pixel or two at a time.
        usual = max(
            np.quantile(ordinary, 0.9), ordinary[ordinary > 0].min(initial=ordinary.max())
        )
        return bool(np.median(steps[at_code[1:] != at_code[:-1]]) > 3 * usual)


def suspects(times: Array, points: Array) -> Iterator[tuple[float, int, int, int]]:
    """Yield each code that landmarks jump to, a frame and a landmark at it, and a count."""
    least, most = np.fmin.reduce(points, axis=None), np.fmax.reduce(points, axis=None)
    for code in _USUAL_CODES:
        if not (least - 1 <= code <= most + 1 and _equal(points, code).any()):
            continue
        order = np.argsort(times, kind="stable")
        hits, found = coded(points, [code])[order], []
        for landmark in np.flatnonzero(hits.any(axis=0)):
            track = points[order, landmark]
            present = ~np.isnan(track).any(axis=1) | hits[:, landmark]
            if _jumps(track[present], hits[present, landmark], code):
                found.append(landmark)
        if found:
            yield code, order[hits[:, found[0]].argmax()], found[0], hits[:, found].sum()


def warn_of_suspects(times: Array, points: Array, counts: Array) -> None:
    """Warn of codes among the points, shape=[n, k, m], where ``counts`` is true."""
    points = points if counts.all() else np.where(counts[..., None], points, np.nan)
    for code, row, landmark, count in suspects(times, points):
        warn(
            f"Landmark {landmark} of observation {row} is at exactly {code:.10g}, far from "
            f"where it is otherwise ({count} such points in all). If that stands for a "
            'missing point, set those points to NaN and use missing="omit".',
            MissingCodeWarning,
        )


def checked_bonds(bonds: Any, count: int) -> Array:
    """Return pairs of indices of ``count`` landmarks, shape=[n_bonds, 2]."""
    try:
        pairs = to_numpy([] if bonds is None else bonds)
    except ValueError:
        pairs = np.array([None])
    if not pairs.size:
        return np.empty((0, 2), dtype=int)
    if pairs.dtype.kind not in "iu" or pairs.shape[1:] != (2,):
        raise ValueError(
            "bonds must be pairs of integers, the indices of the landmarks to join. Pass "
            "for example [(0, 1), (1, 2)]."
        )
    for pair in pairs[((pairs < 0) | (pairs >= count)).any(axis=1)]:
        raise ValueError(
            f"The bond {pair.tolist()} joins a landmark that does not exist. Number the "
            f"landmarks from 0 to {count - 1}."
        )
    return pairs
