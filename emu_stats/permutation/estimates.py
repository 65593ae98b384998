"""Estimates: the null values at which a statistic is 0, and the search that finds them.

See "The estimate" in ``docs/own_tests.rst``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from .comparison import StatisticFactory

# Accuracy: a search tries no more points than this.
MOST_POINTS = 24


class Search:
    """Roots of rising functions, one for each row, from the points that each has been tried at.

    ``scales`` are the distances over which each rises by about 1. If a function is still negative
    at ``limit``, its root is infinite. Of several roots, the outermost that was seen is taken.
    A row marked ``uneven`` may be flat, and so ends only when its root lies between two points.
    """

    def __init__(self, first: Array, scales: Array, limit: float) -> None:
        self.roots, self.offsets = np.clip(first, -limit, limit), np.zeros(len(first))
        self.uneven = np.zeros(len(first), dtype=bool)
        self._scales, self._limit, self._tried = scales, limit, np.zeros(len(first), dtype=np.intp)
        self._points, self._values = np.full((2, len(first), MOST_POINTS), np.nan)

    def run(
        self, rows: Indices, function: Callable[[Indices, Array], Array], precision: float
    ) -> None:
        """Try points until each step is below ``precision`` times the root, or times its scale."""
        while len(rows):
            rows = self.record(rows, function(rows, self.next(rows)), precision)

    def next(self, rows: Indices) -> Array:
        """Return the points to try."""
        return np.clip(self.roots[rows], -self._limit, self._limit)

    def record(self, rows: Indices, values: Array, precision: float) -> Indices:
        """Take the values at the `next` points, and return the rows that must go on."""
        points, slot = self.next(rows), np.minimum(self._tried[rows], MOST_POINTS - 1)
        self._points[rows, slot], self._values[rows, slot] = points, np.nan_to_num(values, nan=-1)
        self._tried[rows] += 1
        used = slice(self._tried[rows].max(initial=1))
        tried, found = self._points[rows, used], self._values[rows, used] + self.offsets[rows, None]
        roots = self._propose(rows, tried, found)
        size = np.maximum(np.abs(points), self._scales[rows])
        unseen = self.uneven[rows] & ~((found >= 0) & (tried >= roots[:, None])).any(axis=1)
        self.roots[rows] = np.where(unseen, np.maximum(roots, points + 2 * precision * size), roots)
        going = np.isfinite(roots) & ((np.abs(roots - points) > precision * size) | unseen)
        return rows[going & (self._tried[rows] < MOST_POINTS)]

    @np.errstate(all="ignore")
    def _propose(self, rows: Indices, points: Array, values: Array) -> Array:
        """Take a secant step, within the bracket if there is one, and else of growing length."""
        tried, scales = self._tried[rows], self._scales[rows]
        inner = np.where(values < 0, points, -np.inf).max(axis=1)
        outer = np.where((values >= 0) & (points > inner[:, None]), points, np.inf).min(axis=1)
        ends = (points == inner[:, None]) | (points == outer[:, None])
        best = np.where(ends, np.abs(values), np.inf).argmin(axis=1)[:, None]
        point, value = (np.take_along_axis(a, best, 1)[:, 0] for a in (points, values))
        gaps = np.abs(points - point[:, None])
        other = np.where(gaps > 1e-6 * scales[:, None], gaps, np.inf).argmin(axis=1)[:, None]
        run, rise = (np.take_along_axis(a, other, 1)[:, 0] for a in (points, values))
        slope = np.where(
            np.abs(run - point) > 1e-6 * scales, (rise - value) / (run - point), 1 / scales
        )
        reach = scales * 2.0**tried
        step = np.where(slope > 0, -value / slope, np.where(value < 0, reach, -reach))
        roots = point + np.where(
            np.isinf(value), -np.sign(value) * np.inf, np.clip(step, -reach, reach)
        )
        # Dekker's rule: the root lies in the half of the bracket that is nearer the better end.
        middle = (inner + outer) / 2
        inside = ((roots - point) * (roots - middle) <= 0) & (slope > 0)
        inside &= (tried < 6) | (tried % 2 == 0)
        roots = np.where(np.isfinite(outer - inner) & ~inside, middle, roots)
        roots = np.clip(roots, -self._limit, self._limit)
        return np.select([inner >= self._limit, outer <= -self._limit], [np.inf, -np.inf], roots)


def rounded(values: Array) -> Array:
    """Round to single precision, so that no search depends on how taxa were grouped in products."""
    return values.astype(np.float32).astype(float)


# Statistic: as a log fold change between the two sides of the comparison. An end of an interval is
# infinite if the test still accepts this far from the estimate, and an estimate is sought to twice
# this.
FAR = 15.0
# Statistic: in reads on each side. Half a read would remove the mean bias of a log ratio of counts,
# and this removes the median bias.
PENALTY = 1 / 6
# Accuracy: an estimate is found when its next step is this many standard errors.
LAST_STEP = 0.05


class Estimates(NamedTuple):
    """Some taxa's estimates and their standard errors, each (J,)."""

    values: Array
    errors: Array


def estimates(factory: StatisticFactory, span: float, taxa: Indices) -> Estimates:
    """Solve ``T = PENALTY se tanh(value / 2)``, with both on the scale of the ``span``.

    The penalty moves a finite estimate by at most a sixth of its squared error. Each taxon has its
    own search, which ends when its next step is short.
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
    search.run(search.record(rows, first, LAST_STEP), excess, LAST_STEP)
    return Estimates(search.next(rows), errors)
