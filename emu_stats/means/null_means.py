"""Each taxon's means under the null, and the weighted residuals that the statistic sums.

Taxa are on the first axis, so that those which have converged are cheap to take out.

"The permutation test" in ``docs/own_tests.rst``.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import Array, Groups, Indices, chunks, span
from ..glm.likelihood import Pairs
from ..permutation.comparison import Comparison

# Accuracy: a fit ends after a step whose square is below this, in model-based standard errors. What
# error remains matters only at far null values, where a huge dispersion makes those errors huge.
NULL_TOL, NULL_ITERATIONS = 1e-6, 60
# Speed: a mean far below its count overshoots exponentially, so no log mean rises more at once.
MAX_RISE = 3.0
# Rounding: as a share of the information's trace: the least that keeps it invertible under
# separation.
NULL_RIDGE = 1e-12
# Rounding: no mean or exposure is smaller, so that no ratio of them overflows.
LEAST_MEAN = 1e-100


class Regression:
    """Regressions on a level for each block, and orthonormal ``covariates``.

    Attributes
    ----------
    design
        The intercept and the covariates.
    """

    def __init__(self, blocks: Groups, covariates: Array) -> None:
        self._blocks = blocks
        self.design = Pairs(np.column_stack([np.ones(len(covariates)), covariates]))

    @classmethod
    def on(cls, design: Array) -> "Regression":
        """Return the regression on an orthonormal design (n, r) that spans the intercept."""
        whole = Groups(np.zeros(len(design), dtype=np.intp))
        return cls(whole, span(whole.within(design)))

    def fit(self, y: Array, mu: Array, weights: Array) -> Array:
        """Return the means (J, n), starting from ``mu``. The levels have a closed form."""
        W: Array = weights * mu
        weighted = weights * y
        totals = self._blocks.sums(weighted.T).T
        if self.design.X.shape[1] > 1:
            W = self._converged(W, totals, weighted @ self.design.X, weights)
        self._level(W, totals)
        W /= weights
        return np.maximum(W, LEAST_MEAN, out=W)

    def _converged(self, W: Array, totals: Array, target: Array, weights: Array) -> Array:
        """Return weighted means whose products with the design are the ``target``."""
        found, live = np.empty(W.shape), np.arange(len(W))
        for _ in range(NULL_ITERATIONS):
            change, gains = self._step(W, totals, target)
            W *= np.exp(change, out=change)
            if not W.min() >= LEAST_MEAN:
                np.maximum(W, LEAST_MEAN * weights[live], out=W)
            if not (going := gains > NULL_TOL).all():
                found[live[~going]] = W[~going]
                live, W, totals, target = live[going], W[going], totals[going], target[going]
                if not len(live):
                    break
        found[live] = W
        return found

    def _step(self, W: Array, totals: Array, target: Array) -> tuple[Array, Array]:
        """Level the weighted means ``W`` in place. Return their log change, and its gain (J,)."""
        blocks, X = self._blocks, self.design.X[:, 1:]
        self._level(W, totals)
        sums = blocks.weighted_sums(W.T, X)
        score, means = target[:, 1:] - sums.sum(axis=1), sums / totals[:, :, None]
        information = self.design.stacked(W.T)[:, 1:, 1:]
        _add_ridge(information)
        step = np.linalg.solve(information - means.mT @ sums, score[:, :, None])[:, :, 0]
        change = step @ X.T - np.vecdot(means, step[:, None])[:, blocks.codes]
        change *= _shortening(change.max(axis=1))
        return change, np.vecdot(score, step)

    def _level(self, W: Array, totals: Array) -> None:
        W *= self._blocks.spread(totals.T / self._blocks.sums(W.T)).T


def _add_ridge(information: Array) -> None:
    diagonal = np.einsum("jaa->ja", information)
    diagonal += NULL_RIDGE * diagonal.sum(axis=1, keepdims=True) + 1e-300


def _shortening(rises: Array) -> Array:
    return MAX_RISE / np.maximum(MAX_RISE, rises[:, None])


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
