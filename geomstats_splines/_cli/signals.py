"""Plain signals. Each has a model of its own, and so its own scale, noise and smoothing."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from geomstats_splines._base.backend import to_numpy
from geomstats_splines._base.typing import Array
from geomstats_splines.io import LandmarkSeries


def signal_names(series: LandmarkSeries) -> list[str]:
    """Name each coordinate of a frame. A table's signals are landmarks with only one."""
    dim = series.points.shape[2]
    if dim == 1:
        return list(series.names)
    axes = "xyz"[:dim] if dim <= 3 else range(dim)
    return [f"{name}_{axis}" for name in series.names for axis in axes]


@dataclass(frozen=True, eq=False)
class SignalModels:
    """Fitted models on ``Euclidean(1)``, which answer together in the shape of a frame.

    ``spans`` has the first and last time of each signal. Outside them its answer is NaN.
    """

    names: list[str]
    models: list[Any]
    spans: list[tuple[Any, Any] | None]
    shape: tuple[int, ...]

    def predict(self, X: Array, **options: Any) -> Any:
        """Do as each model's ``predict``."""
        return self._gathered("predict", X, options)

    def velocity(self, X: Array, **options: Any) -> Any:
        """Do as each model's ``velocity``."""
        return self._gathered("velocity", X, options)

    def _gathered(self, method: str, times: Array, options: dict[str, Any]) -> Any:
        with_std = bool(options.get("return_std"))
        found = np.full((1 + with_std, len(times), len(self.models)), np.nan)
        for index, (model, span) in enumerate(zip(self.models, self.spans, strict=True)):
            # Times outside the span are moved to its ends, so that the rows stay aligned.
            at = times if span is None else np.minimum(np.maximum(times, span[0]), span[1])
            answer = getattr(model, method)(at, **options)
            for part, values in zip(found, answer if with_std else [answer], strict=True):
                part[:, index] = np.where(at == times, to_numpy(values)[:, 0], np.nan)
        found = found.reshape(len(found), len(times), *self.shape)
        return tuple(found) if with_std else found[0]
