"""What a fitted regressor keeps, and the form in which that is pickled.

A pickle holds plain arrays and numbers, and names no private class. `Fitted.restored` reads
every format that a release has written.
"""

from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from geomstats_splines._base.times import TimeScale
from geomstats_splines._base.typing import Array, Space
from geomstats_splines._fit.inputs import Record
from geomstats_splines._fit.loop import Grid, Problem, Unwrapping
from geomstats_splines._fit.options import Spline
from geomstats_splines._smoothing.factors import Adaptation
from geomstats_splines._smoothing.penalty import cutoff_for_smoothing
from geomstats_splines._smoothing.spectrum import Spectrum
from geomstats_splines._spaces.curve import Curve
from geomstats_splines._spaces.geometry import Geometry, Observations


@dataclass(frozen=True)
class Fitted:
    """A fitted curve, with the data and settings that its bands and diagnostics need."""

    space: Space
    record: Record
    time_scale: TimeScale
    problem: Problem
    curve: Curve
    unresolved_intervals: Array
    """As `Solution.unresolved_intervals`."""
    spectrum: Spectrum | None
    """The spectrum of the noise that the bands assume. It is None for a "blocks" fit that
    an early release pickled."""
    period: Any
    """The user's value of that option."""
    adaptation: Adaptation | None
    replication: float
    """The correlation between the errors of observations with the same time."""
    rule: str | None
    """The criterion that chose lambda, if one did. The formats up to 3 do not record it."""
    has_former_bands: bool = False
    """Whether the bands estimate the noise from the residuals alone, as those of the
    formats up to 3 did and still must."""

    @property
    def geometry(self) -> Geometry:
        """The geometry of the space."""
        return self.curve.geometry

    @property
    def data(self) -> Observations:
        """The observations of positive weight, in order of time."""
        return self.problem.data

    @cached_property
    def base(self) -> Unwrapping:
        """The observations, unwrapped about the curve."""
        return self.problem.unwrap(self.curve(self.curve.times))

    @cached_property
    def residuals(self) -> Array:
        """Each row's distance from the curve, in the user's order; NaN if it has none."""
        residuals = np.full(len(self.record.times), np.nan)
        residuals[self.data.rows] = self.data.distances(self.curve(self.data.times))

        # A row of weight 0 need not lie on the space. Find those that do by bisection.
        unweighted = np.flatnonzero(self.record.present & (self.record.weights == 0))
        batches = [unweighted] if len(unweighted) else []
        while batches:
            rows = batches.pop()
            try:
                others = self.record.observations(rows, self.time_scale, self.geometry)
                residuals[others.rows] = others.distances(self.curve(others.times))
            except ValueError:
                if len(rows) > 1:
                    batches += np.array_split(rows, 2)
        return residuals * self.geometry.scale

    def is_unresolved(self, times: Array) -> Array:
        """Tell which scaled times lie in the `unresolved_intervals`."""
        return np.searchsorted(self.unresolved_intervals.ravel(), times) % 2 == 1

    def cutoff(self, df: float) -> float:
        """Return the frequency that the fit halves, in cycles per unit of scaled time.

        A fit without a single lambda counts as the spline that has its degrees of freedom.
        """
        spline = self.problem.spline
        times = self.problem.grid.times
        weights = self.problem.series(self.base).node_weights * self.data.seen.mean()
        has_data = weights[:, 0] > 0
        smoothing = spline.smoothing
        if smoothing is None or self.adaptation is not None:
            df = min(max(df, spline.penalty.least_df), int(has_data.sum()))
            smoothing = spline.penalty.smoothing_for_df(times, weights, df)
        return cutoff_for_smoothing(
            times[has_data], weights[has_data, 0], smoothing, spline.order, spline.tension
        )

    def placed(self, weights: Array, at: Array | None) -> Array:
        """Return `Geometry.placed`, with no placement taken from beyond a break."""
        times = self.record.times
        points = self.record.points
        penalty = self.problem.spline.penalty
        place = partial(self.geometry.placed, self.curve, self.time_scale)
        if not penalty.breaks:
            return place(times, points, weights, at)

        row_pieces = penalty.piece_of(self.time_scale.scale(times))
        query_pieces = (
            row_pieces if at is None else penalty.piece_of(self.time_scale.scale(at))
        )
        shapes = np.empty((len(query_pieces), *self.geometry.shape))
        for piece in np.unique(query_pieces):
            rows = row_pieces == piece
            queries = query_pieces == piece
            query_times = None if at is None else at[queries]
            shapes[queries] = place(times[rows], points[rows], weights[rows], query_times)
        return shapes

    def original_times(self, scaled: Array) -> Array:
        """Return scaled times as numbers, dates or durations like the user's."""
        return self.time_scale.unscale(scaled, self.record.times[self.data.rows].min())

    def stored(self) -> dict[str, Any]:
        """Return the state to pickle. Its keys and copied fields must not change."""
        problem = self.problem
        return {
            "space": self.space,
            "record": _fields_of(self.record),
            "anchor": problem.anchor,
            "spline": asdict(problem.spline),
            "weights": problem.weights,
            "pooled_weights": problem.data.weights,
            "replication": self.replication,
            "rule": self.rule,
            "has_former_bands": self.has_former_bands,
            "grid": _fields_of(problem.grid),
            "curve": _fields_of(self.curve, without="geometry"),
            "wild": self.unresolved_intervals,
            "powers": self.spectrum and self.spectrum.powers,
            "period": self.period,
            "adaptation": self.adaptation and _fields_of(self.adaptation),
        }

    @classmethod
    def restored(cls, stored: dict[str, Any], version: int) -> "Fitted":
        """Undo `stored`, as it was in this version of the format."""
        space = stored["space"]
        record = Record(**stored["record"])
        time_scale, data = record.observe(space, stored.get("period"))
        if version == 1:
            stored = _from_format_1(stored, data.geometry.scale)
        data = replace(data, weights=stored.get("pooled_weights", data.weights))
        spline = Spline(**stored["spline"])
        grid = Grid(**stored["grid"])
        return cls(
            space,
            record,
            time_scale,
            problem=Problem(data, stored["anchor"], spline, stored["weights"], grid),
            curve=Curve(data.geometry, **stored["curve"]),
            unresolved_intervals=stored["wild"],
            spectrum=_restored_spectrum(stored),
            period=stored["period"],
            adaptation=stored["adaptation"] and Adaptation(**stored["adaptation"]),
            replication=stored.get("replication", 0.0),
            rule=stored.get("rule"),
            has_former_bands=stored.get("has_former_bands", True),
        )


