"""The times at which trajectories are set side by side."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from geomstats_splines._base.checks import warn
from geomstats_splines._base.times import Clock, evenly_spaced
from geomstats_splines._base.typing import Array
from geomstats_splines._studies.many import naming

FAR_BEYOND = 0.25
"""The share of the span by which a curve may be continued without a warning."""

_FEWEST_TIMES, _MOST_TIMES = 101, 1001
_FEW_VISITS = 5
_MIXED = "For subjects with few visits, or who drop out, use MixedSplineRegressor."
_KINDS = {"M": "dates", "m": "durations"}


def _kind(times: Array) -> str:
    return _KINDS.get(times.dtype.kind, "numbers")


def period_of(clock: Clock) -> Any:
    """Return a clock's period, if it has one, as something to add to its times."""
    if not clock.periodic:
        return None
    if clock.kind == "numbers":
        return clock.ticks
    # Nanoseconds reach only three centuries.
    unit, ticks = ("us", clock.ticks / 1e3) if clock.span > 1e3 else ("ns", clock.ticks)
    return np.timedelta64(round(ticks), unit)  # type: ignore[call-overload]


def one_period(start: Any, period: Any, count: int) -> Array:
    """Return evenly spaced times from the start to one period later."""
    return evenly_spaced(np.array([start, start + period]), count)


@dataclass(frozen=True)
class Timeline:
    """Evenly spaced times, from the first to the last of the span or of one period.

    If ``normalized``, they run from 0 to 1 over each trajectory's own span or period.
    """

    times: Array
    normalized: bool
    period: Any

    @classmethod
    def of(
        cls,
        observed: Sequence[Array],
        normalized: bool,
        period: Any,
        subjects: Array | None,
    ) -> "Timeline":
        """Return the times that suit trajectories with these times of observation."""
        typical = np.median([len(np.unique(times)) for times in observed])
        count = int(np.clip(typical, _FEWEST_TIMES, _MOST_TIMES))
        if normalized:
            return cls(np.linspace(0.0, 1.0, count), True, period)
        refuse_other_kinds(observed, observed[0], "those of trajectory 0")
        starts, ends = _ends(observed)
        if period is not None:
            start = starts.min()
            start = start // period * period if _kind(starts) == "numbers" else start
            return cls(one_period(start, period, count), False, period)
        late, early = starts.argmax(), ends.argmin()
        if starts[late] >= ends[early]:
            remedy = (
                "Count each one's times from its own start or, if each runs through the "
                "same process from start to end, pass normalize_time=True. "
            )
            raise ValueError(
                f"The trajectories share no span of time: trajectory {early} ends at "
                f"{ends[early]}, and trajectory {late} starts at {starts[late]}. "
                f"{remedy if typical > _FEW_VISITS else ''}{_MIXED}"
            )
        shared = np.array([starts[late], ends[early]])
        half = (len(starts) - 1) // 2
        usual = np.array([np.sort(starts)[half], np.sort(ends)[~half]])
        lost = np.abs(Clock.spanning(usual).scale(shared) - [0, 1])
        if lost.sum() > FAR_BEYOND:
            index, fault = (
                (late, "starts late") if lost[0] > lost[1] else (early, "ends early")
            )
            who = index if subjects is None else f"{index}, of subject {subjects[index]},"
            warn(
                f"Trajectory {who} {fault}, so all are analysed only from {shared[0]} to "
                f"{shared[1]}, though half run from {usual[0]} to {usual[1]}: "
                f"{lost.sum():.0%} of that span is lost. Leave it out. {_MIXED}"
            )
        return cls(evenly_spaced(shared, count), False, None)

    def own_times(self, observed: Sequence[Array]) -> list[Array]:
        """Return the times of each trajectory that stand for the shared ones."""
        count = len(self.times)
        if not self.normalized:
            refuse_other_kinds(observed, self.times, "those that were fitted")
        if self.period is not None:
            self._check_cycles(observed)
        if self.normalized and self.period is not None:
            return [one_period(times.min(), self.period, count) for times in observed]
        if self.normalized:
            return [evenly_spaced(times, count) for times in observed]
        if self.period is None:
            self._check_cover(observed)
        return [self.times] * len(observed)

    def _check_cycles(self, observed: Sequence[Array]) -> None:
        cycles = np.array(
            [_covered((times - times.min()) / self.period) for times in observed]
        )
        if short := np.flatnonzero(cycles < 1 - FAR_BEYOND).tolist():
            warn(
                f"{naming(short)} covers only {cycles[short[0]]:.0%} of the period, so the "
                "rest of its curve is a guess. Check the period and its unit, or fit "
                "without one."
            )

    def _check_cover(self, observed: Sequence[Array]) -> None:
        starts, ends = map(Clock.spanning(self.times).scale, _ends(observed))
        covered = ends.clip(0, 1) - starts.clip(0, 1)
        span = f"the span from {self.times[0]} to {self.times[-1]}"
        remedy = "Count its times from the same origin, or use normalize_time=True."
        if outside := np.flatnonzero(covered <= 0).tolist():
            raise ValueError(f"{naming(outside)} lies outside {span}. {remedy}")
        if short := np.flatnonzero(covered < 1 - FAR_BEYOND).tolist():
            warn(
                f"{naming(short)} covers only {covered[short[0]]:.0%} of {span}, and is "
                f"continued along a geodesic for the rest. {remedy}"
            )


def _covered(periods: Array) -> float:
    """Return the share of a period that is seen, less any gap that is not due to chance."""
    gap = np.diff(np.append(np.sort(periods % 1.0), 1.0)).max()
    is_chance = len(periods) * (1 - gap) ** (len(periods) - 1) > 1e-4
    return float(min(periods.max(), 1.0 if is_chance else 1 - gap))


def _ends(observed: Sequence[Array]) -> tuple[Array, Array]:
    return np.array([t.min() for t in observed]), np.array([t.max() for t in observed])


def refuse_other_kinds(observed: Sequence[Array], times: Array, whose: str) -> None:
    for index, own in enumerate(observed):
        if _kind(own) != _kind(times):
            raise ValueError(
                f"The times of trajectory {index} are {_kind(own)}, but {whose} are "
                f"{_kind(times)}. Convert them, or pass normalize_time=True."
            )
