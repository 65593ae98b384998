"""Weighted Poisson regressions of many taxa on one design, each by its own Newton steps.

Taxa are on the first axis, so that those which have converged are cheap to take out.
"""

import numpy as np

from ..algebra.arrays import Array
from ..algebra.blocks import Pairs
from ..algebra.groups import Groups, span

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
