"""Flat coordinates along a pilot curve, which is the plain fit of all visits."""

from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from geomstats_splines._base.checks import require
from geomstats_splines._base.typing import Array
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._spaces.shapes.configurations import (
    centroid_sizes,
    hide,
    visible_landmarks,
)
from geomstats_splines._studies.mixed.kernel import Basis

_ORDERS = {"geodesic": 1, "linear": 1, "quintic": 3}
_FEWEST_KNOTS, _MOST_KNOTS = 12, 100
_LAG = 0.005
"""Of the central differences, over the span that has one of the pilot's df."""


class PilotChart:
    """One fitted regressor, as the mixed model sees it. Times are scaled.

    Coordinates are those of the paper's unwrapping: the unrolled pilot, plus the deviation
    from it in a parallel frame. So the pilot's own errors all but cancel.

    Attributes
    ----------
    df : float or None
        The pilot's degrees of freedom, if the user fixed its smoothness.
    least : float
        A length that is only rounding.
    drift : array, shape=[dim]
        How far a closed pilot unrolls in a period.
    """

    def __init__(self, pilot: UnwrappingSplineRegressor) -> None:
        self.pilot, self.view = pilot, pilot._view
        self.frame, self.geometry = self.view.frame(closing=True), self.view.geometry
        is_free = isinstance(pilot.smoothing, str) and (pilot.df, pilot.cutoff) == (
            None,
            None,
        )
        self.df = None if is_free else pilot.df_
        self.least = 1e-10 * self.geometry.unit
        grid = np.linspace(0, 1, int(np.clip(16 * pilot.df_, 100, 2000)))
        self._unrolled = CubicSpline(grid, self.frame.velocity(grid)).antiderivative()
        self.drift = self._unrolled(1.0) * self.view.clock.periodic

    def basis(self, times: Array) -> Basis:
        """Return splines of the pilot's kind, which reach over these times."""
        pilot, closed, distinct = self.pilot, self.view.clock.periodic, np.unique(times)
        ends = (0.0, 1.0) if closed else (min(distinct[0], 0), max(distinct[-1], 1))
        given: Any = 2 if pilot.spline == "geodesic" else pilot.knots
        given = pilot.knots_ if isinstance(given, str) else given
        if given is None:
            # Two knots to a degree of freedom leave the smoothing to the penalty.
            count = int(np.clip(2 * pilot.df_, _FEWEST_KNOTS, _MOST_KNOTS))
            knots = np.linspace(ends[0], ends[1], count)[1:-1]
            if not closed:
                knots = (knots + np.quantile(distinct, np.linspace(0, 1, count)[1:-1])) / 2
        else:
            knots = self.view.scaled(given) if np.ndim(given) else np.linspace(0, 1, given)
            knots = knots[np.abs(knots - 0.5) < 0.5 - 1e-9]
        order = min(_ORDERS.get(pilot.spline, 2), len(distinct))
        return Basis.on(np.union1d(knots, ends), order, closed, penalised=given is None)

    def origins(self, times: Array) -> Array:
        """Return the unrolled pilot, less the steady drift of a closed one."""
        inside = np.clip(times := self._folded(times), 0, 1)
        beyond = (times - inside)[:, None] * self._unrolled(inside, 1)
        return self._unrolled(inside) + beyond - times[:, None] * self.drift

    def _folded(self, times: Array) -> Array:
        return times % 1.0 if self.view.clock.periodic else times

    def at(self, times: Array, flat: Array | None) -> Array:
        """Return the pilot's points or, given coordinates, those beside them."""
        times = self._folded(times)
        if flat is None:
            return self.frame.curve(times)
        return self.frame.wrap(times, flat - self.origins(times))

    def unwrap(self, points: Array, times: Array) -> Array:
        """Return the coordinates of points as seen from the pilot at these times."""
        base = self.frame.curve(times := self._folded(times))
        logs = self.geometry.log_of_data(points, base)
        return self.origins(times) + self.frame.coordinates(times, base, logs)

    def wrap(self, times: Array, fields: Array, rates: bool) -> list[Array]:
        """Return the points at the first of the fields, and the others as vectors there.

        ``fields`` has the shape [n, count, dim]. The results are in the user's form, and
        with ``rates`` the vectors are changes of the user's coordinates.
        """
        geometry, times, count = self.geometry, self._folded(times), fields.shape[1] - 1
        base = self.frame.curve(times)
        fields[:, 0] -= self.origins(times)
        vectors = self.frame.vectors(times, base, fields)
        step, moved = vectors[:, 0], vectors[:, 1:].reshape(-1, base.shape[1])
        points = geometry.exp(step, base)
        if count:
            base, step, ends = (each.repeat(count, axis=0) for each in (base, step, points))
            export = geometry.export_rates if rates else geometry.export_vectors
            moved = export(geometry.transport(moved, base, step), ends)
        return [geometry.export(points), moved.reshape(len(times), count, *geometry.shape)]

    def derivatives(self, times: Array, rates: Array, flats: list[Array]) -> list[Array]:
        """Return covariant derivatives in the user's form, given those of the coordinates.

        ``flats`` starts with the coordinates themselves. Derivatives are in a time along
        which ``times`` advance at the given ``rates``. They are central differences on the
        Taylor polynomial of the coordinates, about the pilot as it unrolls at each time.
        """
        if len(flats) == 1:
            return []
        geometry, frame, times = self.geometry, self.frame, self._folded(times)
        base, offsets = frame.curve(times), flats[0] - self.origins(times)
        points, lag, sides = frame.wrap(times, offsets), _LAG / self.pilot.df_, []
        for shift in (lag, -lag):
            beside = self._folded(times + shift * rates)
            there = frame.curve(beside)
            # The trapezoidal rule, since a closing frame turns on the way.
            unrolled = frame.coordinates(times, base, geometry.log(there, base)) / 2
            unrolled -= frame.coordinates(beside, there, geometry.log(base, there)) / 2
            change = shift * (flats[1] + rates[:, None] * self.drift) - unrolled
            change += sum(shift**2 / 2 * each for each in flats[2:])
            sides.append(geometry.log(frame.wrap(beside, offsets + change), points))
        found = (sides[0] - sides[1]) / (2 * lag), (sides[0] + sides[1]) / lag**2
        return [geometry.export_rates(each, points) for each in found[: len(flats) - 1]]

    def lasting(self, flat: Array) -> Array:
        """Return rows of coordinates as vectors at the start, which need no frame."""
        return self.frame.vectors(np.zeros(1), self.frame.curve(np.zeros(1)), flat[None])[0]

    def coordinates(self, vectors: Array) -> Array:
        """Undo `lasting`."""
        start = self.frame.curve(np.zeros(1)).repeat(len(vectors), axis=0)
        return self.frame.coordinates(np.zeros(len(vectors)), start, vectors)


def charts_of(pilot: Any) -> list[PilotChart]:
    """Return a fitted model's chart, or those of its shape and its size."""
    if isinstance(pilot, UnwrappingSplineRegressor):
        return [PilotChart(pilot)]
    shape, size = PilotChart(pilot.shape_model_), PilotChart(pilot.size_model_)
    same = shape.view.clock == size.view.clock
    require(same, "The period of size_model", "that of shape_model", size.pilot.period)
    return [shape, size]


def log_sizes(points: Array, shapes: Array) -> Array:
    """Return those of configurations; fitted shapes tell the share of what is hidden."""
    seen, share = (
        centroid_sizes(hide(p, visible_landmarks(points))) for p in (points, shapes)
    )
    return np.log(seen / share)[:, None]
