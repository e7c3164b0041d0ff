import pickle

import geomstats.backend as gs
from geomstats.geometry.euclidean import Euclidean
from geomstats.test.test_case import assert_allclose


def test_identity_matrix_is_built_on_first_use():
    space = Euclidean(300)

    assert len(pickle.dumps(space)) < 10_000
    assert_allclose(space.metric.metric_matrix(), gs.eye(300))
