from functools import cached_property

import geomstats.backend as gs


class EuclideanMetric:
    def __init__(self): ...

    @cached_property
    def metric_matrix_(self):
        """Inner-product matrix, which is the identity unless one was given.

        Returns
        -------
        metric_matrix : array-like, shape=[dim, dim]
            Inner-product matrix. None if points are not vectors.
        """
        if self._space.point_ndim > 1:
            return None
        return gs.eye(self._space.dim)
