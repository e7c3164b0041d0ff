"""Every space of geomstats with each of its metrics, and a noisy path on any of them."""

from functools import cache
from importlib import import_module
from pkgutil import iter_modules

import geomstats.backend as gs
import numpy as np

from geomstats_splines import KendallShapeSpace


@cache
def classes():
    """Return geomstats' classes of spaces and metrics by name."""
    found = {}
    for name in ("geomstats.information_geometry", "geomstats.geometry"):
        for module in iter_modules(import_module(name).__path__):
            if not module.name.startswith("_"):
                members = vars(import_module(f"{name}.{module.name}")).items()
                found |= {key: value for key, value in members if isinstance(value, type)}
    curves = import_module("geomstats.geometry.discrete_curves")
    return {**found, "ElasticMetric": curves.ElasticMetric}


def build(space, metric=None):
    """Return a space from its Python expression, with its default metric or another."""
    names = {"gs": gs, **classes()}
    space, options = eval(space, names), {}
    if metric == "SPDPowerMetric":
        image = names["SPDMatrices"](space.n)
        options["image_space"] = image.equip_with_metric(4.0 * image.metric)
    if metric == "ElasticMetric":
        options["a"] = 1.0
    return space.equip_with_metric(names[metric], **options) if metric else space


DEFAULT = """
Euclidean(3); Minkowski(3); Hermitian(2); Matrices(2, 3); ComplexMatrices(2, 2)
SymmetricMatrices(3); SkewSymmetricMatrices(3); HermitianMatrices(2); SquareMatrices(2)
LowerTriangularMatrices(3); StrictlyLowerTriangularMatrices(3); PLTUnitDiagMatrices(3)
SymmetricHollowMatrices(3); NullRowSumsSymmetricMatrices(3); FullRankMatrices(3, 2)
SpecialEuclideanMatricesLieAlgebra(2); GeneralLinear(2); HeisenbergVectors()
Hypersphere(1); Hypersphere(2); Hypersphere(2, intrinsic=True); OpenHemisphere(2)
OpenHemispheresProduct(3); HilbertSphere(gs.linspace(0, 1, 6)); KleinBottle()
Hyperboloid(2); PoincareBall(2); PoincareHalfSpace(2); PoincarePolydisk(2)
PositiveReals(); ComplexPoincareDisk(); Siegel(2); Grassmannian(4, 2); Stiefel(4, 2)
SpecialOrthogonal(2); SpecialOrthogonal(3); SpecialOrthogonal(4)
SpecialOrthogonal(2, "vector"); SpecialOrthogonal(3, "vector"); SpecialEuclidean(2)
SpecialEuclidean(3); SpecialEuclidean(2, "vector"); SpecialEuclidean(3, "vector")
SPDMatrices(3); HPDMatrices(2); PSDMatrices(3, 2); FullRankCorrelationMatrices(3)
PositiveLowerTriangularMatrices(2); UnitNormedRowsPLTMatrices(3); PreShapeSpace(4, 2)
PreShapeSpace(5, 3).equip_with_group_action("rotations").equip_with_quotient()
Landmarks(Hypersphere(2), 2); NFoldManifold(SpecialOrthogonal(3), 2)
ProductManifold([Hypersphere(2), Euclidean(2)]); TangentBundle(Hypersphere(2))
ProductPositiveRealsAndComplexPoincareDisks(2); ProductHPDMatricesAndSiegelDisks(2, 2)
DiscreteCurvesStartingAtOrigin(2, 5)
BinomialDistributions(5); ExponentialDistributions(); GeometricDistributions()
PoissonDistributions(); CategoricalDistributions(2); MultinomialDistributions(2, 5)
NormalDistributions(1); NormalDistributions(2, "centered")
NormalDistributions(2, "diagonal"); NormalDistributions(2, "general")
BetaDistributions(); DirichletDistributions(3); GammaDistributions()
"""

OTHER = {
    "SPDMatrices(3)": [
        *("SPDLogEuclideanMetric", "SPDBuresWassersteinMetric", "SPDEuclideanMetric"),
        *("LieCholeskyMetric", "SPDPowerMetric"),
    ],
    "HPDMatrices(2)": [
        *("HPDLogEuclideanMetric", "HPDBuresWassersteinMetric", "HPDEuclideanMetric")
    ],
    "PSDMatrices(3, 2)": ["PSDBuresWassersteinMetric"],
    "FullRankCorrelationMatrices(3)": [
        *("EuclideanCholeskyMetric", "LogEuclideanCholeskyMetric", "OffLogMetric"),
        *("LogScaledMetric", "PolyHyperbolicCholeskyMetric"),
    ],
    "PositiveLowerTriangularMatrices(2)": [
        *("CholeskyMetric", "InvariantPositiveLowerTriangularMatricesMetric")
    ],
    "SymmetricHollowMatrices(3)": ["HollowMatricesPermutationInvariantMetric"],
    "NullRowSumsSymmetricMatrices(3)": ["NullRowSumsPermutationInvariantMetric"],
    "Matrices(2, 2)": ["MatricesDiagMetric"],
    "SpecialOrthogonal(3)": ["InvariantMetric"],
    "SpecialEuclidean(2)": ["InvariantMetric"],
    "DiscreteCurvesStartingAtOrigin(2, 5)": ["L2CurvesMetric", "ElasticMetric"],
}

STOCK = [
    *((each.strip(), None) for each in DEFAULT.strip().replace("\n", ";").split(";")),
    *((space, metric) for space, metrics in OTHER.items() for metric in metrics),
]


def noisy_path(space, times, seed=0):
    """Return points near a random one, by mixing it with others and projecting."""
    gs.random.seed(seed)
    start, *others = np.array(space.random_point(13))
    rng = np.random.default_rng(seed)
    shares = np.sin(4 * times[:, None] + rng.uniform(0, 6, 12)) + 1.5
    shares = (shares + 0.1 * rng.normal(size=shares.shape)) / 100
    mixes = start + np.tensordot(shares, others - start, 1)
    kind = type(space).__name__
    if kind == "TangentBundle":
        feet = mixes[:, 0] / np.linalg.norm(mixes[:, 0], axis=1, keepdims=True)
        return np.stack([feet, np.cross(feet, mixes[:, 1]) / 2], axis=1)
    if kind == "UnitNormedRowsPLTMatrices":
        return mixes / np.linalg.norm(mixes, axis=2, keepdims=True)
    if kind == "Hypersphere" and space.intrinsic:
        return mixes
    return np.array(
        [p if space.belongs(p) else space.projection(p) for p in gs.array(mixes)]
    )


def velocity_error(model, times):
    """Return how far `velocity` is from the slope of `predict`, relative to that slope."""
    step = 1e-4
    ahead, behind = (gs.to_numpy(model.predict(times + lag)) for lag in (step, -step))
    slope = (ahead - behind) / (2 * step)
    if isinstance(getattr(model.space, "metric", None), classes()["KendallShapeMetric"]):
        # The representatives may also spin, which changes no shape.
        shapes = KendallShapeSpace(*model.space.shape)
        slope = gs.to_numpy(shapes.to_tangent(gs.array(slope), model.predict(times)))
    return np.abs(gs.to_numpy(model.velocity(times)) - slope).max() / np.abs(slope).max()
