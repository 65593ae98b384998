"""Relabellings of the tested variable, drawn at random or listed in full.

Step 6 of "The permutation test" in ``docs/method.rst``.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial, prod

import numpy as np

from ..algebra.arrays import Array, Indices


@dataclass(frozen=True)
class Labellings:
    """Labels that change places between slots, which are samples or whole clusters.

    Direction ``l`` of sample ``i`` is ``sum_k labels[slot_of[i], k] loadings[l, i, k]``.

    Attributes
    ----------
    labels : (s, k)
    block_of : (s,)
        Labels change places only within a block.
    slot_of : (n,)
    loadings : (L, n, k), or None if the labels are the directions themselves
    peers : arrays (blocks, size) of slots
        Blocks of one size that also change places whole.
    """

    labels: Array
    block_of: Indices
    slot_of: Indices
    loadings: Array | None = None
    peers: tuple[Indices, ...] = ()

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
    def count(self) -> int:
        """The number of distinct labellings, the observed one included."""
        within = prod(_arrangements(self._kinds[slots].tolist()) for slots in self._blocks)
        patterns = (map(tuple, np.sort(self._kinds[rows]).tolist()) for rows in self.peers)
        return within * prod(_arrangements(list(each)) for each in patterns)

    def random(self, rng: np.random.Generator, size: int) -> Indices:
        """Draw the slots (size, s) from which each slot takes its label."""
        keys = rng.random((size, len(self.labels)))
        if len(self._blocks) == 1:
            return keys.argsort(axis=1)
        orders = np.empty(keys.shape, dtype=np.intp)
        orders[:, np.concatenate(self._blocks)] = (keys + self.block_of).argsort(axis=1)
        for rows in self.peers:
            swapped = rows[rng.random((size, len(rows))).argsort(axis=1)].reshape(size, -1)
            orders[:, rows.ravel()] = np.take_along_axis(orders, swapped, axis=1)
        return orders

    def others(self) -> Indices:
        """List every labelling but the observed one, in the form of `random`."""
        orders = np.arange(len(self.labels), dtype=np.int32)[None]
        for rows in self.peers:
            patterns = np.unique(np.sort(self._kinds[rows]), axis=0, return_inverse=True)[1]
            options = rows[_placements(patterns.ravel())].reshape(-1, rows.size)
            orders = np.repeat(orders, len(options), axis=0)
            orders[:, rows.ravel()] = np.tile(options, (len(orders) // len(options), 1))
        for slots in self._blocks:
            # Blocks that changed places hold different labels from row to row.
            held = np.take_along_axis(orders[:, slots], self._kinds[orders[:, slots]].argsort(1), 1)
            patterns, pattern_of = np.unique(self._kinds[held], axis=0, return_inverse=True)
            parts = []
            for k, pattern in enumerate(patterns):
                chosen, options = pattern_of.ravel() == k, _placements(pattern)
                parts.append(np.repeat(orders[chosen], len(options), axis=0))
                parts[-1][:, slots] = held[chosen][:, options].reshape(-1, len(slots))
            orders = np.concatenate(parts)
        return orders[(self._kinds[orders] != self._kinds).any(axis=1)]

    def directions(self, orders: Indices) -> Array:
        """Return the relabelled directions (L, n, size)."""
        labels = self.labels.T[:, orders.T[self.slot_of]]
        if self.loadings is None:
            return np.ascontiguousarray(labels)
        return np.einsum("lik,kib->lib", self.loadings, labels)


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
