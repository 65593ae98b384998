"""Estimates, at which a statistic is 0, and intervals: the null values that a test accepts.

Each estimate and each end has its own search, so no split of the taxa changes a result. See "The
estimate" and "Intervals" in ``docs/own_tests.rst``.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array, Indices, Mask, chunks
from .comparison import StatisticFactory, is_numeric
from .sampler import BLOCK, Sampler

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


# Accuracy: a search for an end stops when its next step is this share of the distance covered: the
# first with few permutations, and the second with a fixed critical value.
ROUGH_STEP, FIXED_STEP = 0.25, 0.02
# Accuracy: the permutations expected in each tail during the rough search.
ROUGH_TAIL = 6
# Accuracy: with this many times alpha's share of the few permutations beyond, acceptance is plain.
PLAINLY = 4
# Accuracy: on the scale of FAR, an end this far from its estimate may have accepted values beyond.
WIDE_END = 2.5
# Accuracy: a critical value below this share of the normal one shows that few units decide the
# statistic.
SHORT_TAIL = 0.85
# Accuracy: within this of the critical value that few permutations give, a rejection needs more.
DOUBTFUL = 0.3
# Accuracy: an end is refined again if the many permutations move it by more than this share.
SHIFTED, MOST_REFINEMENTS = 0.3, 3


class Tolerances(NamedTuple):
    """How closely ends are sought.

    Attributes
    ----------
    end_step, tail
        An end is found when its next step is this share of the distance covered, by this many
        permutations in each tail.
    small_error
        Up to this error, on the scale of `FAR`, the first guess at an end needs no rough search.
    """

    end_step: float
    tail: int
    small_error: float


# Accuracy: the first uses the permutations that a p-value near alpha gets. The second takes half
# the time.
TIGHT, LOOSE = Tolerances(0.08, 50, 0.5), Tolerances(0.14, 25, 0.9)


class Ends(NamedTuple):
    """A row for each end to be found: every taxon's lower one, and then every upper one.

    An end lies at some distance from its start, on its side (-1 or 1). The statistic changes by
    about 1 over its scale.
    """

    taxa: Indices
    sides: Array
    starts: Array
    scales: Array

    @classmethod
    def around(cls, taxa: Indices, found: Estimates, span: float) -> "Ends":
        """Start from the listed taxa's estimates."""
        starts = np.clip(np.nan_to_num(found.values[taxa]), -FAR / span, FAR / span)
        scales = np.clip(np.nan_to_num(found.errors[taxa], nan=1), 1e-6 / span, 2 / span)
        return cls(
            taxa=np.tile(taxa, 2),
            sides=np.repeat([-1.0, 1.0], len(taxa)),
            starts=np.tile(rounded(starts), 2),
            scales=np.tile(rounded(scales), 2),
        )

    def values(self, rows: Indices | slice, distances: Array | float) -> Array:
        """Return the null values at these distances."""
        return self.starts[rows] + self.sides[rows] * distances


def blocks_for_tail(sampler: Sampler, alpha: float, tail: int) -> int:
    """Count the blocks that put so many permutations in each ``tail``."""
    return min(sampler.blocks, int(np.ceil(2 * tail / alpha / BLOCK)))


def ends_at_critical_values(
    factory: StatisticFactory, span: float, found: Estimates, critical: Array, taxa: Indices
) -> Array:
    """Return the ends (2, J) at which statistics reach fixed ``critical`` values, as a pool's."""
    ends, critical = Ends.around(taxa, found, span), np.tile(critical[taxa], 2)

    def excess(rows: Indices, distances: Array) -> Array:
        statistic = factory.at(ends.taxa[rows], ends.values(rows, distances)[None])
        return rounded(-ends.sides[rows] * statistic.observed[0] - critical[rows])

    search = Search(critical * ends.scales, ends.scales, FAR / span)
    search.run(np.flatnonzero(np.isfinite(critical)), excess, FIXED_STEP)
    distances = np.where(np.isfinite(critical), search.roots, np.inf)
    return ends.values(slice(None), distances).reshape(2, -1)


