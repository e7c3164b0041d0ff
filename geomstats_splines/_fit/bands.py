"""Bayesian error bands: the posterior of the unrolled spline (Wahba 1983).

A smoothing spline is a posterior mean, and its posterior covariance at time t is

    v(t) Sigma,

where the smoother gives the scalar v(t), and Sigma is the covariance of the noise, from
`band_noise`. Sigma is a full matrix that is constant in a parallel frame, unless the space
has a noise model of its own. The bands allow for bias, so they cover on average over the
curve, not at each time.

In general the error is a sum of independent terms of that form. A plain fit has one, and an
adaptive fit has a v(t) for each direction. Where the observations come from subjects, the
jackknife gives the variance, and the one term is the bias.

The default criteria assume independent noise, and so do their bands, which warn if the data
contradict that. "auto" and "blocks" allow for autocorrelation, and their bands are also
widened for as much of it as the data cannot exclude (`_autocorrelation_factor`).
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geomstats_splines._base.arrays import TINY, chunks
from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import Message, compose, named, option
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.band_noise import (
    autocorrelation_inflation,
    autocorrelation_margin,
    jackknife,
    noise_samples,
    roughness,
    subject_folds,
)
from geomstats_splines._fit.design import Design, merged_frames
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._fit.frame import FrameNoise
from geomstats_splines._fit.options import Spline
from geomstats_splines._fit.tube import tube_radii
from geomstats_splines._smoothing.factors import UNDETECTED_DF, Adaptation
from geomstats_splines._smoothing.harm import SeriesWarning
from geomstats_splines._smoothing.noise import FEWEST_FRAMES
from geomstats_splines._smoothing.penalised import PenalisedSmoother, Smoother
from geomstats_splines._smoothing.periodic import RotationPowers
from geomstats_splines._smoothing.series import (
    FlatPath,
    Series,
    flat_for_scoring,
    squared_norms,
)
from geomstats_splines._spaces.geometry import VALUES_AT_ONCE, TangentNoise

_MOST_DIRECTIONS = 32
"""The most directions of an adaptive fit that get a band of their own."""

_TIE = 1e-9
"""Shares of degrees of freedom that differ by less than this are equal but for rounding."""

_LEAST_SMOOTHING = 1e-30
"""The least lambda for a weight of 1. The prior's variance is infinite at 0."""

_STIFFNESS_RANGE = 1e-60, 1e30
"""Lambda over the total weight is held to this range, in which its powers are finite."""

_DERIVATIVE_STEP = 0.01
"""The relative step in lambda of a finite difference."""

_EVENER_IN_LOGS = 0.75
"""Times are evener on a log scale if the longest gap over the mean shrinks to this."""

_LONGEST_LOG_GAP = 3
"""They are about even there if no gap is this many times the mean one."""

_WIDE_IN_GAP = 3
"""A band that is this many times as wide in a gap as at its ends is worth a warning."""


@dataclass(frozen=True)
class _Term:
    """An independent term v(t) Sigma of the posterior covariance."""

    noise: TangentNoise
    """It has the covariance Sigma."""
    spline: Spline
    """Its smoother gives v(t)."""
    weights: Array
    """At the nodes, for each of the noise's channels."""
    width: int
    """The number of independent white noises that a draw needs in each channel."""
    variances: Array
    """Of the noise, along its principal directions or along each of its channels."""
    bias_only: bool = False
    """Whether ``noise`` is the prior's intensity, and the observations have none."""


def _with_undetected_df(fitted: Fitted, spline: Spline) -> Spline:
    """Return the spline, loosened to allow for bends that are too weak to be detected.

    Cross-validation may choose a geodesic for a curve that bends slightly, and the bands of
    a geodesic would miss it.
    """
    smoother = fitted.problem.channel_smoother
    least_df = spline.least_df + UNDETECTED_DF
    n_times = np.count_nonzero(smoother.weights, axis=0).mean()
    if fitted.rule is None or not smoother.df.mean() < least_df < n_times:
        return spline
    times = fitted.curve.times
    smoothing = spline.penalty.smoothing_for_df(times, smoother.weights, least_df)
    return replace(spline, smoothing=smoothing)


