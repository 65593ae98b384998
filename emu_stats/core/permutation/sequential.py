"""P-values from rounds of relabellings, each taxon stopping once it is plainly not significant.

Step 7 of "The permutation test" in ``docs/method.rst``, after Besag and Clifford (1991).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..algebra.arrays import CHUNK_ELEMENTS, Array, Indices
from .labellings import Labellings
from .problem import PermutationProblem

# Labellings come in numbered blocks, each with its own seed, so no split of the work changes them.
BLOCK = 256
# A taxon stops with this many in its smaller tail, which leaves a relative error of 1/6.
ENOUGH_BEYOND = 40
# A labelling counts by degrees over this range of the statistic. The offsets depend on the
# observed labels, and without it that alone would rank the near-ties of a rare taxon.
RAMP = 0.3
EXACT_TIE = 1e-8
# Tallies are whole multiples of 1 / GRAIN, so that the order of their addition cannot matter.
GRAIN = 64
# By default, a lone signal among J tests can reach a q-value of 2 / 50.
FOR_EACH_TEST, FEWEST, MOST = 50, 10_000, 200_000
# Several plain signals share the correction, so each needs fewer. This share is relied on.
TRUSTED_SHARE = 0.25
# Up to this many distinct labellings are listed in full.
ALWAYS_ENUMERATE = 20_000
# A task's share of the work must outweigh that of its centres.
TAXA_IN_A_TASK, BLOCKS_IN_A_TASK = 1000, 4


class Task(NamedTuple):
    """Some blocks of labellings, for some taxa."""

    blocks: range
    taxa: Indices


class PValues(NamedTuple):
    """For each taxon: its p-value, the labellings used, and the side of the smaller tail."""

    pvalue: Array
    used: Indices
    side: Array


def default_permutations(observed: Array, tests: int) -> int:
    """Choose enough for the strongest signal to pass the correction over ``tests``."""
    rough = np.sort(2 * special.ndtr(-np.abs(observed)))
    plain = np.count_nonzero(rough * tests <= 0.05 * np.arange(1, len(rough) + 1))
    return int(np.clip(FOR_EACH_TEST * tests / max(1, TRUSTED_SHARE * plain), FEWEST, MOST))


class Relabelling:
    """The comparison of each taxon's statistic with its values under other labellings."""

    def __init__(
        self,
        problem: PermutationProblem,
        labellings: Labellings,
        seed: int,
        total: int,
        exact: bool,
    ) -> None:
        self._problem, self._labellings, self._seed = problem, labellings, seed
        self._listed = labellings.others() if exact else None
        self.total = total if self._listed is None else len(self._listed)

    def tally(self, task: Task) -> Indices:
        """Count the labellings above and below each taxon's statistic, as (2, taxa) grains."""
        blocks = [self._labellings.directions(self._orders(block)) for block in task.blocks]
        observed = self._problem.observed[task.taxa, None]
        found = np.zeros((2, len(task.taxa)), dtype=np.int64)
        for part, excess in self._problem.relabelled(blocks, task.taxa):
            excess -= observed[part]
            ties = np.count_nonzero(np.abs(excess) < EXACT_TIE, axis=1)
            lean = np.clip(excess, -RAMP / 2, RAMP / 2, out=excess).sum(axis=1) / RAMP
            # A statistic that could not be computed counts against significance.
            even = (excess.shape[1] + np.where(np.isnan(lean), excess.shape[1], ties)) / 2
            both = even + np.outer([1, -1], np.nan_to_num(lean))
            found[:, part] += np.rint(GRAIN * both).astype(np.int64)
        return found

    def pvalues(
        self,
        taxa: Indices,
        run: Callable[[Sequence[Task]], list[Indices]],
        settled: Callable[[int], object],
    ) -> PValues:
        """Double the labellings in rounds. ``run`` tallies tasks; ``settled`` hears of progress."""
        tails = np.zeros((2, len(self._problem.observed)), dtype=np.int64)
        used = np.zeros(tails.shape[1], dtype=np.int64)
        sides = 1 if self._problem.joint else 2
        live, done, last = taxa, 0, -(-self.total // BLOCK)
        while len(live) and done < last:
            end = last if self._listed is not None else min(last, max(1, 2 * done))
            tasks = self._tasks(range(done, end), live)
            for task, found in zip(tasks, run(tasks), strict=True):
                tails[:, task.taxa] += found
            used[live], done = min(self.total, end * BLOCK), end
            going = (tails[:sides, live].min(axis=0) < GRAIN * ENOUGH_BEYOND) & (done < last)
            settled(int((~going).sum()))
            live = live[going]
        beyond = tails[:sides, taxa].min(axis=0) / GRAIN
        pvalues = sides * (1 + beyond) / (1 + used[taxa])
        pvalues = np.minimum(1.0, np.fmax(pvalues, self._problem.least_pvalues[taxa]))
        return PValues(pvalues, used[taxa], np.sign(tails[1, taxa] - tails[0, taxa]).astype(float))

    def _orders(self, block: int) -> Indices:
        if self._listed is not None:
            return self._listed[block * BLOCK : (block + 1) * BLOCK]
        orders = self._labellings.random(np.random.default_rng([self._seed, block]), BLOCK)
        return orders[: self.total - block * BLOCK]

    def _tasks(self, blocks: range, taxa: Indices) -> list[Task]:
        room = CHUNK_ELEMENTS // (BLOCK * len(self._labellings.slot_of))
        step = int(np.clip(min(room, len(blocks) // 2), 1, BLOCKS_IN_A_TASK))
        pieces = np.array_split(taxa, -(-len(taxa) // TAXA_IN_A_TASK))
        return [Task(blocks[k : k + step], p) for k in range(0, len(blocks), step) for p in pieces]
