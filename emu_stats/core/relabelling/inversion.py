"""Estimates and intervals, from the null values at which a statistic crosses its critical ones.

Each taxon has its own search, so no split of the taxa changes a result. See "Intervals" in
``docs/own_tests.rst``.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from ..algebra.arrays import Array, Indices, Mask, chunks
from .comparison import Family, is_numeric
from .critical import critical, sketched_criticals
from .sampler import BLOCK, Sampler

# Statistic: an end is infinite if the test still accepts this far from the estimate, as a log fold
# change between the two sides of the comparison.
FAR = 15.0
# Statistic: in reads on each side. Half a read would remove the mean bias of a log ratio of counts,
# and this removes the median bias.
PENALTY = 1 / 6
# Accuracy: a search for an end stops when its next step is this share of the distance covered, with
# few labellings, and with a fixed critical value.
ROUGH_STEP, FIXED_STEP = 0.25, 0.02
# Accuracy: a search tries no more points than this.
MOST_POINTS = 24
# Accuracy: the labellings expected in each tail while an end is sought.
ROUGH_TAIL = 6
# Accuracy: with this many times alpha's share of the few labellings beyond, acceptance is plain.
PLAINLY = 4
# Accuracy: on the scale of FAR, an end this far from its estimate may have accepted values beyond
# it.
WIDE_END = 2.5
# Accuracy: a critical value below this share of the normal one shows that few units decide the
# statistic.
SHORT_TAIL = 0.85
# Accuracy: within this of the critical value that few labellings give, a rejection needs more of
# them.
DOUBTFUL = 0.3
# Accuracy: an end is settled again if the many labellings move it by more than this share.
MOVED, MOST_SETTLINGS = 0.3, 3


class Effort(NamedTuple):
    """How closely estimates and ends are sought.

    Attributes
    ----------
    last_step
        An estimate is found when its next step is this many standard errors.
    end_step, tail
        An end is settled when its next step is this share of the distance covered, by this many
        labellings in each tail.
    small_error
        Up to this error, on the scale of `FAR`, the first guess at an end needs no rough search.
    """

    last_step: float
    end_step: float
    tail: int
    small_error: float


# Accuracy: the first uses the labellings that a p-value near alpha gets. The second takes half the
# time.
THOROUGH, BRISK = Effort(0.01, 0.08, 50, 0.5), Effort(0.05, 0.14, 25, 0.9)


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


def estimates(family: Family, span: float, taxa: Indices, effort: Effort) -> Array:
    """Return the values at which the statistic is 0 but for a penalty, and their errors, (2, J).

    They solve ``T = PENALTY se tanh(value / 2)``, with both on the scale of the ``span``. That
    moves a finite estimate by at most a sixth of its squared error.
    """
    errors = np.empty(len(taxa))

    def excess(rows: Indices, values: Array) -> Array:
        statistic = family.at(taxa[rows], values[None])
        errors[rows] = _rounded(np.minimum(statistic.errors[0], 1e6 / span))
        penalty = errors[rows] * span * np.tanh(values * span / 2) * PENALTY
        return penalty - _rounded(statistic.observed[0])

    rows, start = np.arange(len(taxa)), np.zeros(len(taxa))
    first = excess(rows, start)
    search = Search(
        start, np.minimum(errors * np.maximum(1, np.abs(first) / 2), 1 / span), 2 * FAR / span
    )
    search.run(search.record(rows, first, effort.last_step), excess, effort.last_step)
    return np.array([search.next(rows), errors])


def settling_blocks(sampler: Sampler, alpha: float, tail: int) -> int:
    """Count the blocks that put so many labellings in each ``tail``."""
    return min(sampler.blocks, int(np.ceil(2 * tail / alpha / BLOCK)))


def interval_ends(
    sampler: Sampler,
    alpha: float,
    taxa: Indices,
    estimated: Array,
    *,
    rejected: Array,
    effort: Effort,
) -> Array:
    """Return the ends (2, J) of the values that the test accepts, searching out from the estimates.

    ``estimated`` (2, J) has those and their errors. Few labellings find each end. Many then correct
    the critical value there. ``rejected`` (J,) has the null value where the test rejects it, and
    else NaN: no gap is bridged across it.
    """
    if alpha / 2 * (sampler.total + 1) < 1:
        return np.outer([-1, 1], np.full(len(taxa), np.inf))
    family, span = sampler.family, sampler.comparison.spans[0]
    sides, taxa = np.repeat([-1.0, 1.0], len(taxa)), np.tile(taxa, 2)
    starts, scales = _origins(estimated[0], estimated[1], span)
    few, many = (settling_blocks(sampler, alpha, tail) for tail in (ROUGH_TAIL, effort.tail))
    plain, normal = np.zeros(len(taxa), dtype=bool), -special.ndtri(alpha / 2)
    search = Search(normal * scales, scales, FAR / span)

    def margins(rows: Indices, distances: Array, counts: list[int]) -> list[Array]:
        """Return how far each statistic lies beyond its critical value, by so many blocks."""
        statistic = family.at(taxa[rows], (starts[rows] + sides[rows] * distances)[None])
        signs, far = -sides[rows], distances >= FAR / span
        observed = signs * statistic.observed[0]
        criticals = np.full((len(counts), len(rows)), np.nan)
        size = max(counts) * BLOCK if sampler.keeps(max(counts)) else 1
        for part in _pieces(np.flatnonzero(~far), size):
            criticals[:, part] = sketched_criticals(
                sampler, statistic, part, signs[part], alpha=alpha, counts=counts
            )
        # What a sketch has left open, and the far values, whose labellings are counted too.
        for part in _pieces(np.flatnonzero(np.isnan(criticals).any(axis=0)), size):
            T, ramps = sampler.first(statistic, max(counts), part), statistic.ramps[part]
            T *= signs[part, None].astype(T.dtype)
            if len(out := part[far[part]]):
                excess = T[far[part], : few * BLOCK].T - observed[out]
                beyond = np.clip(0.5 + excess / statistic.ramps[out], 0, 1).mean(axis=0)
                plain[rows[out]] = beyond > PLAINLY * alpha / 2
            criticals[:, part] = [critical(T[:, : k * BLOCK], ramps, alpha) for k in counts]
        criticals = np.maximum(criticals, normal * statistic.least_spreads)
        search.uneven[rows] |= _rounded(criticals[-1]) < SHORT_TAIL * normal
        return list(_rounded(observed - criticals))

    def rough(rows: Indices, distances: Array) -> Array:
        return margins(rows, distances, [few])[0]

    rows, precision = np.arange(len(taxa)), ROUGH_STEP if many > few else effort.end_step
    # Where the error is small, the first guess is as good as a rough search.
    search.run(rows[(scales * span > effort.small_error) | (many == few)], rough, precision)
    rows = rows[~(plain & np.isposinf(search.roots))]
    for _ in range(MOST_SETTLINGS if many > few else 0):
        if not len(rows):
            break
        before = search.next(rows)
        coarse, fine = margins(rows, before, [few, many])
        search.offsets[rows] = np.nan_to_num(fine - coarse)
        search.run(search.record(rows, coarse, effort.end_step), rough, effort.end_step)
        rows = rows[np.abs(search.next(rows) - before) > MOVED * np.maximum(before, scales[rows])]
    # A statistic that rises slowly may fall again, and leave a gap. Along a number it falls for
    # another reason: far null values leave a few extreme samples to decide everything.
    rows = np.flatnonzero(
        np.isfinite(search.roots) & ((search.roots * span > WIDE_END) | search.uneven)
    )
    null = sides * (np.tile(rejected, 2) - starts)
    rows = rows[:0] if is_numeric(sampler.comparison.columns) else rows[~(null[rows] > 0)]
    for blocks, margin in ((few, DOUBTFUL), (many, 0)):
        if len(rows):
            rows = rows[margins(rows, np.full(len(rows), FAR / span), [blocks])[0] < margin]
    search.roots[rows] = np.inf
    if len(rows := np.flatnonzero((null > 0) & (search.roots > null + scales))):
        # The search stepped over the rejected values.
        back = Search(np.nan_to_num(null), scales, FAR / span)
        going = back.record(
            rows, np.maximum(margins(rows, null[rows], [many])[0], DOUBTFUL), effort.end_step
        )
        back.run(
            going, lambda some, distances: margins(some, distances, [many])[0], effort.end_step
        )
        search.roots[rows] = back.roots[rows]
    return (starts + sides * search.roots).reshape(2, -1)


def ends_at(
    family: Family, span: float, taxa: Indices, estimated: Array, criticals: Array
) -> Array:
    """Return the ends (2, J) at which statistics reach fixed ``criticals``.

    The searches start from the ``estimated`` values and errors (2, J).
    """
    sides, taxa, criticals = (
        np.repeat([-1.0, 1.0], len(taxa)),
        np.tile(taxa, 2),
        np.tile(criticals, 2),
    )
    starts, scales = _origins(estimated[0], estimated[1], span)

    def margins(rows: Indices, distances: Array) -> Array:
        statistic = family.at(taxa[rows], (starts[rows] + sides[rows] * distances)[None])
        return _rounded(-sides[rows] * statistic.observed[0] - criticals[rows])

    search = Search(criticals * scales, scales, FAR / span)
    search.run(np.flatnonzero(np.isfinite(criticals)), margins, FIXED_STEP)
    return (starts + sides * np.where(np.isfinite(criticals), search.roots, np.inf)).reshape(2, -1)


def _origins(starts: Array, errors: Array, span: float) -> tuple[Array, Array]:
    """Return where the search of each end (2 J,) starts, and its scale."""
    return (
        np.tile(_rounded(np.clip(np.nan_to_num(starts), -FAR / span, FAR / span)), 2),
        np.tile(_rounded(np.clip(np.nan_to_num(errors, nan=1), 1e-6 / span, 2 / span)), 2),
    )


def agreeing(ends: Array, value: float, rejected: Mask, side: Array, errors: Array) -> Array:
    """Move ends (2, J) just past the null ``value``, wherever its own p-value says otherwise.

    That p-value has the most labellings behind it. ``side`` is where its evidence points.
    """
    (lower, upper), gap = np.sort(ends, axis=0), 1e-3 * errors
    # Ends that have both run to one infinity bound nothing.
    lower[np.isposinf(lower)], upper[np.isneginf(upper)] = -np.inf, np.inf
    lower = np.where(~rejected & (lower > value), value - gap, lower)
    upper = np.where(~rejected & (upper < value), value + gap, upper)
    wrong = rejected & (lower <= value) & (value <= upper)
    raised, lowered = (
        np.maximum([lower, upper], value + gap),
        np.minimum([lower, upper], value - gap),
    )
    return np.select([wrong & (side >= 0), wrong], [raised, lowered], np.array([lower, upper]))


def _pieces(rows: Indices, elements_each: int) -> list[Indices]:
    return [rows[part] for part in chunks(len(rows), elements_each)]


def _rounded(values: Array) -> Array:
    """Round to single precision, which hides how the taxa were grouped into products."""
    return values.astype(np.float32).astype(float)
