"""The shape spaces and their transport, on whichever back end is active."""

import pickle

import geomstats.backend as gs
import numpy as np
import pytest
from geomstats.geometry.pre_shape import KendallShapeMetric, PreShapeSpace
from geomstats.test_cases.geometry.pre_shape import KendallShapeMetricTestCase
from scipy.integrate import solve_ivp
from scipy.stats import special_ortho_group

from geomstats_splines import HorizontalKendallMetric, KendallShapeSpace, SizeAndShapeSpace

SPACES = [KendallShapeSpace, SizeAndShapeSpace]
AXES = {
    "round": lambda m: np.ones(m),
    "planar": lambda m: np.r_[np.ones(m - 1), 0.0],
    "near-collinear": lambda m: np.r_[1.0, np.full(m - 1, 0.02)],
}


def stock_quotient(k, m):
    total = PreShapeSpace(k, m).equip_with_group_action("rotations")
    return total, total.equip_with_quotient()


def draw(space, length, axes="round", seed=0):
    """Return a base point of size 1, a direction of the given length, and a unit vector."""
    rng = np.random.default_rng(seed)
    base = rng.normal(size=space.shape) * AXES[axes](space.shape[1])
    base = space.projection(gs.array(base))
    base = base / gs.linalg.norm(base)
    u, v = space.to_tangent(gs.array(rng.normal(size=(2, *space.shape))), base)
    return base, length * u / gs.linalg.norm(u), v / gs.linalg.norm(v)


def integrate_paper_equation(space, base, direction, vector):
    base, direction, vector = map(gs.to_numpy, (base, direction, vector))
    length = np.linalg.norm(direction)
    heading = direction / length
    spherical = isinstance(space, KendallShapeSpace)

    def derivative(s, field):
        field = field.reshape(base.shape)
        point, speed = base + s * heading, heading
        if spherical:
            point = np.cos(s) * base + np.sin(s) * heading
            speed = np.cos(s) * heading - np.sin(s) * base
        values, axes = np.linalg.eigh(point.T @ point)
        sums = values[:, None] + values + np.eye(len(values))
        skew = axes @ (axes.T @ (speed.T @ field - field.T @ speed) @ axes / sums) @ axes.T
        return (-point @ skew - spherical * np.sum(speed * field) * point).ravel()

    solution = solve_ivp(
        derivative, (0, length), vector.ravel(), "DOP853", rtol=1e-13, atol=1e-14
    )
    return solution.y[:, -1].reshape(base.shape)


def gap(first, second):
    return np.linalg.norm(np.asarray(first) - np.asarray(second))


@pytest.mark.parametrize("make", SPACES)
@pytest.mark.parametrize("m", [2, 3, 4])
@pytest.mark.parametrize("axes", AXES)
@pytest.mark.parametrize(
    "length", [1e-4, 0.4, 1.5, pytest.param(4.0, marks=pytest.mark.slow)]
)
def test_transport_solves_the_paper_equation(make, m, axes, length):
    space = make(7, m)
    base, direction, vector = draw(space, length, axes)
    moved = space.metric.parallel_transport(vector, base, direction)
    assert gap(moved, integrate_paper_equation(space, base, direction, vector)) < 1e-10


@pytest.mark.parametrize("make", SPACES)
@pytest.mark.parametrize("m", [2, 3, 4])
@pytest.mark.parametrize("axes", AXES)
def test_transport_arrives_at_an_unaligned_end_point(make, m, axes):
    space = make(7, m)
    base, direction, vector = draw(space, 1.5, axes)
    end = space.metric.exp(direction, base)
    direction = space.metric.log(end, base)
    rotation = special_ortho_group.rvs(m, random_state=1)
    end = space.metric.exp(direction, base) @ gs.array(rotation)
    expected = integrate_paper_equation(space, base, direction, vector) @ rotation
    transport = space.metric.parallel_transport
    assert gap(transport(vector, base, end_point=end), expected) < 1e-10
    assert gap(transport(vector, base, direction, end), expected) < 1e-10


