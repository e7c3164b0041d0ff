"""Large batches take other routes than single matrices, to the same results."""

import geomstats.backend as gs
import numpy as np
import pytest
from scipy.stats import special_ortho_group

from geomstats_splines import KendallShapeSpace, SizeAndShapeSpace
from geomstats_splines._geometry.procrustes import best_rotation


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("scale", [1e-200, 1.0, 1e200])
def test_best_rotations_are_those_that_made_the_matrices(m, scale):
    rng, count = np.random.default_rng(0), 2500
    left, right = (special_ortho_group.rvs(m, count, random_state=seed) for seed in (1, 2))
    values = -np.sort(-(10 ** rng.uniform(-3, 0, (count, m))))
    values[:, -1] *= rng.choice([-1, 0, 1], count)
    values[0] = 0.0
    found = gs.to_numpy(best_rotation(gs.array(scale * left * values[:, None] @ right)))
    margins = (values[:, -1] + values[:, -2])[1:] / values[1:, 0]
    assert np.max(np.abs(found - left @ right).max(axis=(1, 2))[1:] * margins) < 1e-13
    assert np.abs(found @ found.swapaxes(1, 2) - np.eye(m)).max() < 1e-14
    assert np.all(np.linalg.det(found) > 0)


@pytest.mark.parametrize("make", [KendallShapeSpace, SizeAndShapeSpace])
@pytest.mark.parametrize("m", [2, 3, 4])
def test_short_and_long_transports_may_share_a_batch(make, m):
    space, rng, count = make(7, m), np.random.default_rng(0), 2100
    base = KendallShapeSpace(7, m).projection(gs.array(rng.normal(size=(count, 7, m))))
    heading, vector = space.to_tangent(gs.array(rng.normal(size=(2, count, 7, m))), base)
    lengths = np.where(np.arange(count) % 100, 0.005, 0.6)
    direction = heading * gs.array(lengths[:, None, None])
    moved = space.metric.parallel_transport(vector, base, direction)
    for row in (0, 1, 1049, 1100, 2000, 2099):
        alone = space.metric.parallel_transport(vector[row], base[row], direction[row])
        np.testing.assert_allclose(moved[row], alone, atol=1e-11)
