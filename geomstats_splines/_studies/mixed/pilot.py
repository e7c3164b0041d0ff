"""Flat coordinates along the pilot curve, which is the ordinary spline of all the visits.

A point y at time t is unwrapped as in Kim, Dryden, Le and Severn (2021)::

    coordinates = unrolled pilot(t) + log_{pilot(t)}(y), in a frame parallel along the pilot

If the pilot is slightly off, the two terms change by opposite amounts, so the coordinates
hardly depend on its errors. Shapes with a size have two pilots, and so two charts: one for
the shape, and one for the logarithm of the centroid size.
"""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from geomstats_splines._base.checks import require
from geomstats_splines._base.typing import Array
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._spaces.shapes.configurations import (
    centre_on_visible,
    centroid_sizes,
    visible_landmarks,
)
from geomstats_splines._studies.mixed.basis import Basis

_PENALTY_ORDERS = {"geodesic": 1, "linear": 1, "cubic": 2, "tension": 2, "quintic": 3}
"""The derivative that is penalised, for each kind of spline."""

_KNOTS_PER_DF = 2
"""With so many knots to a degree of freedom, it is the penalty that smooths."""

_MIN_KNOTS, _MAX_KNOTS = 12, 100
"""Judgements. Subjects may bend more than the pilot, and the cost is cubic in the knots."""

_END_TOLERANCE = 1e-9
"""A knot this near to an end of the span is that end."""

_GRID_TIMES_PER_DF, _MIN_GRID_TIMES, _MAX_GRID_TIMES = 16, 100, 2000
"""The grid on which the pilot's velocity is integrated to unroll it."""

_ROUNDING = 1e-10
"""A length that is only rounding error, in the geometry's unit."""

_DIFFERENCE_STEP = 0.005
"""Of central differences in time, as a share of the span over the degrees of freedom."""


