"""Estimates and intervals, from the null values at which a statistic crosses its critical ones.

Each taxon has its own search, so no split of the taxa changes a result. See "Intervals" in
``docs/own_tests.rst``.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..algebra.arrays import Array, Indices, Mask
from .comparison import Family, is_numeric
from .sampler import BLOCK, Sampler
from .search import Search
from .trial import Trial, sure_share

# Statistic: an end is infinite if the test still accepts this far from the estimate, as a log fold
# change between the two sides of the comparison.
FAR = 15.0
# Statistic: in reads on each side. Half a read would remove the mean bias of a log ratio of counts,
# and this removes the median bias.
PENALTY = 1 / 6
# Accuracy: a search for an end stops when its next step is this share of the distance covered, with
# few labellings, and with a fixed critical value.
ROUGH_STEP, FIXED_STEP = 0.25, 0.02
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
    span = sampler.comparison.spans[0]
    sides, taxa = np.repeat([-1.0, 1.0], len(taxa)), np.tile(taxa, 2)
    starts, scales = _origins(estimated[0], estimated[1], span)
    few, many = (settling_blocks(sampler, alpha, tail) for tail in (ROUGH_TAIL, effort.tail))
    plain, normal = np.zeros(len(taxa), dtype=bool), -special.ndtri(alpha / 2)
    search = Search(normal * scales, scales, FAR / span)

    def tried(rows: Indices, distances: Array | float) -> Trial:
        values = starts[rows] + sides[rows] * distances
        return Trial(sampler, alpha, taxa[rows], values, sides[rows])

    def margins(rows: Indices, distances: Array, counts: list[int]) -> list[Array]:
        """Return how far each statistic lies beyond its critical value, by so many blocks."""
        trial, far = tried(rows, distances), distances >= FAR / span
        criticals, going = np.empty((len(counts), len(rows))), ~far
        criticals[:, far], shares = trial.counted(np.flatnonzero(far), few)
        plain[rows[far]] = shares > PLAINLY * alpha / 2
        # A far value that is surely accepted ends its search, by whatever margin.
        going[far] = (max(counts) > few) & ~(shares > sure_share(alpha, few, many))
        criticals[:, going] = trial.criticals(np.flatnonzero(going), counts)
        search.uneven[rows] |= _rounded(criticals[-1]) < SHORT_TAIL * normal
        return list(_rounded(trial.observed - criticals))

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
    if len(rows):
        search.roots[rows[_accepted(tried(rows, FAR / span), alpha, few, many)]] = np.inf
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


def _accepted(trial: Trial, alpha: float, few: int, many: int) -> Mask:
    """Say which null values the test accepts. Only those in doubt get the ``many`` blocks."""
    criticals, shares = trial.counted(np.arange(len(trial.observed)), few)
    accepted = _rounded(trial.observed - criticals) < DOUBTFUL
    rows = np.flatnonzero(accepted & ~(shares > sure_share(alpha, few, many)))
    accepted[rows] = _rounded(trial.observed[rows] - trial.criticals(rows, [many])[0]) < 0
    return accepted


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


def _rounded(values: Array) -> Array:
    """Round to single precision, which hides how the taxa were grouped into products."""
    return values.astype(np.float32).astype(float)
