"""P-values from rounds of permutations, each taxon stopping once it is plainly not significant.

See "The p-value" in ``docs/own_tests.rst``, after Besag and Clifford (1991).

A p-value beyond all the permutations is the larger of two. With ``u`` the 61st largest of ``B``
permuted values on the statistic's side, and ``e`` the mean excess of the 60 above it, the first
is::

    sides (60 / B) exp(-(T - u) / e)

The second is from the t or the F distribution. See "Beyond the permutations" in
``docs/own_tests.rst``, and ``extrapolated_pvalue`` in ``tests/oracle.py``.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..arrays import Array, Indices, Mapper, Mask, part_count
from ..tested import PROMISING
from .comparison import Statistic, Units
from .sampler import BLOCK, Sampler

# Accuracy: a taxon stops with this many in its smaller tail, which leaves a relative error of 1/6.
ENOUGH_BEYOND = 40
# Rounding: statistics this close tie.
EXACT_TIE = 1e-8
# Rounding: tallies are whole multiples of 1 / GRAIN, so that the order of their addition cannot
# matter.
GRAIN = 64
# Accuracy: by default, a lone signal among J tests can reach a q-value of 2 / 50.
FOR_EACH_TEST, FEWEST_PERMUTATIONS, MOST_PERMUTATIONS = 50, 10_000, 200_000
# Accuracy: several plain signals share the correction, so each needs fewer. This share is relied
# on.
TRUSTED_SHARE = 0.25
# Accuracy: up to this many distinct permutations are listed in full.
ALWAYS_ENUMERATE = 20_000
# Speed: a task's share of the work must outweigh that of finding the reference's changes.
TAXA_IN_A_TASK, BLOCKS_IN_A_TASK = 1000, 4
# Accuracy: near the threshold of a correction at these rates, give or take this factor, chance
# could decide a discovery. A test may go on there until this many are beyond, or this many have
# been used.
USUAL_RATES, THRESHOLD_MARGIN, ENOUGH_NEAR, MOST_NEAR = (0.05, 0.1), 1.3, 600, 60_000


class Task(NamedTuple):
    """Some blocks of permutations, for some taxa."""

    blocks: range
    taxa: Indices


class Budget(NamedTuple):
    """The most permutations for any taxon, but for p-values within the ``window``.

    A taxon also stops once its p-value is plainly below what is ``wanted`` (J,) of it.
    """

    usual: int
    window: tuple[float, float] = (0.0, 0.0)
    wanted: Array | None = None


class PValues(NamedTuple):
    """For each taxon: its p-value, the permutations used, and the side of the smaller tail."""

    pvalue: Array
    used: Indices
    side: Array
    extrapolated: Mask | bool = False

    def at_least(self, floors: Array) -> "PValues":
        """Raise the p-values to these, where there are any."""
        extrapolated = self.extrapolated & ~(floors > self.pvalue)
        return self._replace(pvalue=np.fmax(self.pvalue, floors), extrapolated=extrapolated)


def joined(statistics: Array) -> Array:
    """Return the statistic (J,) of a test, from those along its directions (L, J)."""
    return statistics[0] if len(statistics) == 1 else np.abs(statistics).max(axis=0)


def default_permutations(observed: Array, tests: int) -> int:
    """Choose enough for the strongest signal to pass the correction over ``tests``."""
    plain = _rough_discoveries(observed, 0.05 / max(1, tests))
    wanted = FOR_EACH_TEST * tests / max(1, TRUSTED_SHARE * plain)
    return int(np.clip(wanted, FEWEST_PERMUTATIONS, MOST_PERMUTATIONS))


def threshold_window(observed: Array) -> tuple[float, float]:
    """Return the p-values among which the usual corrections will draw their lines.

    Normal p-values of all the taxa decide that, so it is the same for any slice of them.
    """
    steps = [rate / max(1, len(observed)) for rate in USUAL_RATES]
    low, high = (step * max(1, _rough_discoveries(observed, step)) for step in steps)
    return low / THRESHOLD_MARGIN, high * THRESHOLD_MARGIN


def _rough_discoveries(observed: Array, step: float) -> int:
    rough = np.sort(2 * special.ndtr(-np.abs(observed)))
    return int(np.count_nonzero(rough <= step * np.arange(1, len(rough) + 1)))


def tally(statistic: Statistic, sampler: Sampler, task: Task) -> Indices:
    """Count the permutations above and below each taxon's statistic, as (2, taxa) grains."""
    observed, bandwidths = joined(statistic.observed[:, task.taxa]), statistic.bandwidths[task.taxa]
    found = np.zeros((2, len(task.taxa)))
    for part, excess in sampler.statistics(statistic, task.blocks, task.taxa):
        excess -= observed[part, None]
        ties = np.count_nonzero(np.abs(excess) < EXACT_TIE, axis=1)
        excess /= bandwidths[part, None]
        lean = np.clip(excess, -0.5, 0.5, out=excess).sum(axis=1)
        # A statistic that could not be computed counts against significance.
        even = (excess.shape[1] + np.where(np.isnan(lean), excess.shape[1], ties)) / 2
        found[:, part] += even + np.outer([1, -1], np.nan_to_num(lean))
    return np.rint(GRAIN * found).astype(np.int64)


