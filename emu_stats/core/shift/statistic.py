"""The shift in a taxon's whole distribution: a studentised score of the ladder, against the centre.

"The shift test" in ``docs/own_tests.rst``. ``shift_statistics`` in ``tests/oracle.py`` is the
same in a plain loop.
"""

import numpy as np

from ..algebra.arrays import CHUNK_ELEMENTS, Array, Indices, chunks
from ..centred.members import Members
from ..centred.scores import CentredStatistic, Labelled, Scores, missing_variance
from ..relabelling.comparison import Comparison
from .ladder import CLIMBING_ARRAYS
from .preparation import Prepared, untrimmed

# Guard, for a taxon seen in one or two samples: a taxon seen in k units has large classes of
# near-ties, which depths alone would rank. Its labellings count by degrees over RARE_RAMP / k.
RARE_RAMP, LEAST_RAMP = 0.3, 0.002
# Guard, for the intervals of separated taxa in "10 v 10": labellings that mix a smooth side with an
# empty one have too short a tail. So once smoothing takes this share of the variance, the p-value
# is at least the normal one.
TELLING_SHARE = 0.05
# Statistic: the centre of more members than this is linear but for 1% of one member's variance, and
# is taken out of each taxon's residuals once, for all the other labellings.
LINEAR_MEMBERS = 64
# Speed: taxa in one pass, so that the products of a block stay in the cache.
CACHED_TAXA = 128


class Shifts:
    """A `Family`: what the statistics of all the taxa of a ``prepared`` table share."""

    joint = False

    def __init__(self, prepared: Prepared) -> None:
        self.prepared, self._rarefaction = prepared, prepared.rarefaction
        self._comparison = comparison = prepared.rarefaction.comparison
        self._members: tuple[Members, Scores] | None = None
        self._linear_centre: Array | None = None
        self._squares = (comparison.x**2).mean(axis=1)
        self._observed = [Labelled.of(x[:, None], None) for x in comparison.x.T]
        if prepared.members:
            self._centre_on(prepared.members)

    def at(self, taxa: Indices, values: Array) -> CentredStatistic:
        """Return the statistic of some taxa, under null ``values`` (L, taxa or 1)."""
        rarefaction, comparison, count = self._rarefaction, self._comparison, len(taxa)
        W, R = np.empty((2, count, len(comparison.x)))
        observed, errors = np.empty((2, len(self._observed), count))
        ramps, spreads = np.empty((2, count))
        for part in chunks(count, CLIMBING_ARRAYS * len(comparison.x)):
            climb = rarefaction.climb(
                taxa[part], values[:, part] if values.shape[1] > 1 else values
            )
            W[part], R[part] = climb.W, climb.R
            scores = rarefaction.scores(W[part], R[part])
            least, smoothed = rarefaction.counting_noise(climb)
            spreads[part] = np.sqrt(np.minimum(1, smoothed / TELLING_SHARE))
            for k, labelled in enumerate(self._observed):
                score, variance, information = (each[:, 0] for each in scores.parts(labelled))
                spread = np.sqrt(
                    np.maximum(variance + missing_variance(comparison, k, R[part]), least[k])
                )
                observed[k, part], errors[k, part] = score / spread, spread / information
            # Guard, for "three groups, one shallow": thinning can leave a taxon no read, and then
            # only the centre would be tested.
            empty = ~R[part].any(axis=1)
            observed[:, part][:, empty], spreads[part][empty] = 0, 1
            ramps[part] = ramps_of(comparison, R[part])
            if self._linear_centre is not None:
                R[part] -= np.outer(W[part] @ self._squares, self._linear_centre)

        def scores_of(chosen: Indices) -> Scores:
            return rarefaction.scores(W[chosen], R[chosen], rarefaction.ladder.alike)

        return CentredStatistic(
            observed=observed,
            errors=errors,
            ramps=ramps,
            least_spreads=spreads,
            scores=scores_of,
            size=CACHED_TAXA,
        )

    def prepare(self, x: Array) -> Labelled:
        """Centre labellings (n, B) on the members."""
        if self._members is None:
            return Labelled.of(x, None)
        members, scores = self._members
        return Labelled.of(x, scores.centre(x, members.gamma, members.weights))

    def _centre_on(self, members: Members) -> None:
        comparison, scores = self._comparison, self._rarefaction.scores
        W, R, *_ = self._rarefaction.climb(members.taxa)
        found = [
            scores(W[part], R[part]).estimates_with_errors(comparison.x)
            for part in chunks(*W.shape)
        ]
        b, errors = map(np.concatenate, zip(*found, strict=True))
        kept = untrimmed(members, b, errors)
        members = members._replace(taxa=kept, weights=members.weights[kept])
        parts = chunks(len(kept), W.shape[1])
        for k, x in enumerate(comparison.x.T[:, :, None]):
            centre, _ = members.observed_centre(
                lambda taxa: scores(W[taxa], R[taxa]), parts, x, k, comparison.clusters
            )
            self._observed[k] = Labelled.of(x, centre)
        if len(kept) <= LINEAR_MEMBERS:
            self._members = members, scores(W[kept], R[kept])
            return
        # A median moves with each member by that one's density at the centre.
        weights = members.weights if np.isinf(members.gamma) else 1 / errors[kept].mean(axis=1)
        information = W[kept] @ self._squares
        weights = weights * (information > 0)
        self._linear_centre = (weights / weights.sum() / (information + 1e-100)) @ R[kept]


def ramps_of(comparison: Comparison, R: Array) -> Array:
    """Return each taxon's ramp (J,), by the effective number of units in its residuals (J, n)."""
    clusters, squares = comparison.clusters, (R * R).T
    if clusters is not None:
        squares = np.asarray(clusters.sums(squares), float)
    squares /= squares.sum(axis=0) + 1e-300
    return LEAST_RAMP + RARE_RAMP * np.einsum("ij,ij->j", squares, squares)


def contributions(prepared: Prepared, taxa: Indices, values: Array) -> Array:
    """Return each unit's part (m, taxa) in one direction's score, under null ``values``."""
    comparison = prepared.rarefaction.comparison
    parts = comparison.x * prepared.rarefaction.climb(taxa, values).R.T
    return parts if comparison.clusters is None else comparison.clusters.sums(parts)


def bytes_needed(comparison: Comparison, taxa: int) -> tuple[float, float]:
    """Estimate the memory that all workers share, and that which each adds."""
    n, width = comparison.Q.shape
    return 8 * n * (7 * taxa + 40 * width), 8 * (12 * CHUNK_ELEMENTS + 40 * n)
