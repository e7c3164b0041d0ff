import pytest
from geomstats.geometry.size_and_shape import SizeAndShapeSpace
from geomstats.test.parametrizers import DataBasedParametrizer
from geomstats.test_cases.geometry.manifold import ManifoldTestCase
from geomstats.test_cases.geometry.size_and_shape import (
    SizeAndShapeMetricTestCase,
    SizeAndShapeTestCase,
)

from .data.size_and_shape import (
    SizeAndShapeMetricTestData,
    SizeAndShapeSpaceTestData,
    SizeAndShapeTestData,
)


@pytest.fixture(scope="class", params=[(4, 2), (6, 3)])
def spaces(request):
    request.cls.space = SizeAndShapeSpace(*request.param)


@pytest.mark.usefixtures("spaces")
class TestSizeAndShapeSpace(ManifoldTestCase, metaclass=DataBasedParametrizer):
    testing_data = SizeAndShapeSpaceTestData()


@pytest.mark.usefixtures("spaces")
class TestSizeAndShapeMetric(SizeAndShapeMetricTestCase, metaclass=DataBasedParametrizer):
    testing_data = SizeAndShapeMetricTestData()


@pytest.mark.usefixtures("spaces")
class TestSizeAndShape(SizeAndShapeTestCase, metaclass=DataBasedParametrizer):
    testing_data = SizeAndShapeTestData()
