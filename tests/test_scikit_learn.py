"""The estimators inside scikit-learn's tools."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.exceptions import UndefinedMetricWarning
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from geomstats_splines import (
    KendallShapeSpace,
    MotionRegressor,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
)
from geomstats_splines.datasets import make_winding_path

TIMES, POINTS, _ = make_winding_path(24, 5, 3, 0.1, 0)
WEIGHTS = np.random.default_rng(0).uniform(0.2, 3, 24)


@pytest.fixture(params=["shape", "sized", "motion"])
def model(request):
    shape = UnwrappingSplineRegressor(KendallShapeSpace(5, 3), smoothing=1e-3)
    return {
        "shape": shape,
        "sized": SizedShapeRegressor(shape),
        "motion": MotionRegressor(),
    }[request.param]


def test_sample_weight_is_another_name_for_weights(model):
    expected = model.fit(TIMES, POINTS, WEIGHTS).score(TIMES, POINTS, WEIGHTS)
    nullable = pd.Series(WEIGHTS, dtype="Float64")
    model.fit(TIMES, POINTS, sample_weight=nullable)
    assert model.score(TIMES, POINTS, sample_weight=nullable.to_frame()) == expected
    assert model.score(TIMES, POINTS) != expected
    with pytest.raises(ValueError, match="Give only one"):
        model.fit(TIMES, POINTS, WEIGHTS, sample_weight=WEIGHTS)
    with pytest.raises(ValueError, match="Observation 3"):
        model.fit(TIMES, POINTS, nullable.mask(np.arange(24) == 3))


def test_one_row_has_no_score(model):
    with pytest.warns(UndefinedMetricWarning):
        assert np.isnan(model.fit(TIMES, POINTS).score(TIMES[:1], POINTS[:1]))


@pytest.mark.skipif(
    not hasattr(sklearn.utils, "get_tags"), reason="Tags and routing came with 1.6."
)
def test_a_pipeline_routes_weights_and_the_tags_are_true(model):
    expected = model.fit(TIMES, POINTS, WEIGHTS).score(TIMES, POINTS)
    with sklearn.config_context(enable_metadata_routing=True):
        scaler = StandardScaler().set_fit_request(sample_weight=False)
        model.set_fit_request(sample_weight=True).set_score_request(sample_weight=True)
        pipeline = make_pipeline(scaler, model).fit(
            TIMES[:, None], POINTS, sample_weight=WEIGHTS
        )
        assert pipeline.score(TIMES[:, None], POINTS) == pytest.approx(expected)
    tags = sklearn.utils.get_tags(model)
    assert tags.input_tags.one_d_array and tags.target_tags.multi_output
