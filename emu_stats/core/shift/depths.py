"""Each sample's effective depth: its total, corrected by what its common taxa say.

See "Effective depths" in ``docs/own_tests.rst``.
"""

import numpy as np

from ..algebra.arrays import Array, Mapper, in_turn
from ..algebra.groups import Groups, span
from ..relabelling.comparison import Comparison
from .ladder import Counting, Ladder

# Statistic: each pass refits the depths once.
PASSES = 3
# Statistic: one Newton step can overshoot where few taxa were seen.
LONGEST_STEP = 1.5
# Statistic: more common taxa than this add nothing to a sample's depth.
MOST_TAXA = 512


def effective_depths(
    comparison: Comparison, common: Array, start: Array, counting: Counting, run: Mapper = in_turn
) -> Array:
    """Improve log depths ``start`` (n,) from the counts (n, M) of common taxa.

    Each taxon is regressed on the whole design, so one that changes moves no depth. What is left
    open is a shift that all taxa share, which a centre must settle.
    """
    whole = Groups(np.zeros(len(start), dtype=np.intp))
    tested = comparison.columns / np.linalg.norm(comparison.x, axis=0)
    design, depths = span(whole.within(np.hstack([comparison.Q, tested]))), start
    for _ in range(PASSES):
        W, R = Ladder(depths, whole, design, counting).residuals(common, depths[:, None], run=run)
        depths = depths + np.clip(R.sum(axis=0) / (1 + W.sum(axis=0)), -LONGEST_STEP, LONGEST_STEP)
    return depths
