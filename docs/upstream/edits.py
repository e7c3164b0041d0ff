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


def plain_estimator():
    """Return the plain estimator, in geomstats' names and spelling, without annotations."""
    source = Source(PLAIN)
    source.strip_annotations()
    # Without annotations, the signatures fit on fewer lines.
    source.text = re.sub(r",(\s*\):)", r"\1", source.text)
    source.substitute("", r"^from geomstats_splines.*\n", "")
    source.text = re.sub(r"\bUnwrappingSpline\b", "UnwrappingSplineRegressor", source.text)
    source.text = source.text.replace("minimis", "minimiz")
    source.text = re.sub(r"\b_RolledPath\b", "RolledPath", source.text)
    return source


ROLLING = "_scale", "_locate", "RolledPath"


def rolling(commit):
    source = plain_estimator()
    header = source.text[: source.text.index("_TIED =")]
    source.text = header + "\n\n".join(source[name] for name in ROLLING)
    source.substitute("", r"\A.*", 'r"""Unrolling, unwrapping and wrapping along a path.')
    source.substitute("", r"^The spline is (.+\n)+\n", "")
    commit.files["geomstats/numerics/rolling.py"] = source


def spline(commit):
    source = plain_estimator()
    for name in ROLLING:
        source[name] = ""
    source.substitute("", r"^Roll the manifold (.+\n)+\n", "")
    source.add_imports(f"from geomstats.numerics.rolling import {', '.join(ROLLING)}\n")
    commit.files["geomstats/learning/unwrapping_spline.py"] = source
