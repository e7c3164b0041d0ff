"""The scikit-learn estimator of whole motions."""

from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from tqdm import tqdm

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import (
    check_size,
    is_nonnegative,
    require,
    require_choice,
    warn,
)
from geomstats_splines._base.estimator import (
    TimeRegressor,
    either_weights,
    pop_format,
    undefined_score,
)
from geomstats_splines._base.landmarks import warn_of_missing_codes
from geomstats_splines._base.messages import compose, named
from geomstats_splines._base.times import TimeScale, in_long_gap, is_single
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._fit.inputs import Record
from geomstats_splines._motion import diagnostics
from geomstats_splines._motion.curve import LandmarkCurve
from geomstats_splines._motion.robust import Solution, replicate_factors, solve
from geomstats_splines._motion.smooth import MotionFit, Settings, smooth_tracks
from geomstats_splines._motion.swaps import Exchange
from geomstats_splines._motion.tracks import (
    TINY_DIVISOR,
    Axes,
    Tracks,
    average_by_node,
    place_nodes,
)
from geomstats_splines._smoothing import harm
from geomstats_splines._smoothing.noise import NOTABLE_CORRELATION
from geomstats_splines._smoothing.penalty import (
    check_cutoff,
    cutoff_for_smoothing,
    scaled_cutoff,
)

_FORMAT = 3
"""The version of the pickled state."""

_PARTS = {"_record": Record, "_clock": TimeScale, "_curve": LandmarkCurve}
"""These are pickled as plain dictionaries, so that their classes are free to move."""

_MAX_CORRELATION = 0.99
"""The largest ``correlation``. At 1 the noise would be a random walk."""

_NEGLIGIBLE_WEIGHT = 1e-30
"""A point with at most this share of the largest weight counts as missing."""

_ROUNDING_VARIANCE = 1e-28
"""Data whose variance is below this share of their largest square are constant."""


class Swap(NamedTuple):
    """Two landmarks that carried each other's label, from one time to another inclusive."""

    first: int
    second: int
    start: Any
    stop: Any


