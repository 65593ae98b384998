"""Each sample's effective depth: its total, corrected by what its common taxa say.

See "Depths" in ``docs/relabelling.rst``.
"""

import numpy as np

from ..algebra.arrays import Array
from ..algebra.groups import Groups, span
from ..relabelling.comparison import Comparison
from .ladder import Ladder

PASSES = 3
# One Newton step can overshoot where few taxa were seen.
LONGEST_STEP = 1.5
# More common taxa than this add nothing to a sample's depth.
MOST_TAXA = 512
# The ladder holds without thinning up to this ratio of depths between equal groups. Skewed labels
# narrow that, down to the second.
TOLERATED_RATIO, LEAST_RATIO = 2.0, 1.25


def effective_depths(comparison: Comparison, common: Array, start: Array, least: int) -> Array:
    """Improve log depths ``start`` (n,) from the counts (n, M) of common taxa.

    Each taxon is regressed on the whole design, so one that changes moves no depth. What is left
    open is a shift that all taxa share, which a centre must settle.
    """
    whole = Groups(np.zeros(len(start), dtype=np.intp))
    tested = comparison.columns / np.linalg.norm(comparison.x, axis=0)
    design, depths = span(whole.within(np.hstack([comparison.Q, tested]))), start
    for _ in range(PASSES):
        W, R = Ladder(depths, whole, design, least).residuals(common, depths[:, None])
        depths = depths + np.clip(R.sum(axis=0) / (1 + W.sum(axis=0)), -LONGEST_STEP, LONGEST_STEP)
    return depths


class Slope:
    """How log ``depths`` (n,) go with the tested variable, and how far each sample may then reach.

    Relabelling needs samples that look alike under the null. So each takes part only up to the
    depth that it would have on the shallowest side of the comparison.

    Attributes
    ----------
    rise : from the shallowest side to the deepest
    excess : (n,), each sample's share of that
    """

    def __init__(self, comparison: Comparison, depths: Array) -> None:
        self._comparison, self._depths, x = comparison, depths, comparison.x
        self._fitted = comparison.shift_for(depths @ x / (x * x).sum(axis=0))
        levels = comparison.sides @ self._fitted
        self._lowest, self.rise = levels.min(), float(np.ptp(levels))
        self.excess = np.maximum(self._fitted - self._lowest, 0)
        self.reach = depths - self.excess

    def ladder(self, least: int) -> Ladder:
        """Return the ladder of the test."""
        comparison = self._comparison
        return Ladder(self.reach, comparison.blocks, comparison.covariates, least, comparison.x)

    def depths_under(self, values: Array) -> Array:
        """Return log depths (n, J) under null ``values`` (L, J), on the scale of ``reach``."""
        added = self._comparison.columns @ values
        lowest = (self._comparison.sides @ (self._fitted[:, None] + added)).min(axis=0)
        return self._depths[:, None] + added - (lowest - self._lowest)

    def tolerated(self) -> float:
        """Return the largest rise that needs no thinning."""
        x = self._comparison.x
        skewness = np.abs((x**3).mean(axis=0) / (x**2).mean(axis=0) ** 1.5).max()
        return float(max(np.log(LEAST_RATIO), np.log(TOLERATED_RATIO) / max(1, skewness)))
