"""The posterior of the unrolled spline, carried to the predictions (Wahba 1983).

Its covariance is a scalar function of time, which the smoother gives, times the covariance
of the noise. Unless the space has a model of its own, that is a full matrix which is
constant in a parallel frame. An adaptive fit has such a function for each direction.
Where the observations come from subjects, `subjects` gives the parts of the error instead.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.checks import warn
from geomstats_splines._base.messages import compose, named, option
from geomstats_splines._base.typing import Array
from geomstats_splines._fit.band_noise import (
    jackknife,
    noise_samples,
    roughness,
    subject_folds,
)
from geomstats_splines._fit.design import Design, noise_as_merged
from geomstats_splines._fit.fitted import Fitted
from geomstats_splines._fit.frame import FrameNoise
from geomstats_splines._fit.options import Spline
from geomstats_splines._fit.tube import tube_radii
from geomstats_splines._smoothing.factors import UNSEEN_DF, Adaptation
from geomstats_splines._smoothing.harm import AUTOCORRELATED, SeriesWarning
from geomstats_splines._smoothing.noise import FEWEST_FRAMES
from geomstats_splines._smoothing.penalised import PenalisedSmoother, Smoother
from geomstats_splines._smoothing.periodic import Twist
from geomstats_splines._smoothing.series import FlatPath, Series, for_scores, squared_norms
from geomstats_splines._spaces.geometry import VALUES_AT_ONCE, TangentNoise

_MOST_DIRECTIONS = 32
"""The most directions of an adaptive fit that get a band of their own."""

_RANDOM_WALK = 0.85
"""A random walk, which a spline in tension expects, measures as more autocorrelated."""

_TIE = 1e-9


@dataclass(frozen=True)
class _Term:
    """An independent part of the fit's error: the noise, as a spline passes it on."""

    noise: TangentNoise
    spline: Spline
    weights: Array
    """At the nodes, for each of the noise's channels."""
    width: int
    """The white noises that each channel needs."""
    variances: Array
    """Of the noise, along its principal directions or along each of its channels."""
    bias_only: bool = False
    """Whether ``noise`` is the prior's intensity, and the observations have none."""


def _flexible(fitted: Fitted, spline: Spline) -> Spline:
    """Return the spline, with the freedom for bends that its search cannot exclude."""
    smoother, least = fitted.problem.channel_smoother, spline.least_df + UNSEEN_DF
    n_times = np.count_nonzero(smoother.weights, axis=0).mean()
    if fitted.rule is None or not smoother.df.mean() < least < n_times:
        return spline
    smoothing = spline.penalty.smoothing_for_df(fitted.curve.times, smoother.weights, least)
    return replace(spline, smoothing=smoothing)


def _twist(fitted: Fitted, width: int) -> Twist | None:
    """Return what a lap does to parallel fields, if the curve is closed."""
    if not fitted.problem.spline.closed:
        return None
    return Twist(fitted.problem.series(fitted.base).around(np.eye(width), False))


def _residual_term(fitted: Fitted, spline: Spline) -> _Term:
    """Return the term of the noise that the residuals show."""
    series, rolling = fitted.problem.channels(fitted.base), fitted.base.rolling
    residuals, nodes, spline = noise_samples(fitted, series, spline)
    vectors = fitted.data.residual_vectors(residuals, rolling, nodes)
    weights = series.node_weights
    if noise := fitted.geometry.noise(vectors, rolling.nodes):
        if spline.closed:
            noise.close()
        rows = vectors if len(vectors) < vectors.shape[1] else vectors.T
        variances = np.abs(np.linalg.eigvalsh(rows @ rows.T))
        return _Term(
            noise, spline, weights, vectors.shape[1] // weights.shape[1], variances
        )
    flat = rolling.to_start(residuals, nodes)[:, 0]
    if twist := _twist(fitted, flat.shape[1]):
        flat = twist(flat, series.times[nodes])
    _, values, axes = np.linalg.svd(flat, full_matrices=False)
    root = values[:, None] * axes
    return _Term(
        FrameNoise(fitted.curve, rolling, root, twist),
        spline,
        weights,
        len(root),
        values**2,
    )


