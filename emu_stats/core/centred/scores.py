"""The studentised score of each taxon against the centre, for many labellings at once.

"The statistic" in ``docs/own_tests.rst``. ``centred_statistics`` in ``tests/oracle.py`` is the
same in a plain loop.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices
from ..algebra.centring import smoothed_medians
from ..algebra.groups import Groups
from ..relabelling.comparison import Comparison

# Rounding: information below this share of what the nuisance left unadjusted is rounding error.
NEGLIGIBLE_INFORMATION = 1e-10
# Rounding: a taxon that is nearly the whole centre has almost no variance against it.
NEGLIGIBLE_AGAINST_CENTRE = 1e-9


class Centre(NamedTuple):
    """For each labelling: ``c`` (B,), the ``v`` of each sample's unit (n, B), and ``sum v^2``."""

    value: Array
    influence: Array
    variance: Array


class Scores:
    """The one-step estimates and the statistics of some taxa.

    For one taxon and one labelling ``x``, with ``u`` and ``v`` summed within clusters::

        h = P' W x        a = x - P h        I = sum W a^2        u = a R / I        b = sum u
        T = (b - c) / sqrt(max(sum u^2, floor / I) - 2 sum u v + sum v^2)

    ``a`` differs from taxon to taxon, and is never formed. Expanded, each sum over the samples is
    a product of a matrix of the taxa with one of the labellings::

        I             = W x^2 - h'h
        I b           = R x - (R'P) h
        I^2 sum u^2   = sum (R x)^2 - 2 h' (P R)' (R x) + h' meat h
        I sum u v     = R (x v) - h' (P R)' v

    Parameters
    ----------
    W, R : (J, n)
        Each sample's information, and its residual under the null.
    floor : (J,)
        The least dispersion.
    clusters
        The independent units, or None if they are the samples.
    nuisance : (J, r, n), optional
        Columns for which each taxon must be adjusted under its own weights. They are rotated into
        ``P``, so that ``P' W P`` is the identity and ``meat``, which is ``(P R)' (P R)``, diagonal.
    rotation : (J, r, r), optional
        That rotation, if other `Scores` of these taxa have found it.
    alike : optional
        Samples that are likely to have equal ``W``, which then saves one of the products.
    """

    def __init__(
        self,
        W: Array,
        R: Array,
        floor: Array,
        clusters: Groups | None,
        *,
        nuisance: Array | None = None,
        rotation: Array | None = None,
        alike: Groups | None = None,
    ) -> None:
        self._W, self._R, self._floor, self._clusters = W, R, floor[:, None] + 1e-100, clusters
        self._adjusts, self._pooled = nuisance is not None, None
        if alike is not None and np.array_equal(W, W[:, alike.first][:, alike.codes]):
            self._pooled = W[:, alike.first], alike
        if nuisance is not None:
            self.rotation = self._rotation(nuisance) if rotation is None else rotation
            P = np.empty((nuisance.shape[1], *W.shape))
            np.matmul(self.rotation, nuisance, out=P.transpose(1, 0, 2))
            PR, self._P = P * R, P
            by_unit = self._unit_totals(PR.T).T
            self._leftover, self._meat = PR.sum(axis=2), np.einsum("aji,aji->aj", PR, by_unit)
            self._PW, self._PR, self._PRR = (
                values.reshape(-1, W.shape[1]) for values in (P * W, PR, by_unit * R)
            )

    def estimates(self, x: Array) -> Array:
        """Return ``b`` (J, B)."""
        _, information, score = self._adjusted(x, x * x)
        return score / information

    def estimates_with_errors(self, x: Array) -> tuple[Array, Array]:
        """Return ``b`` and its standard error, (J, B), with no centre."""
        score, variance, information = self.parts(Labelled.of(x, None))
        return score / information, np.sqrt(variance) / information

    def adjusted_labels(self, x: Array) -> Array:
        """Return ``a`` (J, n) for one labelling (n,)."""
        return x - np.einsum("aj,aji->ji", (self._PW @ x).reshape(len(self._P), -1), self._P)

    def centre(self, x: Array, gamma: float, weights: Array) -> Centre:
        """Take these taxa as the members: their smoothed median, or their weighted mean.

        ``v`` is the mixture of the members' ``u`` that the centre's gradient gives.
        """
        h, information, score = self._adjusted(x, x * x)
        b = score / information
        if np.isinf(gamma):
            value, gradient = np.dot(weights, b), weights[:, None]
        else:
            value, gradient = smoothed_medians(b, gamma)
        slopes = gradient / information
        influence = x * (self._R.T @ slopes)
        if self._adjusts:
            influence -= self._PR.T @ (h * slopes).reshape(len(self._PR), -1)
        by_unit = self._unit_totals(influence)
        return Centre(value, by_unit, np.einsum("ib,ib->b", influence, by_unit))

    def statistics(self, labelled: "Labelled") -> Array:
        """Return ``T`` (J, B)."""
        score, variance, _ = self.parts(labelled)
        return np.divide(score, np.sqrt(variance, out=variance), out=score)

    def parts(self, labelled: "Labelled") -> tuple[Array, Array, Array]:
        """Return ``I (b - c)``, its variance, and ``I``, each (J, B)."""
        x, squares, centre, weighted = labelled
        h, information, score = self._adjusted(x, squares)
        if self._clusters is None:
            variance: Array = (self._R * self._R) @ squares
        else:
            variance = self._clusters.squared_sums(self._R, x)
        if self._adjusts:
            own = (self._PRR @ x).reshape(h.shape)
            own *= -2
            own += self._meat[:, :, None] * h
            variance += np.einsum("ajb,ajb->jb", h, own)
        np.maximum(variance, information * self._floor, out=variance)
        if centre is not None:
            least, shared = NEGLIGIBLE_AGAINST_CENTRE * variance, self._R @ weighted
            if self._adjusts:
                shared -= np.einsum(
                    "ajb,ajb->jb", h, (self._PR @ centre.influence).reshape(h.shape)
                )
            shared *= -2
            shared += information * centre.variance
            shared *= information
            variance += shared
            np.maximum(variance, least, out=variance)
            score -= np.multiply(information, centre.value, out=shared)
        return score, variance, information

    def _adjusted(self, x: Array, squares: Array) -> tuple[Array, Array, Array]:
        """Return ``h`` (r, J, B), ``I`` and ``I b`` (J, B)."""
        W, alike = self._pooled or (self._W, None)
        information, score = W @ (squares if alike is None else alike.sums(squares)), self._R @ x
        if not self._adjusts:
            information += 1e-100
            return np.empty(0), information, score
        h = (self._PW @ x).reshape(-1, *score.shape)
        least = NEGLIGIBLE_INFORMATION * information + 1e-100
        information -= np.einsum("ajb,ajb->jb", h, h)
        score -= np.einsum("aj,ajb->jb", self._leftover, h)
        return h, np.maximum(information, least, out=information), score

    def _rotation(self, nuisance: Array) -> Array:
        sizes, vectors = np.linalg.eigh((nuisance * self._W[:, None]) @ nuisance.mT)
        # A direction that separation leaves with no weight needs no adjustment.
        usable = sizes > 1e-12 * sizes[:, -1:]
        whitening = (vectors * (usable / np.sqrt(np.where(usable, sizes, 1)))[:, None]).mT
        PR = whitening @ nuisance * self._R[:, None]
        return np.linalg.eigh(PR @ self._unit_totals(PR.T).T.mT).eigenvectors.mT @ whitening

    def _unit_totals(self, values: Array) -> Array:
        return values if self._clusters is None else self._clusters.totals(values)


