"""Fill a hidden landmark from those that move with it.

A candidate regresses the landmark on some rigid neighbours, and bridges what that leaves
from both sides of the gap. None wins everywhere, so each is tried on mock gaps beside the
real one, and counts by its error there. That error also gives the bands.

Curves across a gap, by kriging from a few anchors on either side.

Times are in units of the gap. The first bridge is a straight line, and the second is
smooth. Both level off far from the anchors, so neither can swing out.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.tracks import LENGTH_COST, N_RIGID, Neighbours
from geomstats_splines._smoothing.series import squared_norms

_REACH = 0.6
"""How far the smooth bridge carries a slope."""


def _kernels(times: Array, anchors: Array) -> Array:
    """Return covariances, shape=[gaps, bridges, times, anchors]."""
    lags = np.abs(times[:, None, :, None] - anchors[:, None, None])
    scaled = lags / _REACH
    smooth = (1 + scaled + scaled**2 / 3) * np.exp(-scaled) * (1 + _REACH**4)
    return np.concatenate([np.exp(-lags / 30), smooth], axis=1) + 1e3


class Bridges(NamedTuple):
    """Both kinds of bridge, for several gaps."""

    anchors: Array
    """Shape=[gaps, anchors]."""
    systems: Array
    """Their covariances with the noise, shape=[gaps, bridges, anchors, anchors]."""

    @classmethod
    def between(cls, anchors: Array, usable: Array, noise: float) -> "Bridges":
        """Give the anchors this variance, relative to the curves'."""
        nugget = np.where(usable, noise, 1e15)[:, None, :, None] * np.eye(anchors.shape[1])
        return cls(anchors, _kernels(anchors, anchors) + nugget)

    def weights(self, gaps: slice, times: Array) -> Array:
        """Return the anchors' weights, shape=[gaps, bridges, times, anchors]."""
        wanted = _kernels(times, self.anchors[gaps]).swapaxes(2, 3)
        weights = np.linalg.solve(self.systems[gaps], wanted).swapaxes(2, 3)
        return weights / weights.sum(axis=3, keepdims=True)

    def roughness(self, values: Array) -> Array:
        """Return the variance that each bridge would need to explain values at the anchors.

        Shapes are [gaps, series, anchors, m] and [gaps, series, bridges].
        """
        gaps, series, anchors, dim = values.shape
        columns = (values - values[:, :, :1]).swapaxes(1, 2).reshape(gaps, 1, anchors, -1)
        squares = np.sum(columns * np.linalg.solve(self.systems, columns), axis=2)
        return np.abs(squares.reshape(gaps, -1, series, dim).sum(axis=3)).swapaxes(1, 2)


_SIZES = 1, 3, 6, 12
"""Neighbours in each regression."""

_MEMORY = 2.0
"""Frames count the less, the further they lie from the gap, in units of its length."""

_SLACK = 3
_NEAR = 1000
_MOCKS = 10
_SAMPLES = 400
_PROBES = 8
_NEAREST_FIRST = np.outer(np.arange(1, 101), [-1, 1]).ravel()


def _features(others: Array) -> tuple[Array, list[int]]:
    """Return vectors that turn with the neighbours, and how many each regression takes.

    They are the offsets from the first neighbour and, for a landmark outside their span,
    their cross products. Shapes are [frames, neighbours, m] and [frames, features, m].
    """
    offsets, dim = others[:, 1:] - others[:, :1], others.shape[2]
    columns, counts = [], []
    for start, stop in pairwise(_SIZES):
        new = offsets[:, start - 1 : stop - 1]
        if not new.shape[1]:
            break
        columns.append(new)
        if dim == 2:
            columns.append(new[..., ::-1] * [1, -1])
        elif dim == 3 and start < 6:
            size = np.sqrt(np.mean(squared_norms(offsets[:, :2]))) + 1e-300
            for index in range(min(2, offsets.shape[1] - 1)):
                later = new[:, index + 1 :] if start == 1 else new
                columns.append(np.cross(offsets[:, index, None], later) / size)
        counts.append(sum(column.shape[1] for column in columns))
    return np.concatenate(columns, axis=1), counts


