import geomstats.backend as gs
from geomstats.geometry.pre_shape import PreShapeSpace


def test_uncentered_point_does_not_belong():
    space = PreShapeSpace(4, 3)
    point = space.random_point()
    shifted = (point + 1.0) / gs.linalg.norm(point + 1.0)

    assert space.belongs(gs.stack([point, shifted])).tolist() == [True, False]