def _adaptive_terms(fitted: Fitted, found: Adaptation) -> Iterator[_Term]:
    """Yield a term for the usual direction, if needed, and one for those that differ."""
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
    """Yield the term of what a penalised spline misses of a curve as rough as the fit."""
    problem, curve = fitted.problem, fitted.curve
    spline, weights = problem.spline, problem.smoother.weights
    if spline.smoothing is None or np.isinf(spline.smoothing):
        return
    smoothing = max(spline.smoothing, 1e-30 * weights.max())
    spline = replace(spline, smoothing=smoothing)
    if spline.profile is not None:
        smoothing /= np.diff(curve.times) @ (1 / spline.profile[:, 0])
    rolling, vectors = fitted.base.rolling, roughness(fitted)
    root = rolling.coordinates(vectors, np.zeros(len(vectors), dtype=int))
    twist = _twist(fitted, root.shape[1])
    noise = FrameNoise(curve, rolling, root * np.sqrt(smoothing), twist)
    yield _Term(noise, spline, weights, len(root), smoothing * squared_norms(root), True)


def _differentiable(spline: Spline, weight: float, order: int) -> Spline:
    """Return a spline of the same bandwidth whose prior has a derivative of this order.

    A cubic's acceleration and a linear spline's velocity have no posterior, since their
    priors are too rough. ``weight`` is the total of the observations.
    """
    if spline.smoothing is None or order < spline.order:
        return spline
    smoothing = spline.smoothing * (1.0 if spline.profile is None else spline.profile)
    stiffness = np.clip(smoothing / weight, 1e-60, 1e30)
    # The squared frequency at which the penalty equals the weight.
    frequency = stiffness ** (-1 / spline.order)
    if spline.tension:
        half = spline.tension**2 / 2
        frequency = frequency**2 / (half + np.hypot(half, frequency))
    smoothing = weight / frequency ** (order + 1)
    spline = replace(spline, order=order + 1, tension=0.0)
    if spline.profile is None:
        return replace(spline, smoothing=float(smoothing))
    return replace(spline, smoothing=1.0, profile=smoothing)


