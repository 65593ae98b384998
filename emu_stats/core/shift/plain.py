"""The plain shift statistic: each taxon's studentised score against the reference.

With ``x`` the labels, and ``u`` and ``v`` summed within clusters::

    I = sum W x^2        u = x R / I        b = sum u        f = sum R^2 / sum W
    T = (b - c) / sqrt(max(sum u^2, f / I) - 2 sum u v + sum v^2)

``c`` is the reference's change, and ``v`` its influence. See "The plain statistic" in
``docs/own_tests.rst``, and ``shift_statistics`` in ``tests/oracle.py``.
"""

import numpy as np

from ..algebra.arrays import Array, Indices, chunks
from ..centred.reference_taxa import ReferenceTaxa
from ..centred.scores import CentredStatistic, PermutedLabels, Scores
from .preprocessing import Preprocessed
from .rarefaction import values_of
from .reference import FinalReference, untrimmed
from .residuals import WORKING_ARRAYS
from .variance import Floors, without_empty_taxa

# Statistic: the change of a reference of more taxa than this is linear in their residuals, but for
# 1% of one taxon's variance. It is then taken out of the residuals once, for all permutations.
LINEAR_REFERENCE = 64
# Statistic: without a pool, no sample is thinned by more than this factor.
MOST_THINNING = 10
# Speed: taxa in one pass, so that the products of a block stay in the cache.
CACHED_TAXA = 128


class PlainFactory:
    """A `StatisticFactory`: what the plain statistics of all a table's taxa share."""

    joint = False

    def __init__(self, data: Preprocessed) -> None:
        self.data, self._table, self._comparison = data, data.table, data.table.comparison
        self._mean_squares = (self._comparison.x**2).mean(axis=1)
        self._observed = [PermutedLabels.of(x[:, None], None) for x in self._comparison.x.T]
        self.reference: FinalReference | None = None
        # Permutations need one of these two: the reference's scores, or its linear part.
        self._reference_scores: Scores | None = None
        self._reference_residuals: Array | None = None
        if data.reference is not None:
            self._take_reference(data.reference)

    def at(self, taxa: Indices, values: Array) -> CentredStatistic:
        """Return the statistic of some taxa, under null ``values`` (L, taxa or 1)."""
        table, n = self._table, len(self._comparison.x)
        W, R = np.empty((2, len(taxa), n))
        observed, errors = np.empty((2, len(self._observed), len(taxa)))
        bandwidths, spreads = np.empty((2, len(taxa)))
        for part in chunks(len(taxa), WORKING_ARRAYS * n):
            residuals = table.residuals(taxa[part], values_of(values, part))
            W[part], R[part], floors = residuals.W, residuals.R, Floors.of(table, residuals)
            scores = table.scores(W[part], R[part])
            by_direction = np.array([scores.parts(labels) for labels in self._observed])
            score, variance, information = by_direction[..., 0].swapaxes(0, 1)
            spread = np.sqrt(floors.raised(variance))
            errors[:, part], bandwidths[part] = spread / information, floors.bandwidths
            observed[:, part], spreads[part] = without_empty_taxa(
                score / spread, floors.least_spreads, empty=~R[part].any(axis=1)
            )
            if self._reference_residuals is not None:
                R[part] -= np.outer(W[part] @ self._mean_squares, self._reference_residuals)
        return CentredStatistic(
            observed=observed,
            errors=errors,
            bandwidths=bandwidths,
            least_spreads=spreads,
            scores=lambda chosen: table.scores(W[chosen], R[chosen]),
            size=CACHED_TAXA,
        )

    def prepare(self, x: Array) -> PermutedLabels:
        """Find the reference's change under each of some permutations (n, B)."""
        if self.reference is None or self._reference_scores is None:
            return PermutedLabels.of(x, None)
        gamma, weights = self.reference.taxa.gamma, self.reference.taxa.weights
        return PermutedLabels.of(x, self._reference_scores.reference_change(x, gamma, weights))

    def _take_reference(self, reference: ReferenceTaxa) -> None:
        """Trim the reference, and find its change under the observed labels."""
        comparison, scores = self._comparison, self._table.scores
        W, R, *_ = self._table.residuals(reference.taxa)
        found = [scores(W[k], R[k]).estimates_with_errors(comparison.x) for k in chunks(*W.shape)]
        b, errors = map(np.concatenate, zip(*found, strict=True))
        kept = untrimmed(reference, b, errors)
        reference, W, R, errors = reference.subset(kept), W[kept], R[kept], errors[kept]
        self.reference = FinalReference.of(reference, b[kept], errors)

        for k, x in enumerate(comparison.x.T[:, :, None]):
            change, _ = reference.observed_change(
                lambda part: scores(W[part], R[part]), chunks(*W.shape), x, k, comparison.clusters
            )
            self._observed[k] = PermutedLabels.of(x, change)

        if len(kept) <= LINEAR_REFERENCE:
            self._reference_scores = scores(W, R)
            return
        # A median moves with each taxon by that one's density at the median.
        weights = reference.weights if np.isinf(reference.gamma) else 1 / errors.mean(axis=1)
        information = W @ self._mean_squares
        weights = weights * (information > 0)
        self._reference_residuals = (weights / weights.sum() / (information + 1e-100)) @ R