def _twist(fitted: Fitted, width: int) -> RotationPowers | None:
    """Return the holonomy of a closed curve: the rotation of parallel fields in one lap."""
    if not fitted.problem.spline.closed:
        return None
    return RotationPowers(fitted.problem.series(fitted.base).around(np.eye(width), False))


def _residual_term(fitted: Fitted, spline: Spline) -> _Term:
    """Return the term whose Sigma is estimated from the residuals."""
    series = fitted.problem.channels(fitted.base)
    rolling, weights = fitted.base.rolling, series.node_weights
    residuals, nodes, spline = noise_samples(fitted, series, spline)

    vectors = fitted.data.residual_vectors(residuals, rolling, nodes)
    if noise := fitted.geometry.noise(vectors, rolling.nodes):  # The space's own model.
        if spline.closed:
            noise.close()
        rows = vectors if len(vectors) < vectors.shape[1] else vectors.T
        variances = np.abs(np.linalg.eigvalsh(rows @ rows.T))
        width = vectors.shape[1] // weights.shape[1]
        return _Term(noise, spline, weights, width, variances)

    flat = rolling.to_start(residuals, nodes)[:, 0]
    if twist := _twist(fitted, flat.shape[1]):
        flat = twist(flat, series.times[nodes])
    _, deviations, axes = np.linalg.svd(flat, full_matrices=False)
    root = deviations[:, None] * axes
    noise = FrameNoise(fitted.curve, rolling, root, twist)
    return _Term(noise, spline, weights, len(root), deviations**2)


def _adaptive_terms(fitted: Fitted, found: Adaptation) -> Iterator[_Term]:
    """Yield the terms of an adaptive fit.

    As a rule there is one, with a v(t) for each direction. If the directions are too many,
    or the space has its own noise model, a first term serves the median direction, and a
    second adds what the most flexible directions have beyond that.
    """
    problem, geometry, curve = fitted.problem, fitted.geometry, fitted.curve
    rolling = geometry.roll(curve.nodes, problem.anchor)
    root = rolling.coordinates(found.noise, np.zeros(len(found.noise), dtype=int))
    chosen = np.arange(len(root))
    if len(geometry.factors) == 1:
        usual = replace(
            problem.spline, smoothing=found.usual_smoothing, profile=found.profiles
        )
        term = _residual_term(fitted, usual)
        if len(root) < geometry.dim or not isinstance(term.noise, FrameNoise):
            yield term
            excess = np.maximum(1 - found.usual_df / found.freedom, 0.0)
            chosen, others = np.split(np.argsort(-excess), [_MOST_DIRECTIONS])
            # Rounding would decide which of some equal directions are among the chosen.
            excess[excess < excess[others].max(initial=0.0) + _TIE] = 0.0
            root = root * np.sqrt(excess)[:, None]
    profile = found.profiles[:, found.factors[chosen]] * found.smoothing[chosen]
    spline = replace(problem.spline, smoothing=1.0, profile=profile)
    noise = FrameNoise(curve, rolling, root[chosen], _twist(fitted, root.shape[1]))
    yield _Term(noise, spline, problem.smoother.weights, 1, squared_norms(root[chosen]))


def _bias_terms(fitted: Fitted) -> Iterator[_Term]:
    """Yield the term of the bias of smoothing a random curve as rough as the fit."""
    problem, curve = fitted.problem, fitted.curve
    spline, weights = problem.spline, problem.smoother.weights
    if spline.smoothing is None or np.isinf(spline.smoothing):
        return
    smoothing = max(spline.smoothing, _LEAST_SMOOTHING * weights.max())
    spline = replace(spline, smoothing=smoothing)
    if spline.profile is not None:
        smoothing /= np.diff(curve.times) @ (1 / spline.profile[:, 0])
    rolling = fitted.base.rolling
    vectors = roughness(fitted)
    root = rolling.coordinates(vectors, np.zeros(len(vectors), dtype=int))
    twist = _twist(fitted, root.shape[1])
    noise = FrameNoise(curve, rolling, root * np.sqrt(smoothing), twist)
    variances = smoothing * squared_norms(root)
    yield _Term(noise, spline, weights, len(root), variances, bias_only=True)


