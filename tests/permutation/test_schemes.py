from itertools import permutations, product

import numpy as np
import pytest
from scipy import stats

from emu_stats.permutation.comparison import PermutationScheme

# Each slot's label, its block, and the part whose sign it may flip.
CASES = {
    "free": ([0, 0, 1, 1, 2, 2], [0] * 6, None),
    "blocks": ([0, 1, 0, 1, 1, 2], [0, 0, 1, 1, 1, 1], None),
    "flips": ([0] * 5, [0] * 5, [1, 2, 0, 3, 4]),
    "both": ([0, 8, 8, 16], [0, 0, 0, 1], [1, 0, 2, 3]),
}


def allowed(labels, blocks, flipped):
    """By brute force: every order that keeps the blocks in place, with every choice of signs."""
    orders = [
        list(o) for o in permutations(range(len(labels))) if (blocks[list(o)] == blocks).all()
    ]
    signs = np.array(list(product([1, -1], repeat=len(labels))))
    return {tuple(row) for order in orders for row in labels[order] + signs * flipped}


@pytest.mark.parametrize("case", CASES)
def test_permutations_are_counted_listed_and_drawn_evenly(case):
    labels, blocks, flipped = CASES[case]
    labels, blocks, part = np.array(labels, float), np.array(blocks), np.array(flipped or 0.0)
    slots = np.arange(len(labels))
    scheme = PermutationScheme(labels[:, None], blocks, slots, flipped=flipped and part[None])
    expected = allowed(labels, blocks, part)
    listed = [tuple(row) for row in scheme.direction(scheme.others(), 0).T]
    assert scheme.count == len(expected) == len(listed) + 1
    assert {*listed, tuple(labels + part)} == expected
    drawn = scheme.direction(scheme.random(np.random.default_rng(0), 20_000), 0).T
    seen, times = np.unique(drawn, axis=0, return_counts=True)
    assert set(map(tuple, seen)) == expected
    assert stats.chisquare(times).pvalue > 1e-3
