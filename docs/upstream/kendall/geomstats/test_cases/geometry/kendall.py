import pickle

import geomstats.backend as gs
import pytest
from geomstats.geometry.matrices import Matrices
from geomstats.geometry.pre_shape import PreShapeSpace
from geomstats.geometry.quotient_metric import QuotientMetric
from geomstats.geometry.special_orthogonal import SpecialOrthogonal
from geomstats.test.test_case import TestCase


class ShapeTransportTestCase(TestCase):
    """Transport and curvature on a quotient of landmarks by rotations."""

    def _draw(self, n_vectors, n_points=1):
        """Return points, and horizontal vectors of length 1/4 at them."""
        point, metric = self.space.random_point(n_points), self.space.metric
        logs = (
            metric.log(self.space.random_point(n_points), point) for _ in range(n_vectors)
        )
        return point, *(metric.normalize(log, point) / 4 for log in logs)

    def _rotations(self, n_points):
        return SpecialOrthogonal(self.space.ambient_dim).random_point(n_points)

    @pytest.mark.random
    def test_transport_against_fixed_steps(self, n_points, atol):
        point, vector, direction = self._draw(2, n_points)
        along, transport = (
            (vector, point, 3 * direction),
            self.space.metric.parallel_transport,
        )
        self.assertAllClose(transport(*along), transport(*along, n_steps=100), atol=atol)

    @pytest.mark.random
    def test_curvature_is_holonomy(self, side, atol):
        (point, a, b, c), metric = self._draw(3), self.space.metric
        moved, start = c, point
        for end in (metric.exp(side * b, point), metric.exp(side * a, point), point):
            moved, start = metric.parallel_transport(moved, start, end_point=end), end
        expected = 2 * (moved - c) / side**2
        self.assertAllClose(metric.curvature(a, b, c, point), expected, atol=atol)

    @pytest.mark.random
    def test_transport_arrives_at_end_point(self, n_points, atol):
        (point, vector, direction), metric = self._draw(2, n_points), self.space.metric
        rotation = self._rotations(n_points)
        end_point = metric.exp(direction, point) @ rotation
        expected = metric.parallel_transport(vector, point, direction) @ rotation
        moved = metric.parallel_transport(vector, point, end_point=end_point)
        self.assertAllClose(moved, expected, atol=atol)

    @pytest.mark.random
    def test_small_dist(self, length, rtol):
        point, vector = self._draw(1)
        near = self.space.metric.exp(4 * length * vector, point)
        dist = self.space.metric.dist(point, near)
        self.assertAllClose(dist / length, gs.array(1.0), rtol=rtol)

    @pytest.mark.random
    def test_tangent_vectors_span_dim(self, atol):
        k, m = self.space.shape
        axes = gs.reshape(gs.eye(k * m), (k * m, k, m))
        point = gs.stack([self.space.random_point()] * (k * m))
        # The trace of a projector is its rank.
        rank = gs.sum(axes * self.space.to_tangent(axes, point))
        self.assertAllClose(rank, gs.array(float(self.space.dim)), atol=atol)
        n_lost = m + m * (m - 1) // 2 + isinstance(self.space, PreShapeSpace)
        self.assertEqual(self.space.dim, k * m - n_lost)


class KendallShapeSpaceTestCase(ShapeTransportTestCase):
    """The quotient ``space`` of a pre-shape space, ``total_space``."""

    def test_flat_base_point_is_not_mirrored(self, n_points):
        point = self.space.random_point(n_points)
        flat = gs.concatenate([point[..., :-1], 0 * point[..., -1:]], axis=-1)
        flat = self.space.projection(flat) @ self._rotations(n_points)
        aligned = Matrices.align_matrices(point, flat)
        reached = self.space.metric.exp(self.space.metric.log(point, flat), flat)
        for result in (aligned, reached):
            # For point @ R, this determinant has the sign of R's.
            det = gs.linalg.det(gs.einsum("nki,nkj->nij", point, result))
            self.assertTrue(gs.all(det > 0))

    def test_uncentered_does_not_belong(self):
        point = gs.ones(self.space.shape)
        for space in (self.total_space, self.space):
            self.assertFalse(space.belongs(point / gs.linalg.norm(point)))

    def test_new_keeps_subclass(self):
        Subclass = type("Subclass", (PreShapeSpace,), {})
        self.assertEqual(type(Subclass(*self.space.shape).new()), Subclass)

    def test_size_is_linear_in_landmarks(self, k_landmarks):
        space = PreShapeSpace(k_landmarks, self.space.ambient_dim)
        self.assertTrue(len(pickle.dumps(space)) < 100 * k_landmarks)

    @pytest.mark.random
    def test_curvature_of_triangles_is_four(self, atol):
        total_space = PreShapeSpace(3, 2).equip_with_group_action("rotations")
        space = total_space.equip_with_quotient()
        point, *others = space.random_point(3)
        a, b = (space.metric.log(other, point) for other in others)
        for metric in (space.metric, QuotientMetric(space, total_space)):
            curvature = metric.sectional_curvature(a, b, point)
            self.assertAllClose(curvature, gs.array(4.0), atol=atol)

    @pytest.mark.random
    def test_curvature_derivatives_against_differences(self, step, atol):
        (point, h, a, b, c), metric = self._draw(4), self.space.metric
        # The differences are right only if the curvature is: at least the sphere's.
        self.assertTrue(metric.sectional_curvature(a, b, point) > 1 - atol)

        def difference(*vectors):
            sides = []
            for move in (step * h, -step * h):
                end = metric.exp(move, point)
                moved = (metric.parallel_transport(each, point, move) for each in vectors)
                value = metric.curvature(*moved, end)
                sides.append(metric.parallel_transport(value, end, end_point=point))
            return (sides[0] - sides[1]) / (2 * step)

        for each in (metric, QuotientMetric(self.space, self.total_space)):
            result = each.curvature_derivative(h, a, b, c, point)
            self.assertAllClose(result, difference(a, b, c), atol=atol)
            result = each.directional_curvature_derivative(h, a, point)
            self.assertAllClose(result, difference(a, h, a), atol=atol)
