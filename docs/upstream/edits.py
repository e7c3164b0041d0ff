"""What each commit changes beyond the files in its folder. One function a commit."""

import re
from pathlib import Path

from editing import Source

PLAIN = Path(__file__).resolve().parents[2] / "geomstats_splines/_plain.py"
PRE_SHAPE = "geomstats/geometry/pre_shape.py"
TESTS = "tests/tests_geomstats/test_geometry"
TRANSPORT = "KendallShapeMetric.parallel_transport"


def curvature_sign(commit):
    # O'Neill's terms are in the docstrings as well as in the code.
    quotient = commit.change("geomstats/geometry/quotient_metric.py")
    quotient.flip_signs("QuotientMetric.curvature", r"(2 (\* )?)?(f_._f_|A_)", 6)
    quotient.flip_signs("QuotientMetric.curvature_derivative", r"(2\.0 \* )?\(", 5)
    quotient.flip_signs("QuotientMetric.directional_curvature_derivative", r"3\.0", 1)
    quotient.substitute(
        "QuotientMetric.curvature",
        r"(?<=defined by :math:`R\(X,Y\)Z = )[^`]*`",
        r"\\nabla_X \\nabla_Y Z\n        - \\nabla_Y \\nabla_X Z - \\nabla_{[X,Y]}Z`, "
        "as in `Connection.curvature`.\n        This is the opposite of the sign in "
        "[ONeill]_",
    )
    commit.change(PRE_SHAPE).substitute(
        "KendallShapeMetric.directional_curvature_derivative", "return 3", "return -3"
    )

    commit.change("geomstats/test_cases/geometry/pre_shape.py").substitute(
        "KendallShapeMetricTestCase.test_sectional_curvature_lower_bound",
        "numerator = ",
        "numerator = -",
    )
    if commit.has_their_tests:
        commit.change(f"{TESTS}/data/pre_shape.py").substitute(
            "KendallShapeMetricTestData", r"^ +skips = .*lower_bound.*\n", ""
        )


def alignment(commit):
    commit.change("geomstats/geometry/matrices.py").substitute(
        "Matrices.align_matrices",
        r"\bdet = .*",
        "det = gs.linalg.det(cls.mul(left, right))",
    )


TO_END_POINT = """\
                transported = self.parallel_transport(
                    tangent_vec, base_point, direction, n_steps=n_steps, step=step
                )
                return self._fiber_bundle.align_tangent_vec(
                    transported, self.exp(direction, base_point), end_point
                )
"""


def end_point(commit):
    pre_shape = commit.change(PRE_SHAPE)
    pre_shape.substitute(TRANSPORT, r"direction = self\.log.*\n", rf"\g<0>{TO_END_POINT}")
    pre_shape.substitute(
        TRANSPORT,
        r"(Transported tangent vector at ).*",
        r"\1`exp(direction, base_point)`, or at\n            `end_point`.",
    )
    if commit.has_their_tests:
        commit.change(f"{TESTS}/test_pre_shape.py").substitute(
            "", r"^( +\(random.*, )2\),\n", r"\g<0>\g<1>3),\n", count=4
        )


DEFAULT_N_STEPS = """\
Optional, default: None, which sums a series instead. That is faster,
            and accurate to rounding, but raises a ValueError if the geodesic
            meets a configuration of rank below `ambient_dim - 1`. That is common
            if `k_landmarks <= ambient_dim`, so there None stands for 100."""

BY_SERIES = """\
        if n_steps is None:
            k_landmarks, ambient_dim = self._space.shape
            if k_landmarks > ambient_dim:
                return self._transport_by_series(horizontal_a, base_point, horizontal_b)
            n_steps = 100

"""


def speed(commit):
    pre_shape = commit.change(PRE_SHAPE)
    pre_shape.substitute(TRANSPORT, "n_steps=100", "n_steps=None")
    pre_shape.substitute(TRANSPORT, r"Optional, default: 100\.", DEFAULT_N_STEPS)
    pre_shape.substitute(TRANSPORT, r"Scheme to use.*", r"\g<0> Unused by the series.")
    pre_shape.substitute(TRANSPORT, r"^(?= +def force)", BY_SERIES)
    pre_shape.substitute(
        TRANSPORT,
        r"^( +)Integration module.*\n",
        r"\g<0>\1Series: geomstats.numerics.shape_transport\n",
    )


def identity_matrix(commit):
    commit.change("geomstats/geometry/euclidean.py").substitute(
        "EuclideanMetric.__init__",
        r"is None and .*\n.*eye.*\n\s*(?=self\.metric_matrix_ =)",
        "is not None:\n            ",
    )


ROTATION_BUNDLE = '''\
class LandmarksRotationBundle(FiberBundle):
    """Class for the bundle of centered landmark configurations under rotations.

    The total space has the Frobenius metric. It may be the pre-shape space, or
    hold configurations of all sizes.
    """
'''


def size_and_shape(commit):
    """Split the bundle in two classes, where the methods for the sphere alone begin."""
    pre_shape = commit.change(PRE_SHAPE)
    bundle = pre_shape["PreShapeBundle"]
    _, docstring, methods = bundle.split("\n", 2)
    cut = methods.index("    def integrability_tensor_derivative(")
    shared, spherical = methods[:cut], methods[cut:]
    header = f"class PreShapeBundle(LandmarksRotationBundle):\n{docstring}\n"
    pre_shape["PreShapeBundle"] = f"{ROTATION_BUNDLE}{shared}\n{header}\n{spherical}"