class MotionRegressor(TimeRegressor):
    """Smooth moving landmarks, in the coordinates and units in which they were recorded.

    The estimator measures each landmark's noise, follows the body's pose, and splits the
    remaining motion into principal modes. Each mode gets a quintic smoothing spline with a
    lambda of its own, which is lower where the motion is quick. The fit is then conditioned
    on the distances that are nearly constant.

    Parameters
    ----------
    smoothing_factor : float
        Multiplies every lambda that is chosen. A factor of 64 halves the cut-off frequency.
    cutoff : float, optional
        Fixes the smoothing instead: every landmark gets the cubic spline that halves the
        amplitude at this frequency, as ``filtfilt(butter(2, ...))`` does. It is in cycles
        per unit of time, or in hertz for dates. The spline is natural, so its acceleration
        is 0 at both ends.
    correlation : "auto" or float
        The lag-one autocorrelation of the noise, from 0 to 0.99. With 0, all that is
        autocorrelated, such as a tremor, is signal.
    rigid : "auto" or False
        False holds no distance constant. Gaps and the robust loss still use neighbours.
    loss : {"squared", "robust"}
        "robust" rejects single points and whole frames that jump, and points that a tracker
        only repeats. It also exchanges swapped labels back.
    missing : {"raise", "omit"}
        "omit" imputes a point that holds NaN from the landmarks that move with it. A
        landmark that is never seen stays NaN, and one that is seen once follows a
        neighbour. Both get a warning.
    max_gap : float or duration, optional
        A landmark's predictions are NaN inside any longer gap between its kept points.
    verbose : bool
        Whether a long fit shows its progress.

    Attributes
    ----------
    weights_ : array, shape=[n, k]
        The given weights times the robust factors. It is 0 for missing points.
    noise_ : array, shape=[k]
        Each landmark's standard deviation in one coordinate at weight 1, outliers included.
        If the frames are far apart, it is only an upper bound.
    correlation_ : float
        The lag-one autocorrelation of the noise.
    cutoff_ : float
        The ``cutoff`` or, if there is none, that of the one spline that serves all
        landmarks best. It is infinite if no frequency is halved.
    swaps_ : list of named tuples
        ``(first, second, start, stop)``: two landmarks whose labels were exchanged back,
        and the first and last time of the exchange.
    converged_ : bool
        Whether the iteration for uneven weights and gaps converged.

    Notes
    -----
    The result does not depend on the axes, the origin, the units, the order of rows and
    landmarks, or the direction of time. The one exception is resampled video, where the
    first of several identical frames counts as the true one.

    The noise may differ by landmark and by axis, but all landmarks share the same axes.
    With under 40 frames it is treated as white, unless you give its ``correlation``.

    A point 10,000 times as far out as the others, such as a fill value, is left out:
    silently under the robust loss, and otherwise with a warning.

    The robust loss has these limits:

    * An outlier must jump away and back. A smooth run of over 20 points is treated as
      motion, unless it continues another landmark's track. Without rigid neighbours, ten
      points are enough for that.
    * A lone landmark that really leaves and returns within a frame or two is rejected.
    * With under 8 frames, points are checked only against their replicates.
    * Labels are exchanged in pairs, and the labelling of most frames counts as right. Three
      labels that are permuted in a cycle are rejected and imputed.
    * If two landmarks' paths cross and they have no rigid neighbours, such as paws on
      video, a swap can be missed or undone over the wrong stretch. In a very short
      recording, two close markers on a quick limb can be exchanged wrongly. The warning
      does not catch every such case, so check ``swaps_``.

    Models that an earlier release pickled may lack the standard errors of derivatives.
    Their ``cutoff_`` is then NaN.

    Examples
    --------
    >>> from geomstats_splines.datasets import make_walker
    >>> times, observed, truth = make_walker(random_state=0)
    >>> model = MotionRegressor().fit(times, observed)
    >>> tuple(model.velocity([0.5, 1.25]).shape)
    (2, 17, 3)
    """

    def __init__(
        self,
        *,
        smoothing_factor: float = 1.0,
        cutoff: float | None = None,
        correlation: str | float = "auto",
        rigid: str | bool = "auto",
        loss: str = "squared",
        missing: str = "raise",
        max_gap: Any = None,
        verbose: bool = False,
    ) -> None:
        self.smoothing_factor = smoothing_factor
        self.cutoff = cutoff
        self.correlation = correlation
        self.rigid = rigid
        self.loss = loss
        self.missing = missing
        self.max_gap = max_gap
        self.verbose = verbose

    def _check_options(self) -> None:
        factor = self.smoothing_factor
        is_positive = is_nonnegative(factor) and 0 < factor < np.inf
        require(is_positive, "smoothing_factor", "a positive, finite number", factor)
        check_cutoff(self.cutoff)
        if self.cutoff is not None and factor != 1:
            template = "Both {cutoff} and {factor} set the smoothness. Give only one."
            raise ValueError(
                compose(template, cutoff=named("cutoff"), factor=named("smoothing_factor"))
            )

        correlation = self.correlation
        if isinstance(correlation, str):
            is_valid = correlation == "auto"
        else:
            is_valid = is_nonnegative(correlation) and correlation <= _MAX_CORRELATION
        expected = f'"auto" or a number from 0 to {_MAX_CORRELATION}'
        require(is_valid, "correlation", expected, correlation)

        is_auto = isinstance(self.rigid, str) and self.rigid == "auto"
        is_false = isinstance(self.rigid, bool | np.bool_) and not self.rigid
        require(is_auto or is_false, "rigid", '"auto" or False', self.rigid)
        require_choice("loss", self.loss, ("squared", "robust"))
        require_choice("missing", self.missing, ("raise", "omit"))

    def fit(
        self, X: Any, y: Any, weights: Any = None, *, sample_weight: Any = None
    ) -> "MotionRegressor":
        """Fit the motion.

        Parameters
        ----------
        X : array-like, shape=[n] or [n, 1]
            Numbers, dates or durations, in any order, ties allowed.
        y : array-like, shape=[n, k, 2 or 3]
        weights : array-like, shape=[n] or [n, k], optional
            Relative precisions: a point of weight 1/4 has twice the noise, and one of
            weight 0 is imputed. No point counts for more than 100 typical ones.
        sample_weight : array-like, optional
            Another name for ``weights``.
        """
        self._check_options()
        record = Record.of_landmarks(
            X, y, either_weights(weights, sample_weight), self.missing
        )
        warn_of_missing_codes(record.times, record.points, record.weights > 0)
        largest_weight = record.weights.max(initial=0.0) or 1.0
        weights = record.weights / largest_weight
        seen = weights > _NEGLIGIBLE_WEIGHT
        is_robust = self.loss == "robust"
        is_fill_value = diagnostics.find_fill_values(record.points, seen, quietly=is_robust)
        seen &= ~is_fill_value
        TimeScale.spanning(record.times[seen.any(axis=1)])  # Raises if they span no time.
        time_scale = TimeScale.spanning(record.times)
        if self.max_gap is not None:
            time_scale.duration(self.max_gap, "max_gap")  # Raises if it is not valid.

        # Bring the landmarks that are ever seen into standard form.
        present = seen.any(axis=0)
        axes = Axes.of(record.points[seen])
        points = np.where(seen[..., None], axes.coordinates(record.points), 0.0)[:, present]
        weights = (weights * seen)[:, present]
        times = diagnostics.merge_bursts(time_scale.scale(record.times), points, weights)
        node_times, nodes = place_nodes(times)
        factors = replicate_factors(nodes, points, weights) if is_robust else np.ones(1)
        tracks = average_by_node(node_times, nodes, points, weights * factors)
        del points, weights
        diagnostics.check_observed_landmarks(tracks, present)

        solution = self._solve(tracks, time_scale)

        # Store the result in the user's rows, landmarks and units.
        fit = solution.fit
        self._record = record
        self._clock = time_scale
        widening = 1.0
        if self.correlation == "auto":
            widening = diagnostics.band_factor(tracks, solution)
        self._curve = _user_curve(node_times, fit, widening, axes, present)
        self._bandwidth: tuple[Any, ...] | None = tuple(fit.equivalent_spline)
        final_weights = record.weights * ~is_fill_value
        final_weights[:, present] *= factors * solution.robust_factors[nodes]
        self.weights_ = to_backend(final_weights)
        noise = np.full(len(present), np.nan)
        noise[present] = np.sqrt(fit.noise.variances) * axes.unit * np.sqrt(largest_weight)
        self.noise_ = to_backend(noise)
        landmarks = np.flatnonzero(present).tolist()
        self.swaps_ = _user_swaps(solution.exchanges, landmarks, record.times, nodes)
        self.converged_ = fit.converged
        self.correlation_ = fit.noise.spectrum.correlation
        self._warn_of_problems(tracks, solution, landmarks, nodes)
        return self

    def _solve(self, tracks: Tracks, time_scale: TimeScale) -> Solution:
        """Fit the tracks with the user's options, and show the progress if asked."""
        cutoff = self.cutoff
        if cutoff is not None:
            times_with_data = tracks.times[tracks.seen.any(axis=1)]
            cutoff = scaled_cutoff(cutoff, time_scale.span, times_with_data)
        settings = Settings(
            smoothing_factor=float(self.smoothing_factor),
            cutoff=cutoff,
            rigid=bool(self.rigid),
            correlation=None if self.correlation == "auto" else float(self.correlation),
        )
        with tqdm(desc="Fitting", unit=" passes", delay=1, disable=not self.verbose) as bar:

            def smooth(tracks: Tracks, robust_factors: Array | None) -> MotionFit:
                bar.update()
                return smooth_tracks(tracks, robust_factors, settings)

            return solve(tracks, smooth, self.loss == "robust")

    def _warn_of_problems(
        self, tracks: Tracks, solution: Solution, landmarks: list[int], nodes: Array
    ) -> None:
        """Warn of uncertain swaps, of a problem with the noise, and of non-convergence."""
        pairs = zip(self.swaps_, solution.exchanges, strict=True)
        uncertain = [swap for swap, exchange in pairs if exchange.is_uncertain]
        diagnostics.warn_of_uncertain_swaps(uncertain)

        noise = solution.fit.noise
        has_outliers = noise.inflation > diagnostics.NOTABLE_INFLATION
        if harm.is_sparse(noise, "motion"):
            harm.warn_of_sparse_frames()
        elif self.loss == "squared" and has_outliers.any():
            diagnostics.warn_of_outliers(np.array(landmarks)[has_outliers])
        elif noise.possible_correlation > NOTABLE_CORRELATION:
            diagnostics.warn_of_drift(noise.possible_correlation)
        elif self.cutoff is None and self.smoothing_factor <= 1:
            self._check_error(tracks, solution, landmarks, nodes)

        if not solution.fit.converged:
            warn(
                "The fit did not converge with these weights and gaps. Fit the recording "
                "in parts, or leave out the landmarks that are seldom seen.",
                ConvergenceWarning,
            )

    def _check_error(
        self, tracks: Tracks, solution: Solution, landmarks: list[int], nodes: Array
    ) -> None:
        """Warn if the fit is worse than its data, or would be if its outliers are real."""
        if diagnostics.check_oversmoothing(tracks, solution):
            return
        if self.loss == "robust":
            diagnostics.check_rejections(tracks, solution, nodes)
        else:
            diagnostics.check_departures(tracks, solution, np.array(landmarks))

    def _check_fitted(self) -> None:
        if "_curve" not in vars(self):
            raise NotFittedError("This regressor is not fitted yet. Call fit first.")

    @property
    def cutoff_(self) -> float:
        """The frequency whose amplitude the fit halves; NaN if stored by an old release."""
        self._check_fitted()
        if self._bandwidth is None:
            return np.nan
        smoothing, order, weights = self._bandwidth
        has_data = weights > 0
        times = self._curve.times[has_data]
        cutoff = cutoff_for_smoothing(times, weights[has_data], smoothing, order)
        return cutoff / self._clock.span

    def _scaled_times(self, X: Any) -> Array:
        """Check the times at which the fit is wanted, and return them on its own scale."""
        self._check_fitted()
        times = self._clock.scale(X)
        size = self._record.points[0].size
        check_size(len(times), size, "frames", "Ask for fewer at a time.")
        return times

    def _to_output(self, values: Array, X: Any) -> Tensor:
        """Blank the gaps beyond ``max_gap``, and convert the values for the user."""
        if self.max_gap is not None:
            frame_times = self._clock.scale(self._record.times)
            times = self._clock.scale(X)
            for landmark, seen in enumerate(to_numpy(self.weights_).T > 0):
                blank = in_long_gap(self._clock, self.max_gap, frame_times, seen, times)
                values[blank, landmark] = np.nan
        return to_backend(values[0] if is_single(X) else values)

    def _derivative(self, X: Any, order: int, return_std: bool) -> Any:
        """Return the derivative of this order in the user's units, and maybe its errors."""
        times = self._scaled_times(X)
        values = self._curve(times, order)
        values /= self._clock.span**order
        if not return_std:
            return self._to_output(values, X)
        errors = self._curve.std(times, order) / self._clock.span**order
        return self._to_output(values, X), self._to_output(errors, X)

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """Return the landmarks at any times; past the data they keep their velocities.

        A single time gives a single frame. With ``return_std``, also return the standard
        error of each coordinate, in the same shape.
        """
        return self._derivative(X, 0, return_std)

    def velocity(self, X: Any, return_std: bool = False) -> Any:
        """Return the landmarks' velocities, per unit of time or, for dates, per second.

        With ``return_std``, also return the standard error of each coordinate.
        """
        return self._derivative(X, 1, return_std)

    def acceleration(self, X: Any, return_std: bool = False) -> Any:
        """Return the landmarks' accelerations, in the same units and form."""
        return self._derivative(X, 2, return_std)

    def score(
        self, X: Any, y: Any, weights: Any = None, *, sample_weight: Any = None
    ) -> float:
        """Return R², the share of the landmarks' variance over time that is explained."""
        times = self._scaled_times(X)
        record = Record.of_landmarks(
            X, y, either_weights(weights, sample_weight), self.missing
        )
        fitted = self._curve(times)
        if record.points.shape != fitted.shape:
            raise ValueError(
                f"The model was fitted to frames of shape {fitted.shape[1:]}; got "
                f"{record.points.shape[1:]}. Score it on the same landmarks."
            )
        return _r_squared(record, fitted)

    def __getstate__(self) -> dict[str, Any]:
        state = dict(vars(self))
        for name in _PARTS.keys() & state.keys():
            state[name] = vars(state[name])
        if "swaps_" in state:
            state["swaps_"] = [tuple(swap) for swap in self.swaps_]
        return {**state, "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"correlation": "auto", "max_gap": None, "cutoff": None, **state}
        pop_format(state, _FORMAT)
        record = state.get("_record")
        if record is not None and "present" not in record:
            present = ~np.isnan(record["points"]).any(axis=2)
            state["_record"] = {**record, "present": present}
        if "swaps_" in state:
            state.setdefault("correlation_", np.nan)  # Format 1 did not measure it.
            state.setdefault("_bandwidth", None)  # Nor did format 2 keep this.
            state["swaps_"] = [Swap(*swap) for swap in state["swaps_"]]
        for name in _PARTS.keys() & state.keys():
            state[name] = _PARTS[name](**state[name])
        self.__dict__.update(state)


def _user_curve(
    times: Array, fit: MotionFit, widening: float, axes: Axes, present: Array
) -> LandmarkCurve:
    """Return the fit in the user's coordinates, with NaN for landmarks never seen.

    Its standard errors are multiplied by ``widening``.
    """
    shape = (len(fit.states), len(times), len(present))
    states = np.full((*shape, len(axes.origin)), np.nan)
    for order, standard in enumerate(fit.states):
        states[order][:, present] = standard @ (axes.unit * axes.directions)
    states[0] += axes.origin
    errors = np.full(shape, np.nan)
    errors[..., present] = widening * np.sqrt(fit.variances) * axes.unit
    rms_velocity = np.full(len(present), np.nan)
    rms_velocity[present] = np.sqrt(np.mean(fit.states[1] ** 2, axis=(0, 2))) * axes.unit

    # The relative variance of the noise along each of the user's axes. Data in a plane say
    # nothing of the noise across it, which is taken to be of the average size.
    covariance_factor = fit.noise.covariance_factor
    if covariance_factor is None:
        covariance_factor = np.eye(len(axes.directions))
    in_span = np.sum((covariance_factor @ axes.directions) ** 2, axis=0)
    across = np.maximum(1 - np.sum(axes.directions**2, axis=0), 0)
    sizes = np.sqrt(in_span + across)
    return LandmarkCurve(times, states, errors[0], rms_velocity, sizes, errors[1:])


def _user_swaps(
    exchanges: list[Exchange], landmarks: list[int], times: Array, nodes: Array
) -> list[Swap]:
    """Return the exchanges with the user's landmark numbers and times.

    ``times`` and ``nodes`` have an entry for each of the user's frames.
    """
    frame_of_node = np.zeros(nodes.max() + 1, dtype=int)
    frame_of_node[nodes] = np.arange(len(nodes))
    swaps = []
    for exchange in exchanges:
        first, second = exchange.pair
        start, stop = times[frame_of_node[[exchange.start, exchange.stop - 1]]]
        swaps.append(Swap(landmarks[first], landmarks[second], start, stop))
    return swaps


def _r_squared(record: Record, fitted: Array) -> float:
    """Return the weighted R² about each landmark's mean position."""
    weights = np.where(np.isnan(fitted[..., 0]), 0.0, record.weights)[..., None]
    n_frames = np.count_nonzero(weights.any(axis=(1, 2)))
    if not n_frames:
        raise ValueError("There is nothing to score: give a point a positive weight.")
    if n_frames == 1:
        return undefined_score()
    points = np.where(weights > 0, record.points, 0.0)
    fitted = np.where(weights > 0, fitted, 0.0)
    unit = np.abs(points).max() or 1.0  # Dividing by it prevents overflow.
    weights = weights / weights.max()
    means = np.sum(weights * points, axis=0) / np.maximum(weights.sum(axis=0), TINY_DIVISOR)
    residual = np.sum(weights * ((points - fitted) / unit) ** 2)
    total = np.sum(weights * ((points - means) / unit) ** 2)
    if total > _ROUNDING_VARIANCE * weights.sum():
        return float(1 - residual / total)
    return 0.0
