"""Curve registration on a manifold: the warps of time that align curves with their mean.

Curves are given at evenly spaced times from 0 to 1. Unwrapped about the template M, which
is the mean of the aligned curves, each follows the model::

    curve(t) = exp(gain) M(h(t)) + offset + noise(t)

The gain and the offset keep a difference in amplitude or in position from being taken for
one in timing. The warp h is smooth and increasing, as in Ramsay and Li (1998)::

    h(t) = 1/2 + shift + exp(rate) (G(t) - 1/2)
    log G'(t) = constant + sum_k c_k sqrt(2) cos(pi k t),    G(0) = 0,  G(1) = 1

A curve's ``parameters`` are ``[gain, shift, rate, c_1, ..., c_10]``. They have independent
normal priors, whose variances are estimated by empirical Bayes. So the ends stay in place
unless the curves show that they move. A periodic curve has no rate, a flat prior on its
shift, and a Fourier series in the shifted time.

Registration alternates between the posterior modes of the parameters, by Gauss-Newton
steps, and the mean of the aligned curves.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.integrate import cumulative_trapezoid, trapezoid
from scipy.interpolate import CubicSpline

from geomstats_splines._base.typing import Array
from geomstats_splines._spaces.geometry import Geometry, Rolling

_N_COSINES = 10
"""They follow changes of pace over about a tenth of the span."""

_GAIN, _SHIFT, _RATE = range(3)
_COSINES = slice(-_N_COSINES, None)

_MAX_PRIOR_STDS = np.r_[0.3, 0.15, 0.25, 0.5 / np.arange(1, _N_COSINES + 1)]
"""The largest prior standard deviation of each parameter. They are judgements. Two of them
in the first cosine make one end of a curve 17 times as fast as the other."""

_N_PARAMETERS = len(_MAX_PRIOR_STDS)

_MIN_PRIOR_SHARE = 1e-3
"""The least prior standard deviation, over the largest."""

_FLAT_PRECISION = 1e-6
"""Stands for a flat prior, on the shift of a periodic curve."""

_MAX_TIMES = 201
"""Twenty times for each cosine are enough to estimate a warp."""

_MAX_AXES = 8
"""The template's leading principal axes, which carry the information on timing."""

_MIN_EFFECTIVE_RESIDUALS = 2 * _N_PARAMETERS
"""Residuals that consist of one or two modes, such as the heights of peaks, hardly blur the
timing. So they count as at least this many independent ones."""

_MAX_ITER = 12
"""Of the alternation between the warps and the template."""

_WIDE_PRIOR_ITER = 3
"""The first iterations keep the widest prior. Misalignment is then still taken for noise,
which would narrow the prior."""

_FINAL_ITER = 3
"""Times that a curve is unwrapped and aligned, once the template is fixed."""

_GAUSS_NEWTON_STEPS = 3
"""For each time that the curves are unwrapped."""

_STEP_SIZES = 1.0, 0.3
"""The line search of a Gauss-Newton step."""

_TOLERANCE = 5e-4
"""The root mean square change in the warps, as a share of the span, that ends iteration."""

_RANDOM_STARTS, _PHASE_STARTS = 500, 20
"""Draws from the prior, and shifts of a periodic curve, that are tried as starts. They keep
a curve from matching the wrong one of two similar features."""

_MIN_DF, _MIN_SPREAD, _MIN_VARIANCE, _TINY = 1e-9, 1e-9, 1e-12, 1e-300
"""Floors that keep divisors and logarithms finite, for equal or constant curves."""


def warps(parameters: Array, n_times: int, closed: bool) -> Array:
    """Return h at evenly spaced times, shape=[n_curves, n_times]."""
    slopes, _ = _slopes_and_cosines(parameters, n_times, closed)
    g = cumulative_trapezoid(slopes, dx=1 / (n_times - 1), initial=0)
    middles = g.mean(axis=1, keepdims=True) if closed else 0.5
    return 0.5 + parameters[:, [_SHIFT]] + np.exp(parameters[:, [_RATE]]) * (g - middles)


