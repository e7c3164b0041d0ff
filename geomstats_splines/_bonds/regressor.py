"""The estimator of smoothed molecules that keep their bonds.

A *key frame* is an observed conformation that has been relaxed towards the spline under the
restraints. At any other time, the torsions are interpolated between two key frames, and
that conformation is relaxed likewise. The constants are judgements.
"""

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
from geomstats_splines._bonds.restraints import Restraints
from geomstats_splines._bonds.topology import find_restraints
from geomstats_splines._bonds.torsions import SpanningForest
from geomstats_splines._fit.view import FitView
from geomstats_splines._geometry.size_and_shape import SizeAndShapeMetric
from geomstats_splines._regressor import UnwrappingSplineRegressor
from geomstats_splines._sized import SizedShapeRegressor, geodesic_score
from geomstats_splines._smoothing.penalty import BREAK_WIDTH
from geomstats_splines._smoothing.series import total_by_node
from geomstats_splines._spaces.shapes.configurations import (
    best_rotations,
    centre_on_visible,
    visible_centroids,
    visible_landmarks,
)

_FORMAT = 1
"""The version of the pickled state."""

_KEY_SPACING = 0.5
"""How far the spline's fastest landmark moves between key frames, in bond lengths. That
turns a torsion by about 30 degrees, so there is no doubt which way it went."""

_ABRUPT_STEP = 0.5
"""A single step that covers over this share of that spacing is abrupt."""

_ANCHORING_PER_SHRINKAGE = 5.0
"""Between key frames, a landmark's target is moved from the spline towards the interpolated
conformation, by this many times the shrinkage of its bonds. Where two conformations are
equally near to the spline, that keeps the molecule from jumping between them."""

_MAX_ANCHORING = 0.5
"""The target is moved by at most this share of the way."""

_FADE = 0.25
"""Within this share of the way from a key frame, the pull of the spline fades out."""

_MIN_ROBUST_WEIGHT = 0.5
"""Frames with a lower robust weight, relative to the largest, are outliers. They say
nothing about the bonds."""

