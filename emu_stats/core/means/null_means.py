"""Each taxon's means under the null, and the weighted residuals that the statistic sums.

"The permutation test" in ``docs/own_tests.rst``.
"""

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices, chunks
from ..algebra.blocks import Pairs
from ..algebra.groups import Groups, span
from ..relabelling.comparison import Comparison

# Statistic: spread over the samples, this fraction of a read keeps every null mean above 0.
TRACE_READS = 1e-3
# Statistic: the Poisson fit follows the deep samples, and misjudges the dispersion where depths are
# uneven. So it is estimated a second time, at the weighted fit.
REWEIGHTINGS = 2
# Accuracy: in model-based standard errors. The statistic is insensitive to what error remains.
NULL_TOL, NULL_ITERATIONS = 1e-6, 60
# Speed: a mean far below its count overshoots exponentially, so no log mean rises more at once.
MAX_RISE = 3.0
# Rounding: as a share of a block's trace: the least that keeps it invertible under separation.
NULL_RIDGE = 1e-12
# Rounding: no mean or exposure is smaller, so that no ratio of them overflows.
LEAST_MEAN = 1e-100


class NullMeans(NamedTuple):
    """The weighted means ``W``, the weighted residuals ``R``, and the weights, each (J, n)."""

    W: Array
    R: Array
    weights: Array

    def subset(self, taxa: Indices | slice) -> "NullMeans":
        """Keep the listed taxa."""
        return NullMeans(*(values[taxa] for values in self))


class Regression:
    """Weighted Poisson regressions on a level for each block, and orthonormal ``covariates``."""

    def __init__(self, blocks: Groups, covariates: Array) -> None:
        self._blocks, self._X, self.pairs = blocks, covariates, Pairs(covariates)

    @classmethod
    def on(cls, design: Array) -> "Regression":
        """Return the regression on an orthonormal design (n, r) that spans the intercept."""
        whole = Groups(np.zeros(len(design), dtype=np.intp))
        return cls(whole, span(whole.within(design)))

    def fit(self, y: Array, mu: Array, weights: Array) -> Array:
        """Return the means (n, J) by Newton's method from ``mu``. The levels have a closed form."""
        blocks, X, weighted = self._blocks, self._X, weights * y
        totals = all_totals = blocks.sums(weighted)
        target = weighted.T @ X
        found, live, least = np.empty(y.shape), np.arange(y.shape[1]), LEAST_MEAN * weights
        W, going = weights * mu, np.full(len(live), X.size > 0)
        for _ in range(NULL_ITERATIONS):
            if not going.all():
                found[:, live[~going]], live, target = W[:, ~going], live[going], target[going]
                W, totals, least = (each.compress(going, 1) for each in (W, totals, least))
            if not len(live):
                break
            change, gains = self._newton_step(W, totals, target)
            W *= np.exp(change, out=change)
            np.maximum(W, least, out=W)
            going = gains > NULL_TOL
        found[:, live] = W
        found *= blocks.spread(all_totals / blocks.sums(found))
        found /= weights
        return np.maximum(found, LEAST_MEAN, out=found)

    def _newton_step(self, W: Array, totals: Array, target: Array) -> tuple[Array, Array]:
        """Level the weighted means ``W`` in place. Return their log change, and its gain (J,)."""
        blocks, X = self._blocks, self._X
        W *= blocks.spread(totals / blocks.sums(W))
        sums = blocks.weighted_sums(W, X)
        score, means = target - sums.sum(axis=1), sums / totals.T[:, :, None]
        information = self.pairs.stacked(W)
        diagonal = np.einsum("jaa->ja", information)
        diagonal += NULL_RIDGE * diagonal.sum(axis=1, keepdims=True) + 1e-300
        information -= means.mT @ sums
        step = np.linalg.solve(information, score[:, :, None])
        change = X @ step[:, :, 0].T
        change -= blocks.spread((means @ step)[:, :, 0].T)
        if (rises := change.max(axis=0)).max() > MAX_RISE:
            change *= MAX_RISE / np.maximum(MAX_RISE, rises)
        return change, (score * step[:, :, 0]).sum(axis=1)

    def reweighted(self, y: Array, exposure: Array) -> tuple[Array, Array]:
        """Return the means and the weights ``1 / (1 + phi mu)``, with ``phi`` by moments."""
        weights = np.ones_like(y)
        mu = self.fit(y, exposure * weights, weights)
        for _ in range(REWEIGHTINGS):
            phi = np.maximum(((y - mu) ** 2 / mu - 1).sum(axis=0) / mu.sum(axis=0), 0)
            weights = 1 / (1 + phi * mu)
            mu = self.fit(y, mu, weights)
        return mu, weights


def traced(Y: Array, offsets: Array) -> tuple[Array, Array]:
    """Return the counts (n, J) with their trace, and exposures (n, J or 1) that sum to 1."""
    exposure = np.maximum(np.exp(offsets - offsets.max(axis=0)), LEAST_MEAN)
    exposure /= exposure.sum(axis=0)
    return Y + TRACE_READS * exposure, exposure


class NullModel:
    """Fits counts on the design under the null.

    Each block gets a level of its own. Otherwise a rare taxon's residuals would follow the depths
    in all the blocks where it is absent. The weights are those from before the levels were added.
    """

    def __init__(self, comparison: Comparison) -> None:
        self._last = Regression(comparison.blocks, comparison.covariates)
        self._first = self._last if comparison.has_levels else Regression.on(comparison.Q)
        self.pairs = self._last.pairs
        self._width = len(comparison.Q) + comparison.Q.shape[1] ** 2

    def means(self, Y: Array, offsets: Array) -> NullMeans:
        """Fit counts (n, J) with ``offsets`` (n, J or 1)."""
        found = NullMeans(*(np.empty(Y.shape[::-1]) for _ in range(3)))
        for part in chunks(Y.shape[1], 4 * self._width):
            y, exposure = traced(Y[:, part], offsets[:, part] if offsets.shape[1] > 1 else offsets)
            mu, weights = self._first.reweighted(y, exposure)
            if self._last is not self._first:
                mu = self._last.fit(y, mu, weights)
            # Where the nuisance separates a taxon, residuals of the trace would pass for evidence.
            found.W[part], found.R[part] = (weights * mu).T, (weights * (Y[:, part] - mu)).T
            found.weights[part] = weights.T
        return found
