"""The page of a series' states."""

import numpy as np
import pytest
from geomstats.geometry.euclidean import Euclidean
from geomstats.geometry.spd_matrices import SPDMatrices
from PIL import Image
from scipy.spatial.distance import pdist

from geomstats_splines import KendallShapeSpace, StateSegmenter, UnwrappingSplineRegressor
from geomstats_splines.plotting import plot_states, save_animation

TIMES = np.arange(40)
LABELS = np.repeat([0, 1, 0, 1], 10)


def two_states(*shape):
    rng = np.random.default_rng(0)
    return rng.normal(size=(2, *shape))[LABELS] + 0.02 * rng.normal(size=(40, *shape))


def test_the_timeline_shows_the_visits_and_the_panels_the_shapes():
    model = StateSegmenter(KendallShapeSpace(4, 2), random_state=0).fit(
        TIMES, two_states(4, 2)
    )
    timeline, *panels = plot_states(model, bonds=[(0, 1)]).axes
    bars = np.array(timeline.collections[0].get_segments())
    assert bars[:, :, 0].tolist() == [[0, 9.5], [9.5, 19.5], [19.5, 29.5], [29.5, 39]]
    assert bars[:, 0, 1].tolist() == [0, 1, 0, 1]
    for ax, state in zip(panels, model.states_, strict=True):
        assert np.allclose(pdist(ax.collections[1].get_offsets()), pdist(state))


def test_each_run_has_a_timeline_and_vectors_are_bars():
    dates = np.datetime64("2024-01-01") + TIMES
    runs = np.repeat(["$a$", "b"], 20)
    model = StateSegmenter(Euclidean(2), random_state=0).fit(dates, two_states(2), runs)
    first, _, panel, _ = plot_states(model, ["knee", "hip"]).axes
    assert first.get_title("left") == "run $a$"
    assert np.allclose([bar.get_width() for bar in panel.patches], model.states_[0])


def test_matrices_are_images():
    roots = two_states(2, 5)
    model = StateSegmenter(SPDMatrices(2), n_states=2).fit(
        TIMES, roots @ roots.swapaxes(1, 2)
    )
    assert np.allclose(plot_states(model).axes[2].images[0].get_array(), model.states_[1])
    with pytest.raises(ValueError, match="fitted StateSegmenter"):
        plot_states(model.states_)


def test_an_animation_may_show_one_interval(tmp_path):
    model = UnwrappingSplineRegressor(KendallShapeSpace(4, 2), spline="geodesic")
    model.fit(TIMES[:10], two_states(4, 2)[:10])
    save_animation(model, tmp_path / "part.gif", span=(2, 3), n_frames=2)
    with Image.open(tmp_path / "part.gif") as gif:
        assert gif.n_frames == 2
    with pytest.raises(ValueError, match="a start and a later end"):
        save_animation(model, tmp_path / "part.gif", span=(3, 2))
