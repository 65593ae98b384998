"""One test of all the taxa together, on the permutations that each is tested with.

See "The whole community" in ``docs/own_tests.rst``.
"""

from typing import NamedTuple

import numpy as np

from .comparison import Permutable
from .pvalues import ENOUGH_BEYOND
from .sampler import BLOCK, Sampler

# Accuracy: four blocks can show a p-value of 0.001.
COMMUNITY_BLOCKS = 4
# Rounding: a ratio within this share of the observed one, or of 1, ties with it.
TIED_RATIO = 1e-3


class Verdict(NamedTuple):
    """A p-value, and the number of permutations behind it."""

    pvalue: float
    permutations: int


def community_test(statistic: Permutable, observed: float, sampler: Sampler) -> Verdict:
    """Judge a statistic with a single row, which is large when the community differs."""
    beyond = used = 0
    for block in range(min(COMMUNITY_BLOCKS, sampler.blocks)):
        (found,) = sampler.under(statistic, range(block, block + 1), np.zeros(1, dtype=np.intp))
        extreme = ~(found < observed - TIED_RATIO * max(observed, 1))
        beyond, used = beyond + int(extreme.sum()), min(sampler.total, used + BLOCK)
        if beyond >= ENOUGH_BEYOND and not sampler.exact:
            break
    return Verdict((1 + beyond) / (1 + used), used)
