"""One hypothesis, set up so that any labelling can be scored for any taxon.

Steps 1 to 5 and 8 of "The permutation test" in ``docs/method.rst``.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import CHUNK_ELEMENTS, Array, Indices
from .guards import USUAL_LABELLINGS, least_pvalues, shortfall
from .labellings import Labellings
from .null_means import NullMeans, null_means
from .statistic import Centre, Scores, Units, smoothed_medians

# Relabelled centres use at most this many members, whose own noise is then a tenth of a taxon's.
MOST_MEMBERS, FEWEST_MEMBERS = 128, 30
# With many nuisance columns they would cost as much as the tests, so half as many serve.
WIDE_NUISANCE = 8
# The members' tables are held at once, within this many numbers.
MEMBER_ELEMENTS = 20_000_000
# One Newton step falls short of a large effect. Beyond this statistic, which chance seldom
# reaches, a member enters the observed centre with its full estimate.
PLAIN_EFFECT = 3.0
# Taxa times nuisance columns in one pass, so that the products of a block stay in the cache.
CACHED_ROWS = 400


class Members(NamedTuple):
    """The centre: a smoothed median of the ``taxa``, or with infinite ``gamma`` a weighted mean.

    The taxa are in an order that does not depend on the table's.
    """

    taxa: Indices
    gamma: float
    weights: Array


class PermutationProblem:
    """The observed statistics, and the means to compute them under other labellings.

    Parameters
    ----------
    Q : (n, r)
        An orthonormal basis of the design under the null.
    E : (n, L)
        The tested directions, orthogonal to ``Q``. There are several in a joint test.
    Y : (n, J)
    offsets : (n,)
        The sample effects, under the members' centre.
    shift : (n,)
        What the null value adds to the tested taxon's log means.
    effects : (L, J)
        The full fit's centred coefficients along each direction.
    clusters, blocks : (n,) or None
        The independent units, and the groups within which the comparison lies.
    """

    def __init__(
        self, Q: Array, E: Array, Y: Array, offsets: Array, shift: Array, effects: Array,
        members: Members, labellings: Labellings, clusters: Indices | None, blocks: Indices | None,
    ) -> None:  # fmt: skip
        self._Q, self._units, self._gamma = Q, Units(clusters), members.gamma
        self.joint = E.shape[1] > 1
        self._means = null_means(Q, Y, offsets + shift, clusters, blocks)
        if shift.any():
            means = null_means(Q, Y[:, members.taxa], offsets, clusters, blocks)
        else:
            means = self._means.subset(members.taxa)
        guarded = []
        usual = labellings.directions(labellings.random(np.random.default_rng(0), USUAL_LABELLINGS))
        for x, others, effect in zip(E.T[:, :, None], usual, effects[:, members.taxa], strict=True):
            centre = self._observed_centre(means, x, effect, members.weights)
            guarded.append(self._guarded(x, others, centre, blocks))
        observed, least = np.stack(guarded, axis=1)
        self.observed = self._joined(list(observed))
        strongest = np.abs(observed).argmax(axis=0)
        least = len(least) * least[strongest, np.arange(len(strongest))]
        # The skewness of an interaction's column says little about that of its clusters' labels.
        # Single precision hides the order of the taxa.
        self.least_pvalues = (least * (labellings.loadings is None)).astype(np.float32)
        most = MOST_MEMBERS // 2 if Q.shape[1] > WIDE_NUISANCE else MOST_MEMBERS
        room = np.clip(MEMBER_ELEMENTS // (3 * Q.size), FEWEST_MEMBERS, most)
        chosen, self._weights = _representatives(members.weights, int(room))
        self._members = Scores(Q, means.subset(chosen), self._units)

    def relabelled(self, blocks: list[Array], taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B), for each block (L, n, B)."""
        centres = [[self._members.centre(x, self._gamma, self._weights) for x in b] for b in blocks]
        for part in self._parts(len(taxa)):
            scores = Scores(self._Q, self._means.subset(taxa[part]), self._units)
            for block, centre in zip(blocks, centres, strict=True):
                yield part, self._joined(list(map(scores.statistics, block, centre)))

    def _joined(self, statistics: list[Array]) -> Array:
        return np.abs(statistics).max(axis=0) if self.joint else statistics[0]

    def _parts(self, count: int) -> list[slice]:
        size = min(
            max(8, CACHED_ROWS // (self._Q.shape[1] + 2)), 1 + CHUNK_ELEMENTS // self._Q.size
        )
        return [slice(first, first + size) for first in range(0, count, size)]

    def _scores(self, means: NullMeans) -> Iterator[tuple[slice, Scores]]:
        for part in self._parts(len(means.W)):
            yield part, Scores(self._Q, means.subset(part), self._units)

    def _all(self, means: NullMeans, x: Array, centre: Centre) -> Array:
        return np.concatenate([each.statistics(x, centre) for _, each in self._scores(means)])[:, 0]

    def _guarded(self, x: Array, usual: Array, centre: Centre, blocks: Indices | None) -> Array:
        """Return the observed statistics along one direction and their least p-values, (2, J)."""
        found = np.empty((2, len(self._means.W)))
        for part, scores in self._scores(self._means):
            means = self._means.subset(part)
            factor = shortfall(self._Q, means, x[:, 0], self._units, blocks)
            found[0, part] = factor * scores.statistics(x, centre)[:, 0]
            found[1, part] = least_pvalues(found[0, part], means.W, x, usual)
        return found

    def _observed_centre(
        self, means: NullMeans, x: Array, effects: Array, weights: Array
    ) -> Centre:
        """Centre the observed labelling on every member."""

        def locate(b: Array) -> tuple[Array, Array]:
            if np.isfinite(self._gamma):
                value, gradient = smoothed_medians(b[:, None], self._gamma)
                return value, gradient[:, 0]
            # The second term is 0 for a mean, and makes a tangent pass through its curved centre.
            return np.array([weights @ b - weights @ effects]), weights

        b = np.concatenate([scores.estimates(x) for _, scores in self._scores(means)])[:, 0]
        value, gradient = locate(b)
        influence = np.zeros_like(x)
        for part, scores in self._scores(means):
            influence += scores.centre(x, np.inf, gradient[part]).influence
        sizes = self._units.totals(np.ones(len(x)))
        centre = Centre(value, influence, (1 / sizes) @ influence**2)
        if len(b) > 1:
            plain = np.abs(self._all(means, x, centre)) > PLAIN_EFFECT
            centre = centre._replace(value=locate(np.where(plain, effects, b))[0])
        return centre


def _representatives(weights: Array, room: int) -> tuple[Indices, Array]:
    """Pick members at even steps of their cumulative weight, and weigh them anew."""
    if len(weights) <= room:
        return np.arange(len(weights)), weights
    cumulative = np.cumsum(np.abs(weights))
    # An odd offset keeps the steps off the boundaries between equal weights.
    chosen = np.searchsorted(cumulative, (np.arange(room) + 0.4142) / room * cumulative[-1])
    signs = np.sign(weights[chosen])
    return chosen, signs / signs.sum()
