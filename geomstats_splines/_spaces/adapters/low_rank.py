"""Positive matrices of rank k, ``Y Y.T``, with the Bures-Wasserstein metric.

geomstats' ``log`` turns one factor Y onto the other, but never reflects it. Whether it
should depends on the signs of eigenvectors, so half of its geodesics are not shortest.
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
    def log(self, point: Tensor, base_point: Tensor) -> Tensor:
        end, start = (to_numpy(self._fiber_bundle.lift(p)) for p in (point, base_point))
        left, _, right = np.linalg.svd(transposed(end) @ start)
        step = end @ left @ right - start
        return to_backend(2 * symmetric_part(step @ transposed(start)))


@fast_path(metric=PSDBuresWassersteinMetric)
def _low_rank(space: Space, metric: Any) -> GenericAdapter:
    return GenericAdapter(copy(space).equip_with_metric(_PSDBuresWassersteinMetric))
