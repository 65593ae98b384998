"""The taxa that make up the reference, and its change."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices
from ..algebra.centring import smoothed_medians
from ..algebra.groups import Groups
from .scores import ReferenceChange, Scores

# Statistic: under permutations the reference has at most this many taxa. Its own noise is then a
# tenth of a taxon's.
MOST_PERMUTED = 128


class ReferenceTaxa(NamedTuple):
    """A smoothed median of the ``taxa``, or with infinite ``gamma`` their weighted mean.

    The taxa are in an order that does not depend on the table's. The ``intercepts`` (L,) are 0,
    except where the mean is the tangent of a custom constraint, which they make it touch.
    """

    taxa: Indices
    gamma: float
    weights: Array
    intercepts: Array

    def change(self, b: Array, direction: int) -> tuple[float, Array]:
        """Return the reference's change, from its taxa's estimates ``b`` (M,), and the gradient."""
        if np.isinf(self.gamma):
            return float(self.weights @ b - self.intercepts[direction]), self.weights
        value, gradient = smoothed_medians(b[:, None], self.gamma)
        return float(value[0]), gradient[:, 0]

    def changes(self, b: Array) -> Array:
        """Return the `change` (L,) along each direction, from estimates (M, L)."""
        return np.array([self.change(each, k)[0] for k, each in enumerate(b.T)])

    def subset(self, kept: Indices) -> "ReferenceTaxa":
        """Keep the taxa at these positions, which only a median may lose."""
        return self._replace(taxa=self.taxa[kept], weights=self.weights[kept])

    def representatives(self, room: int) -> "ReferenceTaxa":
        """Pick at most ``room``, at even steps of their cumulative weight, and weigh them anew."""
        if len(self.taxa) <= room:
            return self
        chosen = evenly_picked(np.abs(self.weights), room)
        signs = np.sign(self.weights[chosen])
        return self._replace(taxa=self.taxa[chosen], weights=signs / signs.sum())

    def observed_change(
        self,
        scores: Callable[[slice], Scores],
        parts: list[slice],
        x: Array,
        direction: int,
        clusters: Groups | None,
    ) -> tuple[ReferenceChange, Array]:
        """Return the change under labels (n, 1), and the taxa's ``b``, from parts of them."""
        b = np.concatenate([scores(part).estimates(x)[:, 0] for part in parts])
        value, gradient = self.change(b, direction)
        influence = np.zeros_like(x)
        for part in parts:
            influence += scores(part).reference_change(x, np.inf, gradient[part]).influence
        shares = np.ones(len(x)) if clusters is None else 1 / clusters.sizes[clusters.codes]
        return ReferenceChange(np.array([value]), influence, shares @ influence**2), b


def evenly_picked(weights: Array, room: int) -> Indices:
    """Return ``room`` positions at even steps of the cumulative weight, or all if they fit."""
    if len(weights) <= room:
        return np.arange(len(weights))
    cumulative = np.cumsum(weights)
    # An odd offset keeps the steps off the boundaries between equal weights.
    return np.searchsorted(cumulative, (np.arange(room) + 0.4142) / room * cumulative[-1])