def _differentiable(spline: Spline, weight: float, order: int) -> Spline:
    """Return a spline of the same bandwidth whose prior has a derivative of this order.

    A cubic's acceleration and a linear spline's velocity have no posterior, since their
    priors are too rough. ``weight`` is the total of the observations.
    """
    if spline.smoothing is None or order < spline.order:
        return spline
    smoothing = spline.smoothing * (1.0 if spline.profile is None else spline.profile)
    stiffness = np.clip(smoothing / weight, *_STIFFNESS_RANGE)
    # At the bandwidth, the penalty of a wave equals its weight.
    squared_bandwidth = stiffness ** (-1 / spline.order)
    if spline.tension:
        half = spline.tension**2 / 2
        squared_bandwidth = squared_bandwidth**2 / (
            half + np.hypot(half, squared_bandwidth)
        )
    smoothing = weight / squared_bandwidth ** (order + 1)
    spline = replace(spline, order=order + 1, tension=0.0)
    if spline.profile is None:
        return replace(spline, smoothing=float(smoothing))
    return replace(spline, smoothing=1.0, profile=smoothing)


def _autocorrelation_factor(fitted: Fitted, has_subjects: bool) -> float:
    """Return the factor on the errors for autocorrelation that the fit leaves out.

    It is 1 for a model of independent noise, whose assumption is checked instead. A user
    who fixes lambda, the degrees of freedom or the knots gets that model unchecked.
    """
    spline, spectrum = fitted.problem.spline, fitted.spectrum
    is_fixed = fitted.rule is None and spline.cutoff is None
    if is_fixed or spectrum is None or len(fitted.data.rows) < FEWEST_FRAMES:
        return 1.0
    flat = flat_for_scoring(fitted.problem.channels(fitted.base))
    if has_subjects:
        # The jackknife allows for any dependence within subjects, but none between them.
        frames = merged_frames(flat, spline.penalty)
    else:
        design = Design.of(fitted.record, fitted.time_scale, fitted.data)
        frames = design.frames(flat, spline.penalty)
    posterior = frames.autocorrelation(is_wandering=bool(spline.tension))

    allows_for_it = fitted.rule in ("auto", "blocks") or not spectrum.is_white
    if allows_for_it and not has_subjects:
        if fitted.has_former_bands:
            return 1.0
        inflation_for = partial(autocorrelation_inflation, fitted, flat, spline)
        so_far = inflation_for(spectrum) * autocorrelation_margin(fitted, spectrum)
        return posterior.band_factor(inflation_for, so_far)
    if posterior.is_evident:
        _warn_of_autocorrelation(posterior.estimate, fitted, has_subjects)
    return 1.0


def _warn_of_autocorrelation(
    correlation: float, fitted: Fitted, has_subjects: bool
) -> None:
    """Say that the bands are too narrow, unless the signal is rough and looks the same."""
    remedy = Message("one series") if fitted.rule == "auto" else option("smoothing", "auto")
    if has_subjects:
        remedy += " without " + named("groups")
    message = compose(
        "The bands take the noise of different {units} for independent, but it seems to "
        "have an autocorrelation of {correlation:.1f}. Unless that is real motion, they "
        "are too narrow. Use {remedy}.",
        units="groups" if has_subjects else "frames",
        correlation=correlation,
        remedy=remedy,
    )
    warn(message, SeriesWarning)


