"""Curve registration on a manifold: the warps of time that align curves with their mean.

Curves are given at evenly spaced times from 0 to 1. Unwrapped about the template ``M``, one
is ``exp(gain) M(h(t)) + offset + noise``. The offset and the gain keep a lasting difference
of place or of amplitude from passing for one of timing. The warp is

    h(t) = 1/2 + shift + exp(rate) (G(t) - 1/2),

where G rises from 0 to 1 with a slope whose logarithm is a short cosine series, so that h
is smooth and increasing (Ramsay and Li 1998). The parameters have independent normal priors
whose variances are learnt, so the ends stay in place unless the curves show that they
move. A closed curve has no rate, a free shift, and a Fourier series in the shifted time.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.interpolate import CubicSpline

from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.geometry import Geometry

_WAVES = 10
"""In the logarithm of a warp's slope. They follow the pace over a tenth of the span."""
_GAIN, _SHIFT, _RATE = range(3)
_WIDEST = np.r_[0.3, 0.15, 0.25, 0.5 / np.arange(1, _WAVES + 1)]
"""The largest prior deviation of each parameter. Two of the first wave's deviations make
one end 17 times as fast as the other."""
_NARROWEST = 1e-3
"""The least prior deviation, over the largest."""
_MOST_TIMES = 201
"""Twenty to a wave are enough to place a warp."""
_MOST_AXES = 8
"""The leading directions of the template, in which timing shows."""
_FEWEST_RESIDUALS = 2 * len(_WIDEST)
"""Residuals of one or two modes, such as the heights of peaks, hardly blur the timing."""
_MOST_ROUNDS, _FINAL_ROUNDS, _STEPS = 12, 3, 3
_WIDE_ROUNDS = 3
"""They keep the widest prior, since misalignment passes for noise and would narrow it."""
_SETTLED = 5e-4
"""The root mean square change of the warps in a round, at which the rounds end."""
_TRIED_WARPS, _TRIED_PHASES = 500, 20
"""Starts, which keep a curve from matching the wrong one of two like features."""


def warps(parameters: Array, count: int, closed: bool) -> Array:
    """Return the template's times at ``count`` evenly spaced ones, shape=[n, count]."""
    speeds = _speeds(parameters, count, closed)[0]
    shares = cumulative_trapezoid(speeds, dx=1 / (count - 1), initial=0)
    middles = shares.mean(axis=1, keepdims=True) if closed else 0.5
    return (
        0.5 + parameters[:, [_SHIFT]] + np.exp(parameters[:, [_RATE]]) * (shares - middles)
    )


def _speeds(parameters: Array, count: int, closed: bool) -> tuple[Array, Array]:
    """Return the slopes of G, whose mean is 1, and the waves, shape=[n or 1, count, p]."""
    grid, numbers = np.linspace(0, 1, count)[None, :, None], np.arange(1, _WAVES + 1)
    phases = np.pi * numbers * grid
    if closed:
        turns = (numbers + 1) // 2 * (grid + parameters[:, _SHIFT, None, None])
        phases = 2 * np.pi * (turns - (numbers % 2 == 0) / 4)
    waves = np.sqrt(2) * np.cos(phases)
    speeds = np.exp(waves @ parameters[:, -_WAVES:, None])[..., 0]
    return speeds / trapezoid(speeds, dx=1 / (count - 1))[:, None], waves


def _slopes(parameters: Array, count: int, closed: bool) -> Array:
    """Return the derivatives of `warps` in the parameters, shape=[n, count, p]."""
    (speeds, waves), step = _speeds(parameters, count, closed), 1 / (count - 1)
    shares = cumulative_trapezoid(speeds, dx=step, initial=0)
    moves = cumulative_trapezoid(speeds[..., None] * waves, dx=step, axis=1, initial=0)
    moves -= shares[..., None] * moves[:, -1:]
    slopes, rates = np.zeros((*speeds.shape, len(_WIDEST))), np.exp(parameters[:, [_RATE]])
    if closed:
        slopes[..., _SHIFT], slopes[..., -_WAVES:] = speeds, _less_mean(moves)
    else:
        slopes[..., _SHIFT], slopes[..., _RATE] = 1, rates * (shares - 0.5)
        slopes[..., -_WAVES:] = rates[..., None] * moves
    return slopes


