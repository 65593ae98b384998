"""The studentised score of each taxon against the reference, for many permutations at once.

"The statistic" in ``docs/own_tests.rst``. ``centred_statistics`` in ``tests/oracle.py`` is the
same in a plain loop.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Groups, Indices, slices_of
from ..hypotheses.centring import smoothed_medians
from .comparison import Comparison

# Rounding: a taxon that is nearly the whole reference has almost no variance against it.
NEGLIGIBLE_AGAINST_REFERENCE = 1e-9


class ReferenceChange(NamedTuple):
    """Under each permutation: ``c`` (B,), the ``v`` of each sample's unit (n, B), ``sum v^2``."""

    value: Array
    influence: Array
    variance: Array


class Scores:
    """The one-step estimates and the statistics of some taxa.

    For one taxon and one permutation ``x``, with ``u`` and ``v`` summed within clusters::

        I = sum W x^2        u = x R / I        b = sum u
        T = (b - c) / sqrt(max(sum u^2, floor / I) - 2 sum u v + sum v^2)

    Parameters
    ----------
    W, R : (J, n)
        Each sample's information, and its residual under the null.
    floor : (J,)
        The least dispersion.
    clusters
        The independent units, or None if they are the samples.
    """

    def __init__(self, W: Array, R: Array, floor: Array, clusters: Groups | None) -> None:
        self._W, self._R, self._floor, self._clusters = W, R, floor[:, None] + 1e-100, clusters

    def estimates(self, x: Array) -> Array:
        """Return ``b`` (J, B)."""
        score, information, _ = self._estimated(x)
        return score / information

    def estimates_with_errors(self, x: Array) -> tuple[Array, Array]:
        """Return ``b`` and its standard error, (J, B), with no reference."""
        score, variance, information = self.parts(PermutedLabels.of(x, None))
        return score / information, np.sqrt(variance) / information

    def reference_change(self, x: Array, gamma: float, weights: Array) -> ReferenceChange:
        """Take these taxa as the reference taxa: their smoothed median, or their weighted mean.

        ``v`` is the mixture of the reference taxa's ``u`` that the gradient gives.
        """
        score, information, adjustment = self._estimated(x)
        b = score / information
        if np.isinf(gamma):
            value, gradient = np.dot(weights, b), weights[:, None]
        else:
            value, gradient = smoothed_medians(b, gamma)
        influence = self._influence(x, gradient / information, adjustment)
        by_unit = self._unit_totals(influence)
        return ReferenceChange(value, by_unit, np.einsum("ib,ib->b", influence, by_unit))

    def statistics(self, labels: "PermutedLabels") -> Array:
        """Return ``T`` (J, B)."""
        score, variance, _ = self.parts(labels)
        return np.divide(score, np.sqrt(variance, out=variance), out=score)

    def parts(self, labels: "PermutedLabels") -> tuple[Array, Array, Array]:
        """Return ``I (b - c)``, its variance, and ``I``, each (J, B)."""
        x, squares, change, weighted = labels
        score, information = self._R @ x, self._information(squares)
        if self._clusters is None:
            variance: Array = (self._R * self._R) @ squares
        else:
            variance = self._clusters.squared_sums(self._R, x)
        np.maximum(variance, information * self._floor, out=variance)
        if change is not None:
            against_reference(score, variance, information, self._R @ weighted, change)
        return score, variance, information

    def _information(self, squares: Array) -> Array:
        return self._W @ squares + 1e-100

    def _estimated(self, x: Array) -> tuple[Array, Array, Any]:
        """Return ``I b`` and ``I`` (J, B), and whatever `_influence` needs of an adjustment."""
        return self._R @ x, self._information(x * x), None

    def _influence(self, x: Array, slopes: Array, adjustment: Any) -> Array:
        """Return the taxa's ``I u`` (n, B), mixed by ``slopes`` (J, B)."""
        return x * (self._R.T @ slopes)

    def _unit_totals(self, values: Array) -> Array:
        return values if self._clusters is None else self._clusters.totals(values)


def against_reference(
    score: Array, variance: Array, information: Array, shared: Array, change: ReferenceChange
) -> None:
    """Turn ``I b`` into ``I (b - c)`` in place, with its variance. ``shared`` is ``I sum u v``."""
    least = NEGLIGIBLE_AGAINST_REFERENCE * variance
    shared *= -2
    shared += information * change.variance
    shared *= information
    variance += shared
    np.maximum(variance, least, out=variance)
    score -= np.multiply(information, change.value, out=shared)


class PermutedLabels(NamedTuple):
    """Labels ``x`` (n, B), with what all taxa need: ``x^2``, the reference's change, ``x v``."""

    x: Array
    squares: Array
    change: ReferenceChange | None
    weighted: Array

    @classmethod
    def of(cls, x: Array, change: ReferenceChange | None) -> "PermutedLabels":
        """Form the products."""
        return cls(x, x * x, change, x if change is None else x * change.influence)

    @classmethod
    def joined(cls, blocks: "list[PermutedLabels]") -> "PermutedLabels":
        """Set blocks side by side. Few long operations let threads work at once."""
        if len(blocks) == 1:
            return blocks[0]
        x, squares, changes, weighted = zip(*blocks, strict=True)
        change = changes[0] and ReferenceChange(*map(np.hstack, zip(*changes, strict=True)))
        return cls(np.hstack(x), np.hstack(squares), change, np.hstack(weighted))


@dataclass(kw_only=True)
class CentredStatistic:
    """A `Statistic`, whose ``scores`` give some of its taxa's `Scores`, ``size`` at a time."""

    observed: Array
    errors: Array
    bandwidths: Array
    least_spreads: Array
    scores: Callable[[Indices], Scores]
    size: int

    def permuted(
        self, prepared: list[PermutedLabels], taxa: Indices
    ) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B)."""
        labels = PermutedLabels.joined(prepared)
        for part in slices_of(len(taxa), self.size):
            yield part, self.scores(taxa[part]).statistics(labels)


def missing_variance(comparison: Comparison, direction: int, R: Array) -> Array:
    """Return how far the flipped scores' variance (J,) is below that of shuffled ones.

    Guard, for "matched sets", given as groups: flips take each cluster's score to be symmetric
    about 0. But with one case and three controls in each set, a rare taxon is often seen in
    controls alone, and every score is small and negative.

    ``R`` is (J, n). Shuffling within a block of ``k`` gives ``sum x^2 sum R^2 / (k - 1)``. For
    pairs, the two variances are the same.
    """
    flipped, clusters = comparison.scheme.flipped, comparison.clusters
    if flipped is None or clusters is None:
        return np.zeros(len(R))
    blocks = comparison.blocks if len(comparison.blocks) > 1 else clusters
    x, residuals = blocks.within(flipped[direction][:, None]), blocks.within(R.T)
    spread = blocks.sums(x * x)[:, 0] / np.maximum(blocks.sizes - 1, 1)
    seen = (clusters.sums(x * residuals) ** 2).sum(axis=0)
    return np.maximum(spread @ blocks.sums(residuals**2) - seen, 0)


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
