"""Fill a hidden landmark from those that move with it.

A candidate regresses the landmark on some rigid neighbours, and bridges what that leaves
from both sides of the gap. None wins everywhere, so each is tried on mock gaps beside the
real one, and counts by its error there. That error also gives the bands.
"""

from dataclasses import dataclass

import numpy as np

from geomstats_splines._base.typing import Array
from geomstats_splines._motion.neighbours import Neighbours
from geomstats_splines._smoothing.series import squared_norms

_SIZES = 1, 3, 6, 12
"""Neighbours in each regression."""

_MEMORIES = np.array([0.5, 4.0])
"""Frames count the less, the further they lie from the gap, in units of its length."""

_REACHES = np.array([0.15, 0.6, 3.0])
"""How far the smooth bridges carry a slope, in the same units."""

_MOCKS = 10
_SAMPLES = 400
_PROBES = 8
_SHARPNESS = 2


def _features(others: Array) -> tuple[Array, list[int]]:
    """Return vectors that turn with the neighbours, and how many each regression takes.

    They are the offsets from the first neighbour and, for a landmark outside their span,
    their cross products. Shapes are [frames, neighbours, m] and [frames, features, m].
    """
    offsets, dim = others[:, 1:] - others[:, :1], others.shape[2]
    columns, counts = [offsets[:, :0]], [0]
    for start, stop in zip(_SIZES, _SIZES[1:], strict=False):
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


def _bridges(anchors: Array, usable: Array, queries: Array, noise: float) -> Array:
    """Return kriging weights, shape=[gaps, bridges, queries, anchors].

    Times are in units of the gap. The first bridge is a straight line, and the others are
    ever smoother. All level off far from the anchors, so none can swing out.
    """
    lags = np.abs(np.concatenate([anchors, queries], axis=1)[..., None] - anchors[:, None])
    scaled = lags[:, None] / _REACHES[:, None, None]
    smooth = (
        (1 + scaled + scaled**2 / 3) * np.exp(-scaled) * (1 + _REACHES**4)[:, None, None]
    )
    kernels = np.concatenate([np.exp(-lags[:, None] / 30), smooth], axis=1) + 1e3
    count = anchors.shape[1]
    nugget = np.where(usable, noise, 1e15)[:, None, :, None] * np.eye(count)
    system, wanted = kernels[:, :, :count] + nugget, kernels[:, :, count:]
    weights = np.linalg.solve(system, wanted.swapaxes(2, 3)).swapaxes(2, 3)
    return weights / weights.sum(axis=3, keepdims=True)


