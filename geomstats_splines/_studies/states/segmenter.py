"""The estimator of recurring states.

The user's rows as runs of frames, and the frames' labels as a table of visits.
"""

from dataclasses import astuple, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import to_backend
from geomstats_splines._base.checks import is_count, require, require_choice, warn
from geomstats_splines._base.estimator import pop_format
from geomstats_splines._base.messages import named, option
from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._fit.inputs import Record, group_codes
from geomstats_splines._spaces.geometry import Geometry
from geomstats_splines._spaces.registry import geometry_of
from geomstats_splines._studies.states.markov import Gaps, Noise, decode
from geomstats_splines._studies.states.search import (
    MOST_FOUND,
    Chart,
    mean_of,
    search,
    unroll,
)
from geomstats_splines._studies.states.segmentation import Segmentation, lump

_MOST_REPEATS = 0.25
"""The share of repeated frames from which the instrument is taken to hold its values."""

_MOST_EXACT_LEVELS = 20
"""A series with no more distinct points than this may be states without noise."""


@dataclass(frozen=True)
class Runs:
    """The usable frames, run after run and each run in order of time."""

    record: Record
    rows: Array
    points: Array
    gaps: Array
    """The scaled time since the frame before; infinite at the start of a run."""
    groups: Array | None
    """The user's label of each frame's run."""

    @classmethod
    def of(cls, record: Record, groups: Any, clock: Clock, geometry: Geometry) -> "Runs":
        """Sort the frames, and complete those that lack some landmarks."""
        codes, names = np.where(record.present, 0, -1), None
        if groups is not None:
            codes, names = group_codes(groups, record.present)
        rows = np.flatnonzero(record.present)
        rows = rows[np.argsort(codes[rows], kind="stable")]
        runs = [
            record.observations(run, clock, geometry)
            for run in np.split(rows, np.flatnonzero(np.diff(codes[rows])) + 1)
        ]
        rows = np.concatenate([run.rows for run in runs])
        points = np.concatenate([run.guessed(closed=False) for run in runs])
        gaps = np.concatenate([np.diff(run.times, prepend=-np.inf) for run in runs])
        return cls(
            record, rows, points, gaps, None if names is None else names[codes[rows]]
        )

    def median_gap(self) -> float:
        """Return the median gap between distinct times, and warn if many are tied."""
        links = self.gaps[np.isfinite(self.gaps) & (self.gaps > 0)]
        if not len(links):
            raise ValueError(
                "No run has two distinct times. groups must give all the frames of a run "
                "the same label."
            )
        if np.count_nonzero(self.gaps == 0) > len(links) / 2:
            warn(
                "Many rows share their time with another, and so must share its state. If "
                "they come from separate runs, pass the runs' labels as "
                + named("groups")
                + "."
            )
        return float(np.median(links))

    def warn_of_repeats(self) -> None:
        """Warn if noisy measurements are each held for several frames."""
        repeats = np.all(self.points[1:] == self.points[:-1], axis=1)
        is_held = repeats.sum() > _MOST_REPEATS * len(repeats)
        if is_held and len(np.unique(self.points, axis=0)) > _MOST_EXACT_LEVELS:
            warn(
                f"{repeats.mean():.0%} of the frames repeat the one before exactly, which "
                "can pass for resting in a state. Leave the repeats out."
            )

    def by_row(self, labels: Array) -> Array:
        """Return the frames' labels in the user's order, with -1 for skipped rows."""
        result = np.full(len(self.record.times), -1)
        result[self.rows] = labels
        return result

    def visits(self, labels: Array, clock: Clock) -> pd.DataFrame:
        """Return a row for each stretch of a run that has one label."""
        times, opens = self.record.times[self.rows], np.isinf(self.gaps)
        firsts = np.flatnonzero(opens | (labels != np.roll(labels, 1)))
        lasts = np.r_[firsts[1:], len(labels)] - 1
        opens_run, closes_run = opens[firsts], np.roll(opens, -1)[lasts]
        starts = _midway(times[firsts - 1 + opens_run], times[firsts])
        ends = _midway(times[lasts], times[lasts + 1 - closes_run])
        table = {
            "state": labels[firsts],
            "start": starts,
            "end": ends,
            "dwell": (clock.scale(ends) - clock.scale(starts)) * clock.span,
            "censored": opens_run | closes_run,
            "opens_run": opens_run,
        }
        if self.groups is not None:
            table["group"] = self.groups[firsts]
        return pd.DataFrame(table)


