from itertools import permutations

import numpy as np
import pytest
from scipy import stats

from emu_stats.core.permutation.labellings import Labellings

CASES = {
    "free": ([0, 0, 1, 1, 2, 2], [0] * 6, ()),
    "blocks": ([0, 1, 0, 1, 1, 2], [0, 0, 1, 1, 1, 1], ()),
    "peers": ([0, 1, 1, 1, 0, 0], [0, 0, 1, 1, 2, 2], (np.arange(6).reshape(3, 2),)),
}


def allowed(labels, blocks, peers):
    """By brute force: the orders that keep blocks in place, or with peers only together."""
    found = set()
    for order in map(list, permutations(range(6))):
        moved = blocks[order]
        if (moved[::2] == moved[1::2]).all() if peers else (moved == blocks).all():
            found.add(tuple(labels[order]))
    return found


@pytest.mark.parametrize("case", CASES)
def test_labellings_are_counted_listed_and_drawn_evenly(case):
    labels, blocks, peers = (
        np.array(CASES[case][0], float),
        np.array(CASES[case][1]),
        CASES[case][2],
    )
    scheme = Labellings(labels[:, None], blocks, np.arange(6), peers=peers)
    expected = allowed(labels, blocks, peers)
    listed = [tuple(row) for row in labels[scheme.others()]]
    assert scheme.count == len(expected) == len(listed) + 1
    assert {*listed, tuple(labels)} == expected
    drawn = scheme.directions(scheme.random(np.random.default_rng(0), 20_000))[0].T
    seen, times = np.unique(drawn, axis=0, return_counts=True)
    assert set(map(tuple, seen)) == expected
    assert stats.chisquare(times).pvalue > 1e-3
