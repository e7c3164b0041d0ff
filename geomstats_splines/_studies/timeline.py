"""The shared times at which trajectories are compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.times import TimeScale, evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._studies.many import name_trajectories

MAX_EXTRAPOLATION = 0.25
"""The share of the span that may be extrapolated, or lost, without a warning. It is a
judgement."""

_MIN_TIMES, _MAX_TIMES = 101, 1001
"""Bounds on the number of shared times. 101 is the convention for percentages of a cycle,
and the upper bound limits the cost."""

_FEW_VISITS = 5
"""Trajectories with no more points than this are better served by the mixed model."""

_GAP_TEST_LEVEL = 1e-4
"""The probability that random phases leave a gap which counts as unobserved."""

_MAX_NANOSECOND_PERIOD = 1e3
"""In seconds. Longer periods are in microseconds, as nanoseconds span few centuries."""

_NANOSECONDS_PER_MICROSECOND = 1e3

_USE_MIXED_MODEL = (
    "For subjects with few visits, or who drop out, use MixedSplineRegressor."
)


@dataclass(frozen=True)
class Timeline:
    """Evenly spaced times over a span or over one period. Pickles hold these fields.

    Attributes
    ----------
    times : array, shape=[n_times]
        With both ends.
    normalized : bool
        Whether the times run from 0 to 1 over each trajectory's own span or first period.
    period : number, duration or None
    """

    times: Array
    normalized: bool
    period: Any

    @classmethod
    def for_trajectories(
        cls,
        observed: Sequence[Array],
        normalized: bool,
        period: Any,
        subjects: Array | None,
    ) -> "Timeline":
        """Return the shared times, given each trajectory's times of observation.

        ``subjects`` names each trajectory's subject, for messages.
        """
        median_count = np.median([len(np.unique(times)) for times in observed])
        n_times = int(np.clip(median_count, _MIN_TIMES, _MAX_TIMES))
        if normalized:
            return cls(np.linspace(0.0, 1.0, n_times), True, period)
        check_same_kind(observed, observed[0], "those of trajectory 0")
        starts, ends = _starts_and_ends(observed)
        if period is not None:
            start = starts.min()
            if _kind(starts) == "numbers":
                start = start // period * period
            return cls(one_period(start, period, n_times), False, period)
        _check_overlap(starts, ends, has_few_visits=bool(median_count <= _FEW_VISITS))
        _warn_of_lost_span(starts, ends, subjects)
        shared_span = np.array([starts.max(), ends.min()])
        return cls(evenly_spaced(shared_span, n_times), False, None)

    def own_times(self, observed: Sequence[Array]) -> list[Array]:
        """Return each trajectory's own times that correspond to the shared ones."""
        n_times = len(self.times)
        if not self.normalized:
            check_same_kind(observed, self.times, "those that were fitted")
        if self.period is not None:
            self._check_period_is_covered(observed)
        elif not self.normalized:
            self._check_span_is_covered(observed)

        if not self.normalized:
            return [self.times] * len(observed)
        if self.period is None:
            return [evenly_spaced(times, n_times) for times in observed]
        return [one_period(times.min(), self.period, n_times) for times in observed]

    def _check_period_is_covered(self, observed: Sequence[Array]) -> None:
        cycles = [(times - times.min()) / self.period for times in observed]
        covered = np.array([_covered_share_of_period(each) for each in cycles])
        short = np.flatnonzero(covered < 1 - MAX_EXTRAPOLATION).tolist()
        if short:
            warn(
                f"{name_trajectories(short)} covers only {covered[short[0]]:.0%} of the "
                "period, so the rest of its curve is a guess. Check the period and its "
                "unit, or fit without one."
            )

    def _check_span_is_covered(self, observed: Sequence[Array]) -> None:
        scale = TimeScale.spanning(self.times).scale
        starts, ends = _starts_and_ends(observed)
        covered = scale(ends).clip(0, 1) - scale(starts).clip(0, 1)
        span = f"the span from {self.times[0]} to {self.times[-1]}"
        remedy = "Count its times from the same origin, or use normalize_time=True."
        outside = np.flatnonzero(covered <= 0).tolist()
        if outside:
            raise ValueError(f"{name_trajectories(outside)} lies outside {span}. {remedy}")
        short = np.flatnonzero(covered < 1 - MAX_EXTRAPOLATION).tolist()
        if short:
            warn(
                f"{name_trajectories(short)} covers only {covered[short[0]]:.0%} of "
                f"{span}, and is continued along a geodesic for the rest. {remedy}"
            )