class Posterior:
    """Standard errors and draws of a fitted curve."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._folds = fitted, subject_folds(fitted)
        if self._folds is not None:
            self._terms = list(_bias_terms(fitted))
        elif fitted.adaptation is None:
            self._terms = [_residual_term(fitted, _flexible(fitted, fitted.problem.spline))]
        else:
            self._terms = list(_adaptive_terms(fitted, fitted.adaptation))
        self._advise_on_time()
        self._check_independence()

    def _check_independence(self) -> None:
        """Warn if the bands take for independent what "auto" would not.

        A rough signal looks the same, so the fit itself warns only in plainer cases.
        """
        fitted, penalty = self._fitted, self._fitted.problem.spline.penalty
        is_allowed_for = fitted.rule in ("auto", "blocks")
        is_allowed_for |= fitted.spectrum is None or not fitted.spectrum.is_white
        is_checked = fitted.rule is not None or fitted.problem.spline.cutoff is not None
        if is_allowed_for and self._folds is None:
            return
        if not is_checked or len(fitted.data.rows) < FEWEST_FRAMES:
            return
        flat = for_scores(fitted.problem.channels(fitted.base))
        # The jackknife allows for any dependence within groups, but for none between them.
        design = Design.of(fitted.record, fitted.clock, fitted.data)
        measure = design.noise if self._folds is None else noise_as_merged
        correlation = measure(flat, penalty, "smooth").spectrum.correlation
        if AUTOCORRELATED < correlation < (_RANDOM_WALK if penalty.tension else 1.0):
            template = (
                "The bands take the noise of {unit} for independent, but it seems to have "
                "an autocorrelation of {correlation:.1f}. Unless that is real motion, they "
                "are too narrow. Use {auto}{without}."
            )
            is_grouped = self._folds is not None
            words = {
                "unit": "different groups" if is_grouped else "different frames",
                "auto": "one series"
                if fitted.rule == "auto"
                else option("smoothing", "auto"),
                "without": " without " + named("groups") if is_grouped else "",
            }
            warn(compose(template, correlation=correlation, **words), SeriesWarning)

    def _advise_on_time(self) -> None:
        """Warn if visits thin out as those of growth do, and the last gaps pay for it."""
        times = np.unique(self._fitted.data.times)
        if len(times) < 4 or self._fitted.clock.periodic:
            return
        gaps, logs = np.diff(times), np.diff(np.log(times + times[1]))
        # Among the gaps of log time, the widest must be far nearer to the mean.
        if logs.max() / logs.mean() > min(0.75 * gaps.max() / gaps.mean(), 3):
            return
        at = times[gaps.argmax()] + gaps.max() * np.array([0, 0.5, 1])
        errors = self.std(at, self._fitted.curve(at)).reshape(3, -1)
        before, within, after = np.hypot.reduce(errors, axis=1)
        if within > 3 * max(before, after) > 0:
            warn(
                f"In the longest gap the band is {within / max(before, after):.0f} times "
                "as wide as at its ends, since it allows for bends as quick as those among "
                "the early, close observations. If change slows with time, as growth does, "
                "fit against the logarithm of age."
            )

    def _subject_parts(
        self, times: Array, points: Array, order: int = 0
    ) -> Iterator[Array]:
        if self._folds is not None and len(times):
            yield from jackknife(self._fitted, self._folds, times, points, order)

    def _variance(self, term: _Term, times: Array, order: int = 0) -> Array:
        """Return the variance of the fit or of a derivative, for noise of variance 1."""
        weight = term.weights.sum(axis=0).mean()
        term = replace(term, spline=_differentiable(term.spline, weight, order))
        merged, smoother = self._extended(term, times)
        variance = smoother.derivative_variance(order) if order else smoother.variance
        variance = variance[np.searchsorted(merged, times)]
        if not term.bias_only:
            return variance
        # The prior's share of the variance is its derivative in the log of 1 / lambda.
        looser = replace(term.spline, smoothing=(term.spline.smoothing or 0.0) / 1.01)
        wider = self._variance(replace(term, spline=looser, bias_only=False), times, order)
        return np.maximum(wider - variance, 0.0) / 0.01

    def _extended(self, term: _Term, times: Array) -> tuple[Array, Smoother]:
        """Return the nodes' times merged with these, and the smoother on them all."""
        # A pause keeps the curve near its chord, but says nothing of where the truth went.
        curve, spline = self._fitted.curve, replace(term.spline, pauses=())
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
        for part in self._subject_parts(times, points, order):
            vectors = self._fitted.geometry.export_rates(part, points)
            np.hypot(out, np.abs(vectors), out=out)
        return out

    def _with_bias(self, variances: Array) -> Array:
        """Add the bias of smoothing again, in the directions in which the curve bends.

        It is 1 / 2p of the posterior variance of a spline of order p. The posterior
        spreads it over all directions and times. That is right on average, but the largest
        error comes where the bias is large, as at the ends.
        """
        fitted, spline = self._fitted, self._fitted.problem.spline
        if (
            self._folds is not None
            or spline.smoothing is None
            or np.isinf(spline.smoothing)
        ):
            return variances
        bends = roughness(fitted)[: variances.shape[1]]
        squares = fitted.geometry.inner(bends, bends, fitted.curve.nodes[[0] * len(bends)])
        bias = variances.sum(axis=1, keepdims=True) / (2 * spline.order)
        variances[:, : len(bends)] += bias * squares / (squares.sum() + 1e-300)
        return variances

    def _principal_variances(self, times: Array, points: Array, order: int) -> Array:
        """Return the error's variances along its principal directions, shape=[n, r].

        The terms' largest directions are taken to coincide, which errs on the safe side.
        """
        geometry, parts = self._fitted.geometry, []
        for term in self._terms:
            factors = self._variance(term, times, order)
            if term.weights.shape[1] > 1:  # Hidden landmarks.
                factors = factors.mean(axis=1, keepdims=True)
            parts.append(factors * term.variances)
        if moves := list(self._subject_parts(times, points, order)):
            totals = np.sum([geometry.inner(move, move, points) for move in moves], axis=0)
            # How the total is shared among the directions is taken where it is largest.
            at, count = totals.argmax(), len(moves)
            first, second = np.array(moves)[:, at][
                np.indices((count, count)).reshape(2, -1)
            ]
            products = geometry.inner(first, second, points[np.full(count**2, at)])
            shares = np.abs(np.linalg.eigvalsh(products.reshape(count, count)))
            parts.append(np.outer(totals, shares / (shares.sum() + 1e-300)))
        out = np.zeros((len(times), max(part.shape[1] for part in parts)))
        for part in parts:
            out[:, : part.shape[1]] -= np.sort(-part, axis=1)
        return out

    def tube(self, times: Array, level: float, df: float) -> Array:
        """Return the radii of a simultaneous band at these increasing times."""
        fitted, points = self._fitted, self._fitted.curve(times)
        values, rates = (
            self._principal_variances(times, points, order) for order in (0, 1)
        )
        # By Rice's formula the standardised error turns at about this rate.
        speeds = np.sqrt(rates.sum(axis=1) / (values.sum(axis=1) + 1e-300))
        angles = np.diff(times) * (speeds[1:] + speeds[:-1]) / 2
        angles[fitted.problem.spline.penalty.cuts(times)] = np.pi / 2
        correlations = np.cos(np.minimum(angles, np.pi / 2))
        # The jackknife's variances already allow for their degrees of freedom.
        freedom = np.count_nonzero(fitted.problem.weights) - df
        radii = tube_radii(
            self._with_bias(values),
            correlations,
            level,
            max(freedom, df) if self._folds is None else np.inf,
        )
        return radii * fitted.geometry.scale

    def _errors(
        self, term: _Term, times: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Return the errors of fits to draws from the prior, with new white noise."""
        merged, smoother = self._extended(term, times)
        weights, at = smoother.weights, np.searchsorted(merged, times)
        spread = np.where(weights > 0, weights, np.inf)[..., None] ** -0.5
        spread *= not term.bias_only
        out = np.empty((count, len(times), term.width, weights.shape[1]))
        for part in chunks(count, weights.size * term.width, VALUES_AT_ONCE):
            size = term.width * (part.stop - part.start)
            noise = spread * rng.standard_normal((*weights.shape, size))
            steps = np.zeros_like(noise[1:])
            if isinstance(smoother, PenalisedSmoother):
                steps = smoother.prior_steps(size, rng)
            series = Series(merged, FlatPath(steps), np.arange(len(merged)), weights, noise)
            errors = smoother.smooth(series)[0][at]
            errors = errors.reshape(
                len(at), weights.shape[1], term.width, size // term.width
            )
            out[part] = errors.transpose(3, 0, 2, 1)
        return out.reshape(count, len(times), term.width * weights.shape[1])

    def sample(
        self, times: Array, points: Array, count: int, rng: np.random.Generator
    ) -> Array:
        """Draw curves, shape=[count, n, size]."""
        out = np.zeros((count, *points.shape))
        for term in self._terms:
            term.noise.add(times, points, self._errors(term, times, count, rng), out)
        for field in self._subject_parts(times, points):
            out += rng.standard_normal((count, 1, 1)) * field
        for part in chunks(len(times), count * points.shape[1], VALUES_AT_ONCE):
            base = np.tile(points[part], (count, 1))
            drawn = self._fitted.geometry.exp(out[:, part].reshape(base.shape), base)
            out[:, part] = drawn.reshape(count, -1, points.shape[1])
        return out