def _midway(earlier: Array, later: Array) -> Array:
    """Return the times halfway between others, of the same kind."""
    if earlier.dtype.kind in "mM":
        # Whole days or seconds could not hold the halves.
        finer = np.promote_types(earlier.dtype, f"{earlier.dtype.kind}8[us]")
        earlier, later = earlier.astype(finer), later.astype(finer)
    return earlier + (later - earlier) / 2


_FORMAT = 1
"""The version of the pickled state."""

_MOST_STATES = 50
"""The search takes time in proportion to the square of the number of states."""

_LEAST_COMPLETE = 0.1
"""The share of the frames that must be complete. Fewer would miss whole visits."""

_MEAN_TOLERANCE = 1e-6
"""In the space's units."""

_OUTLIER_STEP = 4.0
"""A frame loses weight if both its neighbours are over this many median steps away. Under
Gaussian noise in one dimension that happens to one frame in a thousand."""


class StateSegmenter(BaseEstimator):
    """Recurring states of a series on a manifold, and the transitions between them.

    This is a hidden Markov model in continuous time. A state is a point of the space, and
    the frames scatter about it in its own tangent space. Their noise may be anisotropic,
    autocorrelated and heavy-tailed, and is the same in all states.

    Parameters
    ----------
    space : Manifold
        As for `UnwrappingSplineRegressor`.
    n_states : "auto" or int
        Up to 50. "auto" chooses up to 20 by BIC, among the segmentations whose states are
        distinct: the series rests in each, and does not just drift through it. If the data
        hold more states than are asked for, those that are near each other are joined.
    missing : {"raise", "omit"}
        "omit" skips frames that are all NaN. Shapes that lack some landmarks get a label,
        but the states are found from the complete ones.
    random_state : int or numpy generator, optional
        Seeds some of the starts of the search.

    Attributes
    ----------
    states_ : array, shape=[n_states, ...]
        The Fréchet mean of each state, with less weight on isolated outliers. States are
        numbered in the order of their first visits.
    labels_ : array, shape=[n]
        The state of each row; -1 for skipped rows.
    transitions_ : DataFrame
        The columns "time", "from" and "to", and "group" if there are groups. A time lies
        midway between two observations.
    visits_ : DataFrame
        A row for each stay in a state: "state", "start", "end", "dwell", and "censored",
        which tells that the start or the end of a run cut it short. Also "group".
    dwell_times_ : array, shape=[n_states]
        The mean length of each state's visits, in the unit of the times or in seconds.
        Censored visits count with the length that was seen.
    occupancy_ : array, shape=[n_states]
        The share of the time that is spent in each state.
    correlation_ : float
        Of the noise, between frames that are a median gap apart.

    Examples
    --------
    >>> from geomstats.geometry.euclidean import Euclidean
    >>> noise = np.random.default_rng(0).normal(size=90)
    >>> values = np.repeat([0.0, 5.0, 0.0], 30) + noise
    >>> model = StateSegmenter(Euclidean(1), random_state=0).fit(np.arange(90), values)
    >>> model.transitions_
       time  from  to
    0  29.5     0   1
    1  59.5     1   0
    """

    def __init__(
        self,
        space: Space,
        *,
        n_states: int | str = "auto",
        missing: str = "raise",
        random_state: Any = None,
    ) -> None:
        self.space = space
        self.n_states = n_states
        self.missing = missing
        self.random_state = random_state

    def fit(self, X: Any, y: Any, groups: Any = None) -> "StateSegmenter":
        """Find the states.

        Parameters
        ----------
        X : array-like, shape=[n] or [n, 1]
            Numbers, dates or durations, in any order. Tied rows of a run share a state.
        y : array-like, shape=[n, ...]
            Points. On shape spaces, raw configurations in any position and orientation.
        groups : array-like, shape=[n], optional
            Labels of separate runs. They share their states, and each has its own times.
        """
        record = self._record(X, y)
        is_whole = _whole_frames(record)
        rows = np.flatnonzero(is_whole)
        n_states = self._checked_count(len(rows))
        record.warn_of_codes(self.space)
        clock = Clock.spanning(record.times[rows])
        geometry = geometry_of(self.space, record.points[rows], rows)
        runs = Runs.of(replace(record, present=is_whole), groups, clock, geometry)
        charts = self._learn(geometry, runs, n_states)

        if np.any(record.present & ~is_whole):
            runs = Runs.of(record, groups, clock, geometry)
        labels = self._decoded(charts, runs)
        self.labels_, self._clock = runs.by_row(labels), astuple(clock)
        self._tabulate(runs.visits(labels, clock))
        return self

    def _learn(self, geometry: Geometry, runs: Runs, n_states: int | None) -> list[Chart]:
        """Estimate the states and the hidden Markov model, and return the model's charts.

        The model may have finer states than the user asks for. ``lumps`` groups them.
        """
        runs.warn_of_repeats()
        step, points = runs.median_gap(), runs.points
        gaps, weights = Gaps.of(runs.gaps / step), _outlier_weights(geometry, points)
        origin, rng = (
            Chart.principal(geometry, points, weights),
            _generator(self.random_state),
        )
        found = search(origin, points, weights, gaps, n_states or 1, rng)
        chosen = _chosen(found, n_states)

        # The last rounds of training see every frame from each state's own tangent space.
        charts, _ = unroll(origin, points, weights, chosen.labels)
        views = [chart.coordinates(points) for chart in charts]
        fine = replace(chosen, views=views).trained()
        lumps = lump(chosen, n_states or chosen.n_states)
        by_first_visit = np.argsort(pd.unique(lumps[fine.labels]))
        lumps = by_first_visit[lumps]
        states = chosen.relabelled(lumps[fine.labels])
        _warn_of_doubts(states, found, n_states is None)

        members = (states.labels == state for state in range(states.n_states))
        means = [
            mean_of(geometry, points[own], weights[own], _MEAN_TOLERANCE) for own in members
        ]
        self.states_ = to_backend(geometry.export(np.concatenate(means)))
        self.correlation_ = fine.noise.correlation
        centres, axes = zip(*map(_exported, charts), strict=True)
        self._model = {
            "step": step,
            "centres": np.concatenate(centres),
            "axes": np.array(axes),
            "spread": origin.spread * geometry.scale,
            "means": fine.means,
            "noise": astuple(fine.noise),
            "rate": fine.rate,
            "lumps": lumps,
        }
        return charts

    def label(self, X: Any, y: Any, groups: Any = None) -> Array:
        """Return the state of each row of a new series; the arguments are as in `fit`."""
        check_is_fitted(self)
        record, states = self._record(X, y), self._model["centres"]
        if not record.present.any():
            return np.full(len(record.times), -1)
        # A geometry takes its units from a series, here one that rests at each centre.
        twice = np.repeat(np.arange(len(states)), 2)
        geometry = geometry_of(self.space, states[twice], twice)
        runs = Runs.of(record, groups, Clock(*self._clock), geometry)
        spread, charts = self._model["spread"] / geometry.scale, []
        for state, axes in zip(states, self._model["axes"], strict=True):
            centre = geometry.import_points(state[None])
            base = np.repeat(centre, len(axes), axis=0)
            axes = geometry.import_vectors(axes * geometry.scale, base)
            charts.append(Chart(geometry, centre, axes, spread))
        return runs.by_row(self._decoded(charts, runs))

    def _record(self, X: Any, y: Any) -> Record:
        require_choice("missing", self.missing, ("raise", "omit"))
        return Record.checked(self.space, X, y, None, self.missing)

    def _checked_count(self, n_frames: int) -> int | None:
        """Return the number of states, or None if it is to be found."""
        count: Any = self.n_states
        if isinstance(count, str) and count == "auto":
            return None
        expected = f'"auto" or an integer from 1 to {_MOST_STATES}'
        require(is_count(count, 1), "n_states", expected, count)
        if count > n_frames:
            raise ValueError(
                option("n_states", count)
                + f" asks for more states than there are frames ({n_frames}). "
                "Ask for fewer."
            )
        require(count <= _MOST_STATES, "n_states", expected, count)
        return int(count)

    def _decoded(self, charts: list[Chart], runs: Runs) -> Array:
        model = self._model
        gaps = Gaps.of(runs.gaps / model["step"])
        views = (chart.coordinates(runs.points) for chart in charts)
        residuals = (view - mean for view, mean in zip(views, model["means"], strict=True))
        labels, _ = decode(residuals, Noise(*model["noise"]), model["rate"], gaps)
        return model["lumps"][labels]

    def _tabulate(self, visits: pd.DataFrame) -> None:
        """Keep the visits, and what follows from them."""
        follows = ~visits.pop("opens_run").to_numpy()
        states = visits["state"].to_numpy()
        table = {"time": visits["start"], "from": np.roll(states, 1), "to": states}
        if "group" in visits:
            table["group"] = visits["group"]
        self.visits_ = visits
        self.transitions_ = pd.DataFrame(table)[follows].reset_index(drop=True)
        totals = np.bincount(states, visits["dwell"], len(self.states_))
        counts = np.bincount(states, minlength=len(self.states_))
        self.dwell_times_ = totals / np.maximum(counts, 1)
        self.occupancy_ = totals / totals.sum()

    def __getstate__(self) -> dict[str, Any]:
        # pandas' own pickles need not open in another version of it.
        state = {**vars(self), "_format": _FORMAT}
        for name in state.keys() & {"visits_", "transitions_"}:
            state[name] = {key: column.to_numpy() for key, column in state[name].items()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        pop_format(state, _FORMAT)
        for name in state.keys() & {"visits_", "transitions_"}:
            state[name] = pd.DataFrame(state[name])
        self.__dict__.update(state)


def _whole_frames(record: Record) -> Array:
    """Tell which rows are complete. A guessed landmark could pass for a state."""
    is_whole = ~np.isnan(record.points).any(axis=tuple(range(1, record.points.ndim)))
    count, usable = np.count_nonzero(is_whole), np.count_nonzero(record.present)
    if count < _LEAST_COMPLETE * usable:
        raise ValueError(
            f"Only {count} of {usable} frames show all the landmarks, which is too few to "
            "find the states from. Leave out the landmarks that are often missing."
        )
    return np.asarray(is_whole)


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)


