"""The permutations of one test, in numbered blocks, and any statistic's values under them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array, Indices
from .comparison import Comparison, Permutable, StatisticFactory

# Statistic: permutations come in numbered blocks, each with its own seed, so no split of the work
# changes them.
BLOCK = 256
# Speed: the permutations in use at once have at most this many numbers, however many samples there
# are. The first are needed again and again, and up to the second number they are kept.
WORKING_ELEMENTS, KEPT_ELEMENTS = 1_000_000, 2_500_000


class Sampler:
    """The ``total`` permutations of a test: all the others if ``exact``, or random ones."""

    def __init__(
        self, comparison: Comparison, factory: StatisticFactory, seed: int, total: int, exact: bool
    ) -> None:
        self.comparison, self.factory, self._seed = comparison, factory, seed
        self._listed = None
        if exact:
            # In a fixed but random order, so that the first block stands for them all.
            self._listed = np.random.default_rng(0).permutation(comparison.scheme.others())
        self.total, self.exact = total if self._listed is None else len(self._listed), exact
        self._kept: dict[tuple[int, int, int], Any] = {}

    @property
    def blocks(self) -> int:
        """The number of blocks."""
        return -(-self.total // BLOCK)

    def keeps(self, blocks: int) -> bool:
        """Say whether so many blocks are prepared only once."""
        return blocks * BLOCK * self.comparison.columns.size <= KEPT_ELEMENTS

    def statistics(
        self, statistic: Permutable, blocks: range, taxa: Indices
    ) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B), a few permutations at a time."""
        directions, width = self.comparison.columns.shape[1], self._width
        pieces = self._pieces(blocks)
        for start in range(0, len(pieces), step := max(1, width // BLOCK)):
            batch = pieces[start : start + step]
            draws: dict[int, Indices] = {}
            if directions == 1 or self.factory.joint:
                prepared = [self._prepared(*piece, width, 0, draws) for piece in batch]
                yield from statistic.permuted(prepared, taxa)
                continue
            largest: Any = 0
            for k in range(directions):
                prepared = [self._prepared(*piece, width, k, draws) for piece in batch]
                found = np.concatenate([T for _, T in statistic.permuted(prepared, taxa)])
                largest = np.maximum(largest, np.abs(found))
            yield slice(None), largest

    def first(self, statistic: Permutable, blocks: int, taxa: Indices) -> Array:
        """Return the statistics (taxa, B) under the first ``blocks``."""
        return self.under(statistic, range(min(blocks, self.blocks)), taxa)

    def under(self, statistic: Permutable, blocks: range, taxa: Indices) -> Array:
        """Return the statistics (taxa, B) under some consecutive blocks."""
        width = min(self.total, blocks.stop * BLOCK) - blocks.start * BLOCK
        T, filled = np.empty((len(taxa), width)), np.zeros(len(taxa), dtype=np.intp)
        for part, found in self.statistics(statistic, blocks, taxa):
            start = filled[part][0]
            T[part, start : start + found.shape[1]] = found
            filled[part] += found.shape[1]
        return T

    @property
    def _width(self) -> int:
        n, directions = self.comparison.columns.shape
        return max(16, WORKING_ELEMENTS // (n * directions if self.factory.joint else n))

    def _pieces(self, blocks: range) -> list[tuple[int, int]]:
        return [
            (block, first)
            for block in blocks
            for first in range(0, min(BLOCK, self.total - block * BLOCK), self._width)
        ]

    def _prepared(
        self, block: int, first: int, width: int, direction: int, draws: dict[int, Indices]
    ) -> Any:
        if (prepared := self._kept.get(key := (block, first, direction))) is None:
            if block not in draws:
                draws[block] = self.draws(block)
            comparison, own = self.comparison, draws[block][first : first + width]
            if self.factory.joint:
                x = np.array([comparison.permuted(own, k) for k in range(comparison.x.shape[1])])
            else:
                x = comparison.permuted(own, direction)
            prepared = self.factory.prepare(x)
            if self.keeps(block + 1):
                self._kept[key] = prepared
        return prepared

    def draws(self, block: int) -> Indices:
        """Return the permutations of one block."""
        if self._listed is not None:
            return self._listed[block * BLOCK : (block + 1) * BLOCK]
        rng = np.random.default_rng([self._seed, block])
        return self.comparison.scheme.random(rng, BLOCK)[: self.total - block * BLOCK]
