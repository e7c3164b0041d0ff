"""The posterior of the unrolled spline, carried to the predictions (Wahba 1983).

Its covariance is a scalar function of time, which the smoother gives, times the covariance
of the noise. Unless the space has a model of its own, that is a full matrix which is
constant in a parallel frame. An adaptive fit has such a function for each direction.
Where the observations come from subjects, `subjects` gives the parts of the error instead.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.errors import warn
from geomstats_splines._base.typing import Array
from geomstats_splines._fitting.fitted import Fitted
from geomstats_splines._fitting.options import Spline
from geomstats_splines._inference.frame_noise import FrameNoise
from geomstats_splines._inference.released import long_run_ratio
from geomstats_splines._inference.subjects import (
    jackknife,
    roughness,
    small_sample_factor,
    subject_folds,
)
from geomstats_splines._smoothing.chart import untransported
from geomstats_splines._smoothing.closed import Twist
from geomstats_splines._smoothing.differences import ORDER, Sightings, median_of_known
from geomstats_splines._smoothing.factors import Adaptation
from geomstats_splines._smoothing.path import FlatPath
from geomstats_splines._smoothing.penalised import PenalisedSmoother
from geomstats_splines._smoothing.selection import AUTOCORRELATION_MARGIN
from geomstats_splines._smoothing.series import Series, squared_norms
from geomstats_splines._smoothing.smoother import Smoother
from geomstats_splines._unwrapping.noise import VALUES_AT_ONCE, TangentNoise

_MOST_DIRECTIONS = 32
"""The most directions of an adaptive fit that get a band of their own."""

_TIE = 1e-9

_NEAR_INTERPOLATION = 0.5, 0.8
"""Over this range of the mean leverage, differences take over from the residuals as the
measure of the noise. The residuals of a spline shrink faster than their degrees of freedom
where lambda is too small, and vanish at interpolation."""

_OVERLAP = 3.0
"""Differences overlap, so that about one in three is independent."""

_FEWEST_DEGREES = 3.5
"""A variance of fewer degrees of freedom is under a quarter of the truth once in eight."""

_LONGEST_DIFFERENCE = 3.0
"""Differences are cut to this many times their median length, since a step is not noise."""


@dataclass(frozen=True)
class _Term:
    """An independent part of the fit's error: the noise, as a spline passes it on."""

    noise: TangentNoise
    spline: Spline
    weights: Array
    """At the nodes, for each of the noise's channels."""
    width: int
    """The white noises that each channel needs."""
    bias_only: bool = False
    """Whether ``noise`` is the prior's intensity, and the observations have none."""


def _from_residuals(smoother: Smoother, series: Series) -> tuple[Array, Array]:
    """Return residuals whose outer products add up to white noise's, and their nodes."""
    left_out, precision = smoother.leave_one_out(series)
    freedom = precision / (precision + series.weights)
    totals = np.sum(freedom * (series.weights > 0), axis=0)
    residuals = left_out * (freedom * np.sqrt(series.weights / totals))[..., None]
    used = series.weights.any(axis=1)
    return residuals[used], series.nodes[used]


