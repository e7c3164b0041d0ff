"""Euclidean space. Its operations are in ``_spaces/flat.py``."""

from typing import Any

from geomstats.geometry.euclidean import CanonicalEuclideanMetric, Euclidean

from geomstats_splines._base.typing import Space
from geomstats_splines._spaces.flat import Translations
from geomstats_splines._spaces.registry import fast_path


@fast_path(Euclidean, CanonicalEuclideanMetric)
def _euclidean(space: Space, metric: Any) -> Translations:
    return Translations(space.dim)
