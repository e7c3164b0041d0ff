"""The simulated walker."""

import numpy as np
import pytest

from geomstats_splines.datasets import make_walker


def test_it_is_seeded_and_has_rigid_bones_and_the_stated_noise():
    times, observed, truth = make_walker(400, 50, 0.02, random_state=4)
    np.testing.assert_array_equal(make_walker(400, 50, 0, random_state=4)[1], truth)
    assert times[50] == 1 and np.std(observed - truth) == pytest.approx(0.02, rel=0.03)
    for first, second in (0, 1), (3, 4), (4, 5), (9, 10), (12, 13), (3, 7):
        assert np.ptp(np.linalg.norm(truth[:, first] - truth[:, second], axis=1)) < 1e-12


@pytest.mark.parametrize("option", [{"n_frames": 1}, {"frame_rate": 0}, {"noise": -1}])
def test_bad_options_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))} must be"):
        make_walker(**option)