class Labelled(NamedTuple):
    """Labellings ``x`` (n, B) with what every taxon needs of them: ``x^2``, the centre, ``x v``."""

    x: Array
    squares: Array
    centre: Centre | None
    weighted: Array

    @classmethod
    def of(cls, x: Array, centre: Centre | None) -> "Labelled":
        """Form the products."""
        return cls(x, x * x, centre, x if centre is None else x * centre.influence)

    @classmethod
    def joined(cls, blocks: "list[Labelled]") -> "Labelled":
        """Set blocks side by side. Few long operations let threads work at once."""
        if len(blocks) == 1:
            return blocks[0]
        x, squares, centres, weighted = zip(*blocks, strict=True)
        centre = centres[0] and Centre(*map(np.hstack, zip(*centres, strict=True)))
        return cls(np.hstack(x), np.hstack(squares), centre, np.hstack(weighted))


@dataclass(kw_only=True)
class CentredStatistic:
    """A `Statistic`, whose ``scores`` give some of its taxa's `Scores`, ``size`` at a time."""

    observed: Array
    errors: Array
    ramps: Array
    least_spreads: Array
    scores: Callable[[Indices], Scores]
    size: int

    def relabelled(self, prepared: list[Labelled], taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B)."""
        labelled = Labelled.joined(prepared)
        for part in parts_of(len(taxa), self.size):
            yield part, self.scores(taxa[part]).statistics(labelled)


def parts_of(count: int, size: int) -> list[slice]:
    """Split ``range(count)``."""
    return [slice(first, first + size) for first in range(0, count, size)]


def missing_variance(comparison: Comparison, direction: int, R: Array) -> Array:
    """Return how far the flipped scores' variance (J,) is below that of shuffled ones.

    Guard, for "matched sets" given as groups: flips take each cluster's score to be symmetric
    about 0. But with one case and three controls in each set, a rare taxon is often seen in
    controls alone, and every score is small and negative.

    ``R`` is (J, n). Shuffling within a block of ``k`` gives ``sum x^2 sum R^2 / (k - 1)``. For
    pairs, the two variances are the same.
    """
    flipped, clusters = comparison.labellings.flipped, comparison.clusters
    if flipped is None or clusters is None:
        return np.zeros(len(R))
    blocks = comparison.blocks if len(comparison.blocks) > 1 else clusters
    x, residuals = blocks.within(flipped[direction][:, None]), blocks.within(R.T)
    spread = blocks.sums(x * x)[:, 0] / np.maximum(blocks.sizes - 1, 1)
    seen = (clusters.sums(x * residuals) ** 2).sum(axis=0)
    return np.maximum(spread @ blocks.sums(residuals**2) - seen, 0)