def _from_differences(series: Series) -> tuple[Array, Array]:
    """Return the same from differences between the nodes, which need no fit."""
    nodes = np.flatnonzero(series.node_weights.any(axis=1))
    values = (untransported(series).path.unrolled() + series.node_offsets)[nodes]
    seen = Sightings.of(series.times[nodes], values, series.node_weights[nodes])
    fewest = np.count_nonzero(series.node_weights, axis=0).min()
    differences = seen.differences(min(ORDER, fewest // 2 + 1, fewest - 1))
    lengths = np.sqrt(squared_norms(differences))
    longest = _LONGEST_DIFFERENCE * median_of_known(lengths)
    factors = np.minimum(longest / (lengths + 1e-300), 1.0)
    counts = np.sum(~np.isnan(lengths), axis=0)
    factors *= small_sample_factor(1 + counts.min() / _OVERLAP) / np.sqrt(counts)
    return seen.at_nodes(np.nan_to_num(differences * factors[..., None]), 0.0), nodes


def _noise_samples(fitted: Fitted, series: Series) -> tuple[Array, Array]:
    """Return vectors whose outer products add up to the noise's, and their nodes.

    They mix the residuals of the observations, those of the means of replicates, and
    differences, each by its share.
    """
    smoother = fitted.problem.channel_smoother
    leverage = smoother.df.sum() / np.count_nonzero(series.node_weights)
    by_differences = 0.0
    if fitted.bands_use_differences:
        # Independent observations of one time show the noise, however close the fit.
        spare = (1 - fitted.replication) * (
            np.count_nonzero(series.weights) / np.count_nonzero(series.node_weights) - 1
        )
        by_differences = np.interp(leverage / (1 + spare), _NEAR_INTERPOLATION, [0.0, 1.0])
    count = np.count_nonzero(series.weights) / series.weights.shape[1]
    if max(count - smoother.df.mean(), by_differences * count / 2) < _FEWEST_DEGREES:
        warn(
            f"The bands may be far too narrow or too wide: {count:.0f} observations, of "
            f"which the curve takes up {smoother.df.mean():.1f} degrees of freedom, say "
            "little about the size of the noise. Add observations, or replicates."
        )
    by_means = (1 - by_differences) * fitted.replication
    sources: list[tuple[float, Callable[[], tuple[Array, Array]]]] = [
        (1 - by_differences - by_means, partial(_from_residuals, smoother, series)),
        (by_means, lambda: _from_residuals(smoother, series.merged())),
        (by_differences, partial(_from_differences, series)),
    ]
    found = [(share, *source()) for share, source in sources if share > 0]
    vectors = np.concatenate([np.sqrt(share) * each for share, each, _ in found])
    nodes = np.concatenate([each for _, _, each in found])
    ranks = np.argsort(nodes, kind="stable") if len(found) > 1 else slice(None)
    return vectors[ranks], nodes[ranks]


def _scaled_residuals(
    fitted: Fitted, series: Series, spline: Spline
) -> tuple[Array, Array]:
    """Return `_noise_samples`, scaled for what autocorrelation adds to the error."""
    problem = fitted.problem
    if np.any(np.count_nonzero(series.weights, axis=0) <= problem.spline.least_df):
        raise ValueError(
            "The curve must pass through all these observations, so they do not show "
            "how large the noise is. Standard errors and samples need more of them."
        )
    residuals, nodes = _noise_samples(fitted, series)
    if fitted.spectrum is None:
        flat, weights = residuals.reshape(len(nodes), -1), problem.weights
        ratio = long_run_ratio(flat, nodes, weights[weights > 0])
        precision = problem.channel_smoother.leave_one_out(series)[1]
        shrinkage = np.mean((precision / (precision + series.weights))[series.weights > 0])
        residuals *= np.sqrt(max(ratio * shrinkage, 1.0))
    elif np.ptp(fitted.spectrum.powers):
        # Autocorrelated noise leaves less of itself in the residuals, and more in the fit.
        count, order = np.count_nonzero(series.node_weights, axis=0).mean(), spline.order
        own = problem.smoother.df.mean() / count
        usual = spline.smoother(series.times, series.node_weights).df.mean() / count
        left = max(1 - own * fitted.spectrum.passed(own, order), 1e-3 * (1 - own))
        passed = AUTOCORRELATION_MARGIN * fitted.spectrum.passed(usual, order)
        residuals *= np.sqrt(passed * (1 - own) / left)
    return residuals, nodes


def _twist(fitted: Fitted, width: int) -> Twist | None:
    """Return what a lap does to parallel fields, if the curve is closed."""
    if not fitted.problem.spline.closed:
        return None
    return Twist(fitted.problem.series(fitted.base).around(np.eye(width), False))


def _residual_term(fitted: Fitted, spline: Spline) -> _Term:
    """Return the term of the noise that the residuals show."""
    series, rolling = fitted.problem.channels(fitted.base), fitted.base.rolling
    residuals, nodes = _scaled_residuals(fitted, series, spline)
    vectors = fitted.data.residual_vectors(residuals, rolling, nodes)
    weights = series.node_weights
    if noise := fitted.geometry.noise(vectors, rolling.nodes):
        if spline.closed:
            noise.close()
        return _Term(noise, spline, weights, vectors.shape[1] // weights.shape[1])
    flat = rolling.to_start(residuals, nodes)[:, 0]
    if twist := _twist(fitted, flat.shape[1]):
        flat = twist(flat, series.times[nodes])
    _, values, axes = np.linalg.svd(flat, full_matrices=False)
    root = values[:, None] * axes
    return _Term(FrameNoise(fitted.curve, rolling, root, twist), spline, weights, len(root))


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
    yield _Term(noise, spline, problem.smoother.weights, 1)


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
    yield _Term(noise, spline, weights, len(root), bias_only=True)


class Posterior:
    """Standard errors and draws of a fitted curve."""

    def __init__(self, fitted: Fitted) -> None:
        self._fitted, self._folds = fitted, subject_folds(fitted)
        if self._folds is not None:
            self._terms = list(_bias_terms(fitted))
        elif fitted.adaptation is None:
            self._terms = [_residual_term(fitted, fitted.problem.spline)]
        else:
            self._terms = list(_adaptive_terms(fitted, fitted.adaptation))
        self._advise_on_time()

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

    def _subject_parts(self, times: Array, points: Array) -> Iterator[Array]:
        if self._folds is not None and len(times):
            yield from jackknife(self._fitted, self._folds, times, points)

    def _variance(self, term: _Term, times: Array) -> Array:
        """Return the variance of the fit, for noise of variance 1."""
        merged, smoother = self._extended(term, times)
        variance = smoother.variance[np.searchsorted(merged, times)]
        if not term.bias_only:
            return variance
        # The prior's share of the variance is its derivative in the log of 1 / lambda.
        looser = replace(term.spline, smoothing=(term.spline.smoothing or 0.0) / 1.01)
        wider = self._variance(replace(term, spline=looser, bias_only=False), times)
        return np.maximum(wider - variance, 0.0) / 0.01

    def _extended(self, term: _Term, times: Array) -> tuple[Array, Smoother]:
        """Return the nodes' times merged with these, and the smoother on them all."""
        curve, spline = self._fitted.curve, term.spline
        merged = np.union1d(curve.times, times)
        weights = np.zeros((len(merged), term.weights.shape[1]))
        weights[np.searchsorted(merged, curve.times)] = term.weights
        if spline.profile is not None:
            spline = replace(spline, profile=spline.profile[curve.piece_of(merged[:-1])])
        return merged, spline.smoother(merged, weights)

    def std(self, times: Array, points: Array) -> Array:
        """Return the standard errors at the predictions, in the user's form."""
        out = np.zeros((len(times), *self._fitted.geometry.shape))
        for term in self._terms:
            factors = self._variance(term, times)
            np.hypot(out, term.noise.deviations(times, points, factors), out=out)
        for part in self._subject_parts(times, points):
            vectors = self._fitted.geometry.export_rates(part, points)
            np.hypot(out, np.abs(vectors), out=out)
        return out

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