OUTER_OF_AXIS = """\
        cos_identity = gs.einsum("...,ij->...ij", 0.5 * (trace_num - 1), gs.eye(3))
        vector_outer = 0.5 * (rot_mat + rot_mat_transpose) - cos_identity
"""

VECTOR_NEAR_PI = """\
        sine_axis = self.skew.basis_representation(rot_mat - rot_mat_transpose)
        is_reversed = gs.dot(sine_axis, selected_line) < -gs.atol
        signed_angle = gs.where(is_reversed, -angle, angle)
        line_norm = gs.sqrt(gs.sum(selected_line**2, axis=-1) + (1 - mask_pi))
        rot_vec_pi = gs.einsum("...,...i->...i", signed_angle / line_norm, selected_line)
"""


def half_turn(commit):
    rotations = commit.change("geomstats/geometry/special_orthogonal.py")
    from_matrix = "_SpecialOrthogonal3Vectors.rotation_vector_from_matrix"
    rotations.substitute(
        from_matrix, r"^ +vector_outer = 0\.5(.+\n)+ +diag_comp = .*\n", OUTER_OF_AXIS
    )
    rotations.substitute(from_matrix, r"^ +signs = .*\n +rot_vec_pi = .*\n", VECTOR_NEAR_PI)
    rotations.substitute(
        "_SpecialOrthogonal3Vectors.jacobian_translation",
        r"TAYLOR_COEFFS_1_AT_PI.*",
        r"\g<0>, axis=0",
    )


ON_VECTORS = """\
        if self._space.point_ndim == 1:
            return self._transport_on_vectors(tangent_vec, base_point, direction, end_point)

"""


def rotation_vectors(commit):
    commit.change("geomstats/geometry/invariant_metric.py").substitute(
        "BiInvariantMetric.parallel_transport", r"^(?= +midpoint = )", ON_VECTORS
    )
    if commit.has_their_tests:
        commit.change(f"{TESTS}/data/invariant_metric.py").substitute(
            "BiInvariantMetricVectorsSOTestData",
            r'skips = \(\n( +"parallel_transport.*\n)+ +("invariance",)\n +\)',
            r"skips = (\2)",
        )


RENAMED = {
    "UnwrappingSpline": "UnwrappingSplineRegressor",
    "_RolledPath": "RolledPath",
    "_FlatSmoother": "FlatSmoother",
    "_locate": "locate_times",
    "_scale": "scale_vectors",
}

SHARED = "scale_vectors", "locate_times"


def plain_estimator():
    """Return the plain estimator, in geomstats' names and spelling, without annotations."""
    source = Source(PLAIN)
    source.strip_annotations()
    # Without annotations, the signatures fit on fewer lines.
    source.text = re.sub(r",(\s*\):)", r"\1", source.text)
    source.substitute("", r"^from geomstats_splines.*\n", "")
    source.text = source.text.replace("minimis", "minimiz")
    for ours, theirs in RENAMED.items():
        source.text = re.sub(rf"\b{ours}\b", theirs, source.text)
    return source


def part_of_plain(definitions, constants):
    """Return the plain estimator's module with only these definitions and constants."""
    source = plain_estimator()
    header = source.text[: source.text.index("_TIED =")]
    documented = r'^{} = .*\n"""(?s:.*?)"""\n'
    parts = [
        re.search(documented.format(name), source.text, re.MULTILINE)[0]
        for name in constants
    ]
    parts += [source[name] for name in definitions]
    source.text = header + "\n".join(parts)
    return source


def rolling(commit):
    plain = plain_estimator()
    for name in SHARED:
        commit.change("geomstats/numerics/_common.py").text += "\n\n" + plain[name]

    source = part_of_plain(["RolledPath"], ["_MISSED"])
    source.substitute("", r"\A.*", 'r"""Unrolling, unwrapping and wrapping along a path.')
    source.substitute("", r"^The spline is (.+\n)+\n", "")
    source.add_imports(f"from geomstats.numerics._common import {', '.join(SHARED)}\n")
    commit.files["geomstats/numerics/rolling.py"] = source


def flat_spline(commit):
    source = part_of_plain(["_mix", "FlatSmoother"], ["_TIED"])
    source.substitute(
        "", r'\Ar"""(?s:.*?)"""', '"""Cubic smoothing splines in a vector space."""'
    )
    source.add_imports(f"from geomstats.numerics._common import {', '.join(SHARED)}\n")
    commit.files["geomstats/numerics/smoothing_spline.py"] = source


def spline(commit):
    source = part_of_plain(
        ["_floats", "_is_rounding", "_subdivide", "UnwrappingSplineRegressor"],
        ["_OFF_SPACE", "_ROUNDING"],
    )
    source.substitute("", r"^Roll the manifold (.+\n)+\n", "")
    source.add_imports(
        "from geomstats.numerics.rolling import RolledPath\n"
        "from geomstats.numerics.smoothing_spline import FlatSmoother\n"
    )
    commit.files["geomstats/learning/unwrapping_spline.py"] = source
