"""Two guards for an observed statistic that permutation cannot imitate.

Permuting mixes deep and shallow samples, so where depth goes with the labels, a rare taxon's
statistic can look extreme for that reason alone. In an ordinary study neither guard does much.
"""

import numpy as np

from ..algebra.arrays import Array
from ..permutation.comparison import Comparison
from .null_means import NullMeans

# Statistic: permutations that show what skewness is usual. Their seed is fixed, so the bound needs
# none.
USUAL_PERMUTATIONS = 64
# Guard, for "30 deep v 60": the bound sets in over these ranges, so that no p-value jumps: of the
# skewness that is lost, and of its distance from the usual in standard deviations. Groups of 1 to 2
# have a skew of 0.7.
LOST_SKEWNESS, UNUSUAL_SPREADS = (0.2, 0.5), (1.0, 2.0)


def usual_permutations(comparison: Comparison) -> list[Array]:
    """Return some permutations (n, B) along each direction, or none if their skewness says little.

    That of an interaction's column says little about that of its clusters' labels.
    """
    permutations = comparison.scheme
    if permutations.loadings is not None or permutations.flipped is not None:
        return []
    draws = permutations.random(np.random.default_rng(0), USUAL_PERMUTATIONS)
    return [comparison.permuted(draws, k) for k in range(comparison.x.shape[1])]


def least_spreads(W: Array, x: Array, usual: Array) -> Array:
    """Return up to 1 for each taxon (J,) for which ``x`` (n, 1) is less skewed than ``usual``.

    With unequal groups, one tail of the permuted statistic is very short. If the smaller group
    is also the deeper, the reads are shared more evenly than that, and the true tail is longer.
    """
    shares = W / W.sum(axis=1, keepdims=True)
    observed, others = _skewness(shares, x)[:, 0], _skewness(shares, usual)
    middle = np.median(others, axis=1)
    lost = np.abs(middle) - np.maximum(np.sign(middle) * observed, 0)
    unusual = np.abs(observed - middle) / (others.std(axis=1) + 1e-12)
    strength = np.interp(lost, LOST_SKEWNESS, (0, 1)) * np.interp(unusual, UNUSUAL_SPREADS, (0, 1))
    return np.sqrt(strength)


def _skewness(shares: Array, x: Array) -> Array:
    """Return that of each permutation (n, B), weighting samples by each taxon's shares (J, n)."""
    first, second, third = shares @ x, shares @ (x * x), shares @ (x * x * x)
    variance = np.maximum(second - first * first, 1e-12 * second + 1e-100)
    return (third - first * (3 * second - 2 * first * first)) / (variance * np.sqrt(variance))


def shortfall(comparison: Comparison, means: NullMeans, adjusted: Array) -> Array:
    """Return the factor (J,), at most 1, by which a score varies less than Poisson counts would.

    ``adjusted`` (J, n) has each taxon's labels ``a``.

    Guard, for "paired, shallow": where one sample of each pair is much the deeper, a rare taxon is
    seen in that one alone. Its residuals are then tiny and all of one sign, which no permutation
    can match.
    """
    blocks, clusters, W, a = comparison.blocks, comparison.clusters, means.W.T, adjusted.T
    a = a - blocks.spread(blocks.sums(W * a) / blocks.sums(W))
    scores = a * means.R.T
    seen = ((scores if clusters is None else clusters.sums(scores)) ** 2).sum(axis=0)
    expected = (a * a * means.weights.T * W).sum(axis=0)
    return np.sqrt(np.clip(seen / np.maximum(expected, 1e-300), 0, 1))