@pytest.mark.parametrize("make", SPACES)
@pytest.mark.parametrize(("step", "order"), [("euler", 1), ("rk2", 2), ("rk4", 4)])
def test_stepping_converges_at_its_order(make, step, order):
    space = make(6, 3)
    base, direction, vector = draw(space, 0.8)
    truth = integrate_paper_equation(space, base, direction, vector)
    coarse, fine = (
        gap(space.metric.parallel_transport(vector, base, direction, None, n, step), truth)
        for n in (16, 32)
    )
    assert np.log2(coarse / fine) == pytest.approx(order, abs=0.25)


def test_the_constructor_sets_the_default_scheme():
    space = KendallShapeSpace(6, 3)
    paper = space.new(equip=False)
    paper.equip_with_metric(HorizontalKendallMetric, n_steps=5, step="euler")
    base, direction, vector = draw(space, 0.8)
    ours, theirs = space.metric.parallel_transport, paper.metric.parallel_transport
    along = vector, base, direction
    assert gap(theirs(*along), ours(*along, n_steps=5, step="euler")) == 0
    assert gap(theirs(*along, n_steps=7), ours(*along, n_steps=7, step="euler")) == 0
    assert gap(theirs(*along, step="rk4"), ours(*along, n_steps=5)) == 0


@pytest.mark.parametrize("n_steps", [None, 3])
def test_batches_broadcast_and_a_zero_direction_stays_put(n_steps):
    space = KendallShapeSpace(5, 3)
    base, direction, vector = draw(space, 1.0)
    directions = gs.stack([0 * direction, 0.1 * direction, direction])
    vectors = gs.stack([vector, direction])[:, None]
    moved = space.metric.parallel_transport(vectors, base, directions, n_steps=n_steps)
    assert tuple(moved.shape) == (2, 3, 5, 3)
    assert gap(moved[0, 0], vector) < 1e-14
    single = space.metric.parallel_transport(vector, base, directions[1], n_steps=n_steps)
    assert gap(moved[0, 1], single) < 1e-12


STOCK_TESTS = [
    "exp_belongs",
    "exp_after_log",
    "log_after_exp",
    "log_is_tangent",
    "exp_geodesic_ivp",
    "dist_is_symmetric",
    "dist_is_positive",
    "dist_is_log_norm",
    "dist_point_to_itself_is_zero",
    "dist_triangle_inequality",
    "squared_dist_is_symmetric",
    "squared_dist_is_positive",
    "geodesic_boundary_points",
    "inner_product_is_symmetric",
    "curvature_bianchi_identity",
    "parallel_transport_ivp_norm",
    "parallel_transport_bvp_norm",
    "parallel_transport_ivp_transported_is_tangent",
    "parallel_transport_bvp_transported_is_tangent",
    "parallel_transport_ivp_transported_is_horizontal",
]


@pytest.mark.parametrize("m", [2, 3])
@pytest.mark.parametrize("name", STOCK_TESTS)
def test_geomstats_own_cases(m, name):
    total, quotient = stock_quotient(5, m)
    quotient.equip_with_metric(HorizontalKendallMetric, total_space=total)
    for space in (quotient, KendallShapeSpace(5, m)):
        gs.random.seed(0)
        case = KendallShapeMetricTestCase()
        case.space, case.total_space = space, total
        case.setup_method()
        for count in (1, 3):
            getattr(case, f"test_{name}")(count, atol=1e-8)


KendallShapeMetricTestCase.__test__ = False


def test_agrees_with_stock_geomstats_where_that_is_right():
    space, (_, stock) = KendallShapeSpace(6, 3), stock_quotient(6, 3)
    base, direction, vector = draw(space, 0.6)
    end = stock.metric.exp(direction, base)
    assert gap(space.metric.exp(direction, base), end) < 1e-12
    assert gap(space.metric.log(end, base), stock.metric.log(end, base)) < 1e-12
    moved = space.metric.parallel_transport(vector, base, direction)
    assert gap(moved, stock.metric.parallel_transport(vector, base, direction)) < 1e-7


