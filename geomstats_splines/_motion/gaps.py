"""Impute a missing landmark from those that move with it.

A *pilot fit*, a cubic spline through each landmark by itself, serves for short gaps. In a
long gap the landmark is imputed by regression kriging:

    landmark(t) = regression on its rigid neighbours at t + residual(t).

The residual is known beside the gap. It is interpolated by kriging from a few *anchors* on
either side, with one of two covariance functions. The exponential one gives nearly a
straight line, and the Matern 5/2 one a smooth curve (Rasmussen and Williams 2006, chapter
4). Both level off far from the anchors, so neither can overshoot without bound.

A *candidate* is one regression, on 0, 1, 3, 6 or 12 neighbours, with one covariance
function. None is best everywhere, so they are averaged. Their weights come from
cross-validation on *mock gaps*, stretches beside the real gap in which the landmark is
known. The error of the average there also gives the variance of the imputation.

The constants are judgements; see the package's docstring.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.arrays import chunks
from geomstats_splines._base.typing import Array
from geomstats_splines._motion.modes import CUBIC, as_series
from geomstats_splines._motion.neighbours import LENGTH_COST, N_RIGID, Neighbours
from geomstats_splines._motion.tracks import TINY_DIVISOR, Tracks, norms, runs
from geomstats_splines._smoothing.selection import Criterion, Penalty
from geomstats_splines._smoothing.series import Series, squared_norms

_VAGUE = 1e3
"""A variance or a distance that says nothing, in coordinates of size 1."""


class _Gap(NamedTuple):
    """The nodes from ``start`` up to ``stop``, at which a landmark is to be imputed."""

    landmark: int
    start: int
    stop: int

    @property
    def nodes(self) -> slice:
        return slice(self.start, self.stop)

    @property
    def length(self) -> int:
        return self.stop - self.start


def impute(
    tracks: Tracks, neighbours: Neighbours, criterion: Criterion
) -> tuple[Array, Array, Array]:
    """Estimate every point, seen or not. The weights must be precisions.

    Returns
    -------
    points : array, shape=[n, k, m]
        The pilot fit or, in long gaps, the imputation.
    variances : array, shape=[n, k]
        Of one coordinate of those points.
    in_long_gap : array of bool, shape=[n, k]
    """
    points, variances = _pilot_fit(tracks, criterion)
    gaps = _long_gaps(tracks, variances)
    in_long_gap = np.zeros_like(tracks.seen)
    for gap in gaps:
        in_long_gap[gap.nodes, gap.landmark] = True
    variances[in_long_gap] = np.inf
    imputer = _Imputer(tracks.times, points, variances, ~in_long_gap, neighbours)
    points, variances = imputer.fill(gaps)

    # A gap may hold observations of very low weight. Combine them by their precision.
    precision_ratios = np.where(in_long_gap, tracks.weights * variances, 0.0)
    data_shares = precision_ratios / (1 + precision_ratios)
    points += data_shares[..., None] * (tracks.points - points)
    return points, variances / (1 + precision_ratios), in_long_gap


# The pilot fit, and the gaps that it cannot bridge.

_PILOT_POINTS_PER_CHUNK = 2**19
"""The points that the pilot fit smooths at a time, which bounds temporary arrays."""

_PILOT_MIN_LANDMARKS = 8
"""It smooths at least this many landmarks at a time, since each pass has a fixed cost."""

_NEGLIGIBLE_WEIGHT = 0.005
"""A point with less than this share of its landmark's typical weight counts as missing."""

_MIN_GAP_NODES = 4
"""Shorter gaps are left to the splines. A landmark that is seen at fewer nodes than this
has all of its gaps imputed."""

_MIN_VARIANCE_RATIO = 2.0
"""A gap is imputed if the pilot fit in it has this many times the variance of a point."""

_MAX_GAPS = 300
"""To bound the time taken, only so many gaps are imputed, those of the largest variance."""

_POINTS_PER_GAP = 200
"""In a long recording, that limit rises to one gap for this many points."""


