"""The hidden Markov model of recurring states, as a scikit-learn estimator."""

from dataclasses import astuple, replace
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import to_backend
from geomstats_splines._base.checks import is_count, require, require_choice, warn
from geomstats_splines._base.estimator import pop_format
from geomstats_splines._base.messages import option
from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._fit.inputs import Record
from geomstats_splines._spaces.geometry import Geometry
from geomstats_splines._spaces.registry import geometry_of
from geomstats_splines._studies.states.charts import Chart, state_means, unroll_states
from geomstats_splines._studies.states.lumping import lump
from geomstats_splines._studies.states.markov import Gaps, Noise, decode
from geomstats_splines._studies.states.runs import Runs
from geomstats_splines._studies.states.search import MAX_AUTO_STATES, lowest_bic, search
from geomstats_splines._studies.states.segmentation import Segmentation

_FORMAT = 1
"""The version of the pickled state."""

_TABLES = {"visits_", "transitions_"}
"""Pickles hold these as plain columns, since pandas' own may not open in later versions."""

_MAX_STATES = 50
"""The search takes time in proportion to the square of the number of states."""

_MIN_COMPLETE_SHARE = 0.1
"""With fewer complete frames, whole visits would be lost. The share is a judgement."""

_MEAN_TOLERANCE = 1e-6
"""Of the means in ``states_``, in the geometry's unit."""