def ends_by_permutation(
    sampler: Sampler,
    alpha: float,
    found: Estimates,
    rejected: Array,
    tolerances: Tolerances,
    taxa: Indices,
) -> Array:
    """Return the ends (2, J) of the values that each taxon's own permutations accept.

    ``rejected`` (J,) has the null value where the test rejects it, and otherwise NaN. No interval
    reaches across that.
    """
    if alpha / 2 * (sampler.total + 1) < 1:
        return np.outer([-1, 1], np.full(len(taxa), np.inf))
    ends = Ends.around(taxa, found, sampler.comparison.spans[0])
    # Positive where a rejected null value lies on an end's own side.
    to_rejected = ends.sides * (np.tile(rejected[taxa], 2) - ends.starts)
    inversion = _Inversion(sampler, alpha, ends, tolerances)
    inversion.find_roughly()
    inversion.refine()
    inversion.look_beyond_gaps(to_rejected)
    inversion.stop_before(to_rejected)
    return ends.values(slice(None), inversion.search.roots).reshape(2, -1)


class _Trial:
    """The tests of some ends at some distances, signed so that the statistics rise outwards."""

    def __init__(
        self, sampler: Sampler, alpha: float, ends: Ends, rows: Indices, distances: Array | float
    ) -> None:
        self._sampler, self._alpha, self._signs = sampler, alpha, -ends.sides[rows]
        self._statistic = sampler.factory.at(ends.taxa[rows], ends.values(rows, distances)[None])
        self.observed = self._signs * self._statistic.observed[0]

    def critical_values(self, rows: Indices, counts: list[int]) -> Array:
        """Return the critical values (counts, rows) that so many blocks of permutations give."""
        found = np.empty((len(counts), len(rows)))
        # The statistics are kept small, unless each part would draw the permutations again.
        size = max(counts) * BLOCK if self._sampler.keeps(max(counts)) else 1
        for part in chunks(len(rows), size):
            T, bandwidths = self._permuted(rows[part], max(counts))
            for k, blocks in enumerate(counts):
                found[k, part] = critical_values(T[:, : blocks * BLOCK], bandwidths, self._alpha)
        normal = -special.ndtri(self._alpha / 2)
        return np.maximum(found, normal * self._statistic.least_spreads[rows])

    def tail_shares(self, rows: Indices, blocks: int) -> Array:
        """Return the share of the permutations that lie beyond each observed statistic."""
        T, bandwidths = self._permuted(rows, blocks)
        return np.clip(0.5 + (T.T - self.observed[rows]) / bandwidths, 0, 1).mean(axis=0)

    def _permuted(self, rows: Indices, blocks: int) -> tuple[Array, Array]:
        T = self._sampler.first(self._statistic, blocks, rows)
        T *= self._signs[rows, None]
        return T, self._statistic.bandwidths[rows]


