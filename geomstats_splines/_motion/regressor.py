"""The scikit-learn estimator of whole motions."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from sklearn.exceptions import ConvergenceWarning, NotFittedError
from tqdm import tqdm

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.checks import (
    check_size,
    is_amount,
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
from geomstats_splines._base.landmarks import warn_of_suspects
from geomstats_splines._base.messages import (
    compose,
    named,
)
from geomstats_splines._base.times import Clock, in_long_gap, is_single
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._fit.inputs import Record
from geomstats_splines._motion.curve import LandmarkCurve
from geomstats_splines._motion.diagnostics import (
    INFLATED,
    NOTABLE_CORRELATION,
    check_error,
    check_sightings,
    far_out,
    joined_bursts,
    warn_of_drift,
    warn_of_guesses,
    warn_of_outliers,
)
from geomstats_splines._motion.robust import Verdict, replicate_factors, solve
from geomstats_splines._motion.smooth import Settings, Smoothed, smooth
from geomstats_splines._motion.tracks import Axes, Tracks, merged, place_nodes
from geomstats_splines._smoothing import harm
from geomstats_splines._smoothing.penalty import (
    check_cutoff,
    cutoff_for_smoothing,
    scaled_cutoff,
)

_FORMAT = 3
"""The version of the pickled state."""

_PARTS = {"_record": Record, "_clock": Clock, "_curve": LandmarkCurve}
"""These are pickled as plain dictionaries, so that their classes are free to move."""


class Swap(NamedTuple):
    """Two landmarks that carried each other's label, from one time to another inclusive."""

    first: int
    second: int
    start: Any
    stop: Any