def period_of(time_scale: TimeScale) -> Any:
    """Return a time scale's period as something to add to its times, or else None."""
    if not time_scale.periodic:
        return None
    if time_scale.kind == "numbers":
        return time_scale.ticks
    if time_scale.span > _MAX_NANOSECOND_PERIOD:
        return np.timedelta64(round(time_scale.ticks / _NANOSECONDS_PER_MICROSECOND), "us")
    return np.timedelta64(round(time_scale.ticks), "ns")


def one_period(start: Any, period: Any, n_times: int) -> Array:
    """Return evenly spaced times from the start to one period later."""
    return evenly_spaced(np.array([start, start + period]), n_times)


def check_same_kind(observed: Sequence[Array], reference: Array, whose: str) -> None:
    """Refuse a mixture of numbers, dates and durations. ``whose`` names the reference."""
    for index, times in enumerate(observed):
        if _kind(times) != _kind(reference):
            raise ValueError(
                f"The times of trajectory {index} are {_kind(times)}, but {whose} are "
                f"{_kind(reference)}. Convert them, or pass normalize_time=True."
            )


def _kind(times: Array) -> str:
    return {"M": "dates", "m": "durations"}.get(times.dtype.kind, "numbers")


def _starts_and_ends(observed: Sequence[Array]) -> tuple[Array, Array]:
    starts = np.array([times.min() for times in observed])
    ends = np.array([times.max() for times in observed])
    return starts, ends


def _check_overlap(starts: Array, ends: Array, has_few_visits: bool) -> None:
    """Refuse trajectories that share no span of time."""
    latest, earliest = starts.argmax(), ends.argmin()
    if starts[latest] < ends[earliest]:
        return
    remedy = _USE_MIXED_MODEL
    if not has_few_visits:
        remedy = (
            "Count each one's times from its own start or, if each runs through the same "
            f"process from start to end, pass normalize_time=True. {remedy}"
        )
    raise ValueError(
        f"The trajectories share no span of time: trajectory {earliest} ends at "
        f"{ends[earliest]}, and trajectory {latest} starts at {starts[latest]}. {remedy}"
    )


def _warn_of_lost_span(starts: Array, ends: Array, subjects: Array | None) -> None:
    """Warn if the shared span is much shorter than the median start and end would give."""
    shared = np.array([starts.max(), ends.min()])
    middle = (len(starts) - 1) // 2
    usual = np.array([np.sort(starts)[middle], np.sort(ends)[-1 - middle]])
    lost_at_start, lost_at_end = np.abs(TimeScale.spanning(usual).scale(shared) - [0, 1])
    lost = lost_at_start + lost_at_end
    if lost <= MAX_EXTRAPOLATION:
        return
    if lost_at_start > lost_at_end:
        index, fault = starts.argmax(), "starts late"
    else:
        index, fault = ends.argmin(), "ends early"
    who = index if subjects is None else f"{index}, of subject {subjects[index]},"
    warn(
        f"Trajectory {who} {fault}, so all are analysed only from {shared[0]} to "
        f"{shared[1]}, though half run from {usual[0]} to {usual[1]}: {lost:.0%} of that "
        f"span is lost. Leave it out. {_USE_MIXED_MODEL}"
    )


def _covered_share_of_period(cycles: Array) -> float:
    """Return the share of the period that is observed, given times in periods from 0.

    The largest gap between phases counts as unobserved, unless random sampling explains it.
    Among n uniform phases, a gap g has a probability of at most ``n (1 - g)**(n - 1)``.
    """
    n_times = len(cycles)
    gap = np.diff(np.append(np.sort(cycles % 1.0), 1.0)).max()
    p_value = n_times * (1 - gap) ** (n_times - 1)
    covered = 1.0 if p_value > _GAP_TEST_LEVEL else 1 - gap
    return float(min(cycles.max(), covered))