def _fields_of(instance: Any, without: str = "") -> dict[str, Any]:
    """Return the fields of a dataclass by name. Unlike ``asdict``, it copies nothing."""
    names = [field.name for field in fields(instance) if field.name != without]
    return {name: getattr(instance, name) for name in names}


def _restored_spectrum(stored: dict[str, Any]) -> Spectrum | None:
    """Return the noise's spectrum. Early formats say only whether it was white."""
    if "powers" not in stored:
        return None if stored["correlated"] else Spectrum.of(0.0)
    return None if stored["powers"] is None else Spectrum(stored["powers"])


def _from_format_1(stored: dict[str, Any], scale: float) -> dict[str, Any]:
    """Migrate a fit from when splines were open, plain, unscaled, and linear or cubic."""
    spline = dict(stored["spline"])
    spline["order"] = 2 if spline.pop("cubic") else 1
    curve = dict(stored["curve"])
    slopes = curve.pop("slopes")
    curve["rates"] = [] if slopes is None else [slopes / scale]
    curve["nodes"] = curve["nodes"] / scale
    curve["offsets"] = curve["offsets"] / scale
    return {
        **stored,
        "anchor": stored["anchor"] / scale,
        "spline": spline,
        "curve": curve,
        "period": None,
        "adaptation": None,
    }
