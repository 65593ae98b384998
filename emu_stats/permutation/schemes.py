"""Permutations of the tested variable, drawn at random or listed in full.

See "What is shuffled" in ``docs/own_tests.rst``.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial, prod
from typing import Any

import numpy as np

from ..arrays import Array, Indices

# Statistic: with random keys this long, two slots tie, and so keep their order, once in two million
# draws.
KEY_BITS = 21


@dataclass(frozen=True)
class PermutationScheme:
    """Labels that change places between slots, and signs that slots may flip.

    Slots are samples or whole clusters. If slot ``s = slot_of[i]`` takes the label of slot ``o``
    and has the sign ``e``, direction ``l`` of sample ``i`` is

        sum_k labels[o, k] loadings[l, i, k] + e flipped[l, i].

    A permutation is stored as a *draw* (s,): ``o`` for each slot, or ``~o`` where ``e`` is -1.

    Attributes
    ----------
    labels : (s, k)
    block_of : (s,)
        Labels change places only within a block. Its codes run from 0 without gaps.
    slot_of : (n,)
    loadings : (L, n, k), or None if the labels are the directions themselves
    flipped : (L, n), or None if no sign is flipped
    """

    labels: Array
    block_of: Indices
    slot_of: Indices
    loadings: Array | None = None
    flipped: Array | None = None

    @cached_property
    def count(self) -> int:
        """The number of distinct permutations, the observed one included."""
        arranged = prod(_arrangements(self._kinds[slots].tolist()) for slots in self._blocks)
        return arranged * 2 ** len(self._flipping)

    def random(self, rng: np.random.Generator, size: int) -> Indices:
        """Return draws (size, s), each permutation being equally likely."""
        count, blocks = len(self.labels), self._blocks
        if self._kinds.any():
            # One sort of whole numbers that hold the block, a random key and the slot is quickest.
            low, high = count.bit_length(), (len(blocks) - 1).bit_length()
            bits = 32 if high + low + KEY_BITS <= 32 else 64
            kind: Any = np.dtype(f"u{bits // 8}")
            keys = rng.bit_generator.random_raw(size * count * bits // 64 + 1).view(kind)
            keys = keys[: size * count].reshape(size, count)
            keys &= 2 ** (bits - high) - 2**low
            keys |= (self.block_of.astype(kind) << (bits - high)) | np.arange(count, dtype=kind)
            keys.sort(axis=1)
            draws = (keys & (2**low - 1)).astype(np.intp)
            if len(blocks) > 1:
                draws = draws[:, np.concatenate(blocks).argsort()]
        else:
            draws = np.tile(np.arange(count), (size, 1))
        draws[:, self._flipping] ^= -rng.integers(2, size=(size, len(self._flipping)))
        return draws

    def others(self) -> Indices:
        """List the draws of every permutation but the observed one."""
        draws = np.arange(len(self.labels), dtype=np.int32)[None]
        for slots in self._blocks:
            options = slots[_placements(self._kinds[slots])]
            draws = np.repeat(draws, len(options), axis=0)
            draws[:, slots] = np.tile(options, (len(draws) // len(options), 1))
        draws = draws[np.argsort((self._kinds[draws] != self._kinds).any(axis=1), kind="stable")]
        for slot in self._flipping:
            draws = np.tile(draws, (2, 1))
            draws[len(draws) // 2 :, slot] ^= -1
        return draws[1:]

    def direction(self, draws: Indices, number: int) -> Array:
        """Return one of the directions (n, size) under each draw."""
        taken = draws.T if self.flipped is None else np.maximum(draws.T, ~draws.T)
        if self.loadings is None:
            x = np.take(self.labels[:, number], taken.T).T[self.slot_of]
        else:
            x = np.zeros((len(self.slot_of), len(draws)))
            for labels, loading in zip(self.labels.T, self.loadings[number].T, strict=True):
                x += labels[taken][self.slot_of] * loading[:, None]
        if self.flipped is not None:
            x += np.where(draws.T < 0, -1.0, 1.0)[self.slot_of] * self.flipped[number, :, None]
        return x

    @cached_property
    def _kinds(self) -> Indices:
        """Number the labels so that those equal but for rounding are the same."""
        scale = np.abs(self.labels).max(axis=0) + 1e-300
        # An odd offset keeps round labels away from the boundaries of the rounding.
        rounded = np.floor(self.labels / scale * 1e8 + 0.318)
        return np.unique(rounded, axis=0, return_inverse=True)[1].ravel()

    @cached_property
    def _blocks(self) -> list[Indices]:
        order = np.argsort(self.block_of, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.block_of[order])) + 1)

    @cached_property
    def _flipping(self) -> Indices:
        """The slots whose sign matters."""
        if self.flipped is None:
            return np.empty(0, dtype=np.intp)
        sizes = np.abs(self.flipped).max(axis=0)
        return np.unique(self.slot_of[sizes > 1e-8 * sizes.max()])


def _arrangements(kinds: list) -> int:
    return factorial(len(kinds)) // prod(map(factorial, Counter(kinds).values()))


def _placements(kinds: Indices) -> Indices:
    """List the orders (count, len(kinds)) that give each distinct arrangement once."""
    rows = np.full((1, len(kinds)), -1)
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        free = np.nonzero(rows < 0)[1].reshape(len(rows), -1)
        choices = np.array(list(combinations(range(free.shape[1]), len(members))))
        places = free[:, choices].reshape(-1, len(members))
        rows = np.repeat(rows, len(choices), axis=0)
        np.put_along_axis(rows, places, members[None], axis=1)
    return rows
