"""Two guards for an observed statistic that relabelling cannot imitate.

Relabelling mixes deep and shallow samples, so where depth goes with the labels, a rare taxon's
statistic can look extreme for that reason alone. In an ordinary study neither guard does much.
Step 5 of "The permutation test" in ``docs/method.rst``.
"""

import numpy as np
from scipy import special

from ..algebra.arrays import Array, Indices, sum_by
from .null_means import NullMeans
from .statistic import Units

# Labellings that show what skewness is usual. Their seed is fixed, so the bound needs none.
USUAL_LABELLINGS = 64
# The bound sets in over these ranges, so that no p-value jumps: of the skewness that is lost,
# and of its distance from the usual in standard deviations. Groups of 1 to 2 have a skew of 0.7.
LOST_SKEWNESS, UNUSUAL_SPREADS = (0.2, 0.5), (1.0, 2.0)


def least_pvalues(statistics: Array, W: Array, x: Array, usual: Array) -> Array:
    """Bound p-values (J,) by the normal ones, where ``x`` (n, 1) is less skewed than ``usual``.

    With unequal groups, one tail of the relabelled statistic is very short. If the smaller group
    is also the deeper, the reads are shared more evenly than that, and the true tail is longer.
    """
    shares = W / W.sum(axis=1, keepdims=True)
    observed, others = _skewness(shares, x)[:, 0], _skewness(shares, usual)
    middle = np.median(others, axis=1)
    lost = np.abs(middle) - np.maximum(np.sign(middle) * observed, 0)
    unusual = np.abs(observed - middle) / (others.std(axis=1) + 1e-12)
    strength = np.interp(lost, LOST_SKEWNESS, (0, 1)) * np.interp(unusual, UNUSUAL_SPREADS, (0, 1))
    return np.where(
        strength > 0, 2 * special.ndtr(-np.abs(statistics) / np.sqrt(strength + 1e-30)), 0
    )


def _skewness(shares: Array, x: Array) -> Array:
    """Return that of each labelling (n, B), with samples weighted by each taxon's shares (J, n)."""
    first, second, third = (shares @ x**power for power in (1, 2, 3))
    variance = np.maximum(second - first**2, 1e-12 * second + 1e-100)
    return (third - 3 * first * second + 2 * first**3) / variance**1.5


def shortfall(Q: Array, means: NullMeans, x: Array, units: Units, blocks: Indices | None) -> Array:
    """Return the factor (J,), at most 1, by which a score varies less than Poisson counts would.

    Where one sample of each pair is much the deeper, a rare taxon is seen in that one alone. Its
    residuals are then tiny and all of one sign, which no relabelling can match.
    """
    along = np.einsum("jab,ja->jb", means.frame, (means.W * x) @ Q)
    a = x - np.einsum("jab,jb->ja", means.frame, along) @ Q.T
    if blocks is not None:
        a -= (sum_by((means.W * a).T, blocks) / sum_by(means.W.T, blocks))[blocks].T
    seen = np.einsum("ji,ji->j", units.totals(a * means.R), a * means.R)
    expected = np.einsum("ji,ji->j", a * a, means.noise)
    return np.sqrt(np.clip(seen / np.maximum(expected, 1e-300), 0, 1))