def test_log_at_a_planar_base_never_leads_to_the_mirror_image():
    space = KendallShapeSpace(6, 3)
    for seed in range(20):
        base, direction, _ = draw(space, 0.3, "planar", seed)
        turn, other = special_ortho_group.rvs(3, size=2, random_state=seed)
        end = space.metric.exp(direction, base) @ gs.array(other)
        found = space.metric.log(end, base @ gs.array(turn))
        assert gap(found, direction @ gs.array(turn)) < 1e-12


@pytest.mark.parametrize("make", SPACES)
def test_tiny_distances_are_accurate(make):
    space = make(6, 3)
    base, direction, _ = draw(space, 1e-9)
    distance = space.metric.dist(base, space.metric.exp(direction, base))
    assert float(distance) == pytest.approx(1e-9, rel=1e-5)


@pytest.mark.parametrize(
    ("make", "dim"), [(KendallShapeSpace, 11), (SizeAndShapeSpace, 12)]
)
def test_tangent_vectors_are_horizontal_and_span_dim(make, dim):
    space = make(6, 3)
    base, _, _ = draw(space, 1.0)
    vectors = space.to_tangent(gs.reshape(gs.eye(18), (18, 6, 3)), base)
    products = gs.to_numpy(base).T @ gs.to_numpy(vectors)
    assert gap(products, products.swapaxes(1, 2)) < 1e-13
    assert np.linalg.matrix_rank(gs.to_numpy(vectors).reshape(18, 18), 1e-9) == dim
    assert space.dim == dim
    assert space.is_tangent(vectors[0], base)
    assert not space.is_tangent(base[:, [1, 2, 0]], base)


@pytest.mark.parametrize("make", SPACES)
def test_belongs_refuses_uncentred_and_nan(make):
    space = make(4, 2)
    assert gs.all(space.belongs(space.random_point(3)))
    assert not space.belongs(gs.ones((4, 2)) / 8**0.5)
    assert not space.belongs(float("nan") * gs.ones((4, 2)))
    assert not space.belongs(gs.ones((2, 4)))


def test_the_quotient_ritual_gives_our_types_and_leaves_stock_alone():
    quotient = KendallShapeSpace(5, 3).equip_with_group_action("rotations")
    quotient = quotient.equip_with_quotient()
    assert type(quotient) is KendallShapeSpace
    assert type(quotient.metric) is HorizontalKendallMetric
    assert type(stock_quotient(5, 3)[1].metric) is KendallShapeMetric


def test_holonomy_of_planar_triangles_is_that_of_a_sphere_of_radius_one_half():
    space = KendallShapeSpace(3, 2)
    base, first, second = draw(space, 1.0)
    second = second - gs.sum(first * second) * first
    second = second / gs.linalg.norm(second)
    octant = [space.metric.exp(np.pi / 4 * side, base) for side in (first, second)]
    moved, start = first, base
    for end in (*octant, base):
        moved, start = space.metric.parallel_transport(moved, start, end_point=end), end
    # The loop turns the vector by a right angle.
    assert abs(float(gs.sum(moved * second))) == pytest.approx(1)


def test_a_space_of_many_landmarks_is_small():
    assert len(pickle.dumps(KendallShapeSpace(20_000, 3))) < 3e6


def test_bad_arguments_are_named():
    space = KendallShapeSpace(4, 3)
    base, direction, vector = draw(space, 1.0)
    line = space.projection(gs.array(np.outer(np.arange(4.0), [1.0, 2.0, 3.0])))
    with pytest.raises(ValueError, match="collinear"):
        space.metric.parallel_transport(vector, line, direction)
    with pytest.raises(ValueError, match="direction or an end_point"):
        space.metric.parallel_transport(vector, base)
    with pytest.raises(ValueError, match="NaN"):
        space.metric.parallel_transport(vector, base, direction * float("nan"))
    with pytest.raises(ValueError, match="step must be"):
        space.metric.parallel_transport(vector, base, direction, n_steps=3, step="rk3")
    with pytest.raises(ValueError, match="k_landmarks > ambient_dim"):
        KendallShapeSpace(3, 29)
