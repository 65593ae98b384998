"""Estimates: the null values at which a statistic is 0, but for a small penalty.

See "The estimate" in ``docs/own_tests.rst``.
"""

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices
from .comparison import StatisticFactory
from .search import Search, rounded

# Statistic: as a log fold change between the two sides of the comparison. An end of an interval is
# infinite if the test still accepts this far from the estimate, and an estimate is sought to twice
# this.
FAR = 15.0
# Statistic: in reads on each side. Half a read would remove the mean bias of a log ratio of counts,
# and this removes the median bias.
PENALTY = 1 / 6


class Estimates(NamedTuple):
    """Some taxa's estimates and their standard errors, each (J,)."""

    values: Array
    errors: Array


def estimates(factory: StatisticFactory, span: float, taxa: Indices, last_step: float) -> Estimates:
    """Solve ``T = PENALTY se tanh(value / 2)``, with both on the scale of the ``span``.

    The penalty moves a finite estimate by at most a sixth of its squared error. Each taxon has its
    own search, which ends when its next step is ``last_step`` standard errors.
    """
    errors = np.empty(len(taxa))

    def excess(rows: Indices, values: Array) -> Array:
        statistic = factory.at(taxa[rows], values[None])
        errors[rows] = rounded(np.minimum(statistic.errors[0], 1e6 / span))
        penalty = errors[rows] * span * np.tanh(values * span / 2) * PENALTY
        return penalty - rounded(statistic.observed[0])

    rows, start = np.arange(len(taxa)), np.zeros(len(taxa))
    first = excess(rows, start)
    scales = np.minimum(errors * np.maximum(1, np.abs(first) / 2), 1 / span)
    search = Search(start, scales, 2 * FAR / span)
    search.run(search.record(rows, first, last_step), excess, last_step)
    return Estimates(search.next(rows), errors)