class Posterior:
    """Standard errors and draws of a fitted curve."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self._folds = subject_folds(fitted)
        if self._folds is not None:
            self._terms = list(_bias_terms(fitted))
        elif fitted.adaptation is None:
            spline = _with_undetected_df(fitted, fitted.problem.spline)
            self._terms = [_residual_term(fitted, spline)]
        else:
            self._terms = list(_adaptive_terms(fitted, fitted.adaptation))
        self._factor = _autocorrelation_factor(fitted, self._folds is not None)
        self._check_time_scale()

    def _check_time_scale(self) -> None:
        """Warn if the times thin out as in studies of growth, and that widens the bands."""
        times = np.unique(self._fitted.data.times)
        if len(times) < 4 or self._fitted.time_scale.periodic:
            return
        gaps = np.diff(times)
        log_gaps = np.diff(np.log(times + times[1]))
        limit = min(_EVENER_IN_LOGS * gaps.max() / gaps.mean(), _LONGEST_LOG_GAP)
        if log_gaps.max() / log_gaps.mean() > limit:
            return
        across_gap = times[gaps.argmax()] + gaps.max() * np.array([0, 0.5, 1])
        errors = self.std(across_gap, self._fitted.curve(across_gap)).reshape(3, -1)
        before, within, after = np.hypot.reduce(errors, axis=1)
        if within > _WIDE_IN_GAP * max(before, after) > 0:
            warn(
                f"In the longest gap the band is {within / max(before, after):.0f} times "
                "as wide as at its ends, since it allows for bends as quick as those among "
                "the early, close observations. If change slows with time, as growth does, "
                "fit against the logarithm of age."
            )

    def _jackknife(self, times: Array, points: Array, order: int = 0) -> Iterator[Array]:
        """Yield the jackknife's vector fields, if the observations come from subjects."""
        if self._folds is not None and len(times):
            yield from jackknife(self._fitted, self._folds, times, points, order)

    def _variance(self, term: _Term, times: Array, order: int = 0) -> Array:
        """Return v(t) of the curve, or of its derivative of this order."""
        weight = term.weights.sum(axis=0).mean()
        term = replace(term, spline=_differentiable(term.spline, weight, order))
        merged, smoother = self._extended(term, times)
        variance = smoother.derivative_variance(order) if order else smoother.variance
        variance = variance[np.searchsorted(merged, times)]
        if not term.bias_only:
            return variance
        # The prior's share of the variance is its derivative in the log of 1 / lambda.
        smoothing = (term.spline.smoothing or 0.0) / (1 + _DERIVATIVE_STEP)
        looser = replace(term.spline, smoothing=smoothing)
        wider = self._variance(replace(term, spline=looser, bias_only=False), times, order)
        return np.maximum(wider - variance, 0.0) / _DERIVATIVE_STEP

    def _extended(self, term: _Term, times: Array) -> tuple[Array, Smoother]:
        """Return the nodes' times merged with these, and the smoother on them all."""
        # A pause keeps the curve near its chord, but says nothing of where the truth went.
        spline = replace(term.spline, pauses=())
        curve = self._fitted.curve
        merged = np.union1d(curve.times, times)
        weights = np.zeros((len(merged), term.weights.shape[1]))
        weights[np.searchsorted(merged, curve.times)] = term.weights
        if spline.profile is not None:
            spline = replace(spline, profile=spline.profile[curve.piece_of(merged[:-1])])
        return merged, spline.smoother(merged, weights)

    def std(self, times: Array, points: Array, order: int = 0) -> Array:
        """Return the standard errors of the curve or a derivative, in the user's form."""
        out = np.zeros((len(times), *self._fitted.geometry.shape))
        for term in self._terms:
            factors = self._variance(term, times, order)
            np.hypot(out, term.noise.deviations(times, points, factors), out=out)
        for part in self._jackknife(times, points, order):
            vectors = self._fitted.geometry.export_rates(part, points)
            np.hypot(out, np.abs(vectors), out=out)
        out *= self._factor
        return out

    def _with_bias(self, variances: Array) -> Array:
        """Add the bias of smoothing again, in the directions in which the curve bends.

        It is 1 / 2p of the posterior variance of a spline of order p. The posterior
        spreads it over all directions and times. That is right on average, but the largest
        error comes where the bias is large, as at the ends.
        """
        fitted, spline = self._fitted, self._fitted.problem.spline
        is_penalised = spline.smoothing is not None and not np.isinf(spline.smoothing)
        if self._folds is not None or not is_penalised:
            return variances
        bends = roughness(fitted)[: variances.shape[1]]
        squares = fitted.geometry.inner(bends, bends, fitted.curve.nodes[[0] * len(bends)])
        bias = variances.sum(axis=1, keepdims=True) / (2 * spline.order)
        variances[:, : len(bends)] += bias * squares / (squares.sum() + TINY)
        return variances

    def _jackknife_variances(self, fields: Array, points: Array) -> Array:
        """Return the principal variances of the jackknife's fields, shape=[n, n_folds].

        The shares of the directions are taken at the time of the largest total.
        """
        geometry, count = self._fitted.geometry, len(fields)
        totals = np.sum([geometry.inner(field, field, points) for field in fields], axis=0)
        largest = totals.argmax()
        pairs = np.indices((count, count)).reshape(2, -1)
        first, second = fields[:, largest][pairs]
        gram = geometry.inner(first, second, points[np.full(count**2, largest)])
        eigenvalues = np.abs(np.linalg.eigvalsh(gram.reshape(count, count)))
        return np.outer(totals, eigenvalues / (eigenvalues.sum() + TINY))

    def _principal_variances(self, times: Array, points: Array, order: int) -> Array:
        """Return the error's variances along its principal directions, shape=[n, r].

        The terms' largest directions are taken to coincide, which errs on the safe side.
        """
        parts = []
        for term in self._terms:
            factors = self._variance(term, times, order)
            if term.weights.shape[1] > 1:  # Hidden landmarks.
                factors = factors.mean(axis=1, keepdims=True)
            parts.append(factors * term.variances)
        if fields := list(self._jackknife(times, points, order)):
            parts.append(self._jackknife_variances(np.array(fields), points))
        totals = np.zeros((len(times), max(part.shape[1] for part in parts)))
        for part in parts:
            decreasing = np.sort(part, axis=1)[:, ::-1]
            totals[:, : part.shape[1]] += decreasing
        return totals

    def tube(self, times: Array, level: float, df: float) -> Array:
        """Return the radii of a simultaneous band at these increasing times."""
        fitted = self._fitted
        points = fitted.curve(times)
        of_curve = self._principal_variances(times, points, order=0)
        of_velocity = self._principal_variances(times, points, order=1)
        # By Rice's formula the standardised error turns at about this rate.
        speeds = np.sqrt(of_velocity.sum(axis=1) / (of_curve.sum(axis=1) + TINY))
        angles = np.diff(times) * (speeds[1:] + speeds[:-1]) / 2
        angles[fitted.problem.spline.penalty.cuts(times)] = np.pi / 2
        correlations = np.cos(np.minimum(angles, np.pi / 2))
        freedom = max(np.count_nonzero(fitted.problem.weights) - df, df)
        if self._folds is not None:
            freedom = np.inf  # The jackknife's variances already allow for theirs.
        radii = tube_radii(self._with_bias(of_curve), correlations, level, freedom)
        return self._factor * radii * fitted.geometry.scale

    def _simulated_errors(
        self, term: _Term, times: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return draws of a term's error, for noise of variance 1.

        Each is the error of smoothing a draw from the prior plus new noise, as in the
        simulation smoother of Durbin and Koopman (2002).
        """
        merged, smoother = self._extended(term, times)
        weights = smoother.weights
        n_channels = weights.shape[1]
        asked = np.searchsorted(merged, times)
        deviations = np.where(weights > 0, weights, np.inf)[..., None] ** -0.5
        deviations *= not term.bias_only
        out = np.empty((count, len(times), term.width, n_channels))
        for part in chunks(count, weights.size * term.width, VALUES_AT_ONCE):
            n_draws = part.stop - part.start
            size = term.width * n_draws
            noise = deviations * rng.standard_normal((*weights.shape, size))
            steps = np.zeros_like(noise[1:])
            if isinstance(smoother, PenalisedSmoother):
                steps = smoother.prior_steps(size, rng)
            series = Series(merged, FlatPath(steps), np.arange(len(merged)), weights, noise)
            errors = smoother.smooth(series)[0][asked]
            errors = errors.reshape(len(asked), n_channels, term.width, n_draws)
            out[part] = errors.transpose(3, 0, 2, 1)
        return out.reshape(count, len(times), term.width * n_channels)

    def sample(
        self, times: Array, points: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw curves from the posterior, shape=[count, n, size]."""
        out = np.zeros((count, *points.shape))
        for term in self._terms:
            errors = self._simulated_errors(term, times, count, rng)
            term.noise.add(times, points, errors, out)
        for field in self._jackknife(times, points):
            out += rng.standard_normal((count, 1, 1)) * field
        out *= self._factor
        for part in chunks(len(times), count * points.shape[1], VALUES_AT_ONCE):
            base = np.tile(points[part], (count, 1))
            drawn = self._fitted.geometry.exp(out[:, part].reshape(base.shape), base)
            out[:, part] = drawn.reshape(count, -1, points.shape[1])
        return out
