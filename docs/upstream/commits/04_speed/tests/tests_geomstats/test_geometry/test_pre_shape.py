import geomstats.backend as gs
import pytest
from geomstats.test.test_case import assert_allclose, autodiff_only

from .test_pre_shape import _draw_on_quotient


@pytest.mark.parametrize(
    "k_landmarks, ambient_dim, length",
    [(5, 2, 1.0), (10, 3, 0.0), (10, 3, 4.0), (10, 4, 1.0), (3, 3, 0.1)],
)
def test_transport_by_series_against_integrator(k_landmarks, ambient_dim, length):
    space, point, (tangent_vec, heading) = _draw_on_quotient(
        k_landmarks, ambient_dim, n_vecs=2
    )
    direction = length * heading

    transported = space.metric.parallel_transport(tangent_vec, point, direction)

    expected = space.metric.parallel_transport(tangent_vec, point, direction, n_steps=100)
    assert_allclose(transported, expected, atol=1e-5)


def test_transport_by_series_is_an_isometry_near_collinear_shapes():
    space, point, vecs = _draw_on_quotient(6, 3, n_vecs=2)
    end_point = space.projection(point * gs.array([1.0, 1e-3, 1e-3]))

    transported = space.metric.parallel_transport(vecs, point, end_point=end_point)

    assert_allclose(
        gs.einsum("aij,bij->ab", transported, transported),
        gs.einsum("aij,bij->ab", vecs, vecs),
        rtol=0.0,
        atol=1e-8,
    )


def test_transport_by_series_of_flat_shapes_is_that_of_the_plane():
    plane, point, (tangent_vec, direction) = _draw_on_quotient(10, 2, n_vecs=2)
    space, _, _ = _draw_on_quotient(10, 3, n_vecs=1)
    to_3d = gs.eye(3)[:2]

    transported = space.metric.parallel_transport(
        tangent_vec @ to_3d, point @ to_3d, direction @ to_3d
    )

    expected = plane.metric.parallel_transport(tangent_vec, point, direction) @ to_3d
    assert_allclose(transported, expected, atol=1e-6)


def test_transport_by_series_refuses_collinear_shapes():
    space, point, (tangent_vec,) = _draw_on_quotient(6, 3, n_vecs=1)
    end_point = space.projection(point * gs.array([1.0, 0.0, 0.0]))

    with pytest.raises(ValueError, match="collinear"):
        space.metric.parallel_transport(tangent_vec, point, end_point=end_point)


@autodiff_only
def test_transport_by_series_is_differentiable():
    space, point, (tangent_vec, heading, probe) = _draw_on_quotient(10, 3, n_vecs=3)

    def component(length):
        direction = length * heading
        return gs.sum(
            probe * space.metric.parallel_transport(tangent_vec, point, direction)
        )

    _, slope = gs.autodiff.value_and_grad(component)(gs.array(0.7))

    expected = (component(0.7 + 1e-5) - component(0.7 - 1e-5)) / 2e-5
    assert_allclose(slope, expected, atol=1e-6)