def sequential_pvalues(
    statistic: Statistic,
    sampler: Sampler,
    budget: Budget,
    taxa: Indices,
    run: Callable[[Sequence[Task]], list[Indices]],
    settled: Callable[[int], object],
) -> PValues:
    """Double the permutations in rounds. ``run`` tallies tasks; ``settled`` hears of progress."""
    directions, count = statistic.observed.shape
    tails, used = np.zeros((2, count), dtype=np.int64), np.zeros(count, dtype=np.int64)
    sides = 2 if directions == 1 else 1
    live, done, last = taxa, 0, sampler.blocks
    usual = -(-budget.usual // BLOCK)
    while len(live) and done < last:
        end = min(last, max(1, 2 * done if done < usual else done * 3 // 2 + 1))
        end = last if sampler.exact else min(end, usual) if done < usual else end
        tasks = _tasks(range(done, end), live)
        for task, found in zip(tasks, run(tasks), strict=True):
            tails[:, task.taxa] += found
        used[live], done = min(sampler.total, end * BLOCK), end
        beyond = tails[:sides, live].min(axis=0) / GRAIN
        going = (beyond < ENOUGH_BEYOND) & (done < usual)
        low, high = np.multiply.outer(budget.window, used[live] / sides)
        margin = 2 * np.sqrt(beyond + 1)
        going |= (
            (beyond + margin > low) & (beyond - margin < high) & (beyond < ENOUGH_NEAR) & (high > 0)
        )
        if budget.wanted is not None:
            going &= sides * (1 + beyond + margin) / (1 + used[live]) > budget.wanted[live]
        going &= done < last
        settled(int((~going).sum()))
        live = live[going]
    beyond = tails[:sides, taxa].min(axis=0) / GRAIN
    pvalues = np.fmax(sides * (1 + beyond) / (1 + used[taxa]), least_pvalues(statistic, taxa))
    side = np.sign(tails[1, taxa] - tails[0, taxa]).astype(float)
    return PValues(np.minimum(1.0, pvalues), used[taxa], side)


def margins(
    statistic: Statistic, sampler: Sampler, taxa: Indices, found: PValues, scaled: bool, run: Mapper
) -> Array:
    """Return how far each promising statistic lies beyond all but 2.5% of its permuted values.

    That ranks the taxa that tie at the least p-value. A statistic that levels off where a few
    samples dominate is ``scaled`` by its error, into a log fold change.
    """
    strong = taxa[found.pvalue <= PROMISING]

    def beyond(part: slice) -> Array:
        observed = joined(statistic.observed[:, strong[part]])
        T = sampler.first(statistic, 2, strong[part]) * np.sign(observed[:, None])
        return np.abs(observed) - np.quantile(T, 0.975, axis=1)

    sizes = np.concatenate([[], *run(beyond, len(strong), 8 * BLOCK)])
    sizes *= statistic.errors[:, strong].mean(axis=0) if scaled else 1
    result = np.full(len(taxa), np.nan)
    # Single precision hides how the taxa were grouped.
    result[found.pvalue <= PROMISING] = sizes.astype(np.float32)
    return result


def least_pvalues(statistic: Statistic, taxa: Indices) -> Array:
    """Return the floors that the taxa's ``least_spreads`` put under their p-values."""
    size, spreads = np.abs(statistic.observed[:, taxa]).max(axis=0), statistic.least_spreads[taxa]
    normal = 2 * len(statistic.observed) * special.ndtr(-size / np.maximum(spreads, 1e-30))
    # Single precision hides the order of the taxa.
    return np.where(spreads > 0, normal, 0).astype(np.float32)


def _tasks(blocks: range, taxa: Indices) -> list[Task]:
    step = int(np.clip(len(blocks) // 2, 1, BLOCKS_IN_A_TASK))
    pieces = np.array_split(taxa, part_count(len(taxa), TAXA_IN_A_TASK, shared=len(blocks) == 1))
    return [Task(blocks[k : k + step], p) for k in range(0, len(blocks), step) for p in pieces]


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
