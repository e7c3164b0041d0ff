"""The Viterbi algorithm, against the enumeration of all sequences."""

from itertools import pairwise, product

import numpy as np
import pytest

from geomstats_splines._studies.states.markov import viterbi


@pytest.mark.parametrize("n_frames", [1, 2, 7])
def test_viterbi_finds_the_sequence_of_least_cost(n_frames):
    stay, enter = np.random.default_rng(n_frames).normal(size=(2, n_frames, 3))
    enter[0] = stay[0]

    def cost(labels):
        total = stay[0, labels[0]]
        for frame, (previous, state) in enumerate(pairwise(labels), start=1):
            total += stay[frame, state] if state == previous else enter[frame, state]
        return total

    best = min(product(range(3), repeat=n_frames), key=cost)
    labels, total = viterbi(stay, enter)
    assert tuple(labels) == best
    assert total == pytest.approx(cost(best))