def _slopes_and_cosines(
    parameters: Array, n_times: int, closed: bool
) -> tuple[Array, Array]:
    """Return G', shape=[n_curves, n_times], and the basis of its logarithm.

    The basis has the shape [n_curves or 1, n_times, n_cosines].
    """
    times = np.linspace(0, 1, n_times)[None, :, None]
    k = np.arange(1, _N_COSINES + 1)
    if closed:
        # Cosines and sines in turn. A sine is a cosine that lags by a quarter of a cycle.
        frequencies = (k + 1) // 2
        lags = np.where(k % 2 == 0, 1 / 4, 0.0)
        cycles = frequencies * (times + parameters[:, _SHIFT, None, None])
        angles = 2 * np.pi * (cycles - lags)
    else:
        angles = np.pi * k * times
    cosines = np.sqrt(2) * np.cos(angles)
    slopes = np.exp(cosines @ parameters[:, _COSINES, None])[..., 0]
    return slopes / trapezoid(slopes, dx=1 / (n_times - 1))[:, None], cosines


def _warp_jacobian(parameters: Array, n_times: int, closed: bool) -> Array:
    """Return the derivatives of `warps`, shape=[n_curves, n_times, n_parameters]."""
    slopes, cosines = _slopes_and_cosines(parameters, n_times, closed)
    step = 1 / (n_times - 1)
    g = cumulative_trapezoid(slopes, dx=step, initial=0)
    g_by_c = cumulative_trapezoid(slopes[..., None] * cosines, dx=step, axis=1, initial=0)
    g_by_c -= g[..., None] * g_by_c[:, -1:]

    jacobian = np.zeros((*slopes.shape, _N_PARAMETERS))
    if closed:
        jacobian[..., _SHIFT] = slopes
        jacobian[..., _COSINES] = _centre_in_time(g_by_c)
    else:
        rates = np.exp(parameters[:, [_RATE]])
        jacobian[..., _SHIFT] = 1
        jacobian[..., _RATE] = rates * (g - 0.5)
        jacobian[..., _COSINES] = rates[..., None] * g_by_c
    return jacobian


def align(
    geometry: Geometry, curves: Array, parameters: Array, stages: Array, closed: bool
) -> Array:
    """Return each curve at ``h^-1(stages)``, where the stages are times of the template."""
    grid = np.linspace(0, 1, curves.shape[1])
    own_times = []
    for warp in warps(parameters, len(grid), closed):
        wanted = warp[0] + (stages - warp[0]) % 1.0 if closed else stages
        # Beyond its ends, a warp goes on at its mean slope.
        beyond = wanted - wanted.clip(warp[0], warp[-1])
        own_times.append(np.interp(wanted, warp, grid) + beyond / (warp[-1] - warp[0]))
    return _interpolate(geometry, curves, np.array(own_times))


def _interpolate(geometry: Geometry, curves: Array, times: Array) -> Array:
    """Return each curve at its row of times, on the geodesics between its points."""
    _, n_times, size = curves.shape
    positions = times * (n_times - 1)
    before = np.floor(positions).astype(int).clip(0, n_times - 2)
    each_curve = np.arange(len(curves))[:, None]
    starts = curves[each_curve, before].reshape(-1, size)
    ends = curves[each_curve, before + 1].reshape(-1, size)
    steps = (positions - before).reshape(-1, 1) * geometry.log(ends, starts)
    return geometry.exp(steps, starts).reshape(*positions.shape, -1)