@dataclass
class Filler:
    """Fills gaps one after another, in place; later gaps may lean on earlier ones."""

    times: Array
    points: Array
    """A pilot fit, shape=[n, k, m]."""
    variances: Array
    """Of the pilot's coordinates; infinite in the gaps that are still open."""
    known: Array
    """Where the pilot rests on observations."""
    neighbours: Neighbours

    def fill(self, landmark: int, start: int, stop: int) -> None:
        """Fill the nodes from ``start`` up to ``stop``."""
        count, length = len(self.times), stop - start
        steps = np.unique(np.ceil(length * np.array([0.0, 0.06, 0.18, 0.45]))).astype(int)
        before = -1 - steps if start else steps[:0]
        anchors = np.r_[before, length + steps if stop < count else steps[:0]]
        probes = np.unique(np.linspace(0, length - 1, _PROBES).round()).astype(int)
        others = self._helpers(landmark, start, stop)
        usable = self.known[:, landmark]
        mocks, shrink = _mock_gaps(usable, start, length, anchors, probes)

        # The real gap comes first. Mock gaps shrink where no room is left for them.
        scaled = np.floor(np.r_[anchors, probes] * shrink).astype(int)
        nodes = np.vstack([start + np.r_[anchors, probes], mocks[:, None] + scaled])
        inside = np.clip(nodes, 0, count - 1)
        firsts = np.r_[start, mocks]
        lasts = np.r_[stop, mocks + int(np.ceil(length * shrink))]
        spans = (
            self.times[np.minimum(lasts, count - 1)] - self.times[np.maximum(firsts - 1, 0)]
        )
        wanted = np.r_[inside.ravel(), start:stop]
        guesses = self._guesses(landmark, others, firsts, lasts, inside, np.r_[start:stop])
        del wanted

        at_nodes, in_gap = guesses
        residuals = self.points[inside, landmark][:, None] - at_nodes
        anchored, probed = np.split(residuals, [len(anchors)], axis=2)
        valid = usable[inside] & (nodes == inside)
        local = (self.times[inside] - self.times[firsts, None]) / spans[:, None]
        noise = float(np.median(self.variances[inside[0][valid[0]], landmark]))
        nugget = (
            np.clip(noise / (np.var(anchored[0, -1], axis=0).mean() + noise), 1e-7, 1) / 30
        )
        at_anchors, at_probes = np.split(local, [len(anchors)], axis=1)
        held, tested = np.split(valid, [len(anchors)], axis=1)
        queries = (self.times[start:stop] - self.times[start]) / spans[0]
        real = _bridges(at_anchors[:1], held[:1], queries[None], nugget)[0]
        fills = in_gap[:, None] + real @ anchored[0, :, None]

        if len(mocks):
            bridges = _bridges(at_anchors[1:], held[1:], at_probes[1:], nugget)
            errors = probed[1:, :, None] - bridges[:, None] @ anchored[1:, :, None]
            nearness = 1 / (1 + np.abs(mocks - start) / (3 * length))
            counts = nearness[:, None] * tested[1:]
            scores = np.einsum("gcbqa,gcbqa,gq->cb", errors, errors, counts) + 1e-300
            shares = (scores.min() / scores) ** _SHARPNESS
            shares /= shares.sum()
            blended = squared_norms(np.einsum("gcbqa,cb->gqa", errors, shares))
            variance = np.average(blended, weights=counts) / errors.shape[-1] / shrink**2
        else:
            shares = np.zeros(fills.shape[:2])
            shares[min(1, len(shares) - 1), 0] = 1.0
            reach = self.points[start:stop, others[0]] if len(others) else 0.0
            variance = np.mean((fills[0, 0] - reach) ** 2) if len(others) else 1.0
        fill = np.einsum("cbqa,cb->qa", fills, shares)
        doubt = np.einsum("cbq,cb->q", squared_norms(fills - fill), shares) / fill.shape[1]
        hump = _hump(queries, start > 0, stop < count)
        borrowed = self.variances[start:stop, others[:1]].sum(axis=1)
        self.points[start:stop, landmark] = fill
        self.variances[start:stop, landmark] = noise + variance * hump + doubt + borrowed

    def _helpers(self, landmark: int, start: int, stop: int) -> Array:
        """Return the neighbours that are there throughout, the most rigid first."""
        others = self.neighbours.indices[landmark]
        around = slice(max(start - 1, 0), stop + 1)
        doubts = np.sqrt(self.variances[around, others].mean(axis=0))
        spreads = (
            self.neighbours.spreads[landmark] + 0.02 * self.neighbours.lengths[landmark]
        )
        order = np.argsort(np.nan_to_num(spreads, nan=1e3) + doubts, kind="stable")
        others = others[order][np.isfinite(doubts[order])]
        return others[: _SIZES[-1]]

    def _guesses(
        self,
        landmark: int,
        others: Array,
        firsts: Array,
        lasts: Array,
        nodes: Array,
        gap: Array,
    ) -> tuple[Array, Array]:
        """Return each candidate's guess at the nodes of every gap, and within the real one.

        The shapes are [gaps, candidates, nodes, m] and [candidates, length, m]. The first
        candidate, zero, leaves all to the bridge.
        """
        dim, length = self.points.shape[2], len(gap)
        at_nodes, in_gap = [np.zeros((*nodes.shape, dim))], [np.zeros((length, dim))]
        if len(others):
            lag = max(length // 3, 1)
            early = self._training(landmark, others, firsts, lasts, lag)
            frames = np.r_[early, early + lag, nodes.ravel(), gap]
            neighbours = self.points[frames[:, None], others]
            features, counts = _features(neighbours)
            cuts = np.cumsum([len(early), len(early), nodes.size])
            old, new, asked, hidden = np.split(features, cuts)
            bases = np.split(neighbours[:, 0], cuts)
            target = self.points[early + lag, landmark] - self.points[early, landmark]
            # Changes, not places: the bridge will take up whatever is constant.
            changes = np.concatenate(
                [new - old, (target - bases[1] + bases[0])[:, None]], 1
            )
            products = (changes @ changes.swapaxes(1, 2)).reshape(
                len(early), -1 if len(early) else 0
            )
            apart = np.maximum(firsts[:, None] - early - lag, early - lasts[:, None] + 1)
            memories = _MEMORIES[:, None] * max(length, 20)
            weights = (apart > 0)[:, None] / (1 + (apart[:, None] / memories) ** 2)
            noise = 2 * dim * np.median(self.variances[gap, others[0]])
            at_nodes.append(bases[2].reshape(*nodes.shape, dim))
            in_gap.append(bases[3])
            size = changes.shape[1]
            for count in counts[1:] if len(early) else []:
                grams = (weights @ products).reshape(*weights.shape[:2], size, size)
                system = grams[..., :count, :count]
                ridge = 0.1 * noise * weights.sum(axis=2) + 1e-9 * np.einsum(
                    "gtii->gt", system
                )
                system = system + (ridge[..., None, None] + 1e-300) * np.eye(count)
                slopes = np.linalg.solve(system, grams[..., :count, -1:])[..., 0]
                shaped = asked.reshape(*nodes.shape, -1, dim)[:, :, :count]
                at_nodes += list(at_nodes[1] + np.einsum("gtf,gnfa->tgna", slopes, shaped))
                in_gap += list(
                    in_gap[1] + np.einsum("tf,nfa->tna", slopes[0], hidden[:, :count])
                )
        return np.stack(at_nodes, axis=1), np.array(in_gap)

    def _training(
        self, landmark: int, others: Array, firsts: Array, lasts: Array, lag: int
    ) -> Array:
        """Return the earlier frames of the pairs, ``lag`` apart, on which to regress."""
        margin = max(4 * (lasts[0] - firsts[0]), 200)
        low = max(firsts.min() - margin, 0)
        high = min(lasts.max() + margin, len(self.times))
        good = np.isfinite(self.variances[low:high, others]).all(axis=1)
        good &= self.known[low:high, landmark]
        early = low + np.flatnonzero(good[:-lag] & good[lag:])
        return early[:: len(early) // _SAMPLES + 1]


def _mock_gaps(
    usable: Array, start: int, length: int, anchors: Array, probes: Array
) -> tuple[Array, float]:
    """Return the starts of the nearest stretches that can pose as the gap, and their scale."""
    count, ends = len(usable), anchors[(anchors == -1) | (anchors == length)]
    for shrink in 0.5 ** np.arange(int(np.log2(length)) + 1):
        stride = max(int(length * shrink / 2), 2)
        starts = start + stride * np.arange(-100, 101)
        nodes = starts[:, None] + np.floor(np.r_[ends, probes] * shrink).astype(int)
        there = usable[np.clip(nodes, 0, count - 1)] & (nodes >= 0) & (nodes < count)
        fits = there[:, : len(ends)].all(axis=1) & (there.mean(axis=1) > 0.7)
        fits &= (starts >= 0) & (starts + np.ceil(length * shrink) <= count)
        starts = starts[fits]
        if len(starts) >= 2:
            return starts[
                np.argsort(np.abs(starts - start), kind="stable")[:_MOCKS]
            ], shrink
    return np.empty(0, dtype=int), 1.0


def _hump(places: Array, from_start: bool, from_stop: bool) -> Array:
    """Return how the variance is spread over a gap, with a mean of about 1."""
    places = np.linspace(0, 1, len(places) + 2)[1:-1]
    if from_start and from_stop:
        return 6 * places * (1 - places)
    return 2 * (places if from_start else 1 - places)