class _Trials(NamedTuple):
    """A real gap, in the first row, and the mock gaps beside it."""

    starts: Array
    stops: Array
    nodes: Array
    """Those that anchor a bridge, and then some within; shape=[gaps, nodes]."""
    usable: Array
    """Whether the landmark is known at each of them."""
    n_anchors: int

    @classmethod
    def beside(cls, known: Array, start: int, stop: int) -> "_Trials":
        """Find the nearest stretches that can pose as the gap; shorter ones if need be."""
        count, length = len(known), stop - start
        steps = np.unique(np.ceil(length * np.array([0.0, 0.06, 0.18, 0.45]))).astype(int)
        sides = [-1 - steps] * int(start > 0) + [length + steps] * int(stop < count)
        probes = np.unique(np.linspace(0, length - 1, _PROBES).round()).astype(int)
        layout, n_anchors = np.concatenate([*sides, probes]), len(sides) * len(steps)

        def usable(nodes: Array) -> Array:
            return known[np.clip(nodes, 0, count - 1)] & (nodes >= 0) & (nodes < count)

        for scale in 0.5 ** np.arange(int(np.log2(length)) + 1):
            starts = start + max(int(length * scale / 2), 2) * _NEAREST_FIRST
            nodes = starts[:, None] + np.floor(layout * scale).astype(int)
            anchors, within = np.split(usable(nodes), [n_anchors], axis=1)
            fits = anchors[:, :: len(steps)].all(axis=1) & (within.mean(axis=1) > 0.6)
            stops = starts + int(np.ceil(length * scale))
            mocks = np.flatnonzero(fits & (starts >= 0) & (stops <= count))[:_MOCKS]
            if len(mocks) >= 2:
                break
        nodes = np.vstack([start + layout, nodes[mocks]])
        ends = np.append(start, starts[mocks]), np.append(stop, stops[mocks])
        return cls(*ends, np.clip(nodes, 0, count - 1), usable(nodes), n_anchors)


