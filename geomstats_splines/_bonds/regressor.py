"""The estimator of molecules that keep their bonds."""

from dataclasses import astuple
from typing import Any

import numpy as np
from sklearn.base import clone
from sklearn.utils.validation import check_is_fitted

from geomstats_splines._base.arrays import chunks, to_backend, to_numpy
from geomstats_splines._base.checks import require
from geomstats_splines._base.estimator import TimeRegressor, either_weights, pop_format
from geomstats_splines._base.times import is_single
from geomstats_splines._base.typing import Array, Tensor
from geomstats_splines._bonds.topology import Restraints, find_restraints
from geomstats_splines._bonds.torsions import Tree
from geomstats_splines._fit.view import FitView
from geomstats_splines._geometry.size_and_shape import SizeAndShapeMetric
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._sized import SizedShapeRegressor, geodesic_score
from geomstats_splines._smoothing.penalty import BREAK_WIDTH
from geomstats_splines._smoothing.series import total_by_node
from geomstats_splines._spaces.shapes.configurations import (
    best_rotations,
    hide,
    visible_centroids,
    visible_landmarks,
)

_FORMAT = 1
"""The version of the pickled state."""

_KEY_TRAVEL = 0.5
"""In bonds: how far the fit's fastest landmark moves from one key frame to the next. That
turns a torsion by about 30 degrees, so there is no doubt which way it went."""

_ANCHORING, _MOST_ANCHORING = 5.0, 0.5
"""Between key frames, a landmark is anchored to the interpolated torsions by this many
times the fit's shrinkage, up to this share. Where two conformations are equally near the
fit, that keeps the molecule from snapping across."""

_FADE = 0.25
"""Within this share of the way from a key frame, the pull fades out."""

_HOP = 0.5
"""A single step that covers this share of that travel is a hop."""

_TRUSTED = 0.5
"""Frames with a lower robust weight are outliers, and say nothing of the bonds."""

_VALUES_AT_ONCE = 2**18