def _pilot_fit(tracks: Tracks, criterion: Criterion) -> tuple[Array, Array]:
    """Return a cubic spline of each landmark at every node, and its variance."""
    times = tracks.times
    typical = tracks.typical_weights

    # Linear interpolation replaces missing and imprecise points. The frames are then
    # complete, and one search finds a lambda for all landmarks.
    is_precise = tracks.weights >= typical / 2
    points = np.empty_like(tracks.points)
    for landmark, axis in np.ndindex(points.shape[1:]):
        kept = is_precise[:, landmark]
        values = tracks.points[kept, landmark, axis]
        points[:, landmark, axis] = np.interp(times, times[kept], values)
    frame_weights = np.where(is_precise.any(axis=1, keepdims=True), 1.0, 0.0)
    noise_shares = is_precise.mean(axis=1, keepdims=True)
    criterion = replace(criterion, penalty=Penalty(CUBIC), excess=noise_shares)
    whitened = as_series(times, points * np.sqrt(typical)[:, None], frame_weights)
    smoothing, _ = criterion.best(whitened)

    # A landmark that is seen only once has no spline, and keeps its one position.
    variances = np.where(tracks.seen, 1 / typical, _VAGUE)
    with_spline = np.flatnonzero(tracks.seen.sum(axis=0) > 1)
    size = min(len(times), _PILOT_POINTS_PER_CHUNK // _PILOT_MIN_LANDMARKS)
    for part in chunks(len(with_spline), size, _PILOT_POINTS_PER_CHUNK):
        landmarks = with_spline[part]
        weights = tracks.weights[:, landmarks] / typical[landmarks]
        series = Series.of(times, tracks.points[:, landmarks], weights)
        smoother = criterion.smoother(series, smoothing)
        points[:, landmarks] = smoother.smooth(series)[0]
        variances[:, landmarks] = smoother.variance / typical[landmarks]
    return points, variances


def _long_gaps(tracks: Tracks, pilot_variances: Array) -> list[_Gap]:
    """Return the gaps in which the pilot is clearly worse than a point, shortest first."""
    is_missing = tracks.weights < _NEGLIGIBLE_WEIGHT * tracks.typical_weights
    landmarks, starts, stops = runs(is_missing)
    lengths = stops - starts

    # The pilot fit is worst in the middle of a gap, or at an end of the recording.
    worst_nodes = np.where(stops == len(is_missing), -1, (starts + stops) // 2)
    worst_nodes = np.where(starts == 0, 0, worst_nodes)
    ratios = pilot_variances[worst_nodes, landmarks] * tracks.typical_weights[landmarks]
    is_seldom_seen = np.sum(~is_missing, axis=0)[landmarks] < _MIN_GAP_NODES
    ratios = np.where(is_seldom_seen, np.inf, ratios * (lengths >= _MIN_GAP_NODES))

    max_gaps = max(_MAX_GAPS, is_missing.size // _POINTS_PER_GAP, is_seldom_seen.sum())
    chosen = np.argsort(-ratios, kind="stable")[:max_gaps]
    chosen = chosen[ratios[chosen] > _MIN_VARIANCE_RATIO]
    chosen = chosen[np.lexsort((ratios[chosen], starts[chosen], lengths[chosen]))]
    return [_Gap(landmarks[index], starts[index], stops[index]) for index in chosen]


# The mock gaps.

_ANCHOR_DISTANCES = np.array([0.0, 0.06, 0.18, 0.45])
"""How far the anchors lie outside each edge of a gap, in lengths of the gap."""

_N_TEST_NODES = 8
"""The evenly spaced nodes inside a mock gap at which errors are measured."""

_MIN_TESTED_SHARE = 0.6
"""The landmark must be known at over this share of those nodes."""

_MIN_MOCK_GAPS = 2
"""If there is room for fewer mock gaps, their length is halved."""

_MAX_MOCK_GAPS = 10
"""Only so many of the nearest mock gaps are used."""

_MOCK_SHIFTS = np.outer(np.arange(1, 101), [-1, 1]).ravel()
"""The shifts at which mock gaps are sought, in half lengths: -1, 1, -2, 2, ..., 100."""


class _Trials(NamedTuple):
    """A real gap, in the first row, and the mock gaps beside it.

    Attributes
    ----------
    starts, stops : array of int, shape=[gaps]
    nodes : array of int, shape=[gaps, nodes]
        The anchors, followed by the test nodes.
    usable : array of bool, shape=[gaps, nodes]
        Whether the landmark is known at each of them.
    n_anchors : int
    """

    starts: Array
    stops: Array
    nodes: Array
    usable: Array
    n_anchors: int

    @classmethod
    def beside(cls, gap: _Gap, known: Array) -> "_Trials":
        """Find the nearest mock gaps, given the nodes at which the landmark is known."""
        n_nodes = len(known)
        # The layout holds the anchors and the test nodes, counted from a gap's start.
        distances = np.unique(np.ceil(gap.length * _ANCHOR_DISTANCES)).astype(int)
        sides = []
        if gap.start > 0:
            sides.append(-1 - distances)
        if gap.stop < n_nodes:
            sides.append(gap.length + distances)
        test_nodes = np.linspace(0, gap.length - 1, _N_TEST_NODES).round()
        layout = np.concatenate([*sides, np.unique(test_nodes).astype(int)])
        n_anchors = len(sides) * len(distances)

        def is_usable(nodes: Array) -> Array:
            return known[np.clip(nodes, 0, n_nodes - 1)] & (nodes >= 0) & (nodes < n_nodes)

        for scale in 0.5 ** np.arange(int(np.log2(gap.length)) + 1):
            half_length = max(int(gap.length * scale / 2), 2)
            starts = gap.start + half_length * _MOCK_SHIFTS
            stops = starts + int(np.ceil(gap.length * scale))
            nodes = starts[:, None] + np.floor(layout * scale).astype(int)
            anchors, tests = np.split(is_usable(nodes), [n_anchors], axis=1)
            innermost_anchors = anchors[:, :: len(distances)]
            is_valid = innermost_anchors.all(axis=1)
            is_valid &= tests.mean(axis=1) > _MIN_TESTED_SHARE
            is_valid &= (starts >= 0) & (stops <= n_nodes)
            mocks = np.flatnonzero(is_valid)[:_MAX_MOCK_GAPS]
            if len(mocks) >= _MIN_MOCK_GAPS:
                break
        nodes = np.vstack([gap.start + layout, nodes[mocks]])
        return cls(
            starts=np.append(gap.start, starts[mocks]),
            stops=np.append(gap.stop, stops[mocks]),
            nodes=np.clip(nodes, 0, n_nodes - 1),
            usable=is_usable(nodes),
            n_anchors=n_anchors,
        )


# Kriging. Times are in lengths of the gap, which runs from 0 to 1.

_EXPONENTIAL_RANGE = 30
"""The range of the exponential covariance. It is so long that the path is nearly linear."""

_MATERN_RANGE = 0.6
"""The range of the Matern covariance, which is about how far it extrapolates a slope."""

_MEAN_VARIANCE = 1e3
"""A vague prior variance of the mean, which is added to both covariances."""

_UNUSABLE_NUGGET = 1e15
"""The noise variance of an anchor at which the landmark is unknown, so it has no weight."""

_NUGGET_DIVISOR = 150
"""The nugget is the noise's share of the variance at the anchors, divided by this. The
anchors see only a small part of the variance of the process, whose range is long."""

_MIN_NOISE_SHARE = 5e-7
"""The least such share, which keeps the kriging system well conditioned for exact data."""


def _covariances(times: Array, anchors: Array) -> Array:
    """Return both covariance functions, shape=[gaps, 2, times, anchors]."""
    lags = np.abs(times[:, None, :, None] - anchors[:, None, None])
    exponential = np.exp(-lags / _EXPONENTIAL_RANGE)
    scaled = lags / _MATERN_RANGE
    matern_variance = 1 + _MATERN_RANGE**4
    matern = (1 + scaled + scaled**2 / 3) * np.exp(-scaled) * matern_variance
    return np.concatenate([exponential, matern], axis=1) + _MEAN_VARIANCE


class _Kriging(NamedTuple):
    """Kriging with both covariance functions, in several gaps.

    Attributes
    ----------
    anchors : array, shape=[gaps, anchors]
        Their times.
    systems : array, shape=[gaps, 2, anchors, anchors]
        Their covariance matrices, nugget included.
    """

    anchors: Array
    systems: Array

    @classmethod
    def from_anchors(cls, anchors: Array, usable: Array, nugget: float) -> "_Kriging":
        """Set up the systems, with this relative noise variance at the usable anchors."""
        nuggets = np.where(usable, nugget, _UNUSABLE_NUGGET)
        diagonals = nuggets[:, None, :, None] * np.eye(anchors.shape[1])
        return cls(anchors, _covariances(anchors, anchors) + diagonals)

    def weights(self, gaps: slice, times: Array) -> Array:
        """Return the anchors' weights, which sum to 1; shape=[gaps, 2, times, anchors]."""
        covariances = _covariances(times, self.anchors[gaps]).swapaxes(2, 3)
        weights = np.linalg.solve(self.systems[gaps], covariances).swapaxes(2, 3)
        return weights / weights.sum(axis=3, keepdims=True)

    def roughness(self, values: Array) -> Array:
        """Return the squared Mahalanobis norms of the values at the anchors.

        Each is proportional to the variance of the process that best explains the values.
        The values have shape=[gaps, regressions, anchors, m], and the result has
        shape=[gaps, regressions, 2].
        """
        n_gaps, n_regressions, n_anchors, dim = values.shape
        contrasts = values - values[:, :, :1]
        columns = contrasts.swapaxes(1, 2).reshape(n_gaps, 1, n_anchors, -1)
        squares = np.sum(columns * np.linalg.solve(self.systems, columns), axis=2)
        totals = squares.reshape(n_gaps, -1, n_regressions, dim).sum(axis=3)
        return np.abs(totals).swapaxes(1, 2)


# The regressions on neighbours.

_REGRESSION_SIZES = 1, 3, 6, 12
"""The numbers of neighbours in the nested regressions."""

_MAX_CROSSED_NEIGHBOURS = 6
"""In space, only so many of the first neighbours contribute cross products."""

_LAGS_PER_GAP = 3
"""Regressions are fitted to changes over a lag of the gap's length divided by this."""

_TRAINING_LAGS = 12
"""The training data reach this many lags beyond the outermost mock gaps."""

_MIN_TRAINING_REACH = 200
"""And they reach at least this many nodes."""

_MAX_TRAINING_PAIRS = 400
"""They are thinned to at most this many changes, to bound the time taken."""

_TRAINING_HALF_DISTANCE = 2.0
"""A change at this distance from a gap, in lengths of the gap, has half the weight."""

_MIN_TRAINING_LENGTH = 20
"""For that weight, a shorter gap counts as this many nodes long."""

_NOISE_RIDGE = 0.2
"""The ridge penalty is this multiple of the sum of squares that the error of a neighbour
puts into a regressor. It keeps the coefficients from amplifying that error."""

_NUMERICAL_RIDGE = 1e-9
"""This share of the trace is added to it, for exact data with collinear regressors."""


def _regressors(neighbours: Array) -> tuple[Array, list[int]]:
    """Return vectors that rotate with the neighbours, and how many each regression takes.

    They are the offsets from the first neighbour and, to reach a landmark outside their
    span, vectors perpendicular to them. Each gets one scalar coefficient, so a point on a
    rigid body is predicted exactly however that body turns. The neighbours have
    shape=[frames, neighbours, m], and the result has shape=[frames, regressors, m].
    """
    offsets = neighbours[:, 1:] - neighbours[:, :1]
    dim = neighbours.shape[2]
    columns = []
    counts = []
    for n_before, n_after in pairwise(_REGRESSION_SIZES):
        added = offsets[:, n_before - 1 : n_after - 1]
        if not added.shape[1]:
            break
        columns.append(added)
        if dim == 2:
            columns.append(added[..., ::-1] * [1, -1])  # Turned by a right angle.
        elif dim == 3 and n_after <= _MAX_CROSSED_NEIGHBOURS:
            # Cross with the first two offsets, and rescale to the unit of a length.
            length = np.sqrt(np.mean(squared_norms(offsets[:, :2]))) + TINY_DIVISOR
            for index in range(min(2, offsets.shape[1] - 1)):
                later = added[:, index + 1 :] if n_before == 1 else added
                columns.append(np.cross(offsets[:, index, None], later) / length)
        counts.append(sum(column.shape[1] for column in columns))
    return np.concatenate(columns, axis=1), counts


def _training_weights(trials: _Trials, early: Array, lag: int, length: int) -> Array:
    """Return the weight of each change for each gap, shape=[gaps, changes].

    A change that overlaps a gap is held out, and the others count less with distance.
    """
    before_gap = trials.starts[:, None] - early - lag
    after_gap = early - trials.stops[:, None] + 1
    distances = np.maximum(before_gap, after_gap)
    half_distance = _TRAINING_HALF_DISTANCE * max(length, _MIN_TRAINING_LENGTH)
    return (distances > 0) / (1 + (distances / half_distance) ** 2)


# The average of the candidates.

_MOCK_HALF_DISTANCE = 3
"""A mock gap at this distance from the real one, in its lengths, has half the weight."""

_MAX_SLOPE_EXTRAPOLATION = 4
"""Mock gaps vouch for the Matern covariance in a gap up to this many times their length."""

_WEIGHT_EXPONENT = 3
"""A candidate's weight is its cross-validated squared error to minus this power."""

_MIN_RELATIVE_ROUGHNESS = 1e-20
"""This share of the largest roughness is added to all, since exact data can have none."""


def _cross_validate(
    trials: _Trials,
    kriging: _Kriging,
    residuals: Array,
    test_times: Array,
    length_ratio: float,
    has_neighbours: bool,
) -> tuple[Array, float]:
    """Weigh the candidates by their errors in the mock gaps.

    Parameters
    ----------
    trials : _Trials
    kriging : _Kriging
    residuals : array, shape=[gaps, regressions, nodes, m]
        Of the regressions, at the nodes of the trials.
    test_times : array, shape=[gaps, test nodes]
    length_ratio : float
        The duration of the mock gaps over that of the real one, at most 1.
    has_neighbours : bool
        Whether there is any regression beside the one that predicts zero.

    Returns
    -------
    weights : array, shape=[regressions, 2]
        They sum to 1.
    variance : float
        Of a coordinate of the weighted average, over the real gap.
    """
    at_anchors, at_tests = np.split(residuals, [trials.n_anchors], axis=2)
    mocks = np.s_[1:]
    kriging_weights = kriging.weights(mocks, test_times[mocks])
    # The axes are [mock gap, regression, covariance function, test node, coordinate].
    errors = (
        at_tests[mocks, :, None] - kriging_weights[:, None] @ at_anchors[mocks, :, None]
    )
    # Short mock gaps flatter interpolation without neighbours, and extrapolated slopes.
    if has_neighbours:
        errors[:, 0] /= length_ratio
    errors[:, :, 1:] /= min(_MAX_SLOPE_EXTRAPOLATION * length_ratio, 1.0) ** 2

    distances = np.abs(trials.starts[mocks] - trials.starts[0])
    half_distance = _MOCK_HALF_DISTANCE * (trials.stops[0] - trials.starts[0])
    nearness = 1 / (1 + distances / half_distance)
    test_weights = nearness[:, None] * trials.usable[mocks, trials.n_anchors :]

    # A candidate will do worse in the real gap if its residuals are rougher beside it.
    roughness = kriging.roughness(at_anchors)
    floor = _MIN_RELATIVE_ROUGHNESS * roughness.max()
    scales = np.sqrt(roughness + floor + TINY_DIVISOR)
    difficulty = scales[0] / scales[mocks]
    scores = np.einsum("grcn,gn,grc->rc", squared_norms(errors), test_weights, difficulty)
    scores = scores + TINY_DIVISOR
    weights = (scores.min() / scores) ** _WEIGHT_EXPONENT
    weights /= weights.sum()

    average_errors = np.einsum("grcna,rc->gna", errors, weights)
    variance = float(np.average(np.mean(average_errors**2, axis=2), weights=test_weights))
    return weights, variance / (length_ratio if has_neighbours else length_ratio**2)


def _variance_profile(gap: _Gap, n_nodes: int) -> Array:
    """Return how the variance is distributed over a gap, with a mean of about 1.

    It is that of a Brownian bridge or, at an end of the recording, of a Brownian motion.
    """
    places = np.linspace(0, 1, gap.length + 2)[1:-1]
    if gap.start == 0:
        return 2 * (1 - places)
    if gap.stop == n_nodes:
        return 2 * places
    return 6 * places * (1 - places)  # The integral of x (1 - x) is 1/6.


# The imputation of one gap after another.

_CENTROID = -1
"""The index of the extra landmark that `_Imputer` appends."""

_N_AWAITED_NEIGHBOURS = 2
"""A gap is imputed a second time if one of so many most rigid neighbours was missing."""

_DISTANCE_WINDOW = 1000
"""The nodes on either side of a gap in which the distances to neighbours are measured."""

_DISTANCE_SD_FACTOR = 3
"""In the gap, a distance is taken to vary by this many times its spread beside the gap."""


class _Imputer:
    """Imputes gaps one after another, so that later ones can use earlier ones.

    Parameters
    ----------
    times : array, shape=[n]
    points : array, shape=[n, k, m]
        The pilot fit.
    variances : array, shape=[n, k]
        Of its coordinates. They are infinite in the gaps that are still to be imputed.
    known : array of bool, shape=[n, k]
        Where the pilot fit rests on observations.
    neighbours : Neighbours
    """

    def __init__(
        self,
        times: Array,
        points: Array,
        variances: Array,
        known: Array,
        neighbours: Neighbours,
    ) -> None:
        self.times = times
        self.known = known
        self.neighbours = neighbours

        # An extra landmark takes the mean step of those that are known. It is the
        # neighbour of last resort, for a gap that no real landmark spans.
        known_steps = known[1:] & known[:-1]
        counts = np.maximum(known_steps.sum(axis=1, keepdims=True), 1)
        steps = np.einsum("nk,nka->na", known_steps / counts, np.diff(points, axis=0))
        centroid = np.cumsum(np.vstack([0 * steps[:1], steps]), axis=0)
        self.points = np.concatenate([points, centroid[:, None]], axis=1)
        self.variances = np.c_[variances, np.where(known.any(axis=1), 0.0, np.inf)]

    def fill(self, gaps: list[_Gap]) -> tuple[Array, Array]:
        """Impute the gaps, and return all points with their variances."""
        to_repeat = []
        for gap in gaps:
            best = self.neighbours.indices[gap.landmark, :_N_AWAITED_NEIGHBOURS]
            if np.isinf(self.variances[gap.nodes, best]).any():
                to_repeat.append(gap)
            self._fill_gap(gap)
        for gap in to_repeat:
            self._fill_gap(gap)
        return self.points[:, :_CENTROID], self.variances[:, :_CENTROID]

    def _fill_gap(self, gap: _Gap) -> None:
        """Set the points and the variances of one gap."""
        trials = _Trials.beside(gap, self.known[:, gap.landmark])
        predictors = self._predictors(gap)
        at_trials, in_gap = self._regressions(gap, predictors, trials)
        residuals = self.points[trials.nodes, gap.landmark][:, None] - at_trials
        anchor_residuals = residuals[0, :, : trials.n_anchors]  # Those of the real gap.

        known_nodes = trials.nodes[0, trials.usable[0]]
        pilot_variance = np.median(self.variances[known_nodes, gap.landmark])
        residual_variance = np.var(anchor_residuals[-1], axis=0).mean()
        noise_share = pilot_variance / (residual_variance + pilot_variance)
        nugget = max(noise_share, _MIN_NOISE_SHARE) / _NUGGET_DIVISOR

        # Scale time so that each gap runs from 0 to 1.
        origins = self.times[np.maximum(trials.starts - 1, 0), None]
        ends = self.times[np.minimum(trials.stops, len(self.times) - 1), None]
        durations = ends - origins
        trial_times = (self.times[trials.nodes] - origins) / durations
        anchor_times, test_times = np.split(trial_times, [trials.n_anchors], axis=1)
        gap_times = (self.times[gap.nodes] - origins[:1]) / durations[:1]

        usable_anchors = trials.usable[:, : trials.n_anchors]
        kriging = _Kriging.from_anchors(anchor_times, usable_anchors, nugget)
        kriged = kriging.weights(np.s_[:1], gap_times) @ anchor_residuals[:, None]
        # The axes are [regression, covariance function, node, coordinate].
        candidates = in_gap[:, None] + kriged

        has_neighbours = len(predictors) > 0
        if len(trials.starts) > 1:
            length_ratio = min(float(np.median(durations[1:]) / durations[0, 0]), 1.0)
            weights, variance = _cross_validate(
                trials, kriging, residuals, test_times, length_ratio, has_neighbours
            )
        else:
            # With no mock gap, keep the offset from the first neighbour, if there is one.
            # That offset may turn any way, so its size is the error.
            weights = np.zeros(candidates.shape[:2])
            weights[int(has_neighbours), 0] = 1.0
            variance = np.mean(anchor_residuals[1, 0] ** 2) if has_neighbours else 1.0

        average = np.einsum("rcna,rc->na", candidates, weights)
        dim = average.shape[1]
        between = np.einsum("rcna,rc->n", (candidates - average) ** 2, weights) / dim
        within = variance * _variance_profile(gap, len(self.times))
        of_first_predictor = self.variances[gap.nodes, predictors[:1]]
        inherited = np.nan_to_num(of_first_predictor, posinf=1.0).sum(axis=1)
        total = pilot_variance + within + between + inherited
        self.points[gap.nodes, gap.landmark] = average
        self.variances[gap.nodes, gap.landmark] = total
        self._restore_distances(gap)

    def _predictors(self, gap: _Gap) -> Array:
        """Return the neighbours that are available throughout a gap, the best first."""
        indices, lengths, spreads = self.neighbours.select(gap.landmark)
        with_edges = slice(max(gap.start - 1, 0), gap.stop + 1)
        errors = np.sqrt(self.variances[with_edges, indices].mean(axis=0))
        costs = np.nan_to_num(spreads + LENGTH_COST * lengths, nan=_VAGUE) + errors
        order = np.argsort(costs, kind="stable")[: _REGRESSION_SIZES[-1]]
        available = indices[order[np.isfinite(costs[order])]]
        if len(available) or np.isinf(self.variances[gap.nodes, _CENTROID]).mean() > 0.5:
            return available
        return np.array([_CENTROID])

    def _regressions(
        self, gap: _Gap, predictors: Array, trials: _Trials
    ) -> tuple[Array, Array]:
        """Return the predictions of each regression.

        The first predicts zero, which leaves all to kriging. The second copies the first
        neighbour. The others add a ridge regression on more neighbours, which is fitted
        anew for each mock gap, without its data.

        Returns
        -------
        at_trials : array, shape=[gaps, regressions, nodes, m]
            At the nodes of the trials.
        in_gap : array, shape=[regressions, gap.length, m]
            At all nodes of the real gap.
        """
        dim = self.points.shape[2]
        gap_nodes = np.arange(gap.start, gap.stop)
        at_trials = [np.zeros((*trials.nodes.shape, dim))]
        in_gap = [np.zeros((gap.length, dim))]
        if len(predictors):
            at_trials.append(self.points[trials.nodes, predictors[0]])
            in_gap.append(self.points[gap_nodes, predictors[0]])
        lag = max(gap.length // _LAGS_PER_GAP, 1)
        early = self._training_nodes(gap.landmark, predictors, trials, lag)
        if len(predictors) < 2 or not len(early):
            return np.stack(at_trials, axis=1), np.array(in_gap)

        late = early + lag
        nodes = np.concatenate([early, late, trials.nodes.ravel(), gap_nodes])
        regressors, counts = _regressors(self.points[nodes[:, None], predictors])
        splits = np.cumsum([len(early), len(late), trials.nodes.size])
        x_early, x_late, x_trials, x_gap = np.split(regressors, splits)
        x_trials = x_trials.reshape(*trials.nodes.shape, -1, dim)

        # The response is the offset from the first neighbour. Its changes are regressed,
        # and not its values, since kriging accounts for whatever is constant.
        pair = [predictors[0], gap.landmark]
        y_early = np.diff(self.points[early[:, None], pair], axis=1)
        y_late = np.diff(self.points[late[:, None], pair], axis=1)
        changes = np.concatenate([x_late - x_early, y_late - y_early], axis=1)
        weights = _training_weights(trials, early, lag, gap.length)
        # For each gap, the weighted cross products of the regressors and the response.
        products = np.tensordot(weights, changes @ changes.swapaxes(1, 2), 1)

        predictor_variance = np.median(self.variances[gap_nodes, predictors[0]])
        ridge = _NOISE_RIDGE * dim * predictor_variance * weights.sum(axis=1)
        ridge += _NUMERICAL_RIDGE * np.einsum("gii->g", products) + TINY_DIVISOR
        for count in counts:
            system = products[:, :count, :count] + ridge[:, None, None] * np.eye(count)
            slopes = np.linalg.solve(system, products[:, :count, -1:])[..., 0]
            offsets = np.einsum("gf,gnfa->gna", slopes, x_trials[:, :, :count])
            at_trials.append(at_trials[1] + offsets)
            in_gap.append(in_gap[1] + slopes[0] @ x_gap[:, :count])
        return np.stack(at_trials, axis=1), np.array(in_gap)

    def _training_nodes(
        self, landmark: int, predictors: Array, trials: _Trials, lag: int
    ) -> Array:
        """Return nodes at which all these landmarks are available, and ``lag`` later."""
        reach = max(_TRAINING_LAGS * lag, _MIN_TRAINING_REACH)
        window = slice(max(trials.starts.min() - reach, 0), trials.stops.max() + reach)
        has_predictors = np.isfinite(self.variances[window, predictors]).all(axis=1)
        is_complete = has_predictors & self.known[window, landmark]
        early = window.start + np.flatnonzero(is_complete[:-lag] & is_complete[lag:])
        return early[:: len(early) // _MAX_TRAINING_PAIRS + 1]

    def _restore_distances(self, gap: _Gap) -> None:
        """Move imputed points towards their usual distances from the rigid neighbours.

        Each distance is weighed against the imputation by their variances. The most rigid
        neighbour is applied last.
        """
        imputed = gap.nodes, gap.landmark
        variances = self.variances[imputed]
        rigid = self._locally_rigid(gap)
        for other, length, spread in reversed(list(zip(*rigid, strict=True))):
            if not np.isfinite(spread):
                continue
            offsets = self.points[imputed] - self.points[gap.nodes, other]
            distances = norms(offsets) + TINY_DIVISOR
            distance_variance = (_DISTANCE_SD_FACTOR * spread) ** 2
            total = variances + distance_variance + self.variances[gap.nodes, other]
            moves = variances / total * (length - distances)
            self.points[imputed] += moves[:, None] * (offsets / distances[:, None])

    def _locally_rigid(self, gap: _Gap) -> Neighbours:
        """Return the neighbours whose distance is most nearly constant around a gap.

        The spread here is the fourth root of the fourth central moment. So one brief
        change, such as a kick, counts against a distance that is otherwise constant.
        """
        others = self.neighbours.indices[gap.landmark, : 2 * N_RIGID]
        window = slice(max(gap.start - _DISTANCE_WINDOW, 0), gap.stop + _DISTANCE_WINDOW)
        offsets = self.points[window, others] - self.points[window, gap.landmark, None]
        distances = norms(offsets)
        both_known = self.known[window, others] & self.known[window, gap.landmark, None]
        counts = both_known.sum(axis=0)
        shares = both_known / np.where(counts > 2, counts, np.nan)
        lengths = np.sum(shares * distances, axis=0)
        fourth_moments = np.sum(shares * np.square((distances - lengths) ** 2), axis=0)
        spreads = fourth_moments ** (1 / 4)
        best = np.argsort(spreads)[:N_RIGID]
        return Neighbours(others[best], lengths[best], spreads[best])
