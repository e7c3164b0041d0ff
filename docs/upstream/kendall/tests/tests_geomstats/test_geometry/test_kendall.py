import pytest
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.test.parametrizers import DataBasedParametrizer
from geomstats.test_cases.geometry.kendall import KendallShapeSpaceTestCase

from .data.kendall import KendallShapeSpaceTestData


@pytest.fixture(scope="class", params=[(5, 2), (6, 3), (7, 4)])
def quotients(request):
    total_space = PreShapeSpace(*request.param).equip_with_group_action("rotations")
    request.cls.total_space = total_space
    request.cls.space = total_space.equip_with_quotient()


@pytest.mark.usefixtures("quotients")
class TestKendallShapeSpace(KendallShapeSpaceTestCase, metaclass=DataBasedParametrizer):
    testing_data = KendallShapeSpaceTestData()
