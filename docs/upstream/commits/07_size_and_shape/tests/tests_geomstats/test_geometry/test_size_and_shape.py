import pytest
from geomstats.geometry.size_and_shape import PreSizeAndShapeSpace
from geomstats.test.parametrizers import DataBasedParametrizer
from geomstats.test_cases.geometry.base import LevelSetTestCase
from geomstats.test_cases.geometry.fiber_bundle import FiberBundleTestCase
from geomstats.test_cases.geometry.size_and_shape import SizeAndShapeMetricTestCase

from .data.size_and_shape import (
    LandmarksRotationBundleTestData,
    PreSizeAndShapeSpaceTestData,
    SizeAndShapeMetricTestData,
)

SHAPES = [(4, 2), (6, 3)]


@pytest.fixture(scope="class", params=SHAPES)
def spaces(request):
    request.cls.space = PreSizeAndShapeSpace(*request.param)


@pytest.mark.usefixtures("spaces")
class TestPreSizeAndShapeSpace(LevelSetTestCase, metaclass=DataBasedParametrizer):
    testing_data = PreSizeAndShapeSpaceTestData()


@pytest.fixture(scope="class", params=SHAPES)
def quotients(request):
    total_space = PreSizeAndShapeSpace(*request.param)
    total_space.equip_with_group_action("rotations")

    request.cls.total_space = total_space
    request.cls.space = request.cls.base = total_space.equip_with_quotient()


@pytest.mark.usefixtures("quotients")
class TestLandmarksRotationBundle(FiberBundleTestCase, metaclass=DataBasedParametrizer):
    testing_data = LandmarksRotationBundleTestData()


@pytest.mark.usefixtures("quotients")
class TestSizeAndShapeMetric(SizeAndShapeMetricTestCase, metaclass=DataBasedParametrizer):
    testing_data = SizeAndShapeMetricTestData()
