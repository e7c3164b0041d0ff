"""Each subject's shift and rate of time."""

import numpy as np
import pytest
from scipy import stats
from study_cases import EACH_SUBJECT, NEW_TIMES, SUBJECTS, TIMES, flat_model, rms


@pytest.mark.parametrize("period", [None, 10])
@pytest.mark.slow
def test_pace_finds_each_shift_and_rate(period):
    rng = np.random.default_rng(0)
    shift, log_rate = stats.zscore(rng.normal(size=(2, 20)), axis=1) * [[0.4], [0.15]]
    rate = np.exp(log_rate * (period is None))

    def truth(times, shift, rate):
        angles = 2 * np.pi / 10 * (5 + rate * (times - 5) + shift)
        return np.c_[np.cos(angles), np.sin(angles), np.sin(2 * angles)]

    y = truth(10 * TIMES, shift[SUBJECTS], rate[SUBJECTS]) + rng.normal(0, 0.02, (80, 3))
    model = flat_model(3, pace=True, period=period).fit(10 * TIMES, y, SUBJECTS)
    assert (
        rms(model.pace_["shift"] - shift) < 0.08 and rms(model.pace_["rate"] - rate) < 0.03
    )
    fit, std = model.predict(10 * NEW_TIMES, EACH_SUBJECT, return_std=True)
    assert 0.5 < rms((fit - truth(10 * NEW_TIMES, shift, rate)) / std) < 1.4
    curve = model.curve_for([2, 4], truth(np.array([2, 4]), 0.5, 1))
    assert rms(curve.predict([6]) - truth(np.array([6]), 0.5, 1)) < 0.06