@dataclass(frozen=True)
class Registration:
    """A template, and how curves vary about it. Pickles hold these fields.

    Attributes
    ----------
    template : array, shape=[n_times, size]
        Points in the geometry's form, at evenly spaced times.
    closed : bool
        Whether the curves are periodic.
    variances : array, shape=[n_parameters]
        The prior variances of the parameters.
    noise : float
        The variance of the noise's mean over time, over the variance of the template.
    offsets : float
        The variance of the offsets, in the same unit.
    """

    template: Array
    closed: bool
    variances: Array
    noise: float
    offsets: float

    @classmethod
    def fit(cls, geometry: Geometry, curves: Array, closed: bool) -> "Registration":
        """Estimate the model from curves of shape [n_curves, n_times, size]."""
        curves = _thin(geometry, curves)
        grid = np.linspace(0, 1, curves.shape[1])
        typical = _median_length_index(geometry, curves)
        model = cls(curves[typical], closed, _MAX_PRIOR_STDS**2, np.nan, np.nan)
        parameters = model._initial_parameters(geometry, curves)

        # Offsets and gains may vary no more than the curves do before alignment. Otherwise
        # curves could slide along a straight template, until their features do not overlap.
        problem = _FlatProblem(geometry, curves, model, parameters)
        max_stds = _MAX_PRIOR_STDS.copy()
        max_stds[_GAIN] = np.clip(problem.gain_std(), _MIN_PRIOR_SHARE, max_stds[_GAIN])
        model = replace(
            model,
            variances=max_stds**2,
            noise=problem.noise_variance(parameters),
            offsets=problem.offset_variance(parameters),
        )

        for iteration in range(_MAX_ITER):
            previous_warps = warps(parameters, len(grid), closed)
            problem = _FlatProblem(geometry, curves, model, parameters)
            parameters, posterior_variances = problem.optimise(parameters)
            noise = problem.noise_variance(parameters)
            parameters = _centre_parameters(parameters, closed)

            # MacKay's (1992) update: a sum of squares over its degrees of freedom.
            df = np.sum(1 - posterior_variances / model.variances, axis=0).clip(_MIN_DF)
            stds = np.sqrt(np.sum(parameters**2, axis=0) / df)
            min_share = 1.0 if iteration < _WIDE_PRIOR_ITER else _MIN_PRIOR_SHARE
            variances = stds.clip(min_share * max_stds, max_stds) ** 2

            aligned = align(geometry, curves, parameters, grid, closed)
            start = aligned[typical] if iteration == 0 else model.template
            template = _frechet_mean_step(geometry, aligned, start)
            model = replace(model, template=template, variances=variances, noise=noise)

            change = warps(parameters, len(grid), closed) - previous_warps
            if iteration > _WIDE_PRIOR_ITER and np.sqrt(np.mean(change**2)) < _TOLERANCE:
                break
        return model

    def estimate_parameters(self, geometry: Geometry, curves: Array) -> Array:
        """Return each curve's posterior mode, shape=[n_curves, n_parameters]."""
        curves = _thin(geometry, curves)
        parameters = self._initial_parameters(geometry, curves)
        for _ in range(_FINAL_ITER):
            problem = _FlatProblem(geometry, curves, self, parameters)
            parameters, _ = problem.optimise(parameters)
        return parameters

    def _initial_parameters(self, geometry: Geometry, curves: Array) -> Array:
        """Return the identity warps or, for periodic curves, the best of some shifts."""
        parameters = np.zeros((len(curves), _N_PARAMETERS))
        if not self.closed:
            return parameters
        phases = np.arange(_PHASE_STARTS) / _PHASE_STARTS
        points = _interpolate(geometry, curves, np.tile(phases, (len(curves), 1)))
        (template,) = _interpolate(geometry, self.template[None], phases[None])
        costs = []
        for shift in range(_PHASE_STARTS):
            base = np.tile(np.roll(template, -shift, axis=0), (len(curves), 1))
            logs = geometry.log_of_data(points.reshape(base.shape), base)
            squared_distances = geometry.inner(logs, logs, base)
            costs.append(squared_distances.reshape(len(curves), -1).sum(axis=1))
        best = phases[np.argmin(costs, axis=0)]
        parameters[:, _SHIFT] = (best + 0.5) % 1.0 - 0.5
        return parameters

    @property
    def precisions(self) -> Array:
        """The prior precisions of the parameters."""
        precisions = 1 / self.variances
        if self.closed:
            precisions[_SHIFT] = _FLAT_PRECISION
        return precisions


def _thin(geometry: Geometry, curves: Array) -> Array:
    """Return the curves at no more than `_MAX_TIMES` times."""
    if curves.shape[1] <= _MAX_TIMES:
        return curves
    times = np.tile(np.linspace(0, 1, _MAX_TIMES), (len(curves), 1))
    return _interpolate(geometry, curves, times)


