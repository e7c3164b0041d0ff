"""The two models that the command assembles from the library's estimators.

With ``--space flat``, each signal has a spline of its own, and so its own scale, noise and
smoothing. With ``--states``, a hidden Markov model segments the fitted series.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from geomstats.geometry.euclidean import Euclidean

from geomstats_splines import SizeAndShapeSpace, StateSegmenter
from geomstats_splines._base.arrays import to_numpy
from geomstats_splines._base.typing import Array
from geomstats_splines.io import LandmarkSeries


def axis_names(dim: int) -> tuple[str, ...]:
    """Return x, y and z as far as they are needed, or numbers in higher dimensions."""
    return tuple("xyz"[:dim]) if dim <= 3 else tuple(map(str, range(dim)))


def signal_names(series: LandmarkSeries) -> list[str]:
    """Name each coordinate of a frame. A table's signals are landmarks with only one."""
    dim = series.points.shape[2]
    if dim == 1:
        return list(series.names)
    return [f"{name}_{axis}" for name in series.names for axis in axis_names(dim)]


@dataclass(frozen=True, eq=False)
class SignalModels:
    """Fitted models on ``Euclidean(1)``, which predict together in the shape of a frame.

    Attributes
    ----------
    names : list of str
    models : list of estimators
    spans : list of pairs or None
        The first and last time of each signal, outside which it is NaN. None sets no limit.
    shape : tuple of int
        Of a frame.
    """

    names: list[str]
    models: list[Any]
    spans: list[tuple[Any, Any] | None]
    shape: tuple[int, ...]

    def predict(self, X: Array, **options: Any) -> Any:
        """Call each model's ``predict``, and stack the results."""
        return self._call_each("predict", X, options)

    def velocity(self, X: Array, **options: Any) -> Any:
        """Call each model's ``velocity``, and stack the results."""
        return self._call_each("velocity", X, options)

    def _call_each(self, method: str, times: Array, options: dict[str, Any]) -> Any:
        with_std = bool(options.get("return_std"))
        n_outputs = 2 if with_std else 1
        stacked = np.full((n_outputs, len(times), len(self.models)), np.nan)
        for index, (model, span) in enumerate(zip(self.models, self.spans, strict=True)):
            # Times outside the span are moved to its ends, so that the rows stay aligned.
            clipped = times
            if span is not None:
                clipped = np.minimum(np.maximum(times, span[0]), span[1])
            answer = getattr(model, method)(clipped, **options)
            outputs = answer if with_std else [answer]
            for table, values in zip(stacked, outputs, strict=True):
                table[:, index] = np.where(clipped == times, to_numpy(values)[:, 0], np.nan)
        stacked = stacked.reshape(n_outputs, len(times), *self.shape)
        return tuple(stacked) if with_std else stacked[0]


def find_states(
    n_states: int | str, space: Any, model: Any, times: Array, points: Array, is_flat: bool
) -> StateSegmenter:
    """Segment the observations in their ``space``, which is None for signals and motions.

    Signals are each scaled to unit variance. A motion's states are its postures or, with
    too few landmarks for a shape, its positions. The ``model`` fills the gaps of both.
    """
    if space is None:
        points = np.where(np.isnan(points), to_numpy(model.predict(times)), points)
        is_ever_seen = ~np.isnan(points).all(axis=(0, 2))
        points = points[:, is_ever_seen]
        _, k_landmarks, dim = points.shape
        if is_flat or k_landmarks <= dim:
            points = points.reshape(len(points), -1)
            points[np.isnan(points).any(axis=1)] = np.nan
            space = Euclidean(k_landmarks * dim)
        else:
            space = SizeAndShapeSpace(k_landmarks, dim)
    if is_flat:
        sds = np.nanstd(points, axis=0)
        points = (points - np.nanmean(points, axis=0)) / np.where(sds > 0, sds, 1)
    segmenter = StateSegmenter(space, n_states=n_states, missing="omit", random_state=0)
    return segmenter.fit(times, points)


def states_at(segmenter: StateSegmenter, times: Array) -> Array:
    """Return the state at any times: that of the latest transition before each."""
    transitions = segmenter.transitions_
    if transitions.empty:
        return np.zeros(len(times))
    states = np.r_[transitions["from"].iloc[0], transitions["to"]]
    return states[np.searchsorted(transitions["time"].to_numpy(), times)].astype(float)
