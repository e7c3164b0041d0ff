"""Positive semidefinite matrices of rank k, ``Y Y.T``, with the Bures-Wasserstein metric.

This is no fast path: it corrects one operation, and then takes the generic path.

The logarithm aligns one factor Y with the other by an orthogonal matrix (Massart and Absil
2020). geomstats allows only rotations there. Whether a reflection is needed depends on the
signs of eigenvectors, so half of its geodesics are not the shortest.
"""

from copy import copy
from typing import Any

import numpy as np
from geomstats.geometry.rank_k_psd_matrices import PSDBuresWassersteinMetric

from geomstats_splines._base.arrays import to_backend, to_numpy
from geomstats_splines._base.typing import Space, Tensor
from geomstats_splines._spaces.matrices import symmetric_part, transposed
from geomstats_splines._spaces.probe import GenericAdapter
from geomstats_splines._spaces.registry import fast_path


class _PSDBuresWassersteinMetric(PSDBuresWassersteinMetric):
    """The same metric, whose logarithm solves the orthogonal Procrustes problem."""

    def log(self, point: Tensor, base_point: Tensor) -> Tensor:
        end = to_numpy(self._fiber_bundle.lift(point))
        start = to_numpy(self._fiber_bundle.lift(base_point))
        left, _, right = np.linalg.svd(transposed(end) @ start)
        step = end @ left @ right - start
        return to_backend(2 * symmetric_part(step @ transposed(start)))


@fast_path(metric=PSDBuresWassersteinMetric)
def _low_rank(space: Space, metric: Any) -> GenericAdapter:
    return GenericAdapter(copy(space).equip_with_metric(_PSDBuresWassersteinMetric))