class _Inversion:
    """Finds each end's distance: the root of its statistic less its critical value.

    Few permutations find it roughly. Many then correct the critical value there.
    """

    def __init__(self, sampler: Sampler, alpha: float, ends: Ends, tolerances: Tolerances) -> None:
        self._sampler, self._alpha, self._ends = sampler, alpha, ends
        self._tolerances, self._span = tolerances, sampler.comparison.spans[0]
        self._few = blocks_for_tail(sampler, alpha, ROUGH_TAIL)
        self._many = blocks_for_tail(sampler, alpha, tolerances.tail)
        self._normal, self._far = -special.ndtri(alpha / 2), FAR / self._span
        self.search = Search(self._normal * ends.scales, ends.scales, self._far)
        self._plainly_open = np.zeros(len(ends.taxa), dtype=bool)

    def find_roughly(self) -> None:
        """Search with few permutations. Where the error is small, the first guess is as good."""
        if self._many > self._few:
            rows = np.flatnonzero(self._ends.scales * self._span > self._tolerances.small_error)
            step = ROUGH_STEP
        else:
            rows, step = np.arange(len(self._ends.taxa)), self._tolerances.end_step
        self.search.run(rows, partial(self._excess, self._few), step)

    def refine(self) -> None:
        """Measure how many permutations change the critical value at each end, and search on."""
        search, step = self.search, self._tolerances.end_step
        rows = np.flatnonzero(~(self._plainly_open & np.isposinf(search.roots)))
        for _ in range(MOST_REFINEMENTS if self._many > self._few else 0):
            if not len(rows):
                break
            before = search.next(rows)
            by_few, by_many = self._excesses([self._few, self._many], rows, before)
            search.offsets[rows] = np.nan_to_num(by_many - by_few)
            search.run(search.record(rows, by_few, step), partial(self._excess, self._few), step)
            moves = np.abs(search.next(rows) - before)
            rows = rows[moves > SHIFTED * np.maximum(before, self._ends.scales[rows])]

    def look_beyond_gaps(self, to_rejected: Array) -> None:
        """Open a wide end if the test accepts a far value, since its statistic can fall again.

        Along a number it falls for another reason: far null values leave a few extreme samples to
        decide everything.
        """
        roots = self.search.roots
        wide = np.isfinite(roots) & ((roots * self._span > WIDE_END) | self.search.uneven)
        rows = np.flatnonzero(wide & ~(to_rejected > 0))
        if is_numeric(self._sampler.comparison.columns) or not len(rows):
            return
        trial = _Trial(self._sampler, self._alpha, self._ends, rows, self._far)
        (by_few,) = trial.critical_values(np.arange(len(rows)), [self._few])
        doubtful = np.flatnonzero(rounded(trial.observed - by_few) < DOUBTFUL)
        (by_many,) = trial.critical_values(doubtful, [self._many])
        roots[rows[doubtful[rounded(trial.observed[doubtful] - by_many) < 0]]] = np.inf

    def stop_before(self, to_rejected: Array) -> None:
        """Search back from a rejected null value that the search has stepped over."""
        scales, step = self._ends.scales, self._tolerances.end_step
        rows = np.flatnonzero((to_rejected > 0) & (self.search.roots > to_rejected + scales))
        if not len(rows):
            return
        back, excess = Search(np.nan_to_num(to_rejected), scales, self._far), self._excess
        at_the_null = np.maximum(excess(self._many, rows, to_rejected[rows]), DOUBTFUL)
        back.run(back.record(rows, at_the_null, step), partial(excess, self._many), step)
        self.search.roots[rows] = back.roots[rows]

    def _excess(self, blocks: int, rows: Indices, distances: Array) -> Array:
        return self._excesses([blocks], rows, distances)[0]

    def _excesses(self, counts: list[int], rows: Indices, distances: Array) -> Array:
        """Return how far each statistic lies beyond its critical values, (counts, rows)."""
        trial = _Trial(self._sampler, self._alpha, self._ends, rows, distances)
        critical = trial.critical_values(np.arange(len(rows)), counts)
        self.search.uneven[rows] |= rounded(critical[-1]) < SHORT_TAIL * self._normal
        if len(far := np.flatnonzero(distances >= self._far)):
            shares = trial.tail_shares(far, self._few)
            self._plainly_open[rows[far]] = shares > PLAINLY * self._alpha / 2
        return rounded(trial.observed - critical)


def agreeing(ends: Array, value: Array, rejected: Mask, side: Array, errors: Array) -> Array:
    """Move ends (2, J) just past the null ``value``, wherever its own p-value says otherwise.

    That p-value has the most permutations behind it. ``side`` is where its evidence points.
    """
    (lower, upper), gap = np.sort(ends, axis=0), 1e-3 * errors
    # Ends that have both run to one infinity bound nothing.
    lower[np.isposinf(lower)], upper[np.isneginf(upper)] = -np.inf, np.inf
    lower = np.where(~rejected & (lower > value), value - gap, lower)
    upper = np.where(~rejected & (upper < value), value + gap, upper)
    wrong = rejected & (lower <= value) & (value <= upper)
    raised = np.maximum([lower, upper], value + gap)
    lowered = np.minimum([lower, upper], value - gap)
    return np.select([wrong & (side >= 0), wrong], [raised, lowered], np.array([lower, upper]))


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
    cells = np.flatnonzero(near)
    rows = cells // T.shape[1]
    parts = 0.5 + (T.ravel()[cells] - order_statistics[rows]) / bandwidths[rows]
    moves = np.zeros(len(T))
    for halving in range(HALVINGS):
        beyond = np.bincount(rows, np.clip(parts - moves[rows], 0, 1), len(T))
        moves += np.where(beyond > allowed, 1, -1) / 2 ** (halving + 2)
    return order_statistics + moves * bandwidths
