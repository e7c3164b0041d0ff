"""Smooth a noisy path on the sphere and on the hyperbolic plane.

The spline follows the bends of the path. A geodesic, which is its limit for
infinite smoothing, cannot.
"""

import math

import geomstats.backend as gs
import matplotlib.pyplot as plt
from geomstats.geometry.hyperboloid import Hyperboloid
from geomstats.geometry.hypersphere import Hypersphere
from geomstats.learning.unwrapping_spline import UnwrappingSplineRegressor
from geomstats.visualization import PoincareDisk, Sphere


def plot_fits(ax, space, to_plot_coords):
    """Draw noisy points along a wave, with the fitted spline and geodesic.

    Parameters
    ----------
    ax : matplotlib.axes.Axes
        Axes to draw on.
    space : Manifold
        Surface in three coordinates that contains the point (1, 0, 0).
    to_plot_coords : callable
        Map from points to the coordinates of the axes.
    """
    times = gs.linspace(0.0, 1.0, 30)
    wave = gs.stack([gs.zeros_like(times), 2 * times - 1, gs.sin(7 * times) / 2], axis=1)
    truth = space.metric.exp(wave, gs.array([1.0, 0.0, 0.0]))
    noise = 0.08 * space.random_tangent_vec(truth, len(times))
    points = space.metric.exp(noise, truth)
    ax.scatter(*gs.to_numpy(to_plot_coords(points)).T, color="black", s=10)

    for name, smoothing in [("spline", "loo"), ("geodesic", math.inf)]:
        estimator = UnwrappingSplineRegressor(space, smoothing=smoothing)
        estimator.fit(times, points)
        curve = to_plot_coords(estimator.predict(gs.linspace(0.0, 1.0, 200)))
        label = f"{name}, $R^2$ = {estimator.score(times, points):.2f}"
        ax.plot(*gs.to_numpy(curve).T, label=label)
    ax.legend()


def main():
    """Smooth a noisy path on the sphere and on the hyperbolic plane."""
    gs.random.seed(0)
    figure = plt.figure(figsize=(11, 5))

    ax = Sphere.set_ax(figure.add_subplot(1, 2, 1, projection="3d"))
    ax.view_init(elev=10, azim=0)
    ax.set_axis_off()
    Sphere().draw(ax)
    plot_fits(ax, Hypersphere(dim=2), gs.copy)

    ax = PoincareDisk.set_ax(figure.add_subplot(1, 2, 2, aspect="equal"))
    PoincareDisk().draw(ax)
    plot_fits(ax, Hyperboloid(dim=2), PoincareDisk.convert_to_poincare_coordinates)

    plt.show()


if __name__ == "__main__":
    main()
