"""Mixed models that were pickled in each format still give what they gave.

To store those of a new format, run this file with the name of the pickle.
"""

import pickle
import sys
from pathlib import Path

import numpy as np
import pytest
from geomstats.geometry.hypersphere import Hypersphere
from numpy.testing import assert_allclose

from geomstats_splines import (
    KendallShapeSpace,
    MixedSplineRegressor,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
)

FILES = sorted((Path(__file__).parents[2] / "stored" / "population").glob("*.pickle"))
NEW_TIMES = [0.2, 0.7]


def answers(model, curve):
    return [
        *model.predict(NEW_TIMES, return_std=True),
        *model.predict(NEW_TIMES, [1, "new"], {"sex": "m"}, return_std=True),
        *model.effect("sex", NEW_TIMES, return_std=True),
        *curve.predict(NEW_TIMES, return_std=True),
        model.p_values_["sex"],
        model.pace_.to_numpy() if model.pace else 0,
    ]


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_a_stored_model_gives_what_it_gave(file):
    for stored, expected in pickle.loads(file.read_bytes()):
        for new, old in zip(answers(*stored), expected, strict=True):
            assert_allclose(new, old, atol=1e-5 * np.abs(old).max())


def test_a_later_format_is_refused():
    model = MixedSplineRegressor(UnwrappingSplineRegressor(Hypersphere(2)))
    with pytest.raises(ValueError, match="Upgrade"):
        model.__setstate__(model.__getstate__() | {"_format": 99})


def cases():
    rng, subjects = np.random.default_rng(0), np.repeat(np.arange(8), 3)
    times, sphere, shapes = rng.random(24), Hypersphere(2), KendallShapeSpace(4, 3)
    for model, shape, pace in [
        (UnwrappingSplineRegressor(sphere, df=4), (3,), True),
        (SizedShapeRegressor(UnwrappingSplineRegressor(shapes, df=4)), (4, 3), False),
    ]:
        start, drift = rng.normal(size=(2, *shape))
        points = (
            start + np.multiply.outer(times**2, drift) + rng.normal(0, 0.02, (24, *shape))
        )
        points += rng.normal(0, 0.1, (8, *shape))[subjects]
        points = sphere.projection(points) if pace else points
        model = MixedSplineRegressor(model, pace=pace)
        model.fit(times, points, subjects, {"sex": np.where(subjects % 2, "m", "f")})
        stored = model, model.curve_for(times[:2], points[:2], {"sex": "f"})
        yield stored, answers(*stored)


if __name__ == "__main__":
    Path(sys.argv[1]).write_bytes(pickle.dumps(list(cases()), protocol=4))
