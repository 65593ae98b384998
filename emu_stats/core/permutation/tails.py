"""P-values beyond the permutations, for a statistic that none of them reaches.

Such a p-value is the larger of two. With ``u`` the 61st largest of ``B`` permuted values on the
statistic's side, and ``e`` the mean excess of the 60 above it, the first is::

    sides (60 / B) exp(-(T - u) / e)

The second is from the t or the F distribution. See "Beyond the permutations" in
``docs/own_tests.rst``, and ``extrapolated_pvalue`` in ``tests/oracle.py``.
"""

import numpy as np
from scipy import special

from ..algebra.arrays import Array, Indices, Mapper
from .comparison import Statistic
from .pvalues import PValues, joined, least_pvalues
from .sampler import BLOCK, Sampler
from .units import Units

# Statistic: the tail is fitted to so many of the permutations in the first blocks. With fewer
# permutations than the third, the bound stays.
TAIL, TAIL_BLOCKS, FEWEST_FOR_A_TAIL = 60, 8, 2000


def can_extrapolate(sampler: Sampler) -> bool:
    """Say whether there are enough permutations, and others that were not drawn."""
    return not sampler.exact and sampler.total >= FEWEST_FOR_A_TAIL


def exponential_tail(T: Array, sizes: Array) -> Array:
    """Return the chance that a row of ``T`` (J, B) reaches ``sizes`` (J, k), from its tail."""
    largest = np.partition(T, -TAIL - 1, axis=1)[:, -TAIL - 1 :]
    start = largest[:, :1]
    excess = (largest[:, 1:] - start).mean(axis=1, keepdims=True)
    return TAIL / T.shape[1] * np.exp(-np.maximum(sizes - start, 0) / (excess + 1e-100))


def parametric_tail(sampler: Sampler, sizes: Array) -> Array:
    """Return the p-values of statistics of these sizes, under the t or the F distribution."""
    comparison = sampler.comparison
    df, directions = max(1, Units.of(comparison).df.sum() - comparison.rank), comparison.x.shape[1]
    if sampler.factory.joint:
        return special.fdtrc(comparison.rank, df, sizes**2 / comparison.rank)
    # The statistic is the largest of its directions'.
    return 2 * directions * special.stdtr(df, -sizes)


def extrapolated(
    statistic: Statistic, sampler: Sampler, taxa: Indices, found: PValues, run: Mapper
) -> Array:
    """Return the p-values that were ``found``, with any that is only a bound sharpened."""
    sides = 2 if len(statistic.observed) == 1 else 1
    rows = np.flatnonzero(found.pvalue <= sides / (1 + found.used) * (1 + 1e-9))
    if not can_extrapolate(sampler) or not len(rows):
        return found.pvalue
    beyond = taxa[rows]
    observed = joined(statistic.observed[:, beyond])
    # A permuted statistic begins to count half a bandwidth below the observed one.
    sizes = np.abs(observed) - statistic.bandwidths[beyond] / 2

    def from_tails(part: slice) -> Array:
        T = sampler.first(statistic, TAIL_BLOCKS, beyond[part]) * np.sign(observed[part, None])
        return sides * exponential_tail(T, sizes[part, None])[:, 0]

    pvalues = np.max(
        [
            np.concatenate(run(from_tails, len(rows), 4 * TAIL_BLOCKS * BLOCK)),
            parametric_tail(sampler, np.maximum(sizes, 0)),
            least_pvalues(statistic, beyond),
            np.full(len(rows), sides / min(sampler.comparison.scheme.count, 10**30)),
        ],
        axis=0,
    )
    sharpened = found.pvalue.copy()
    # Single precision hides how the taxa were grouped.
    sharpened[rows] = np.fmin(sharpened[rows], pvalues.astype(np.float32))
    return sharpened
