import geomstats.backend as gs
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.poincare_ball import PoincareBall
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.size_and_shape import PreSizeAndShapeSpace
from geomstats.geometry.spd_matrices import SPDMatrices
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.learning.unwrapping_spline import UnwrappingSplineRegressor
from geomstats.test.parametrizers import DataBasedParametrizer
from geomstats.test.test_case import assert_allclose
from geomstats.test_cases.learning.unwrapping_spline import (
    UnwrappingSplineRegressorTestCase,
)

from .data.unwrapping_spline import UnwrappingSplineRegressorTestData


def _quotient(total_space):
    return total_space.equip_with_group_action("rotations").equip_with_quotient()


@pytest.fixture(
    scope="class",
    params=[
        Euclidean(3),
        Hypersphere(2),
        Hyperboloid(2),
        SPDMatrices(2),
        _quotient(PreShapeSpace(8, 3)),
        _quotient(PreSizeAndShapeSpace(8, 2)),
    ],
    ids=lambda space: type(space.metric).__name__,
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


def test_rotation_vectors_give_the_spline_of_matrices():
    """The middle point is a half turn, where its rotation vector jumps."""
    vectors = SpecialOrthogonal(3, point_type="vector")
    to_matrix = vectors.matrix_from_rotation_vector
    X = gs.linspace(-0.5, 0.5, 5)
    y = vectors.regularize(gs.stack([gs.pi + 2 * X, gs.sin(5 * X) / 2, X**2], axis=1))

    def fitted(space, points):
        estimator = UnwrappingSplineRegressor(space, smoothing=1e-2, n_intermediate=0)
        return estimator.fit(X, points).predict(X + 0.1)

    expected = fitted(SpecialOrthogonal(3), to_matrix(y))
    assert_allclose(to_matrix(fitted(vectors, y)), expected, atol=1e-5)


@pytest.mark.parametrize("unit", [1e-4, 1e4])
def test_unit_of_length_does_not_matter(unit):
    space = _quotient(PreSizeAndShapeSpace(5, 2))
    X = gs.linspace(0.0, 1.0, 5)
    y = space.random_point() + space.random_point(5) / 3
    estimator = UnwrappingSplineRegressor(space, smoothing=1e-2, tol=1e-4)
    expected, score = estimator.fit(X, y).predict(X), estimator.score(X, y)

    estimator.fit(X, unit * y)

    assert_allclose(estimator.predict(X) / unit, expected, atol=1e-6)
    assert abs(estimator.score(X, unit * y) - score) < 1e-3


def test_space_without_parallel_transport_is_refused():
    space = PoincareBall(2)
    with pytest.raises(NotImplementedError, match="needs parallel transport"):
        UnwrappingSplineRegressor(space).fit(gs.arange(4), space.random_point(4))


@pytest.mark.parametrize(
    "params",
    [{"smoothing": -1.0}, {"n_intermediate": 0.5}, {"max_iter": 2.5}, {"tol": -1.0}],
)
def test_bad_parameter_is_named(params):
    (name,) = params
    with pytest.raises(ValueError, match=name):
        UnwrappingSplineRegressor(Hypersphere(2), **params).fit(gs.arange(3), gs.eye(3))


@pytest.mark.parametrize(
    "data, message",
    [
        ({"X": gs.eye(3)}, "X must hold finite times"),
        ({"X": gs.array([0.0, 1.0, 1.0])}, "three different times"),
        ({"y": gs.eye(3)[:2]}, "y must have shape"),
        ({"y": gs.eye(3) * gs.array([1.0, 2.0, 1.0])}, r"y\[1\] is not on the space"),
        ({"weights": gs.array([1.0, -1.0, 1.0])}, "not negative"),
    ],
)
def test_bad_data_are_named(data, message):
    good_data = {"X": gs.arange(3), "y": gs.eye(3)}
    with pytest.raises(ValueError, match=message):
        UnwrappingSplineRegressor(Hypersphere(2)).fit(**(good_data | data))