def _exported(chart: Chart) -> tuple[Array, Array]:
    """Return a chart's centre and its axes in the user's form."""
    geometry, base = chart.geometry, np.repeat(chart.centre, len(chart.axes), axis=0)
    axes = geometry.export_vectors(chart.axes, base) / geometry.scale
    return geometry.export(chart.centre), axes


def _outlier_weights(geometry: Geometry, points: Array) -> Array:
    """Return weights that bound each isolated outlier's share in a covariance."""
    steps = geometry.norm(geometry.log_of_data(points[1:], points[:-1]), points[:-1])
    limit = _OUTLIER_STEP * np.median(steps)
    if not limit > 0:
        return np.ones(len(points))
    isolation = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
    return (limit / np.maximum(isolation, limit)) ** 2


def _chosen(found: dict[int, Segmentation], n_states: int | None) -> Segmentation:
    """Return the best segmentation with distinct states, or with at least ``n_states``."""
    if n_states is None:
        allowed = [each for each in found.values() if each.is_distinct]
    else:
        allowed = [each for each in found.values() if each.n_states >= n_states]
    return min(allowed, key=lambda each: each.bic)


def _warn_of_doubts(
    states: Segmentation, found: dict[int, Segmentation], is_count_found: bool
) -> None:
    """Warn if the series drifts, or holds fewer or more states than are reported."""
    likeliest = min(found.values(), key=lambda each: each.bic)
    # Passing over the states that are not distinct can hide a drift, so look at all.
    is_claimed = is_count_found or states.n_states > 1
    if (is_claimed and states.drifts) or (is_count_found and likeliest.drifts):
        warn(
            "The states are not distinct: the series drifts, and does not rest in them. A "
            "smooth curve describes it better."
        )
    elif states.n_states > likeliest.n_states:
        warn(
            f"Some of these {states.n_states} states are not distinct: by BIC, "
            f"{likeliest.n_states} would explain the series better. Use "
            + option("n_states", "auto")
            + "."
        )
    elif states.n_states == MOST_FOUND and is_count_found:
        warn(
            f"The search ends at {MOST_FOUND} states, and there may be more. Give "
            + option("n_states")
            + "."
        )
