"""Warnings about a converged fit."""

from dataclasses import dataclass

import numpy as np

from geomstats_splines._base.errors import warn
from geomstats_splines._fitting.options import Options
from geomstats_splines._fitting.stage import Solution, Stage
from geomstats_splines._fitting.tuning import criterion_for
from geomstats_splines._smoothing import harm
from geomstats_splines._smoothing.series import squared_norms

_ASTRAY = 0.1
"""A curve whose residuals have trebled in variance, and grown by this, has gone astray."""

_SHARED, _FOLLOWED = 0.3, 0.12
"""With this correlation, bands for independent noise cover about 85% for their 95%. A fit
that follows such noise has at least this many degrees of freedom for each frame."""

_INTERPOLATES = 0.97
_SLIGHT = 0.01
"""Residuals of this share of the usual step do no harm, however exact the data are."""


@dataclass
class Diagnostics(Stage):
    """Says where the curve cannot be relied on."""

    options: Options

    def finish(self, solution: Solution) -> Solution:
        """Warn, and return the fit as it is."""
        options, fit, noise = self.options, solution.fit, solution.choice.noise
        problem = fit.problem
        if fit.step <= options.tol and solution.drift > _ASTRAY**2:
            warn(
                "The curve has settled much further from the data than its smoothing "
                "explains, as happens when a stiff curve must wind round the space. It is "
                "not reliable. Smooth less, or add observations in long gaps."
            )
        problem.data.check_completion(fit.base.rolling.nodes, problem.grid.nodes)
        if noise is None or options.criterion is None:
            return solution
        freedom, correlation = (
            problem.smoother.df[0] / noise.n_frames,
            noise.spectrum.correlation,
        )
        if noise.in_bursts:
            harm.warn_of_bursts()
        elif harm.is_sparse(noise, "adaptive" if options.adaptive else "plain"):
            if options.adaptive or freedom < _INTERPOLATES:
                harm.warn_of_sparse_frames()
        elif not options.shares_noise and correlation > _SHARED and freedom > _FOLLOWED:
            warn(
                "Neighbouring frames share their noise, with a correlation of about "
                f"{correlation:.1f}, as when it drifts or when frames are "
                "held, rounded or filtered. The fit follows that noise, so its velocities "
                "are too large and its bands too narrow. Unless it is real motion, use "
                'smoothing="auto".'
            )
        elif not options.adaptive and freedom < _INTERPOLATES:
            # Ties are averaged, and a hidden landmark has no residual.
            series = problem.series(fit.base)
            residuals = series.node_offsets - fit.derivatives[0, :, None]
            criterion = criterion_for(options.criterion, problem.spline, [], noise)
            first = slice(min(series.path.n_steps, 1000))
            step = np.median(np.linalg.norm(series.path.ahead(first, False), axis=-1))
            least = max(1e-9 * problem.data.geometry.unit, _SLIGHT * step)
            is_squared = options.loss == "squared"
            if is_squared and harm.is_flattened(residuals, series.node_weights, noise):
                worst = np.argmax(
                    problem.weights * squared_norms(residuals[series.nodes, 0])
                )
                warn(
                    f"Observation {problem.data.rows[worst]} lies so far off that the "
                    "curve is smoothed far too much everywhere, and may be worse than the "
                    'data. Leave out such outliers, or use loss="robust".'
                )
            elif ratio := harm.excess(
                residuals, series.node_weights, noise, criterion, least
            ):
                harm.warn_of_cut_motion(ratio, 'Use adaptive=True, or smoothing="auto".')
        return solution
