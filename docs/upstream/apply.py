"""Make three commits in a git checkout of geomstats, from this package's own files.

They mend Kendall's space, add size-and-shape, and add the spline. Each folder beside this
script holds the message and the tests of one commit. It needs git and ruff.
"""

import argparse
import ast
import importlib.util
import re
import subprocess
import sys
import textwrap
from pathlib import Path

from docstrings import document
from editing import Mismatch, Source

HERE = Path(__file__).resolve().parent
PACKAGE = HERE.parents[1] / "geomstats_splines"

UPSTREAM_NAMES = {
    r"geomstats_splines\._geometry\.typing": "typing",
    r"geomstats_splines\._geometry": "geomstats.geometry._shape",
    "HorizontalKendallMetric": "KendallShapeMetric",
    "LeanPreShapeSpace": "PreShapeSpace",
    "ProperRotationBundle": "PreShapeBundle",
    "UnwrappingSpline": "UnwrappingSplineRegressor",
}

PRE_SHAPE_IMPORTS = """\
from geomstats.geometry._shape.quotient import (
    HorizontalMetricMixin, HorizontalSpaceMixin, shape_dimension
)
from geomstats.geometry._shape.transport import check_scheme
"""

PRE_SHAPE_METHODS = '''
    def belongs(self, point, atol=gs.atol):
        """Tell whether configurations are centred and of size 1."""
        belongs = super().belongs(point, atol)
        if not gs.any(belongs):
            return belongs
        return gs.logical_and(belongs, self.is_centered(point, atol))

    def equip_with_quotient(self):
        """Equip the space with its quotient, a `KendallShapeSpace` where possible."""
        quotient = super().equip_with_quotient()
        if type(quotient) is PreShapeSpace and self.k_landmarks > self.ambient_dim >= 2:
            self.quotient = KendallShapeSpace(*self.shape, equip=False)
            self.quotient.equip_with_metric(type(quotient.metric), total_space=self)
        return self.quotient
'''

KENDALL_ATTRIBUTES = """
    _unit_size = True

    # That of the mixin has no fiber_point.
    inner_product = QuotientMetric.inner_product

"""


def ours(name):
    """Return one of our modules, with geomstats' names and without annotations."""
    source = Source(PACKAGE / name)
    source.strip_annotations()
    # Without annotations, most signatures fit on one line.
    source.text = re.sub(r",(\s*\):)", r"\1", source.text)
    for pattern, replacement in UPSTREAM_NAMES.items():
        source.text = re.sub(rf"\b{pattern}\b", replacement, source.text)
    return source


class Commit:
    """The files that one commit adds or changes, by their paths in the checkout."""

    def __init__(self, checkout, name):
        self.checkout, self.message = checkout, HERE / name / "message.txt"
        self.changed = {}
        self.added = {
            str(path.relative_to(HERE / name)): Source(path)
            for path in (HERE / name).rglob("*.py")
        }

    def change(self, path):
        return self.changed.setdefault(path, Source(self.checkout / path))

    def announce(self, sentence):
        """Add a line to the API reference, whose other pages sphinx-apidoc writes."""
        paragraph = textwrap.fill(sentence, 88)
        index = self.change("docs/api/index.rst")
        index.substitute("", r"^(?=\.\. toctree::)", f"{paragraph}\n\n")

    def make(self):
        files = self.added | self.changed
        for path, source in files.items():
            (self.checkout / path).parent.mkdir(parents=True, exist_ok=True)
            (self.checkout / path).write_text(source.text, "utf-8", newline="\n")
        modules = [path for path in files if path.endswith(".py")]
        ruff = sys.executable, "-m", "ruff"
        run(self.checkout, *ruff, "check", "-nq", "--select=I,F401", "--fix", *modules)
        run(self.checkout, *ruff, "format", "-nq", *modules)
        run(self.checkout, "git", "add", *files)
        run(self.checkout, "git", "commit", "--quiet", "--file", self.message)


def run(folder, *command):
    done = subprocess.run(
        command, cwd=folder, check=True, stdout=subprocess.PIPE, text=True
    )
    return done.stdout


def mend_shared_code(commit):
    """Mend the faults whose causes lie outside the pre-shape module."""
    matrices = commit.change("geomstats/geometry/matrices.py")
    matrices.substitute(
        "Matrices.align_matrices",
        r"^( +)det = .*",
        r"\1# The product itself is singular if a configuration is flat.\n"
        r"\1det = gs.linalg.det(left @ right)",
    )

    euclidean = commit.change("geomstats/geometry/euclidean.py")
    lean = ours("_geometry/pre_shape.py")
    euclidean["CanonicalEuclideanMetric.__init__"] = "\n".join(
        lean[f"_DotProduct.{name}"] for name in ("__init__", "metric_matrix_")
    )

    # O'Neill's terms, in the code and in the docstrings that have them wrong too.
    quotient = commit.change("geomstats/geometry/quotient_metric.py")
    quotient.flip_signs("QuotientMetric.curvature", r"(2 (\* )?)?(f_._f_|A_)", 6)
    quotient.flip_signs("QuotientMetric.curvature_derivative", r"(2\.0 \* )?\(", 5)
    quotient.flip_signs("QuotientMetric.directional_curvature_derivative", r"3\.0", 1)


