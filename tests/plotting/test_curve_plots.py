"""The plots of a single curve show the numbers of its model."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from figures import artist_labelled, artists_labelled, band_outline, legend_texts, render
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.geometry.spd_matrices import SPDMatrices
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy.spatial.distance import pdist
from scipy.spatial.transform import Rotation
from sklearn.exceptions import NotFittedError

from geomstats_splines import (
    KendallShapeSpace,
    SizeAndShapeSpace,
    SizedShapeRegressor,
    UnwrappingSplineRegressor,
    plotting,
    tangent_pca,
    unrolled_pca,
)
from geomstats_splines.datasets import load_storm, make_winding_path

TIMES, POINTS, _ = make_winding_path(24, 6, angle=3.0, noise=0.05, random_state=0)
# Each frame gets a size, an orientation and a position that the plots must allow for.
POINTS = 7 * POINTS @ Rotation.from_rotvec(np.outer(TIMES, [3, 1, 2])).as_matrix() + 5
BONDS = [(0, 1), (1, 2), (2, 5)]
# matplotlib would hide the first name, and read the next two as TeX.
NAMES = ["_hip", "$x^$", r"a\$b", "two\nlines", "toe", "heel"]
SHOWN_NAMES = ["_hip", "$x^$", r"a\$b", "two lines", "toe", "heel"]


def fit(space, times=TIMES, points=POINTS, **options):
    return UnwrappingSplineRegressor(space, **options).fit(times, points)


def dots(ax, label="observed", row=0):
    return np.ma.filled(artists_labelled(ax, label)[row].get_offsets(), np.nan)


def curve(ax, label="fitted"):
    return artist_labelled(ax, label).get_data()


def centroid_sizes(points):
    return np.linalg.norm(points - points.mean(axis=1, keepdims=True), axis=(1, 2))


def rebuild_from_views(ax, label, n_frames):
    """Rebuild 3D configurations from the two views."""
    front, side = (dots(ax, label, row).reshape(n_frames, -1, 2) for row in (0, 1))
    return np.concatenate([front, side[..., :1]], axis=2)


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def model():
    return fit(KendallShapeSpace(6, 3))


def test_without_axes_a_plot_makes_a_pyplot_figure(model):
    plt.switch_backend("agg")
    ax = plotting.plot_speed(model)
    assert ax is plt.gca()
    plt.close(ax.figure)


def test_two_views_hold_the_fitted_shapes_and_their_residuals(model, ax):
    rows = [2, 20]
    assert plotting.plot_configurations(model, TIMES[rows], bonds=BONDS, ax=ax) is ax
    fitted, observed = (
        rebuild_from_views(ax, "fitted", 2),
        rebuild_from_views(ax, "observed", 2),
    )
    for drawn, shape in zip(fitted, model.predict(TIMES[rows]), strict=True):
        assert_allclose(pdist(drawn), pdist(shape))
    chords = np.linalg.norm(observed - fitted, axis=(1, 2))
    assert_allclose(2 * np.arcsin(chords / 2), model.residuals_[rows])
    assert_allclose(ax.collections[1].get_segments()[:3], fitted[0, BONDS, :2])


def test_sized_configurations_are_in_the_units_of_the_data(ax):
    sized = SizedShapeRegressor(UnwrappingSplineRegressor(KendallShapeSpace(6, 3)))
    plotting.plot_configurations(sized.fit(TIMES, POINTS), TIMES[3], ax=ax)
    assert_allclose(pdist(rebuild_from_views(ax, "observed", 1)[0]), pdist(POINTS[3]))
    assert_allclose(
        centroid_sizes(rebuild_from_views(ax, "fitted", 1)), sized.predict_size(TIMES[3])
    )


def test_plane_shapes_are_not_turned_and_new_times_have_no_observation(ax):
    plane = fit(KendallShapeSpace(6, 2), points=POINTS[..., :2])
    plotting.plot_configurations(plane, [0.51], ax=ax)
    drawn = dots(ax, "fitted")
    assert_allclose(drawn - drawn.mean(axis=0), plane.predict(0.51), atol=1e-12)
    assert len(dots(ax)) == 0
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.51"]


def test_ties_are_all_drawn_and_hidden_landmarks_are_not(ax):
    points = POINTS.copy()
    points[0, 4] = np.nan
    tied = fit(KendallShapeSpace(6, 3), np.arange(24) // 2, points, missing="omit")
    plotting.plot_configurations(tied, [0], ax=ax)
    assert_array_equal(np.isnan(dots(ax)[:, 0]), np.arange(12) == 4)


def test_names_are_shown_as_plain_text(model):
    configurations = Figure().subplots()
    plotting.plot_configurations(model, names=NAMES, ax=configurations)
    render(configurations.figure)
    assert legend_texts(configurations) == SHOWN_NAMES

    bands = Figure().subplots()
    plotting.plot_bands(model, [(0, 0), (1, -1)], names=NAMES, ax=bands)
    render(bands.figure)
    assert legend_texts(bands) == ["_hip, x", "$x^$, z"]


@pytest.mark.parametrize(
    ("plot", "compute_pca"),
    [(plotting.plot_pca, tangent_pca), (plotting.plot_unrolled, unrolled_pca)],
)
def test_scores_are_those_of_the_principal_components(model, ax, plot, compute_pca):
    plot(model, (2, 0), ax=ax)
    pca = compute_pca(model)
    assert_allclose(dots(ax), pca.data_scores[:, [2, 0]])
    assert_allclose(curve(ax), pca.path_scores[:, [2, 0]].T)
    assert f"PC 3 ({100 * pca.explained_variance_ratio[2]:.1f}%)" in ax.get_xlabel()


def test_observed_and_fitted_centroid_sizes_are_drawn(ax):
    sized = fit(SizeAndShapeSpace(6, 3))
    times, drawn = curve(plotting.plot_size(sized, ax=ax))
    assert_allclose(drawn, centroid_sizes(sized.predict(times)))
    assert_allclose(dots(ax), np.c_[TIMES, centroid_sizes(POINTS)])


def test_speed_is_the_norm_in_the_metric(ax):
    matrices = POINTS.swapaxes(1, 2) @ POINTS
    spd = fit(SPDMatrices(3), 10 * TIMES[:8], matrices[:8], smoothing=1e-3)
    times, speed = curve(plotting.plot_speed(spd, ax=ax), "speed")
    times, speed = times[::40], speed[::40]
    assert_allclose(speed, spd.space.metric.norm(spd.velocity(times), spd.predict(times)))


def test_durations_are_drawn_in_seconds(ax):
    line = fit(
        Euclidean(1), np.arange(5).astype("m8[m]"), 120.0 * np.arange(5), smoothing=1
    )
    times, speed = curve(plotting.plot_speed(line, ax=ax), "speed")
    assert (times[0], times[-1]) == (0, 240)
    assert_allclose(speed, 2)


def test_residuals_mark_outliers_but_not_frames_of_low_weight(ax):
    points = POINTS.copy()
    points[9] = points[9, ::-1]  # An outlier.
    weights = np.ones(24)
    weights[3] = 0.1
    weights[15] = 0.0
    order = np.random.default_rng(0).permutation(24)
    robust = UnwrappingSplineRegressor(KendallShapeSpace(6, 3), loss="robust")
    robust.fit(TIMES[order], points[order], weights[order])
    plotting.plot_residuals(robust, ax=ax)
    expected = np.c_[TIMES, robust.residuals_[np.argsort(order)]]
    assert_allclose(dots(ax, "rejected"), expected[[9]])
    assert_allclose(dots(ax), np.delete(expected, [9, 15], axis=0))


def test_a_68_percent_band_is_one_standard_error_to_either_side(model, ax):
    plotting.plot_bands(model, [(4, 1)], level=0.6826894921, ax=ax)
    times, middle = ax.lines[0].get_data()
    mean, std = (values[:, 4, 1] for values in model.predict(times, return_std=True))
    assert_allclose(middle, mean)
    x, y = band_outline(ax)
    assert_allclose(np.abs(y - np.interp(x, times, mean)), np.interp(x, times, std))


def test_default_bands_skip_the_mirror_entries_of_a_symmetric_matrix(ax):
    matrices = 9 * np.eye(2) + np.multiply.outer(np.sin(3 * TIMES), [[1, 3], [3, 2]])
    plotting.plot_bands(fit(SPDMatrices(2), points=matrices, smoothing=1e-3), ax=ax)
    render(ax.figure)
    assert legend_texts(ax) == ["[0, 0]", "[0, 1]", "[1, 1]"]


def test_cross_validation_places_zero_infinity_and_failures(ax):
    searched = fit(KendallShapeSpace(6, 3), smoothing_candidates=[0, 1e-4, 1e-2, np.inf])
    scores = searched.cv_results_["score"]
    scores[2] = np.inf
    inner, ends, failed, chosen = plotting.plot_cross_validation(searched, ax=ax).lines
    assert_allclose(inner.get_data(), [[1e-4, 1e-2], [scores[1], np.nan]])
    assert_allclose(ends.get_ydata(), scores[[0, 3]])
    ticks = {t.get_text(): t.get_position()[0] for t in ax.get_xticklabels()}
    assert_allclose(ends.get_xdata(), [ticks["0"], ticks["∞"]])
    assert ax.get_xlim()[0] < ticks["0"] < 1e-4 and 1e-2 < ticks["∞"] < ax.get_xlim()[1]
    assert_allclose(failed.get_xdata(), 1e-2)
    assert_allclose(chosen.get_xdata(), searched.smoothing_)


def test_the_globe_is_seen_from_outside_with_north_up(ax):
    dates, positions = load_storm()
    plotting.plot_sphere_track(fit(Hypersphere(2), dates, positions, smoothing=1e-5), ax=ax)
    drawn = dots(ax)
    # Lifted back on to the sphere, the dots must be a rotation of the data.
    lifted = np.c_[drawn, np.sqrt(1 - np.sum(drawn**2, axis=1))]
    camera = np.linalg.lstsq(positions, lifted, rcond=None)[0].T
    assert_allclose(camera @ camera.T, np.eye(3), atol=1e-9)
    assert np.linalg.det(camera) > 0
    assert abs(camera[0, 2]) < 1e-9 < camera[1, 2]
    assert "60°W" in [text.get_text() for text in ax.texts]


def test_the_far_side_of_the_globe_is_told_apart(ax):
    equator = np.c_[np.cos(6 * TIMES), np.sin(6 * TIMES), 0 * TIMES]
    plotting.plot_sphere_track(fit(Hypersphere(2), points=equator, smoothing=1), ax=ax)
    near, far = (np.isfinite(curve(ax, label)[0]) for label in ("fitted", "far side"))
    assert_array_equal(near, ~far)
    assert 0.4 < near.mean() < 0.6


@pytest.mark.parametrize(
    ("space", "times", "options", "panels"),
    [
        (KendallShapeSpace(6, 3), TIMES, {}, {"Choice of smoothing"}),
        (
            KendallShapeSpace(6, 2),
            TIMES[:2],
            {"smoothing": 1},
            {"Tangent space at the mean"},
        ),
        (
            SizeAndShapeSpace(6, 2),
            np.datetime64("2024-02-20") + np.arange(24)[::-1] // 2,
            {"spline": "linear", "knots": 3},
            {"Tangent space at the mean", "Size"},
        ),
    ],
)
@pytest.mark.slow
def test_summary_has_the_panels_that_apply(space, times, options, panels):
    model = fit(space, times, POINTS[: len(times), :, : space.shape[1]], **options)
    before = plt.get_fignums()
    figure = plotting.plot_summary(model, NAMES, BONDS)
    render(figure)
    titles = {ax.get_title("left") for ax in figure.axes}
    if model.df_ < len(model.weights_):
        titles.remove("The coordinates that vary most")
    assert titles == {"Configurations", "Unrolled path", "Speed", "Residuals", *panels}
    assert plt.get_fignums() == before


def test_an_animation_moves_at_the_given_frame_rate(model, tmp_path):
    plotting.save_animation(model, tmp_path / "a.gif", bonds=BONDS, n_frames=4, fps=10)
    with Image.open(tmp_path / "a.gif") as gif:
        assert (gif.n_frames, gif.info["duration"], gif.info["loop"]) == (4, 100, 0)
        first = np.asarray(gif.convert("L"))
        gif.seek(3)
        below_the_time = slice(len(first) // 8, None)
        assert (np.asarray(gif.convert("L")) != first)[below_the_time].sum() > 100


def test_a_failed_animation_leaves_the_old_file(model, tmp_path, monkeypatch):
    def fail(image, path, **options):
        path.write_bytes(b"half")
        raise OSError("full")

    path = tmp_path / "a.gif"
    path.write_bytes(b"old")
    monkeypatch.setattr(Image.Image, "save", fail)
    with pytest.raises(OSError, match="full"):
        plotting.save_animation(model, path, n_frames=2)
    assert [each.read_bytes() for each in tmp_path.iterdir()] == [b"old"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("plot_configurations", {"bonds": [(0, 6)]}, "from 0 to 5"),
        ("plot_configurations", {"bonds": [(0, 1), (2,)]}, "pairs of integers"),
        ("plot_configurations", {"bonds": [("hip", "toe")]}, "pairs of integers"),
        ("plot_configurations", {"names": "abcdef"}, "list of 6 names"),
        ("plot_configurations", {"times": []}, "from 1 to 50"),
        ("plot_configurations", {"times": np.datetime64("2024")}, "Give numbers"),
        ("plot_pca", {"components": 2}, "two integers"),
        ("plot_pca", {"components": (0, 11)}, "last of this fit is 10"),
        ("plot_size", {}, "SizedShapeRegressor"),
        ("plot_sphere_track", {}, "Hypersphere"),
        ("plot_speed", {"ax": "left"}, "Axes"),
        ("plot_bands", {"level": 95}, "between 0 and 1"),
        ("plot_bands", {"coordinates": (4, 1)}, r"such as \[\(0, 0\)\]"),
        ("plot_bands", {"coordinates": [(6, 0)]}, "indices into a point"),
        ("plot_summary", {"figure": "new"}, "empty matplotlib Figure"),
        ("save_animation", {"path": "a.mp4"}, "ends in .gif"),
        ("save_animation", {"path": "a.gif", "n_frames": 10**6}, "from 2 to 1000"),
        ("save_animation", {"path": "a.gif", "fps": 0}, "fps"),
    ],
)
def test_bad_options_are_refused_before_a_figure_opens(model, name, options, message):
    before = plt.get_fignums()
    with pytest.raises(ValueError, match=message):
        getattr(plotting, name)(model, **options)
    assert plt.get_fignums() == before


def test_unsuitable_models_are_refused():
    line = fit(Euclidean(1), points=TIMES**2, smoothing=1e-3)
    with pytest.raises(ValueError, match="did not search"):
        plotting.plot_cross_validation(line)
    circle = fit(Hypersphere(1), points=np.c_[np.cos(TIMES), np.sin(TIMES)], smoothing=1e-3)
    with pytest.raises(ValueError, match="draws landmarks"):
        plotting.plot_summary(circle)
    with pytest.raises(ValueError, match="plot_bands"):
        plotting.plot_unrolled(line)
    with pytest.raises(ValueError, match="got ndarray"):
        plotting.plot_speed(POINTS)
    with pytest.raises(NotFittedError):
        plotting.plot_speed(UnwrappingSplineRegressor(Euclidean(1)))