class PilotChart:
    """The flat coordinates along one fitted regressor. All times are scaled.

    Attributes
    ----------
    fixed_df : float or None
        The pilot's degrees of freedom, if the user fixed its smoothness.
    min_std : float
        A standard deviation that is only rounding error.
    drift : array, shape=[dim]
        How far a periodic pilot unrolls in one period, since a closed curve need not unroll
        to a closed one. The coordinates leave this drift out. It is 0 without a period.
    """

    def __init__(self, pilot: UnwrappingSplineRegressor) -> None:
        self.pilot = pilot
        self.view = pilot._view
        self.frame = self.view.frame(closing=True)
        self.geometry = self.view.geometry
        self.min_std = _ROUNDING * self.geometry.unit
        selects_smoothing = (
            isinstance(pilot.smoothing, str) and pilot.df is None and pilot.cutoff is None
        )
        self.fixed_df = None if selects_smoothing else pilot.df_

        n_times = np.clip(_GRID_TIMES_PER_DF * pilot.df_, _MIN_GRID_TIMES, _MAX_GRID_TIMES)
        grid = np.linspace(0, 1, int(n_times))
        self._unrolled = CubicSpline(grid, self.frame.velocity(grid)).antiderivative()
        self.drift = self._unrolled(1.0) * self.view.time_scale.periodic

    def basis(self, times: Array) -> Basis:
        """Return splines of the pilot's kind, which reach over these times."""
        closed = self.view.time_scale.periodic
        distinct = np.unique(times)
        ends = (0.0, 1.0) if closed else (min(distinct[0], 0), max(distinct[-1], 1))
        knots = self._regression_knots()
        penalised = knots is None
        if knots is None:
            n_knots = int(np.clip(_KNOTS_PER_DF * self.pilot.df_, _MIN_KNOTS, _MAX_KNOTS))
            knots = np.linspace(ends[0], ends[1], n_knots)[1:-1]
            if not closed:
                # A compromise between even spacing and the quantiles of the times.
                quantiles = np.quantile(distinct, np.linspace(0, 1, n_knots)[1:-1])
                knots = (knots + quantiles) / 2
        order = min(_PENALTY_ORDERS[self.pilot.spline], len(distinct))
        return Basis.demmler_reinsch(np.union1d(knots, ends), order, closed, penalised)

    def _regression_knots(self) -> Array | None:
        """Return the pilot's interior knots, or None if it is a smoothing spline."""
        if self.pilot.spline == "geodesic":
            return np.empty(0)
        given: Any = self.pilot.knots
        if given is None:
            return None
        if isinstance(given, str):
            given = self.pilot.knots_
        knots = self.view.scaled(given) if np.ndim(given) else np.linspace(0, 1, given)
        return knots[np.abs(knots - 0.5) < 0.5 - _END_TOLERANCE]

    def _in_period(self, times: Array) -> Array:
        return times % 1.0 if self.view.time_scale.periodic else times

    def pilot_points(self, times: Array) -> Array:
        """Return the points of the pilot, in the geometry's form."""
        return self.frame.curve(self._in_period(times))

    def unrolled_pilot(self, times: Array) -> Array:
        """Return the pilot's own coordinates. Beyond its span they go straight on."""
        times = self._in_period(times)
        inside = np.clip(times, 0, 1)
        beyond = (times - inside)[:, None] * self._unrolled(inside, 1)
        return self._unrolled(inside) + beyond - times[:, None] * self.drift

    def unwrap(self, points: Array, times: Array) -> Array:
        """Return the coordinates of points, each as seen from the pilot at its time."""
        times = self._in_period(times)
        base = self.frame.curve(times)
        logs = self.geometry.log_of_data(points, base)
        return self.unrolled_pilot(times) + self.frame.coordinates(times, base, logs)

    def wrap(self, times: Array, coordinates: Array) -> Array:
        """Undo `unwrap`."""
        times = self._in_period(times)
        return self.frame.wrap(times, coordinates - self.unrolled_pilot(times))

    def export(
        self,
        times: Array,
        coordinates: Array,
        vectors: Array | None = None,
        as_rates: bool = False,
    ) -> tuple[Array, Array]:
        """Wrap points, and transport vectors to them. Return both in the user's form.

        Parameters
        ----------
        times : array, shape=[n]
        coordinates : array, shape=[n, dim]
        vectors : array, shape=[n, n_vectors, dim], optional
        as_rates : bool
            Whether the vectors become rates of change of the user's coordinates, as
            standard errors need, or tangent vectors in the convention of geomstats.
        """
        geometry = self.geometry
        times = self._in_period(times)
        base = self.frame.curve(times)
        fields = (coordinates - self.unrolled_pilot(times))[:, None]
        if vectors is not None:
            fields = np.hstack([fields, vectors])
        n_vectors = fields.shape[1] - 1

        at_pilot = self.frame.vectors(times, base, fields)
        logs = at_pilot[:, 0]
        points = geometry.exp(logs, base)
        vectors = at_pilot[:, 1:].reshape(-1, base.shape[1])
        if n_vectors:
            vectors = geometry.transport(
                vectors, base.repeat(n_vectors, axis=0), logs.repeat(n_vectors, axis=0)
            )
            export = geometry.export_rates if as_rates else geometry.export_vectors
            vectors = export(vectors, points.repeat(n_vectors, axis=0))
        shape = len(times), n_vectors, *geometry.shape
        return geometry.export(points), vectors.reshape(shape)

    def covariant_derivatives(
        self, times: Array, rates: Array, taylor: list[Array]
    ) -> list[Array]:
        """Return a curve's velocity and acceleration in the user's form, as far as given.

        They are central differences on the manifold, of the wrapped Taylor polynomial.

        Parameters
        ----------
        times : array, shape=[n]
        rates : array, shape=[n]
            How fast these times advance, in the time of the derivatives.
        taylor : list of arrays, shape=[n, dim]
            The curve's coordinates, and then up to two of their derivatives.
        """
        order = len(taylor) - 1
        if order == 0:
            return []
        geometry, frame = self.geometry, self.frame
        times = self._in_period(times)
        base = frame.curve(times)
        offsets = taylor[0] - self.unrolled_pilot(times)
        points = frame.wrap(times, offsets)

        def log_of_curve_after(lag: float) -> Array:
            new_times = self._in_period(times + lag * rates)
            new_base = frame.curve(new_times)
            # The pilot's step, by the trapezoidal rule, since a periodic frame twists.
            forward = frame.coordinates(times, base, geometry.log(new_base, base))
            backward = frame.coordinates(new_times, new_base, geometry.log(base, new_base))
            pilot_step = forward / 2 - backward / 2
            change = lag * (taylor[1] + rates[:, None] * self.drift) - pilot_step
            if order == 2:
                change += lag**2 / 2 * taylor[2]
            return geometry.log(frame.wrap(new_times, offsets + change), points)

        lag = _DIFFERENCE_STEP / self.pilot.df_
        ahead, behind = log_of_curve_after(lag), log_of_curve_after(-lag)
        derivatives = [(ahead - behind) / (2 * lag), (ahead + behind) / lag**2]
        return [geometry.export_rates(each, points) for each in derivatives[:order]]

    def to_start_vectors(self, coordinates: Array) -> Array:
        """Return rows of coordinates as tangent vectors at the pilot's start."""
        start = np.zeros(1)
        return self.frame.vectors(start, self.frame.curve(start), coordinates[None])[0]

    def from_start_vectors(self, vectors: Array) -> Array:
        """Undo `to_start_vectors`."""
        base = self.frame.curve(np.zeros(1)).repeat(len(vectors), axis=0)
        return self.frame.coordinates(np.zeros(len(vectors)), base, vectors)


def charts_of(pilot: Any) -> list[PilotChart]:
    """Return the chart of a fitted model, or those of its shape and its size."""
    if isinstance(pilot, UnwrappingSplineRegressor):
        return [PilotChart(pilot)]
    shape, size = PilotChart(pilot.shape_model_), PilotChart(pilot.size_model_)
    is_same = shape.view.time_scale == size.view.time_scale
    require(is_same, "The period of size_model", "that of shape_model", size.pilot.period)
    return [shape, size]


def log_sizes(configurations: Array, fitted_shapes: Array) -> Array:
    """Return the logarithms of the centroid sizes, shape=[n, 1].

    If landmarks are hidden, the fitted shape tells what share of the size is visible.
    """
    visible = visible_landmarks(configurations)
    visible_sizes = centroid_sizes(centre_on_visible(configurations, visible))
    visible_shares = centroid_sizes(centre_on_visible(fitted_shapes, visible))
    return np.log(visible_sizes / visible_shares)[:, None]
