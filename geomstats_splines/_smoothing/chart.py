"""A series in few flat coordinates, for work that passes over it many times."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from geomstats_splines._base.chunks import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._smoothing.path import FlatPath, Path
from geomstats_splines._smoothing.series import Series, linear_seam, squared_norms

_MOST_EXACT = 256
"""With more observations and more coordinates than this, some coordinates are sampled."""

_SKETCH = 64
_LONG, _LONG_SKETCH = 20_000, 16


@dataclass(frozen=True)
class Chart:
    """The coordinates of a series along orthonormal parallel fields.

    They hold all of the data or else, after the fields along which the path moves, a
    sample of the other directions, scaled so that sums of squares are right on average.
    """

    series: Series
    path: Path
    fields: Array | None = None
    """At the first node; None if they are the axes themselves."""

    @property
    def width(self) -> int:
        """The number of coordinates before the sample."""
        return self.series.offsets.shape[-1] if self.fields is None else len(self.fields)

    def at_start(self, coordinates: Array) -> Array:
        """Return the vectors at the first node that have these coordinates."""
        return coordinates if self.fields is None else coordinates @ self.fields

    def lifted(self, derivatives: Array) -> Array:
        """Return the vectors that have coordinates of shape [p, n_nodes, width]."""
        order, count, width = derivatives.shape
        nodes = np.repeat(np.arange(count), order)
        flat = derivatives.swapaxes(0, 1).reshape(-1, 1, width)
        fields = np.eye(width) if self.fields is None else self.fields
        if isinstance(self.path, FlatPath):
            return self.at_start(derivatives)
        return (
            self.path.spread(flat, nodes, fields).reshape(count, order, -1).swapaxes(0, 1)
        )


def _carried(series: Series, fields: Array | None) -> tuple[Array, Array]:
    """Return the steps and the offsets, carried together in the order of their nodes."""
    path = series.path
    nodes = np.concatenate([series.nodes, np.arange(path.n_steps)])
    ranks = np.argsort(nodes, kind="stable")
    of_offsets, of_steps = np.split(np.argsort(ranks), [len(series.nodes)])
    vectors = np.empty((len(nodes), *series.offsets.shape[1:]))
    vectors[of_offsets] = series.offsets
    for part in chunks(path.n_steps, vectors[0].size):
        vectors[of_steps[part]] = path.ahead(part, False)
    vectors = path.project(vectors, nodes[ranks], fields)
    if series.is_regular:
        return vectors[1::2], vectors[::2]
    return vectors[of_steps], vectors[of_offsets]


def _seam_along(series: Series, fields: Array) -> Callable[[Array, bool], Array]:
    axes = fields / np.linalg.norm(fields, axis=1, keepdims=True)
    return linear_seam(series.around(axes, False) @ axes.T)


def flattened(series: Series, fields: Array | None = None) -> Series:
    """Return the series in the coordinates of the first node, or along these fields."""
    path = series.path
    if not isinstance(path, FlatPath):
        steps, offsets = _carried(series, fields)
    elif fields is None:
        return series
    else:
        steps = path.project(path.steps, np.arange(path.n_steps), fields)
        offsets = path.project(series.offsets, series.nodes, fields)
    seam = None
    if series.seam is not None:
        seam = _seam_along(series, np.eye(steps.shape[-1]) if fields is None else fields)
    return replace(series, path=FlatPath(steps), offsets=offsets, seam=seam)


def untransported(series: Series) -> Series:
    """Return a flat series that ignores transport, as a cheap first guess."""
    if isinstance(series.path, FlatPath):
        return series
    steps = np.empty((len(series.times) - 1, *series.offsets.shape[1:]))
    for part in chunks(len(steps), steps[0].size):
        steps[part] = series.path.chords(part).mean(axis=0)
    return replace(series, path=FlatPath(steps))


def chart_of(series: Series) -> Chart:
    """Return a chart whose cost is linear in both observations and coordinates."""
    count, n_channels, width = series.offsets.shape
    if n_channels > 1 or width <= min(2 * count, _MOST_EXACT):
        return Chart(flattened(series), series.path)
    if count > _MOST_EXACT:
        return _sketch(series)
    flat = flattened(replace(series, seam=None))  # A full seam is quadratic in the width.
    chords = flat.offsets[:-1, 0] - flat.offsets[1:, 0]
    for chord, (first, last) in zip(chords, pairwise(series.nodes), strict=True):
        chord -= flat.path.steps[first:last, 0].sum(axis=0)
    fields = _orthonormal(chords)
    seam = None if series.seam is None else _seam_along(series, fields)
    return Chart(replace(flattened(flat, fields), seam=seam), series.path, fields)


def for_scores(series: Series) -> Series:
    """Return a flat series that scores lambda as this one does, in fewer columns."""
    count, n_channels, width = series.offsets.shape
    is_long = n_channels == 1 and count > _LONG and width > 3 * _LONG_SKETCH
    return (_sketch(series, _LONG_SKETCH) if is_long else chart_of(series)).series


def _orthonormal(vectors: Array) -> Array:
    """Return an orthonormal basis of a space that holds the vectors, which it scales."""
    vectors /= np.sqrt(squared_norms(vectors))[:, None] + 1e-300
    squares, mixes = np.linalg.eigh(vectors @ vectors.T)
    # Their products are faster than a QR factorisation, but lose twice as many digits.
    if squares[0] > 1e-5 * squares[-1]:
        return (mixes / np.sqrt(squares)).T @ vectors
    return np.linalg.qr(vectors.T)[0].T


def _sketch(series: Series, size: int = _SKETCH) -> Chart:
    path, width = series.path, series.offsets.shape[-1]
    parts = chunks(path.n_steps, width)
    squares = np.concatenate([squared_norms(path.ahead(part, False)) for part in parts])
    lengths = np.cumsum(np.sqrt(squares))
    chosen = np.searchsorted(lengths, lengths[-1] * (np.arange(size) + 0.5) / size)
    chosen = np.unique(chosen)
    steps = np.concatenate([path.ahead(slice(each, each + 1), False) for each in chosen])
    moving = path.to_start(steps, chosen)[:, 0]
    others = np.random.default_rng(0).standard_normal((size, width))
    fields = np.linalg.qr(np.concatenate([moving, others]).T)[0].T
    fields[len(moving) :] *= np.sqrt((width - len(moving)) / size)
    return Chart(flattened(series, fields), path, fields[: len(moving)])