def _median_length_index(geometry: Geometry, curves: Array) -> int:
    """Return the index of the curve of median length."""
    lengths = [geometry.dist(curve[1:], curve[:-1]).sum() for curve in curves]
    return int(np.argsort(lengths)[len(curves) // 2])


def _centre_parameters(parameters: Array, closed: bool) -> Array:
    """Return parameters whose mean is 0, so that the template keeps the average timing.

    The shifts of periodic curves are angles, and are centred at their circular mean.
    """
    centred = parameters - parameters.mean(axis=0)
    if closed:
        phasors = np.exp(2j * np.pi * parameters[:, _SHIFT])
        centred[:, _SHIFT] = np.angle(phasors * phasors.mean().conj()) / (2 * np.pi)
    return centred


def _centre_in_time(curves: Array) -> Array:
    """Return curves of shape [n_curves, n_times, ...], less their means over time."""
    return curves - curves.mean(axis=1, keepdims=True)


def _frechet_mean_step(geometry: Geometry, curves: Array, base: Array) -> Array:
    """Return one step of gradient descent from a curve towards the pointwise mean."""
    bases = np.tile(base, (len(curves), 1))
    logs = geometry.log_of_data(curves.reshape(bases.shape), bases)
    return geometry.exp(logs.reshape(curves.shape).mean(axis=0), base)


def _logs_at_start(geometry: Geometry, path: Rolling, nodes: Array, points: Array) -> Array:
    """Return the points' logarithms at these nodes, transported to the path's start."""
    logs = path.coordinates(geometry.log_of_data(points, path.nodes[nodes]), nodes)
    order = np.argsort(nodes, kind="stable")
    transported = np.empty(logs.shape)
    transported[order] = path.to_start(logs[order, None], nodes[order])[:, 0]
    return transported


class _FlatProblem:
    """Registration in flat space: the template unrolled, and the curves unwrapped about it.

    Each curve is unwrapped at its present warp. The coordinates are along the template's
    principal axes, in units of its standard deviation.
    """

    def __init__(
        self, geometry: Geometry, curves: Array, model: Registration, parameters: Array
    ) -> None:
        self._model = model
        self._n_times = curves.shape[1]
        nodes = model.template
        n_steps = len(nodes) - 1
        times = np.linspace(0, 1, n_steps + 1)
        if model.closed:
            # Add a period on either side, since a closed curve may unroll to an open one.
            indices = np.arange(-n_steps, 2 * n_steps + 1)
            nodes = nodes[indices % n_steps]
            times = indices / n_steps
        path = geometry.roll(nodes, nodes[0])

        steps = _logs_at_start(geometry, path, np.arange(len(nodes) - 1), path.nodes[1:])
        unrolled = np.cumsum(np.pad(steps, [(1, 0), (0, 0)]), axis=0)
        unrolled -= unrolled.mean(axis=0)
        _, singular_values, axes = np.linalg.svd(unrolled, full_matrices=False)
        std = np.linalg.norm(singular_values) / np.sqrt(len(nodes))
        std = max(std, _MIN_SPREAD * geometry.unit)
        projection = axes[: min(_MAX_AXES, geometry.dim)].T / std
        self._template = CubicSpline(times, unrolled @ projection, bc_type="natural")

        stages = self._warps(parameters).ravel()
        nearest = np.round((stages - times[0]) * n_steps).astype(int)
        nearest = nearest.clip(0, len(nodes) - 1)
        points = curves.reshape(len(stages), -1)
        unwrapped = unrolled[nearest] + _logs_at_start(geometry, path, nearest, points)
        self._curves = (unwrapped @ projection).reshape(*curves.shape[:2], -1)

    def _warps(self, parameters: Array) -> Array:
        return warps(parameters, self._n_times, self._model.closed)

    def _warped_template(self, parameters: Array) -> tuple[Array, Array]:
        """Return M(h) and M'(h), times the gain. Beyond its ends, M goes straight on."""
        stages = self._warps(parameters)
        inside = stages.clip(self._template.x[0], self._template.x[-1])
        velocities = self._template(inside, 1)
        points = self._template(inside) + (stages - inside)[..., None] * velocities
        gains = np.exp(parameters[:, _GAIN, None, None])
        return gains * points, gains * velocities

    def _residuals(self, parameters: Array) -> Array:
        fitted, _ = self._warped_template(parameters)
        return self._curves - fitted

    def _whiten(self, residuals: Array) -> Array:
        """Whiten curves of shape [n_curves, n_times, ...] for noise and a random offset."""
        noise, offsets = self._model.noise, self._model.offsets
        removed = 1 - np.sqrt(noise / (noise + offsets))
        means = residuals.mean(axis=1, keepdims=True)
        return (residuals - removed * means) / np.sqrt(self._n_times * noise)

    def _costs(self, parameters: Array) -> Array:
        """Return minus twice the log posterior of each curve, up to a constant."""
        misfits = np.sum(self._whiten(self._residuals(parameters)) ** 2, axis=(1, 2))
        return misfits + parameters**2 @ self._model.precisions

    def gain_std(self) -> float:
        """Return the standard deviation of the logarithms of the curves' amplitudes."""
        amplitudes = np.linalg.norm(_centre_in_time(self._curves), axis=(1, 2))
        return float(np.std(np.log(amplitudes + _TINY)))

    def offset_variance(self, parameters: Array) -> float:
        """Return the mean square of the residuals' means over time."""
        offsets = np.mean(self._residuals(parameters), axis=1)
        return float(np.sum(offsets**2) / len(offsets))

    def noise_variance(self, parameters: Array) -> float:
        """Return the residuals' variance, over the effective number of a curve's residuals.

        Smoothed curves have far fewer independent residuals than times. The number is
        Satterthwaite's, for a covariance that is separable in times and axes.
        """
        residuals = _centre_in_time(self._residuals(parameters))
        total = max(np.sum(residuals**2), _MIN_VARIANCE * residuals.size)
        between_times = np.tensordot(residuals, residuals, ((0, 2), (0, 2))) / total
        between_axes = np.tensordot(residuals, residuals, ((0, 1), (0, 1))) / total
        concentration = np.sum(between_times**2) * np.sum(between_axes**2)
        n_effective = 1 / max(concentration, 1 / residuals[0].size)
        n_effective = max(n_effective, _MIN_EFFECTIVE_RESIDUALS)
        return float(total / (len(residuals) * self._n_times) / n_effective)

    def optimise(self, parameters: Array) -> tuple[Array, Array]:
        """Return better parameters, and their posterior variances.

        Each curve gets the better of two descents: from these, and from a random start.
        """
        parameters, variances = self._gauss_newton(parameters)
        restarted, restarted_variances = self._gauss_newton(self._best_random_starts())
        is_better = self._costs(restarted) < self._costs(parameters)
        parameters[is_better] = restarted[is_better]
        variances[is_better] = restarted_variances[is_better]
        return parameters, variances

    def _best_random_starts(self) -> Array:
        """Return for each curve the most probable of some draws from the prior."""
        draws = np.random.RandomState(0).standard_normal((_RANDOM_STARTS, _N_PARAMETERS))
        draws *= np.sqrt(self._model.variances)
        if self._model.closed:
            draws[:, _RATE] = 0
        templates, _ = self._warped_template(draws)
        templates = self._whiten(templates).reshape(len(draws), -1)
        curves = self._whiten(self._curves).reshape(len(self._curves), -1)
        # Squared distances, less each curve's own squared norm.
        misfits = np.sum(templates**2, axis=1) - 2 * curves @ templates.T
        return draws[np.argmin(misfits + draws**2 @ self._model.precisions, axis=1)]

    def _gauss_newton(self, parameters: Array) -> tuple[Array, Array]:
        """Return the parameters after a few steps, and their posterior variances."""
        precisions, n_curves = self._model.precisions, len(parameters)
        parameters = parameters.copy()
        costs = self._costs(parameters)
        for _ in range(_GAUSS_NEWTON_STEPS):
            fitted, velocities = self._warped_template(parameters)
            warp_jacobian = _warp_jacobian(parameters, self._n_times, self._model.closed)
            jacobian = velocities[..., None] * warp_jacobian[:, :, None]
            jacobian[..., _GAIN] = fitted
            jacobian = self._whiten(jacobian).reshape(n_curves, -1, _N_PARAMETERS)
            residuals = self._whiten(self._curves - fitted).reshape(n_curves, 1, -1)

            hessians = jacobian.swapaxes(1, 2) @ jacobian + np.diag(precisions)
            covariances = np.linalg.inv(hessians)
            gradients = (residuals @ jacobian)[:, 0] - parameters * precisions
            steps = np.einsum("npq,nq->np", covariances, gradients)
            # No parameter moves by more than its largest prior standard deviation.
            steps /= np.abs(steps / _MAX_PRIOR_STDS).max(axis=1, keepdims=True).clip(1)

            trials = [parameters + step_size * steps for step_size in _STEP_SIZES]
            for trial in trials:
                trial_costs = self._costs(trial)
                is_better = trial_costs < costs
                parameters[is_better] = trial[is_better]
                costs = np.minimum(trial_costs, costs)
        return parameters, np.einsum("npp->np", covariances).copy()