@dataclass
class Filler:
    """Fills gaps one after another; later gaps may lean on earlier ones."""

    times: Array
    points: Array
    """A pilot fit, shape=[n, k, m]."""
    variances: Array
    """Of the pilot's coordinates; infinite in the gaps that are still open."""
    known: Array
    """Where the pilot rests on observations."""
    neighbours: Neighbours

    def __post_init__(self) -> None:
        """Add a last landmark that goes with the crowd, for gaps that no real one spans."""
        both = self.known[1:] & self.known[:-1]
        counts = np.maximum(both.sum(axis=1, keepdims=True), 1)
        steps = np.einsum("nk,nka->na", both / counts, np.diff(self.points, axis=0))
        crowd = np.cumsum(np.vstack([0 * steps[:1], steps]), axis=0)
        doubts = np.where(self.known.any(axis=1), 0.0, np.inf)
        self.points = np.concatenate([self.points, crowd[:, None]], axis=1)
        self.variances = np.c_[self.variances, doubts]

    def fill(self, gaps: list[tuple[int, int, int]]) -> None:
        """Fill the gaps in turn, and once more those whose best helper had to wait."""
        again = []
        for landmark, start, stop in gaps:
            if np.isinf(
                self.variances[start:stop, self.neighbours.indices[landmark, :2]]
            ).any():
                again.append((landmark, start, stop))
            self._fill(landmark, start, stop)
        for gap in again:
            self._fill(*gap)

    def _fill(self, landmark: int, start: int, stop: int) -> None:
        """Fill the nodes from ``start`` up to ``stop``.

        Arrays have the axes [gap, regression, bridge, node, coordinate], or some of them.
        """
        trials = _Trials.beside(self.known[:, landmark], start, stop)
        others = self._helpers(landmark, start, stop)
        at_nodes, in_gap = self._regressions(landmark, others, trials)
        residuals = self.points[trials.nodes, landmark][:, None] - at_nodes
        anchored, probed = np.split(residuals, [trials.n_anchors], axis=2)
        held, tested = np.split(trials.usable, [trials.n_anchors], axis=1)
        noise = np.median(self.variances[trials.nodes[0, trials.usable[0]], landmark])
        nugget = max(noise / (np.var(anchored[0, -1], axis=0).mean() + noise), 5e-7) / 150

        origins = self.times[np.maximum(trials.starts - 1, 0), None]
        spans = self.times[np.minimum(trials.stops, len(self.times) - 1), None] - origins
        places = (self.times[trials.nodes] - origins) / spans
        anchors, probes = np.split(places, [trials.n_anchors], axis=1)
        queries = (self.times[start:stop] - origins[:1]) / spans[:1]
        bridges = Bridges.between(anchors, held, nugget)
        fills = in_gap[:, None] + bridges.weights(np.s_[:1], queries) @ anchored[0, :, None]
        if len(trials.starts) > 1:
            weights = bridges.weights(np.s_[1:], probes[1:])
            errors = probed[1:, :, None] - weights[:, None] @ anchored[1:, :, None]
            # By itself a landmark does better in short mock gaps than in the real one.
            scale = min(float(np.median(spans[1:]) / spans[0, 0]), 1.0)
            errors[:, 0] /= scale if len(others) else 1.0
            # Nor do they tell how far a slope may be carried.
            errors[:, :, 1:] /= min(4 * scale, 1.0) ** 2
            nearness = 1 / (1 + np.abs(trials.starts[1:] - start) / (3 * (stop - start)))
            counts = nearness[:, None] * tested[1:]
            shares, variance = _shares(errors, counts, bridges.roughness(anchored))
            variance /= scale if len(others) else scale**2
        else:  # Keep the offset from the first neighbour, which may turn any way.
            shares, regression = np.zeros(fills.shape[:2]), min(len(others), 1)
            shares[regression, 0] = 1.0
            variance = np.mean(anchored[0, 1, 0] ** 2) if regression else 1.0

        fill = np.einsum("rbna,rb->na", fills, shares)
        dissent = np.einsum("rbna,rb->n", (fills - fill) ** 2, shares) / fill.shape[1]
        borrowed = np.nan_to_num(self.variances[start:stop, others[:1]], posinf=1.0).sum(
            axis=1
        )
        spread = variance * _hump(stop - start, start > 0, stop < len(self.times))
        self.points[start:stop, landmark] = fill
        self.variances[start:stop, landmark] = noise + spread + dissent + borrowed
        self._keep_distances(landmark, slice(start, stop))

    def _steadiest(self, landmark: int, gap: slice) -> Neighbours:
        """Return the neighbours whose distance stays nearest to its mean around a gap.

        A fourth power lets one kick count against a distance that is otherwise steady.
        """
        others = self.neighbours.indices[landmark, : 2 * N_RIGID]
        near = slice(max(gap.start - _NEAR, 0), gap.stop + _NEAR)
        offsets = self.points[near, others] - self.points[near, landmark, None]
        distances = np.sqrt(squared_norms(offsets))
        both = self.known[near, others] & self.known[near, landmark, None]
        shares = both / np.where(both.sum(axis=0) > 2, both.sum(axis=0), np.nan)
        lengths = np.sum(shares * distances, axis=0)
        spreads = np.sum(shares * np.square((distances - lengths) ** 2), axis=0) ** 0.25
        best = np.argsort(spreads)[:N_RIGID]
        return Neighbours(others[best], lengths[best], spreads[best])

    def _keep_distances(self, landmark: int, gap: slice) -> None:
        """Move a filling towards its usual distances, as far as they are surer."""
        own, rigid = self.variances[gap, landmark], self._steadiest(landmark, gap)
        for other, length, spread in list(zip(*rigid, strict=True))[::-1]:
            if np.isfinite(spread):
                offsets = self.points[gap, landmark] - self.points[gap, other]
                distances = np.sqrt(squared_norms(offsets)) + 1e-300
                share = own / (own + (_SLACK * spread) ** 2 + self.variances[gap, other])
                moves = share * (length - distances)
                self.points[gap, landmark] += moves[:, None] * (
                    offsets / distances[:, None]
                )

    def _helpers(self, landmark: int, start: int, stop: int) -> Array:
        """Return the neighbours that are there throughout, the most rigid first."""
        others, lengths, spreads = (array[landmark] for array in self.neighbours)
        doubts = np.sqrt(self.variances[max(start - 1, 0) : stop + 1, others].mean(axis=0))
        costs = np.nan_to_num(spreads + LENGTH_COST * lengths, nan=1e3) + doubts
        order = np.argsort(costs, kind="stable")[: _SIZES[-1]]
        others = others[order[np.isfinite(costs[order])]]
        if len(others) or np.isinf(self.variances[start:stop, -1]).mean() > 0.5:
            return others
        return np.array([-1])

    def _regressions(
        self, landmark: int, others: Array, trials: _Trials
    ) -> tuple[Array, Array]:
        """Return each regression's guesses at the trials' nodes, and in the real gap.

        The first guesses zero, which leaves all to the bridge. The second copies a
        neighbour.
        """
        gap, dim = np.arange(trials.starts[0], trials.stops[0]), self.points.shape[2]
        at_nodes, in_gap = (
            [np.zeros((*trials.nodes.shape, dim))],
            [np.zeros((len(gap), dim))],
        )
        if len(others):
            at_nodes.append(self.points[trials.nodes, others[0]])
            in_gap.append(self.points[gap, others[0]])
        lag = max(len(gap) // 3, 1)
        early = self._training(landmark, others, trials, lag)
        if len(others) < 2 or not len(early):
            return np.stack(at_nodes, axis=1), np.array(in_gap)

        frames = np.r_[early, early + lag, trials.nodes.ravel(), gap]
        features, counts = _features(self.points[frames[:, None], others])
        cuts = np.cumsum([len(early), len(early), trials.nodes.size])
        old, new, asked, hidden = np.split(features, cuts)
        asked = asked.reshape(*trials.nodes.shape, -1, dim)
        # Regress changes, not places: the bridge will take up whatever is constant.
        pair = self.points[frames[: cuts[1], None], [others[0], landmark]]
        before, after = np.split(np.diff(pair, axis=1), 2)
        changes = np.concatenate([new - old, after - before], axis=1)
        apart = np.maximum(
            trials.starts[:, None] - early - lag, early - trials.stops[:, None] + 1
        )
        weights = (apart > 0) / (1 + (apart / (_MEMORY * max(len(gap), 20))) ** 2)
        grams = np.tensordot(weights, changes @ changes.swapaxes(1, 2), 1)
        ridge = 0.2 * dim * np.median(self.variances[gap, others[0]]) * weights.sum(axis=1)
        ridge += 1e-9 * np.einsum("gii->g", grams) + 1e-300
        for count in counts:
            system = grams[:, :count, :count] + ridge[:, None, None] * np.eye(count)
            slopes = np.linalg.solve(system, grams[:, :count, -1:])[..., 0]
            at_nodes.append(
                at_nodes[1] + np.einsum("gf,gnfa->gna", slopes, asked[:, :, :count])
            )
            in_gap.append(in_gap[1] + slopes[0] @ hidden[:, :count])
        return np.stack(at_nodes, axis=1), np.array(in_gap)

    def _training(self, landmark: int, others: Array, trials: _Trials, lag: int) -> Array:
        """Return the earlier frames of the pairs, ``lag`` apart, on which to regress."""
        margin = max(12 * lag, 200)
        near = slice(max(trials.starts.min() - margin, 0), trials.stops.max() + margin)
        good = (
            np.isfinite(self.variances[near, others]).all(axis=1)
            & self.known[near, landmark]
        )
        early = near.start + np.flatnonzero(good[:-lag] & good[lag:])
        return early[:: len(early) // _SAMPLES + 1]


def _shares(errors: Array, counts: Array, roughness: Array) -> tuple[Array, float]:
    """Return each candidate's share, and the variance of their blend in the mock gaps.

    A candidate will do worse than in those if it leaves more beside the real gap.
    """
    roughness = np.sqrt(roughness + 1e-20 * roughness.max() + 1e-300)
    harder = roughness[0] / roughness[1:]
    scores = np.einsum("grbn,gn,grb->rb", squared_norms(errors), counts, harder) + 1e-300
    shares = (scores.min() / scores) ** 3
    shares /= shares.sum()
    blended = np.einsum("grbna,rb->gna", errors, shares)
    return shares, float(np.average(np.mean(blended**2, axis=2), weights=counts))


def _hump(length: int, from_start: bool, from_stop: bool) -> Array:
    """Return how the variance is spread over a gap, with a mean of about 1."""
    places = np.linspace(0, 1, length + 2)[1:-1]
    if from_start and from_stop:
        return 6 * places * (1 - places)
    return 2 * (places if from_start else 1 - places)