def resampled(geometry: Geometry, curves: Array, times: Array) -> Array:
    """Return each curve at its row of times, on the geodesics between its points."""
    places = times * (curves.shape[1] - 1)
    before = np.floor(places).astype(int).clip(0, curves.shape[1] - 2)
    owners = np.arange(len(curves))[:, None]
    starts, ends = (
        curves[owners, at].reshape(-1, curves.shape[2]) for at in (before, before + 1)
    )
    steps = (places - before).reshape(-1, 1) * geometry.log(ends, starts)
    return geometry.exp(steps, starts).reshape(*places.shape, -1)


def aligned(
    geometry: Geometry, curves: Array, parameters: Array, stages: Array, closed: bool
) -> Array:
    """Return the curves at these times of the template."""
    grid, times = np.linspace(0, 1, curves.shape[1]), []
    for warp in warps(parameters, len(grid), closed):
        wanted = warp[0] + (stages - warp[0]) % 1.0 if closed else stages
        beyond = wanted - wanted.clip(warp[0], warp[-1])
        times.append(np.interp(wanted, warp, grid) + beyond / (warp[-1] - warp[0]))
    return resampled(geometry, curves, np.array(times))


@dataclass(frozen=True)
class Registration:
    """A template, and how curves vary about it."""

    template: Array
    """Points in the geometry's form, at evenly spaced times."""
    closed: bool
    variances: Array
    """Of the parameters."""
    noise: float
    """The variance of a residual's mean over time, over the variance of the template."""
    offsets: float
    """The mean squared offset before alignment, likewise."""

    @classmethod
    def of(cls, geometry: Geometry, curves: Array, closed: bool) -> "Registration":
        """Learn from curves, shape=[n, n_times, size]: align and average in turn."""
        curves = _thinned(geometry, curves)
        grid, typical = np.linspace(0, 1, curves.shape[1]), _typical(geometry, curves)
        found = cls(curves[typical], closed, _WIDEST**2, np.nan, np.nan)
        parameters = found._first_parameters(geometry, curves)
        # Offsets and gains vary no more than the curves do before alignment. Otherwise the
        # curves could slide along a straight template, until their differences are apart.
        flat, widest = _Unwrapped(geometry, curves, found, parameters), _WIDEST.copy()
        widest[_GAIN] = np.clip(flat.amplitudes(), _NARROWEST, widest[_GAIN])
        noise, offsets = flat.noise(parameters), flat.offsets(parameters)
        found = cls(found.template, closed, widest**2, noise, offsets)
        for done in range(_MOST_ROUNDS):
            before = warps(parameters, len(grid), closed)
            flat = _Unwrapped(geometry, curves, found, parameters)
            parameters, errors = flat.improved(parameters)
            noise, parameters = flat.noise(parameters), _centred(parameters, closed)
            # MacKay's (1992) step: a sum of squares over its degrees of freedom.
            freedom = np.sum(1 - errors / found.variances, axis=0).clip(1e-9)
            deviations = np.sqrt(np.sum(parameters**2, axis=0) / freedom)
            least = widest if done < _WIDE_ROUNDS else _NARROWEST * widest
            variances = deviations.clip(least, widest) ** 2
            together = aligned(geometry, curves, parameters, grid, closed)
            start = found.template if done else together[typical]
            template = _nearer_mean(geometry, together, start)
            found = replace(found, template=template, variances=variances, noise=noise)
            change = warps(parameters, len(grid), closed) - before
            if done > _WIDE_ROUNDS and np.sqrt(np.mean(change**2)) < _SETTLED:
                break
        return found

    def parameters(self, geometry: Geometry, curves: Array) -> Array:
        """Return those of the likeliest warp of each curve."""
        curves = _thinned(geometry, curves)
        parameters = self._first_parameters(geometry, curves)
        for _ in range(_FINAL_ROUNDS):
            flat = _Unwrapped(geometry, curves, self, parameters)
            parameters, _ = flat.improved(parameters)
        return parameters

    def _first_parameters(self, geometry: Geometry, curves: Array) -> Array:
        """Return no warps but, for closed curves, the best of some shifts."""
        parameters = np.zeros((len(curves), len(_WIDEST)))
        if self.closed:
            phases = np.arange(_TRIED_PHASES) / _TRIED_PHASES
            own = resampled(geometry, curves, np.tile(phases, (len(curves), 1)))
            (template,) = resampled(geometry, self.template[None], phases[None])
            costs = []
            for shift in range(_TRIED_PHASES):
                base = np.tile(np.roll(template, -shift, axis=0), (len(curves), 1))
                logs = geometry.log_of_data(own.reshape(base.shape), base)
                costs.append(geometry.inner(logs, logs, base).reshape(len(own), -1).sum(1))
            parameters[:, _SHIFT] = (phases[np.argmin(costs, axis=0)] + 0.5) % 1.0 - 0.5
        return parameters

    @property
    def precisions(self) -> Array:
        """Of the prior."""
        precisions = 1 / self.variances
        if self.closed:
            precisions[_SHIFT] = 1e-6
        return precisions