_VALUES_PER_CHUNK = 2**18
"""The coordinates that are interpolated at a time, which bounds temporary arrays."""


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
        Indices of bonded landmarks. "auto" takes the neighbours whose distance is nearly
        constant. A given pair whose distance varies is refused.

    Attributes
    ----------
    model_ : UnwrappingSplineRegressor or SizedShapeRegressor
        The fitted clone, whose curve is unconstrained. It has the bands and velocities.
    bonds_ : array, shape=[n_bonds, 2]
    lengths_ : array, shape=[n_bonds]
        The bonds' mean observed lengths, at which they are held.
    converged_ : bool

    Notes
    -----
    Bond lengths are held at their means. The following are held within one standard
    deviation of their means:

    * angles between bonds, if that standard deviation is under 8 degrees;
    * the signed volumes of chiral and flat centres that keep their shape;
    * torsions that are cis or trans in all frames, as in peptide bonds and rings.

    There is no force field, so atoms that are not bonded may clash.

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
        is_inlier = view.robust_factors >= _MIN_ROBUST_WEIGHT * view.robust_factors.max()
        rows = view.data.rows[is_inlier]
        frames = _embed_in_3d(view.record.points[rows])
        self.bonds_, restraints = find_restraints(frames, self.bonds)
        self.lengths_ = restraints.lengths[0, : len(self.bonds_)]
        self.model_ = model
        self.converged_ = model.converged_
        self._restraints = astuple(restraints)
        if len(self.bonds_):
            self._key_times, self._keys = self._key_frames(view.record.times[rows], frames)
        return self

    def _check_options(self) -> None:
        spline = getattr(self.model, "shape_model", self.model)
        space = getattr(spline, "space", None)
        has_size = isinstance(self.model, SizedShapeRegressor)
        if isinstance(self.model, UnwrappingSplineRegressor):
            has_size = isinstance(getattr(space, "metric", None), SizeAndShapeMetric)
        dim = getattr(space, "shape", (0,))[-1]
        if not has_size or dim > 3:
            raise ValueError(
                "Bonds have lengths, so model must fit sizes and shapes, in 2 or 3 "
                f"dimensions; got {self.model!r}. Pass for example "
                "UnwrappingSplineRegressor(SizeAndShapeSpace(29, 3)), or a "
                "SizedShapeRegressor."
            )
        if isinstance(self.bonds, str):
            is_valid = self.bonds == "auto"
        else:
            is_valid = self.bonds is not None  # The pairs are checked against the data.
        require(is_valid, "bonds", '"auto" or pairs of landmarks', self.bonds)

    @property
    def _view(self) -> FitView:
        return _spline_of(self.model_)._view

    @property
    def _dim(self) -> int:
        return self._view.record.points.shape[2]

    @property
    def _breaks(self) -> Array:
        """The scaled times of the curve's jumps, over three cycles if it is closed."""
        view = self._view
        breaks = np.sort(view.scaled(_spline_of(self.model_).breaks_)) - BREAK_WIDTH / 2
        return np.r_[breaks - 1, breaks, breaks + 1] if view.time_scale.periodic else breaks

    def _key_frames(self, times: Array, frames: Array) -> tuple[Array, Array]:
        """Return the key frames' scaled times and conformations, from sorted frames."""
        view = self._view
        scaled, firsts = np.unique(view.scaled(times), return_index=True)
        fit = _embed_in_3d(to_numpy(self.model_.predict(times[firsts])))
        is_key = self._choose_keys(scaled, fit)
        key_times = scaled[is_key]
        fit = fit[is_key]
        observed = _superpose(frames[firsts[is_key]], fit, self._dim)
        # Where the fit shrinks a bond it averages over conformations, and many molecules
        # are about equally near to it. To that extent the observed one decides.
        targets = fit + self._shrinkage(fit)[..., None] * (observed - fit)
        keys = Restraints(*self._restraints).relax(observed, targets)
        if view.time_scale.periodic:
            # Add a key frame from the cycle before and from the one after. A closed curve
            # ends in its first shape, but may have rotated on the way.
            ends = view.geometry.export(view.at(np.array([0.0, 1.0])))
            rotation = _procrustes_rotations(ends[:1], ends[1:], self._dim)[0]
            key_times = np.r_[key_times[-1] - 1, key_times, key_times[0] + 1]
            keys = np.concatenate([keys[-1:] @ rotation.T, keys, keys[:1] @ rotation])
        return key_times, keys

    def _choose_keys(self, times: Array, fit: Array) -> Array:
        """Tell which of the scaled times get a key frame, given the spline at them."""
        steps = np.linalg.norm(np.diff(fit, axis=0), axis=2).max(axis=1)
        steps /= _KEY_SPACING * np.median(self.lengths_)
        spacings_covered = np.floor(np.cumsum(np.append(0, steps)))
        is_key = np.diff(spacings_covered, prepend=-1) > 0
        # An abrupt step gets a key frame on each side, so that it does not start early.
        is_key[:-1] |= is_key[1:] & (steps > _ABRUPT_STEP)
        after_breaks = np.searchsorted(times, self._breaks).clip(max=len(times) - 1)
        is_key[after_breaks - 1] = True
        is_key[after_breaks] = True
        is_key[-1] = True
        return is_key

    def _shrinkage(self, fit: Array) -> Array:
        """Return the mean share by which each landmark's bonds are short, shape=[n, k]."""
        k_landmarks = fit.shape[1]
        first, second = self.bonds_.T
        lengths = np.linalg.norm(fit[:, first] - fit[:, second], axis=2)
        by_bond = (1 - lengths / self.lengths_).clip(min=0)
        ends = np.concatenate([first, second])
        totals = total_by_node(np.tile(by_bond.T, (2, 1)), ends, k_landmarks)
        return totals.T / np.maximum(np.bincount(ends, minlength=k_landmarks), 1)

    def _restrain(self, times: Array, fit: Array) -> Array:
        """Return the molecules that follow the unconstrained fit at these scaled times."""
        if not len(self.bonds_):
            return fit
        k_landmarks = fit.shape[1]
        forest = SpanningForest.of(self.bonds_, k_landmarks)
        restraints = Restraints(*self._restraints)
        before, shares, pulls = self._locate_among_keys(times)
        molecules = self._keys[before + (shares == 1)]  # Right wherever the pull is 0.
        is_blank = np.isnan(fit[:, 0, 0])
        pulled = np.flatnonzero((pulls > 0) & ~is_blank)
        for part in chunks(len(pulled), 3 * k_landmarks, _VALUES_PER_CHUNK):
            rows = pulled[part]
            previous_keys = self._keys[before[rows]]
            next_keys = self._keys[before[rows] + 1]
            starts = forest.interpolate(
                previous_keys, next_keys, shares[rows], is_planar=self._dim == 2
            )
            spline = _embed_in_3d(fit[rows])
            anchoring = _ANCHORING_PER_SHRINKAGE * self._shrinkage(spline)
            anchoring = np.minimum(anchoring, _MAX_ANCHORING)[..., None]
            pull = pulls[rows, None, None]
            targets = starts + pull * (1 - anchoring) * (spline - starts)
            relaxed = restraints.relax(starts, targets)
            # Without a pull the descent still moves a key frame a little. That fades too.
            molecules[rows] = starts + np.minimum(pull / _FADE, 1) * (relaxed - starts)
        molecules[is_blank] = np.nan
        return (molecules - molecules.mean(axis=1, keepdims=True))[..., : self._dim]

    def _locate_among_keys(self, times: Array) -> tuple[Array, Array, Array]:
        """Locate scaled times among the key frames.

        Returns
        -------
        before : array of int
            The key frame before each time.
        shares : array
            The share of the way from it to the next.
        pulls : array
            The pull of the spline, which rises from 0 at a key frame to 1 away from it.
        """
        key_times = self._key_times
        before = np.searchsorted(key_times, times, "right") - 1
        before = np.clip(before, 0, len(key_times) - 2)
        start = key_times[before]
        stop = key_times[before + 1]
        shares = (times - start) / (stop - start)
        to_nearest_key = np.minimum(np.abs(shares), np.abs(1 - shares))
        pulls = np.minimum(to_nearest_key / _FADE, 1)
        # Across a break there is nothing to interpolate: each side keeps to its key frame.
        start_piece, own_piece, stop_piece = np.searchsorted(
            self._breaks, [start, times, stop], "right"
        )
        is_unbroken = start_piece == stop_piece
        shares = np.where(is_unbroken, shares.clip(0, 1), own_piece > start_piece)
        return before, shares, pulls

    def _predict_both(self, X: Any) -> tuple[Array, Array]:
        """Return the unconstrained and the bonded molecules, shape=[n, k, m]."""
        fit = to_numpy(self.model_.predict(X))
        if is_single(X):
            fit = fit[None]
        return fit, self._restrain(self._view.scaled(X), fit)

    def predict(self, X: Any) -> Tensor:
        """Return centred molecules at any times, oriented as ``model_`` predicts them."""
        check_is_fitted(self)
        _, bonded = self._predict_both(X)
        return to_backend(bonded[0] if is_single(X) else bonded)

    def fitted_configurations(self, X: Any = None) -> Tensor:
        """Return the molecules in the position and orientation of the data.

        By default there is one for each observation, placed on it. At the times ``X`` the
        placement is interpolated between the neighbouring observations.
        """
        check_is_fitted(self)
        placed = to_numpy(_spline_of(self.model_).fitted_configurations(X))
        times = self._view.record.times if X is None else X
        fit, bonded = self._predict_both(times)
        targets = placed.reshape(fit.shape)
        dim = self._dim
        rotations = _procrustes_rotations(np.nan_to_num(fit), np.nan_to_num(targets), dim)
        centroids = targets.mean(axis=1, keepdims=True)
        bonded = bonded @ rotations[:, :dim, :dim] + centroids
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
    """Return a fitted spline itself, or the one inside a `SizedShapeRegressor`."""
    return getattr(model, "shape_model_", model)


def _embed_in_3d(points: Array) -> Array:
    """Give planar configurations a third coordinate of 0."""
    return points if points.shape[2] == 3 else np.pad(points, [(0, 0), (0, 0), (0, 1)])


def _procrustes_rotations(centred: Array, targets: Array, dim: int) -> Array:
    """Return the rotations of the first ``dim`` axes that best take points to targets."""
    cross_products = centred.swapaxes(1, 2) @ targets
    rotations = np.tile(np.eye(3), (len(centred), 1, 1))
    rotations[:, :dim, :dim] = best_rotations(cross_products[:, :dim, :dim])
    return rotations


def _superpose(frames: Array, fit: Array, dim: int) -> Array:
    """Return the frames superposed on the fit, which fills in their missing landmarks."""
    visible = visible_landmarks(frames)
    centred = centre_on_visible(frames, visible)
    rotated = centred @ _procrustes_rotations(centred, fit, dim)
    return np.where(visible[..., None], rotated + visible_centroids(fit, visible), fit)