class MotionRegressor(TimeRegressor):
    """Smooth moving landmarks, in the coordinates and units in which they were recorded.

    It measures each landmark's noise, follows the body's pose, and splits what is left into
    modes. Each mode gets a quintic spline with a smoothing of its own, which eases where
    the motion is quick. Distances that hardly vary are held.

    Parameters
    ----------
    smoothing_factor : float
        Multiplies every lambda that is chosen. A factor of 64 halves the cut-off frequency.
    cutoff : float, optional
        Fixes the smoothing instead: every landmark gets the cubic spline that halves the
        amplitude at this frequency, as ``filtfilt(butter(2, ...))`` does. In cycles per
        unit of time, or in hertz for dates.
    correlation : "auto" or float
        Of the noise from one frame to the next, from 0 to 0.99. With 0, all that is
        autocorrelated, such as a tremor, is signal.
    rigid : "auto" or False
        False holds no distance constant.
    loss : {"squared", "robust"}
        "robust" rejects single points and whole frames that jump, and exchanges swapped
        labels back.
    missing : {"raise", "omit"}
        "omit" fills a point that holds NaN from the landmarks that move with it.
    max_gap : float or duration, optional
        Inside a longer gap between its sightings, a landmark's predictions are NaN.
    verbose : bool
        Whether long work shows its progress.

    Attributes
    ----------
    weights_ : array, shape=[n, k]
        The given weights times the robust factors; 0 for missing points.
    noise_ : array, shape=[k]
        Each landmark's standard deviation in one coordinate, at weight 1.
    correlation_ : float
        Of the noise from one frame to the next.
    cutoff_ : float
        The ``cutoff`` or, if there is none, that of the one spline that serves all
        landmarks best. It is infinite if no frequency is halved.
    swaps_ : list of named tuples
        ``(first, second, start, stop)``: two landmarks whose labels were exchanged back,
        and the first and last time of the exchange.
    converged_ : bool
        Whether the iteration for uneven weights and gaps settled.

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
        positive = is_amount(factor) and 0 < factor < np.inf
        require(positive, "smoothing_factor", "a positive, finite number", factor)
        check_cutoff(self.cutoff)
        if self.cutoff is not None and factor != 1:
            template = "Both {cutoff} and {factor} set the smoothness. Give only one."
            raise ValueError(
                compose(template, cutoff=named("cutoff"), factor=named("smoothing_factor"))
            )
        given, expected = self.correlation, '"auto" or a number from 0 to 0.99'
        known = (
            given == "auto"
            if isinstance(given, str)
            else is_amount(given) and given <= 0.99
        )
        require(known, "correlation", expected, given)
        automatic = isinstance(self.rigid, str) and self.rigid == "auto"
        off = isinstance(self.rigid, bool | np.bool_) and not self.rigid
        require(automatic or off, "rigid", '"auto" or False', self.rigid)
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
            weight 0 is filled in.
        sample_weight : array-like, optional
            Another name for ``weights``.
        """
        self._check_options()
        record = Record.of_landmarks(
            X, y, either_weights(weights, sample_weight), self.missing
        )
        warn_of_suspects(record.times, record.points, record.weights > 0)
        heaviest = record.weights.max(initial=0.0) or 1.0
        relative = record.weights / heaviest
        seen = relative > 1e-30
        wild = far_out(record.points, seen, quietly=self.loss == "robust")
        seen &= ~wild
        Clock.spanning(record.times[seen.any(axis=1)])
        clock = Clock.spanning(record.times)
        if self.max_gap is not None:
            clock.duration(self.max_gap, "max_gap")
        present = np.count_nonzero(seen, axis=0) > 0
        axes = Axes.of(record.points[seen])
        points = np.where(seen[..., None], axes.coordinates(record.points), 0.0)[:, present]
        relative, factors = (relative * seen)[:, present], np.ones(1)
        node_times, nodes = place_nodes(
            joined_bursts(clock.scale(record.times), points, relative)
        )
        if self.loss == "robust":
            factors = replicate_factors(nodes, points, relative)
        tracks = merged(node_times, nodes, points, relative * factors)
        del points, relative
        check_sightings(tracks, present)

        fit, trust, exchanges = self._solve(tracks, clock)
        self._bandwidth: tuple[Any, ...] | None = tuple(fit.bandwidth)
        self._record, self._clock = record, clock
        self._curve = _curve(node_times, fit, axes, present)
        used = record.weights * ~wild
        used[:, present] *= factors * trust[nodes]
        noise = np.full(len(present), np.nan)
        noise[present] = np.sqrt(fit.noise.variances) * axes.unit * np.sqrt(heaviest)
        self.weights_, self.noise_ = to_backend(used), to_backend(noise)
        row_at = np.zeros(len(node_times), dtype=int)
        row_at[nodes] = np.arange(len(nodes))
        labels = np.flatnonzero(present).tolist()
        self.swaps_ = [
            Swap(labels[first], labels[second], *record.times[row_at[[start, stop - 1]]])
            for (first, second), start, stop, *_ in exchanges
        ]
        warn_of_guesses(list(compress(self.swaps_, (each.is_guess for each in exchanges))))
        self.converged_, self.correlation_ = fit.converged, fit.noise.spectrum.correlation
        if harm.is_sparse(fit.noise, "motion"):
            harm.warn_of_sparse_frames()
        elif self.loss == "squared" and fit.noise.inflation.max() > INFLATED:
            warn_of_outliers(fit.noise.inflation, labels)
        elif fit.noise.possible_correlation > NOTABLE_CORRELATION:
            warn_of_drift(fit.noise.possible_correlation)
        elif self.cutoff is None and self.smoothing_factor <= 1:
            check_error(tracks, Verdict(fit, trust, exchanges))
        if not fit.converged:
            warn(
                "The fit did not settle among these weights and gaps. Fit the recording in "
                "parts, or leave out the landmarks that are seldom seen.",
                ConvergenceWarning,
            )
        return self

    @property
    def cutoff_(self) -> float:
        """The frequency whose amplitude the fit halves; NaN if stored by an old release."""
        if "_curve" not in vars(self):
            raise NotFittedError("This regressor is not fitted yet. Call fit first.")
        if self._bandwidth is None:
            return np.nan
        smoothing, order, weights = self._bandwidth
        layout = self._curve.times[weights > 0], weights[weights > 0]
        return cutoff_for_smoothing(*layout, smoothing, order) / self._clock.span

    def _solve(self, tracks: Tracks, clock: Clock) -> Verdict:
        cutoff = self.cutoff
        if cutoff is not None:
            cutoff = scaled_cutoff(
                cutoff, clock.span, tracks.times[tracks.seen.any(axis=1)]
            )
        known = None if isinstance(self.correlation, str) else float(self.correlation)
        settings = Settings(float(self.smoothing_factor), cutoff, bool(self.rigid), known)
        with tqdm(desc="Fitting", unit=" passes", delay=1, disable=not self.verbose) as bar:

            def one_pass(given: Tracks, trust: Array | None) -> Smoothed:
                bar.update()
                return smooth(given, trust, settings)

            return solve(tracks, one_pass, self.loss == "robust")

    def _scaled(self, X: Any) -> Array:
        if "_curve" not in vars(self):
            raise NotFittedError("This regressor is not fitted yet. Call fit first.")
        times = self._clock.scale(X)
        size = self._record.points[0].size
        check_size(len(times), size, "frames", "Ask for fewer at a time.")
        return times

    def _returned(self, values: Array, X: Any) -> Tensor:
        if self.max_gap is not None:
            frames, times = self._clock.scale(self._record.times), self._clock.scale(X)
            for landmark, seen in enumerate(to_numpy(self.weights_).T > 0):
                blank = in_long_gap(self._clock, self.max_gap, frames, seen, times)
                values[blank, landmark] = np.nan
        return to_backend(values[0] if is_single(X) else values)

    def _derivative(self, X: Any, order: int, return_std: bool) -> Any:
        times = self._scaled(X)
        values = self._curve(times, order)
        values /= self._clock.span**order
        if not return_std:
            return self._returned(values, X)
        errors = self._curve.std(times, order) / self._clock.span**order
        return self._returned(values, X), self._returned(errors, X)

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
        """Return R²: the share that is explained of the landmarks' variance over time."""
        times = self._scaled(X)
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
        state = {k: vars(v) if k in _PARTS else v for k, v in vars(self).items()}
        if "swaps_" in state:
            state["swaps_"] = [tuple(swap) for swap in self.swaps_]
        return {**state, "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = {"correlation": "auto", "max_gap": None, "cutoff": None, **state}
        pop_format(state, _FORMAT)
        if "_record" in state and "present" not in (record := state["_record"]):
            present = ~np.isnan(record["points"]).any(axis=2)
            state["_record"] = {**record, "present": present}
        if "swaps_" in state:
            state.setdefault("correlation_", np.nan)  # Format 1 did not measure it.
            state.setdefault("_bandwidth", None)  # Nor did format 2 keep this.
            state["swaps_"] = [Swap(*swap) for swap in state["swaps_"]]
        self.__dict__.update(
            {k: _PARTS[k](**v) if k in _PARTS else v for k, v in state.items()}
        )


def _curve(times: Array, fit: Smoothed, axes: Axes, present: Array) -> LandmarkCurve:
    """Return the fit in the user's coordinates, with all of the user's landmarks."""
    states = np.full((3, len(times), len(present), len(axes.origin)), np.nan)
    for state, own in zip(states, fit.states, strict=True):
        state[:, present] = own @ (axes.unit * axes.directions)
    states[0] += axes.origin
    errors, drift = np.full(states.shape[:3], np.nan), np.full(len(present), np.nan)
    errors[..., present] = np.sqrt(fit.variances) * axes.unit
    drift[present] = np.sqrt(np.mean(fit.states[1] ** 2, axis=(0, 2))) * axes.unit
    covariance_factor = (
        np.eye(len(axes.directions))
        if fit.noise.covariance_factor is None
        else fit.noise.covariance_factor
    )
    # Data in a plane say nothing of the noise across it.
    across = 1 - np.sum(axes.directions**2, axis=0)
    sizes = np.sqrt(
        np.sum((covariance_factor @ axes.directions) ** 2, axis=0) + np.maximum(across, 0)
    )
    return LandmarkCurve(times, states, errors[0], drift, sizes, errors[1:])


def _r_squared(record: Record, fitted: Array) -> float:
    weights = np.where(np.isnan(fitted[..., 0]), 0.0, record.weights)[..., None]
    rows = np.count_nonzero(weights.any(axis=(1, 2)))
    if not rows:
        raise ValueError("There is nothing to score: give a point a positive weight.")
    if rows == 1:
        return undefined_score()
    points, fitted = (np.where(weights > 0, each, 0.0) for each in (record.points, fitted))
    unit, weights = np.abs(points).max() or 1.0, weights / weights.max()
    means = np.sum(weights * points, axis=0) / np.maximum(weights.sum(axis=0), 1e-300)
    residual, total = (
        np.sum(weights * ((points - x) / unit) ** 2) for x in (fitted, means)
    )
    return float(1 - residual / total) if total > 1e-28 * weights.sum() else 0.0