def mend_pre_shapes(commit):
    theirs = commit.change("geomstats/geometry/pre_shape.py")
    kendall = ours("_geometry/kendall.py")
    theirs.add_imports(PRE_SHAPE_IMPORTS)
    theirs.substitute("PreShapeSpace.new", r"PreShapeSpace\(", "type(self)(")
    theirs["PreShapeSpace.new"] += PRE_SHAPE_METHODS
    document(theirs, "PreShapeSpace")

    metric = "KendallShapeMetric"
    theirs.substitute(
        metric, r"\(QuotientMetric\)", "(HorizontalMetricMixin, QuotientMetric)"
    )
    theirs.substitute(f"{metric}.directional_curvature_derivative", "return 3", "return -3")
    _, details = ast.get_docstring(kendall.node(metric)).split("\n\n", 1)
    replaced = ast.get_docstring(theirs.node(f"{metric}.parallel_transport"))
    references = [part for part in replaced.split("\n\n") if part.startswith("References")]
    theirs.extend_docstring(metric, "\n\n".join([details, *references]) + "\n")
    theirs[f"{metric}.parallel_transport"] = ""
    members = KENDALL_ATTRIBUTES + kendall[f"{metric}.__init__"]
    theirs.insert(theirs.node(metric).body[0].end_lineno, members)
    theirs[metric] += "\n\n" + kendall["KendallShapeSpace"]


def extend_tests_to_3d(commit):
    folder = "tests/tests_geomstats/test_geometry"
    if not (commit.checkout / folder / "test_pre_shape.py").exists():
        print("This checkout has no tests of pre-shapes to extend to 3D.")
        return
    tests = commit.change(f"{folder}/test_pre_shape.py")
    tests.substitute("", r"^( +\(random.*, )2\),\n", r"\g<0>\g<1>3),\n", count=4)


def align_by_svd_alone(procrustes):
    """Leave out the closed forms, which only speed up large batches."""
    summary = ast.get_docstring(procrustes.node("best_rotation"))
    for name in (
        "_rotation_in_closed_form",
        "_cube",
        "_planar_rotation",
        "_spatial_rotation",
        "best_rotation",
    ):
        procrustes[name] = ""
    procrustes.remove_constants(
        "_FEWEST_IN_CLOSED_FORM", "_MOST_NEWTON_STEPS", "_LEAST_MARGIN"
    )
    procrustes.substitute(
        "", r"_rotation_by_svd(.*)", rf'best_rotation\1\n    """{summary}"""'
    )


def kendall(commit):
    names = "__init__", "stacks", "procrustes", "transport", "quotient"
    modules = {name: ours(f"_geometry/{name}.py") for name in names}
    align_by_svd_alone(modules["procrustes"])
    modules["stacks"]["inner"] = ""
    for mixin in ("HorizontalSpaceMixin", "HorizontalMetricMixin"):
        document(modules["quotient"], mixin)
    for name, source in modules.items():
        commit.added[f"geomstats/geometry/_shape/{name}.py"] = source
    mend_shared_code(commit)
    mend_pre_shapes(commit)
    extend_tests_to_3d(commit)
    commit.announce(
        ":class:`geomstats.geometry.pre_shape.KendallShapeSpace` holds the shapes of "
        "landmark configurations, with their parallel transport."
    )


def size_and_shape(commit):
    source = ours("_geometry/size_and_shape.py")
    document(source, "SizeAndShapeSpace")
    commit.added["geomstats/geometry/size_and_shape.py"] = source
    commit.announce(
        ":class:`geomstats.geometry.size_and_shape.SizeAndShapeSpace` holds landmark "
        "configurations up to position and rotation."
    )


def spline(commit):
    commit.added["geomstats/learning/unwrapping_spline.py"] = ours("_plain.py")
    commit.announce(
        ":class:`geomstats.learning.unwrapping_spline.UnwrappingSplineRegressor` smooths "
        "a time series on any manifold that has parallel transport."
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="a git work tree of geomstats")
    checkout = parser.parse_args().checkout.resolve()
    if not ((checkout / ".git").exists() and (checkout / "geomstats/geometry").is_dir()):
        parser.error(f"{checkout} is not the top folder of a git checkout of geomstats")
    if (checkout / "geomstats/geometry/_shape/quotient.py").exists():
        parser.error(f"{checkout} has these commits already")
    if importlib.util.find_spec("ruff") is None:
        parser.error("ruff is needed to format the files: pip install ruff")
    try:
        run(checkout, "git", "var", "GIT_AUTHOR_IDENT")
        # A partial clone may lack some files, which does no harm.
        if run(checkout, "git", "diff", "--cached", "--name-only") or run(
            checkout, "git", "diff", "--name-only", "--diff-filter=d"
        ):
            parser.error(f"{checkout} has uncommitted changes: commit or stash them")
        for build in (kendall, size_and_shape, spline):
            commit = Commit(checkout, build.__name__)
            build(commit)
            commit.make()
            print(run(checkout, "git", "show", "--shortstat", "--format=%h %s"))
    except (Mismatch, FileNotFoundError) as error:
        sys.exit(f"{error}. geomstats has changed there: adapt {Path(__file__).name}.")
    except subprocess.CalledProcessError as error:
        sys.exit(f"{error.stdout}{error}")


if __name__ == "__main__":
    main()
