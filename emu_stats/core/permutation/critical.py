"""Critical values: the statistics whose p-values among some permutations are just alpha.

See "Intervals" in ``docs/own_tests.rst``.
"""

import numpy as np

from ..algebra.arrays import Array

# Accuracy: a critical value is found to 1/256 of the bandwidth.
HALVINGS = 7


def critical_values(T: Array, bandwidths: Array, alpha: float) -> Array:
    """Return the statistic ``t`` (J,) whose two-sided p-value among ``T`` (J, B) is ``alpha``.

    It solves ``sum_b clip(1/2 + (T_b - t) / bandwidth, 0, 1) = alpha (B + 1) / 2 - 1``. So it lies
    within half a bandwidth of an order statistic, and bisection finds it there.
    """
    allowed = max(alpha / 2 * (T.shape[1] + 1) - 1, 1e-3)
    rank = T.shape[1] - 1 - int(allowed)
    order_statistics = np.partition(T, rank, axis=1)[:, rank]
    # Values that are lower by over a bandwidth count for nothing, and are most of them.
    near = np.greater(T, (order_statistics - bandwidths)[:, None])
    rows, columns = np.divmod(np.flatnonzero(near), T.shape[1])
    distances = (T[rows, columns] - order_statistics[rows]) / bandwidths[rows]
    moves = np.zeros(len(T))
    for halving in range(HALVINGS):
        beyond = np.bincount(rows, np.clip(0.5 + distances - moves[rows], 0, 1), len(T))
        moves += np.where(beyond > allowed, 1, -1) / 2 ** (halving + 2)
    return order_statistics + moves * bandwidths