def _thinned(geometry: Geometry, curves: Array) -> Array:
    if curves.shape[1] <= _MOST_TIMES:
        return curves
    times = np.tile(np.linspace(0, 1, _MOST_TIMES), (len(curves), 1))
    return resampled(geometry, curves, times)


def _typical(geometry: Geometry, curves: Array) -> int:
    """Return the index of the curve of median length."""
    lengths = [geometry.dist(curve[1:], curve[:-1]).sum() for curve in curves]
    return int(np.argsort(lengths)[len(curves) // 2])


def _centred(parameters: Array, closed: bool) -> Array:
    """Return parameters whose mean is 0, so that the template keeps the average clock."""
    centred = parameters - parameters.mean(axis=0)
    if closed:
        turns = np.exp(2j * np.pi * parameters[:, _SHIFT])
        centred[:, _SHIFT] = np.angle(turns * turns.mean().conj()) / (2 * np.pi)
    return centred


def _nearer_mean(geometry: Geometry, curves: Array, base: Array) -> Array:
    """Return a step of gradient descent from a curve towards the Fréchet means."""
    bases = np.tile(base, (len(curves), 1))
    logs = geometry.log_of_data(curves.reshape(bases.shape), bases)
    return geometry.exp(logs.reshape(curves.shape).mean(axis=0), base)


class _Unwrapped:
    """The flat problem: the unrolled template, and the curves unwrapped at their warps.

    Coordinates are those of the template's leading directions, in units of its spread.
    """

    def __init__(
        self, geometry: Geometry, curves: Array, prior: Registration, parameters: Array
    ) -> None:
        self.prior, self._count = prior, curves.shape[1]
        nodes, steps = prior.template, len(prior.template) - 1
        times = np.linspace(0, 1, steps + 1)
        if prior.closed:
            # A lap on either side, since an unrolled loop need not close.
            numbers = np.arange(-steps, 2 * steps + 1)
            nodes, times = nodes[numbers % steps], numbers / steps
        rolling = geometry.roll(nodes, nodes[0])

        def seen_from(at: Array, points: Array) -> Array:
            flat = rolling.coordinates(geometry.log_of_data(points, rolling.nodes[at]), at)
            order, found = np.argsort(at, kind="stable"), np.empty(flat.shape)
            found[order] = rolling.to_start(flat[order, None], at[order])[:, 0]
            return found

        chords = seen_from(np.arange(len(nodes) - 1), rolling.nodes[1:])
        unrolled = np.cumsum(np.pad(chords, [(1, 0), (0, 0)]), axis=0)
        unrolled -= unrolled.mean(axis=0)
        _, values, axes = np.linalg.svd(unrolled, full_matrices=False)
        spread = max(np.linalg.norm(values) / np.sqrt(len(nodes)), 1e-9 * geometry.unit)
        axes = axes[: min(_MOST_AXES, geometry.dim)].T / spread
        self._template = CubicSpline(times, unrolled @ axes, bc_type="natural")
        stages = warps(parameters, self._count, prior.closed).ravel()
        nearest = np.round((stages - times[0]) * steps).astype(int).clip(0, len(nodes) - 1)
        flat = unrolled[nearest] + seen_from(nearest, curves.reshape(len(stages), -1))
        self._curves = (flat @ axes).reshape(*curves.shape[:2], -1)

    def _at(self, stages: Array) -> tuple[Array, Array]:
        """Return the template and its velocity. Past its ends it is straight."""
        inside = stages.clip(*self._template.x[[0, -1]])
        velocities = self._template(inside, 1)
        beyond = (stages - inside)[..., None] * velocities
        return self._template(inside) + beyond, velocities

    def _fitted(self, parameters: Array) -> Array:
        points, _ = self._at(warps(parameters, self._count, self.prior.closed))
        return np.exp(parameters[:, _GAIN, None, None]) * points

    def _whitened(self, residuals: Array) -> Array:
        """Return residuals, shape=[n, n_times, ...], in units of noise and offset."""
        noise, offsets = self.prior.noise, self.prior.offsets
        removed = 1 - np.sqrt(noise / (noise + offsets))
        means = residuals.mean(axis=1, keepdims=True)
        return (residuals - removed * means) / np.sqrt(self._count * noise)

    def _costs(self, parameters: Array) -> Array:
        """Return twice the negative logarithm of each curve's posterior."""
        residuals = self._whitened(self._curves - self._fitted(parameters))
        return np.sum(residuals**2, axis=(1, 2)) + parameters**2 @ self.prior.precisions

    def amplitudes(self) -> float:
        """Return the standard deviation of the logarithms of the curves' amplitudes."""
        sizes = np.linalg.norm(_less_mean(self._curves), axis=(1, 2))
        return float(np.std(np.log(sizes + 1e-300)))

    def offsets(self, parameters: Array) -> float:
        """Return the mean square of the residuals' means over time."""
        means = np.mean(self._curves - self._fitted(parameters), axis=1)
        return float(np.sum(means**2) / len(means))

    def noise(self, parameters: Array) -> float:
        """Return the residuals' variance over their effective number, as in `Registration`.

        Smoothed curves have far fewer independent residuals than times. The number is
        Satterthwaite's, from the residuals' covariance between times and between axes.
        """
        residuals = _less_mean(self._curves - self._fitted(parameters))
        total = max(np.sum(residuals**2), 1e-12 * residuals.size)
        by_time = np.tensordot(residuals, residuals, ((0, 2), (0, 2))) / total
        by_axis = np.tensordot(residuals, residuals, ((0, 1), (0, 1))) / total
        count = 1 / max(np.sum(by_time**2) * np.sum(by_axis**2), 1 / residuals[0].size)
        count = max(count, _FEWEST_RESIDUALS)
        return float(total / (len(residuals) * self._count) / count)

    def _best_draws(self) -> Array:
        """Return for each curve the likeliest of some draws from the prior."""
        prior = self.prior
        draws = np.random.RandomState(0).standard_normal((_TRIED_WARPS, len(_WIDEST)))
        draws *= np.sqrt(prior.variances)
        draws[:, _RATE] *= not prior.closed
        tried = self._whitened(self._fitted(draws)).reshape(len(draws), -1)
        curves = self._whitened(self._curves).reshape(len(self._curves), -1)
        costs = np.sum(tried**2, axis=1) - 2 * curves @ tried.T
        return draws[np.argmin(costs + draws**2 @ prior.precisions, axis=1)]

    def improved(self, parameters: Array) -> tuple[Array, Array]:
        """Return likelier parameters and their variances, from these or a new start."""
        parameters, errors = self._descended(parameters)
        others, their_errors = self._descended(self._best_draws())
        is_better = self._costs(others) < self._costs(parameters)
        parameters[is_better], errors[is_better] = (
            others[is_better],
            their_errors[is_better],
        )
        return parameters, errors

    def _descended(self, parameters: Array) -> tuple[Array, Array]:
        """Return the parameters after some Gauss-Newton steps, and their variances."""
        closed, precisions = self.prior.closed, self.prior.precisions
        parameters, costs = parameters.copy(), self._costs(parameters)
        for _ in range(_STEPS):
            points, velocities = self._at(warps(parameters, self._count, closed))
            gains = np.exp(parameters[:, _GAIN, None, None])
            slopes = _slopes(parameters, self._count, closed)
            jacobian = (gains * velocities)[..., None] * slopes[:, :, None]
            jacobian[..., _GAIN] = gains * points
            jacobian = self._whitened(jacobian).reshape(len(parameters), -1, len(_WIDEST))
            residuals = self._whitened(self._curves - gains * points)
            errors = np.linalg.inv(jacobian.swapaxes(1, 2) @ jacobian + np.diag(precisions))
            pull = (residuals.reshape(len(parameters), 1, -1) @ jacobian)[:, 0]
            steps = np.einsum("npq,nq->np", errors, pull - parameters * precisions)
            steps /= np.abs(steps / _WIDEST).max(axis=1, keepdims=True).clip(1)
            # A whole step, or else a short one, if it lowers the cost.
            for trial in (parameters + steps, parameters + 0.3 * steps):
                found = self._costs(trial)
                parameters[found < costs] = trial[found < costs]
                costs = np.minimum(found, costs)
        return parameters, np.einsum("npp->np", errors).copy()


def _less_mean(values: Array) -> Array:
    """Return curves, shape=[n, n_times, ...], less their means over time."""
    return values - values.mean(axis=1, keepdims=True)
