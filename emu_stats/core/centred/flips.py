"""A guard for sign flips, which take each cluster's score to be symmetric about 0.

With one case and three controls in each set, a rare taxon is often seen in controls alone. Every
cluster's score is then small and of one sign, which flipping takes for strong evidence.
"""

import numpy as np

from ..algebra.arrays import Array
from ..relabelling.comparison import Comparison


def missing_variance(comparison: Comparison, direction: int, R: Array) -> Array:
    """Return how far the flipped scores' variance (J,) is below that of shuffled ones.

    ``R`` is (J, n). Shuffling within a block of ``k`` gives ``sum x^2 sum R^2 / (k - 1)``. For
    pairs, the two variances are the same.
    """
    flipped, clusters = comparison.labellings.flipped, comparison.clusters
    if flipped is None or clusters is None:
        return np.zeros(len(R))
    blocks = comparison.blocks if len(comparison.blocks) > 1 else clusters
    x, residuals = blocks.within(flipped[direction][:, None]), blocks.within(R.T)
    spread = blocks.sums(x * x)[:, 0] / np.maximum(blocks.sizes - 1, 1)
    seen = (clusters.sums(x * residuals) ** 2).sum(axis=0)
    return np.maximum(spread @ blocks.sums(residuals**2) - seen, 0)
