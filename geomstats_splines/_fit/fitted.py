"""What a fit keeps, and the form in which it is pickled."""

from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from geomstats_splines._base.times import Clock
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._fit.inputs import Record
from geomstats_splines._fit.loop import Grid, Problem, Unwrapping
from geomstats_splines._fit.options import Spline
from geomstats_splines._smoothing.factors import Adaptation
from geomstats_splines._smoothing.penalty import cutoff_for_smoothing
from geomstats_splines._smoothing.spectrum import Spectrum
from geomstats_splines._spaces.curve import Curve
from geomstats_splines._spaces.geometry import Geometry, Observations


def _plain(value: Any, *without: str) -> dict[str, Any]:
    return {f.name: getattr(value, f.name) for f in fields(value) if f.name not in without}


def _from_format_1(stored: dict[str, Any], scale: float) -> dict[str, Any]:
    """Migrate a fit from when splines were open, plain, unscaled, and linear or cubic."""
    spline, curve = dict(stored["spline"]), dict(stored["curve"])
    spline["order"], slopes = 1 + spline.pop("cubic"), curve.pop("slopes")
    curve["rates"] = [] if slopes is None else [slopes / scale]
    curve["nodes"], curve["offsets"] = curve["nodes"] / scale, curve["offsets"] / scale
    stored = {**stored, "anchor": stored["anchor"] / scale}
    return {**stored, "spline": spline, "curve": curve, "period": None, "adaptation": None}


@dataclass(frozen=True)
class Fitted:
    """A fitted curve, with the data and the settings that its diagnostics need."""

    space: Space
    record: Record
    clock: Clock
    problem: Problem
    curve: Curve
    wild: Array
    spectrum: Spectrum | None
    """Of the noise, as the bands take it. None for a "blocks" fit that a release stored."""
    period: Any
    adaptation: Adaptation | None
    replication: float
    """How far the observations of one time share their error, from 0 to 1."""
    rule: str | None
    """By which the smoothing was chosen, if it was. The formats up to 3 do not say."""
    has_former_bands: bool = False
    """For the formats up to 3, which keep their bands: those from the residuals alone."""

    @property
    def geometry(self) -> Geometry:
        """The geometry of the space."""
        return self.curve.geometry

    @property
    def data(self) -> Observations:
        """The observations that count."""
        return self.problem.data

    @cached_property
    def base(self) -> Unwrapping:
        """The observations, unwrapped about the curve."""
        return self.problem.unwrap(self.curve(self.curve.times))

    @cached_property
    def residuals(self) -> Array:
        """Each row's distance from the curve, in the user's order."""
        residuals = np.full(len(self.record.times), np.nan)
        residuals[self.data.rows] = self.data.distances(self.curve(self.data.times))
        idle = np.flatnonzero(self.record.present & (self.record.weights == 0))
        batches = [idle] if len(idle) else []
        while batches:
            rows = batches.pop()
            try:
                others = self.record.observations(rows, self.clock, self.geometry)
                residuals[others.rows] = others.distances(self.curve(others.times))
            except ValueError:  # A row of weight 0 need not lie on the space.
                batches += np.array_split(rows, 2) if len(rows) > 1 else []
        return residuals * self.geometry.scale

    def cutoff(self, df: float) -> float:
        """Return the frequency that the fit halves, in cycles per unit of scaled time.

        A fit without a single lambda counts as the spline that has its degrees of freedom.
        """
        spline, times = self.problem.spline, self.problem.grid.times
        weights = self.problem.series(self.base).node_weights * self.data.seen.mean()
        has_data, smoothing = weights[:, 0] > 0, spline.smoothing
        if smoothing is None or self.adaptation is not None:
            df = min(max(df, spline.penalty.least_df), int(has_data.sum()))
            smoothing = spline.penalty.smoothing_for_df(times, weights, df)
        layout = times[has_data], weights[has_data, 0]
        return cutoff_for_smoothing(*layout, smoothing, spline.order, spline.tension)

    def placed(self, weights: Array, at: Array | None) -> Array:
        """Return `Geometry.placed`, with no placement taken from beyond a break."""
        times, points, penalty = (
            self.record.times,
            self.record.points,
            self.problem.spline.penalty,
        )
        place = partial(self.geometry.placed, self.curve, self.clock)
        if not penalty.breaks:
            return place(times, points, weights, at)
        pieces = penalty.piece_of(self.clock.scale(times))
        wanted = pieces if at is None else penalty.piece_of(self.clock.scale(at))
        shapes = np.empty((len(wanted), *self.geometry.shape))
        for piece in np.unique(wanted):
            rows, asked = pieces == piece, wanted == piece
            own = times[rows], points[rows], weights[rows]
            shapes[asked] = place(*own, None if at is None else at[asked])
        return shapes

    def users_times(self, scaled: Array) -> Array:
        """Return scaled times in the kind and the unit of the user's."""
        return self.clock.unscale(scaled, self.record.times[self.data.rows].min())

    def stored(self) -> dict[str, Any]:
        """Return plain arrays and numbers, which name no private class."""
        problem = self.problem
        return {
            "space": self.space,
            "record": _plain(self.record),
            "anchor": problem.anchor,
            "spline": asdict(problem.spline),
            "weights": problem.weights,
            "pooled_weights": problem.data.weights,
            "replication": self.replication,
            "rule": self.rule,
            "has_former_bands": self.has_former_bands,
            "grid": _plain(problem.grid),
            "curve": _plain(self.curve, "geometry"),
            "wild": self.wild,
            "powers": self.spectrum and self.spectrum.powers,
            "period": self.period,
            "adaptation": self.adaptation and _plain(self.adaptation),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], version: int) -> "Fitted":
        """Undo `stored`, as it was in this version of the format."""
        space, record = stored["space"], Record(**stored["record"])
        clock, data = record.observe(space, stored.get("period"))
        if version == 1:
            stored = _from_format_1(stored, data.geometry.scale)
        data = replace(data, weights=stored.get("pooled_weights", data.weights))
        spline, grid = Spline(**stored["spline"]), Grid(**stored["grid"])
        problem = Problem(data, stored["anchor"], spline, stored["weights"], grid)
        curve = Curve(data.geometry, **stored["curve"])
        adaptation = stored["adaptation"] and Adaptation(**stored["adaptation"])
        if "powers" in stored:
            spectrum = None if stored["powers"] is None else Spectrum(stored["powers"])
        else:
            spectrum = None if stored["correlated"] else Spectrum.of(0.0)
        settings = stored["wild"], spectrum, stored["period"], adaptation
        bands = (
            stored.get("replication", 0.0),
            stored.get("rule"),
            stored.get("has_former_bands", True),
        )
        return cls(space, record, clock, problem, curve, *settings, *bands)