_OUTLIER_STEPS = 4.0
"""A frame is down-weighted if both its neighbours are over this many median steps away.
Under Gaussian noise in one dimension, that happens to one frame in a thousand."""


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

    Notes
    -----
    The frames are described along at most 40 principal axes. When states are joined, a
    baseline may drift from visit to visit. Its two constants were set on tuning stretches
    of geomstats' EMG recordings, other than those on which accuracy is reported.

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
        record = self._checked_record(X, y)
        is_complete = _complete_frames(record)
        rows = np.flatnonzero(is_complete)
        n_states = self._checked_n_states(len(rows))
        record.warn_of_codes(self.space)
        time_scale = TimeScale.spanning(record.times[rows])
        geometry = geometry_of(self.space, record.points[rows], rows)
        complete = replace(record, present=is_complete)
        runs = Runs.from_record(complete, groups, time_scale, geometry)
        charts = self._fit_states(geometry, runs, n_states)

        if np.any(record.present & ~is_complete):
            runs = Runs.from_record(record, groups, time_scale, geometry)
        labels = self._decode(charts, runs)
        self.labels_ = runs.labels_by_row(labels)
        self._clock = astuple(time_scale)
        self._set_tables(runs.visits(labels, time_scale))
        return self

    def _fit_states(
        self, geometry: Geometry, runs: Runs, n_states: int | None
    ) -> list[Chart]:
        """Estimate the states and the hidden Markov model, and return the model's charts.

        The model may have finer states than the user asks for. ``lumps`` groups them.
        """
        runs.warn_of_repeats()
        points = runs.points
        median_gap = runs.median_gap()
        gaps = Gaps.rounded(runs.gaps / median_gap)
        weights = _outlier_weights(geometry, points)
        origin = Chart.principal(geometry, points, weights)
        rng = _generator(self.random_state)
        candidates = search(origin, points, weights, gaps, n_states or 1, rng)
        selected = _select(candidates, n_states)

        # The last iterations of training see the frames from each state's tangent space.
        charts, _ = unroll_states(origin, points, weights, selected.labels)
        coordinates = [chart.coordinates(points) for chart in charts]
        fine = replace(selected, coordinates=coordinates).trained()

        lumps = lump(selected, n_states or selected.n_states)
        rank_of_first_visit = np.argsort(pd.unique(lumps[fine.labels]))
        lumps = rank_of_first_visit[lumps]
        reported = selected.relabelled(lumps[fine.labels])
        _warn_of_poor_states(reported, candidates, is_auto=n_states is None)

        means = state_means(geometry, points, weights, reported.labels, _MEAN_TOLERANCE)
        self.states_ = to_backend(geometry.export(means))
        self.correlation_ = fine.noise.correlation
        # Plain arrays in the user's form. Pickles hold these keys.
        self._model: dict[str, Any] = {
            "step": median_gap,
            "centres": np.concatenate([geometry.export(chart.centre) for chart in charts]),
            "axes": np.array([_exported_axes(chart) for chart in charts]),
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
        record = self._checked_record(X, y)
        if not record.present.any():
            return np.full(len(record.times), -1)
        # A geometry takes its units from a series, here one that rests at each centre.
        centres = self._model["centres"]
        twice = np.repeat(np.arange(len(centres)), 2)
        geometry = geometry_of(self.space, centres[twice], twice)
        runs = Runs.from_record(record, groups, TimeScale(*self._clock), geometry)
        return runs.labels_by_row(self._decode(self._imported_charts(geometry), runs))

    def _imported_charts(self, geometry: Geometry) -> list[Chart]:
        """Return the fitted model's charts in a geometry's form."""
        spread = self._model["spread"] / geometry.scale
        charts = []
        for point, vectors in zip(self._model["centres"], self._model["axes"], strict=True):
            centre = geometry.import_points(point[None])
            base = np.repeat(centre, len(vectors), axis=0)
            axes = geometry.import_vectors(vectors * geometry.scale, base)
            charts.append(Chart(geometry, centre, axes, spread))
        return charts

    def _checked_record(self, X: Any, y: Any) -> Record:
        require_choice("missing", self.missing, ("raise", "omit"))
        return Record.checked(self.space, X, y, None, self.missing)

    def _checked_n_states(self, n_frames: int) -> int | None:
        """Return the number of states, or None if it is to be found."""
        n_states: Any = self.n_states
        if isinstance(n_states, str) and n_states == "auto":
            return None
        expected = f'"auto" or an integer from 1 to {_MAX_STATES}'
        require(is_count(n_states, 1), "n_states", expected, n_states)
        if n_states > n_frames:
            raise ValueError(
                option("n_states", n_states)
                + f" asks for more states than there are frames ({n_frames}). "
                "Ask for fewer."
            )
        require(n_states <= _MAX_STATES, "n_states", expected, n_states)
        return int(n_states)

    def _decode(self, charts: list[Chart], runs: Runs) -> Array:
        """Return the most likely state of each frame, under the fitted model."""
        model = self._model
        gaps = Gaps.rounded(runs.gaps / model["step"])
        residuals = (
            chart.coordinates(runs.points) - mean
            for chart, mean in zip(charts, model["means"], strict=True)
        )
        fine_labels, _ = decode(residuals, Noise(*model["noise"]), model["rate"], gaps)
        return model["lumps"][fine_labels]

    def _set_tables(self, visits: pd.DataFrame) -> None:
        """Keep the visits, with the transitions, dwell times and occupancy they imply."""
        opens_run = visits.pop("opens_run").to_numpy()
        states = visits["state"].to_numpy()
        entries = {"time": visits["start"], "from": np.roll(states, 1), "to": states}
        if "group" in visits:
            entries["group"] = visits["group"]
        self.visits_ = visits
        self.transitions_ = pd.DataFrame(entries)[~opens_run].reset_index(drop=True)
        total_times = np.bincount(states, visits["dwell"], len(self.states_))
        n_visits = np.bincount(states, minlength=len(self.states_))
        self.dwell_times_ = total_times / np.maximum(n_visits, 1)
        self.occupancy_ = total_times / total_times.sum()

    def __getstate__(self) -> dict[str, Any]:
        state = {**vars(self), "_format": _FORMAT}
        for name in state.keys() & _TABLES:
            state[name] = {key: column.to_numpy() for key, column in state[name].items()}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        pop_format(state, _FORMAT)
        for name in state.keys() & _TABLES:
            state[name] = pd.DataFrame(state[name])
        self.__dict__.update(state)


def _complete_frames(record: Record) -> Array:
    """Tell which rows lack no landmark. An imputed one could be mistaken for a state."""
    is_complete = ~np.isnan(record.points).any(axis=tuple(range(1, record.points.ndim)))
    n_complete = np.count_nonzero(is_complete)
    n_usable = np.count_nonzero(record.present)
    if n_complete < _MIN_COMPLETE_SHARE * n_usable:
        raise ValueError(
            f"Only {n_complete} of {n_usable} frames show all the landmarks, which is too "
            "few to find the states from. Leave out the landmarks that are often missing."
        )
    return np.asarray(is_complete)


def _generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    return np.random.default_rng(random_state)


def _exported_axes(chart: Chart) -> Array:
    """Return a chart's axes in the user's form."""
    base = np.repeat(chart.centre, len(chart.axes), axis=0)
    return chart.geometry.export_vectors(chart.axes, base) / chart.geometry.scale


def _outlier_weights(geometry: Geometry, points: Array) -> Array:
    """Return weights that bound each isolated outlier's influence on a covariance.

    They are ``min(1, limit / d)**2``, where d is the distance to the nearer neighbour.
    """
    steps = geometry.norm(geometry.log_of_data(points[1:], points[:-1]), points[:-1])
    limit = _OUTLIER_STEPS * np.median(steps)
    if not limit > 0:
        return np.ones(len(points))
    to_nearer_neighbour = np.minimum(np.r_[np.inf, steps], np.r_[steps, np.inf])
    return (limit / np.maximum(to_nearer_neighbour, limit)) ** 2


def _select(candidates: dict[int, Segmentation], n_states: int | None) -> Segmentation:
    """Return the best segmentation with distinct states, or with at least ``n_states``."""
    if n_states is None:
        return lowest_bic(each for each in candidates.values() if each.has_distinct_states)
    return lowest_bic(each for each in candidates.values() if each.n_states >= n_states)


def _warn_of_poor_states(
    reported: Segmentation, candidates: dict[int, Segmentation], is_auto: bool
) -> None:
    """Warn if the series drifts, or holds fewer or more states than are reported."""
    best = lowest_bic(candidates.values())
    if is_auto:
        # Passing over states that are not distinct can hide a drift, so look at both.
        is_drifting = reported.is_drifting or best.is_drifting
    else:
        is_drifting = reported.n_states > 1 and reported.is_drifting

    if is_drifting:
        warn(
            "The states are not distinct: the series drifts, and does not rest in them. A "
            "smooth curve describes it better."
        )
    elif reported.n_states > best.n_states:
        warn(
            f"Some of these {reported.n_states} states are not distinct: by BIC, "
            f"{best.n_states} would explain the series better. Use "
            + option("n_states", "auto")
            + "."
        )
    elif is_auto and reported.n_states == MAX_AUTO_STATES:
        warn(
            f"The search ends at {MAX_AUTO_STATES} states, and there may be more. Give "
            + option("n_states")
            + "."
        )