class BondedShapeRegressor(TimeRegressor):
    """A smoothed molecule that keeps its bond lengths, bond angles and chirality.

    A spline is an average of conformations, so its bonds shrink wherever a group turns.
    This follows the spline with a molecule that keeps its geometry. At key frames, an
    observed conformation is pulled as near to the spline as its bonds allow. At any other
    time the torsions are interpolated between two key frames, and that conformation is
    pulled likewise. So the molecule moves continuously.

    Parameters
    ----------
    model : UnwrappingSplineRegressor or SizedShapeRegressor
        The first on `SizeAndShapeSpace`. The landmarks lie in 2 or 3 dimensions.
    bonds : "auto" or array-like, shape=[n_bonds, 2]
        Indices of bonded landmarks. "auto" takes the neighbours whose distance hardly
        varies. Either way, the angles between bonds, the handedness of centres and flat
        torsions are held too, wherever they hardly vary in the data.

    Attributes
    ----------
    model_ : UnwrappingSplineRegressor or SizedShapeRegressor
        The fitted clone, whose curve is unconstrained. It has the bands and velocities.
    bonds_ : array, shape=[n_bonds, 2]
    lengths_ : array, shape=[n_bonds]
        The bonds' mean observed lengths, at which they are held.
    converged_ : bool

    Examples
    --------
    >>> from geomstats_splines import SizeAndShapeSpace
    >>> from geomstats_splines.datasets import load_peptide
    >>> model = BondedShapeRegressor(UnwrappingSplineRegressor(SizeAndShapeSpace(29, 3)))
    >>> atoms = model.fit(*load_peptide()).predict(6.5)
    >>> len(model.bonds_), round(float(np.linalg.norm(atoms[1] - atoms[0])), 1)
    (28, 1.2)
    """

    def __init__(
        self, model: UnwrappingSplineRegressor | SizedShapeRegressor, *, bonds: Any = "auto"
    ) -> None:
        self.model = model
        self.bonds = bonds

    def fit(
        self,
        X: Any,
        y: Any,
        weights: Any = None,
        groups: Any = None,
        *,
        sample_weight: Any = None,
    ) -> "BondedShapeRegressor":
        """Fit the molecule; the arguments are those of `UnwrappingSplineRegressor.fit`."""
        self._check_options()
        model = clone(self.model).fit(X, y, weights, groups, sample_weight=sample_weight)
        view = _spline_of(model)._view
        rows = view.data.rows[view.trust >= _TRUSTED * view.trust.max()]
        frames = _in_space(view.record.points[rows])
        self.bonds_, restraints = find_restraints(frames, self.bonds)
        self.lengths_ = restraints.lengths[0, : len(self.bonds_)]
        self.model_, self.converged_ = model, model.converged_
        self._restraints = astuple(restraints)
        if len(self.bonds_):
            self._key_times, self._keys = self._key_frames(view.record.times[rows], frames)
        return self

    def _check_options(self) -> None:
        space = getattr(getattr(self.model, "shape_model", self.model), "space", None)
        has_size = isinstance(self.model, SizedShapeRegressor) or (
            isinstance(self.model, UnwrappingSplineRegressor)
            and isinstance(getattr(space, "metric", None), SizeAndShapeMetric)
        )
        if not has_size or getattr(space, "shape", (0, 3))[-1] > 3:
            raise ValueError(
                "Bonds have lengths, so model must fit sizes and shapes, in 2 or 3 "
                f"dimensions; got {self.model!r}. Pass for example "
                "UnwrappingSplineRegressor(SizeAndShapeSpace(29, 3)), or a "
                "SizedShapeRegressor."
            )
        is_known = (
            self.bonds == "auto" if isinstance(self.bonds, str) else self.bonds is not None
        )
        require(is_known, "bonds", '"auto" or pairs of landmarks', self.bonds)

    @property
    def _view(self) -> FitView:
        return _spline_of(self.model_)._view

    @property
    def _breaks(self) -> Array:
        """The scaled times of the curve's jumps, over three cycles if it is closed."""
        view = self._view
        breaks = np.sort(view.scaled(_spline_of(self.model_).breaks_)) - BREAK_WIDTH / 2
        return np.r_[breaks - 1, breaks, breaks + 1] if view.clock.periodic else breaks

    def _key_frames(self, times: Array, frames: Array) -> tuple[Array, Array]:
        """Return scaled times and conformations, from observations in order of time."""
        scaled, firsts = np.unique(self._view.scaled(times), return_index=True)
        fit = _in_space(to_numpy(self.model_.predict(times[firsts])))
        steps = np.linalg.norm(np.diff(fit, axis=0), axis=2).max(axis=1)
        steps /= _KEY_TRAVEL * np.median(self.lengths_)
        is_key = np.diff(np.floor(np.cumsum(np.r_[0, steps])), prepend=-1) > 0
        # A hop gets a key frame on each side, so that it does not start early.
        is_key[:-1] |= is_key[1:] & (steps > _HOP)
        after_breaks = np.searchsorted(scaled, self._breaks).clip(max=len(scaled) - 1)
        is_key[np.r_[-1, after_breaks - 1, after_breaks]] = True

        key_times, fit = scaled[is_key], fit[is_key]
        starts = _superposed(frames[firsts[is_key]], fit, self._dim)
        # Where the fit shrinks a bond it averages over conformations, and many molecules
        # are about equally near to it. To that extent the observed one decides.
        targets = fit + self._shrinkage(fit)[..., None] * (starts - fit)
        keys = Restraints(*self._restraints).relaxed(starts, targets)
        if self._view.clock.periodic:
            # A closed curve ends in its first shape, but may have turned on the way.
            ends = self._view.geometry.export(self._view.at(np.array([0.0, 1.0])))
            turn = _rotations(ends[:1], ends[1:], self._dim)
            key_times = np.r_[key_times[-1] - 1, key_times, key_times[0] + 1]
            keys = np.concatenate([keys[-1:] @ turn[0].T, keys, keys[:1] @ turn[0]])
        return key_times, keys

    def _shrinkage(self, fit: Array) -> Array:
        """Return the mean share by which each landmark's bonds are short, shape=[n, k]."""
        first, second = self.bonds_.T
        shares = 1 - np.linalg.norm(fit[:, first] - fit[:, second], axis=2) / self.lengths_
        ends, count = self.bonds_.T.ravel(), fit.shape[1]
        totals = total_by_node(np.tile(shares.clip(min=0).T, (2, 1)), ends, count)
        return totals.T / np.maximum(np.bincount(ends, minlength=count), 1)

    @property
    def _dim(self) -> int:
        return self._view.record.points.shape[2]

    def _bonded(self, scaled: Array, fit: Array) -> Array:
        """Return the molecules that follow the unconstrained fit at these times."""
        if not len(self.bonds_):
            return fit
        before, shares, freedom = self._among_keys(scaled)
        tree, restraints = Tree.of(self.bonds_, fit.shape[1]), Restraints(*self._restraints)
        bonded = self._keys[before + (shares == 1)]
        is_blank = np.isnan(fit[:, 0, 0])
        rows = np.flatnonzero((freedom > 0) & ~is_blank)
        for part in chunks(len(rows), 3 * fit.shape[1], _VALUES_AT_ONCE):
            own = rows[part]
            targets, free = _in_space(fit[own]), freedom[own, None, None]
            ends = self._keys[before[own]], self._keys[before[own] + 1]
            starts = tree.between(*ends, shares[own], is_flat=self._dim == 2)
            anchoring = np.minimum(_ANCHORING * self._shrinkage(targets), _MOST_ANCHORING)
            targets = starts + free * (1 - anchoring[..., None]) * (targets - starts)
            relaxed = restraints.relaxed(starts, targets)
            # Without a pull the descent still moves a key frame a little. That fades too.
            bonded[own] = starts + np.minimum(free / _FADE, 1) * (relaxed - starts)
        bonded[is_blank] = np.nan
        return (bonded - bonded.mean(axis=1, keepdims=True))[..., : self._dim]

    def _among_keys(self, scaled: Array) -> tuple[Array, Array, Array]:
        """Return the key frame before each time, and the share of the way to the next.

        Also return the freedom to leave the key frames, which rises from 0 at them to 1.
        """
        times = self._key_times
        before = np.clip(np.searchsorted(times, scaled, "right") - 1, 0, len(times) - 2)
        shares = (scaled - times[before]) / (times[before + 1] - times[before])
        freedom = np.minimum(np.minimum(np.abs(shares), np.abs(1 - shares)) / _FADE, 1)
        # Across a break there is nothing to interpolate: each side keeps to its key frame.
        first, own, last = np.searchsorted(
            self._breaks, [times[before], scaled, times[before + 1]], "right"
        )
        return before, np.where(first == last, shares.clip(0, 1), own > first), freedom

    def _both(self, X: Any) -> tuple[Array, Array]:
        """Return the unconstrained and the bonded molecules, shape=[n, k, m]."""
        fit = to_numpy(self.model_.predict(X))
        fit = fit[None] if is_single(X) else fit
        return fit, self._bonded(self._view.scaled(X), fit)

    def predict(self, X: Any) -> Tensor:
        """Return centred molecules at any times, oriented as ``model_`` predicts them."""
        check_is_fitted(self)
        _, bonded = self._both(X)
        return to_backend(bonded[0] if is_single(X) else bonded)

    def fitted_configurations(self, X: Any = None) -> Tensor:
        """Return the molecules in the position and orientation of the data.

        By default there is one for each observation, placed on it. At the times ``X`` the
        placement is interpolated between the neighbouring observations.
        """
        check_is_fitted(self)
        placed = to_numpy(_spline_of(self.model_).fitted_configurations(X))
        times = self._view.record.times if X is None else X
        fit, bonded = self._both(times)
        targets = placed.reshape(fit.shape)
        turns = _rotations(np.nan_to_num(fit), np.nan_to_num(targets), self._dim)
        bonded = bonded @ turns[:, : self._dim, : self._dim] + targets.mean(
            axis=1, keepdims=True
        )
        return to_backend(bonded.reshape(placed.shape))

    def score(
        self, X: Any, y: Any, weights: Any = None, *, sample_weight: Any = None
    ) -> float:
        """Return the geodesic R² in the size-and-shape space."""
        check_is_fitted(self)
        weights = either_weights(weights, sample_weight)
        return geodesic_score(self.model_, X, y, weights, self.predict)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_format": _FORMAT}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        pop_format(state, _FORMAT)
        self.__dict__.update(state)


def _spline_of(model: Any) -> UnwrappingSplineRegressor:
    return getattr(model, "shape_model_", model)


def _in_space(points: Array) -> Array:
    """Give plane configurations a third coordinate of 0."""
    return points if points.shape[2] == 3 else np.pad(points, [(0, 0), (0, 0), (0, 1)])


def _rotations(centred: Array, targets: Array, dim: int) -> Array:
    """Return the rotations of the first ``dim`` axes that best take points to targets."""
    turns = np.tile(np.eye(3), (len(centred), 1, 1))
    turns[:, :dim, :dim] = best_rotations((centred.swapaxes(1, 2) @ targets)[:, :dim, :dim])
    return turns


def _superposed(frames: Array, fit: Array, dim: int) -> Array:
    """Return the frames placed on the fit, which fills in their missing landmarks."""
    visible = visible_landmarks(frames)
    centred = hide(frames, visible)
    moved = centred @ _rotations(centred, fit, dim) + visible_centroids(fit, visible)
    return np.where(visible[..., None], moved, fit)
