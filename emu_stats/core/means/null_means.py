"""Each taxon's means under the null, and the weighted residuals that the statistic sums.

"The permutation test" in ``docs/own_tests.rst``.
"""

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices, chunks
from ..permutation.comparison import Comparison
from .regression import LEAST_MEAN, Regression

# Statistic: spread over the samples, this fraction of a read keeps every null mean above 0.
TRACE_READS = 1e-3
# Statistic: the Poisson fit follows the deep samples, and misjudges the dispersion where depths are
# uneven. So it is estimated a second time, at the weighted fit.
REWEIGHTINGS = 2


class NullMeans(NamedTuple):
    """The weighted means ``W``, the weighted residuals ``R``, and the weights, each (J, n)."""

    W: Array
    R: Array
    weights: Array

    def subset(self, taxa: Indices | slice) -> "NullMeans":
        """Keep the listed taxa."""
        return NullMeans(*(values[taxa] for values in self))


class NullModel:
    """Fits counts on the design under the null.

    Each block gets a level of its own. Otherwise a rare taxon's residuals would follow the depths
    in all the blocks where it is absent. The weights are those from before the levels were added.
    """

    def __init__(self, comparison: Comparison) -> None:
        self.regression = Regression(comparison.blocks, comparison.covariates)
        self._first = self.regression if comparison.has_levels else Regression.on(comparison.Q)
        self._width = len(comparison.Q) + comparison.Q.shape[1] ** 2

    def means(self, Y: Array, offsets: Array) -> NullMeans:
        """Fit counts (n, J) with ``offsets`` (n, J or 1)."""
        found = NullMeans(*(np.empty(Y.shape[::-1]) for _ in range(3)))
        for part in chunks(Y.shape[1], 6 * self._width):
            counts = np.ascontiguousarray(Y.T[part])
            exposure = _exposures(offsets.T[part] if offsets.shape[1] > 1 else offsets.T)
            y = counts + TRACE_READS * exposure
            mu, weights = _reweighted(self._first, y, exposure)
            if self.regression is not self._first:
                mu = self.regression.fit(y, mu, weights)
            # Where the nuisance separates a taxon, residuals of the trace would pass for evidence.
            found.W[part], found.R[part] = weights * mu, weights * (counts - mu)
            found.weights[part] = weights
        return found


def _exposures(offsets: Array) -> Array:
    """Return exposures (J or 1, n) that sum to 1."""
    exposure = np.subtract(offsets, offsets.max(axis=1, keepdims=True), order="C")
    np.maximum(np.exp(exposure, out=exposure), LEAST_MEAN, out=exposure)
    return np.divide(exposure, exposure.sum(axis=1, keepdims=True), out=exposure)


def _reweighted(regression: Regression, y: Array, exposure: Array) -> tuple[Array, Array]:
    """Return the means and the weights ``1 / (1 + phi mu)``, with ``phi`` by moments."""
    weights = np.ones_like(y)
    mu = regression.fit(y, exposure, weights)
    for _ in range(REWEIGHTINGS):
        phi = np.maximum(((y - mu) ** 2 / mu - 1).sum(axis=1) / mu.sum(axis=1), 0)
        weights = 1 / (1 + phi[:, None] * mu)
        mu = regression.fit(y, mu, weights)
    return mu, weights
