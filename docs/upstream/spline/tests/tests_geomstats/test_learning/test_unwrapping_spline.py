import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.pre_shape import KendallShapeSpace
from geomstats.geometry.size_and_shape import SizeAndShapeSpace
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.learning.unwrapping_spline import UnwrappingSplineRegressor
from geomstats.test.parametrizers import DataBasedParametrizer
from geomstats.test_cases.learning.unwrapping_spline import (
    UnwrappingSplineRegressorTestCase,
)

from .data.unwrapping_spline import UnwrappingSplineRegressorTestData


@pytest.fixture(
    scope="class",
    params=[
        Euclidean(3),
        Hypersphere(2),
        SPDMatrices(2),
        KendallShapeSpace(6, 3),
        SizeAndShapeSpace(5, 2),
    ],
    ids=lambda space: type(space).__name__,
)
def estimators(request):
    request.cls.estimator = UnwrappingSplineRegressor(
        request.param, n_intermediate=1, tol=1e-7
    )


@pytest.mark.usefixtures("estimators")
class TestUnwrappingSplineRegressor(
    UnwrappingSplineRegressorTestCase, metaclass=DataBasedParametrizer
):
    testing_data = UnwrappingSplineRegressorTestData()
