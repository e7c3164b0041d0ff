"""Every option works with every other, or is refused by name."""

import pickle
from itertools import combinations

import numpy as np
import pytest
from space_cases import CASES, distances, space_of

from geomstats_splines import UnwrappingSplineRegressor

TIMES = np.arange(30) / 12.5
OPTIONS = [
    {"spline": "linear"},
    {"spline": "quintic"},
    {"spline": "geodesic"},
    {"smoothing": "gcv"},
    {"smoothing": "blocks"},
    {"smoothing": "refit", "smoothing_candidates": [1e-7], "groups": np.arange(30) % 2},
    {"smoothing": 1e-7},
    {"df": 9},
    {"knots": 9},
    {"adaptive": True},
    {"period": 1},
    {"loss": "robust"},
    {"missing": "omit"},
    {"n_intermediate": 1},
    {"groups": np.arange(30) % 3},
    {"weights": np.resize([1, 2, 0, 0.5, 3, 1, 1], 30)},
]
PAIRS = [{**a, **b} for a, b in combinations(OPTIONS, 2) if not set(a) & set(b)]


@pytest.mark.parametrize("options", PAIRS, ids=lambda options: "-".join(options))
@pytest.mark.slow
def test_a_pair_of_options_fits_or_names_what_does_not_go_together(
    options, name="kendall 3d"
):
    options = dict(options)
    swing = 0.5 + 0.1 * np.sin(2 * np.pi * TIMES)
    truth, points = (CASES[name].curve(swing, noise) for noise in (0, 0.02))
    if "missing" in options:
        points[7] = np.nan
        points[12, 1] = np.nan
    arguments = {key: options.pop(key, None) for key in ("weights", "groups")}
    model = UnwrappingSplineRegressor(space_of(name), **options)
    try:
        model.fit(TIMES, points, **arguments)
    except ValueError as refusal:
        words = [*options, *map(str, options.values()), "groups"]
        assert sum(word in str(refusal) for word in words) >= 2
        return
    loaded = pickle.loads(pickle.dumps(model))
    fit, errors = loaded.predict(TIMES[::3], return_std=True)
    limit = 0.25 if options.get("spline") == "geodesic" else 0.06
    assert distances(name, fit, truth[::3]).mean() < limit
    assert 0 < errors.mean() < limit
    for values in (
        loaded.acceleration(1.0),
        loaded.sample(1.0),
        loaded.fitted_configurations(),
        loaded.aic_,
    ):
        assert np.isfinite(values).all()
