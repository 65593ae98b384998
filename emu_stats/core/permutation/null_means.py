"""Each taxon's means under the null, and the weighted residuals that the statistic sums.

Step 3 of "The permutation test" in ``docs/method.rst``.
"""

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices, chunks, sum_by
from ..algebra.blocks import Pairs

# Spread over the samples, this fraction of a read keeps every null mean above 0.
TRACE_READS = 1e-3
# The Poisson fit follows the deep samples, and misjudges the dispersion where depths are
# uneven. A second estimate, at the weighted fit, is needed for the error rates to hold there.
REWEIGHTINGS = 2
# In model-based standard errors. The statistic is insensitive to what error remains.
TOLERANCE = 1e-6
MAX_ITERATIONS = 60
# The statistic adjusts for what these leave of the nuisance's score.
ALTERNATIONS = 5
# A mean far below its count overshoots exponentially, so no log mean rises more at once.
MAX_RISE = 3.0
# As a share of a block's trace: the least that keeps it invertible under separation.
RIDGE = 1e-12


class NullMeans(NamedTuple):
    """What the statistic needs of each taxon, with taxa on the first axis.

    Attributes
    ----------
    W, R : (J, n)
        The weighted means and the weighted residuals.
    noise : (J, n)
        The variance that Poisson counts alone would give ``R``.
    frame : (J, r, r)
        ``P_j = Q frame_j`` is orthonormal under ``W_j``, and its columns times ``R_j``,
        summed within units, are orthogonal.
    """

    W: Array
    R: Array
    noise: Array
    frame: Array

    def subset(self, taxa: Indices | slice) -> "NullMeans":
        """Keep the listed taxa."""
        return NullMeans(*(values[taxa] for values in self))


def null_means(
    Q: Array, Y: Array, offsets: Array, clusters: Indices | None, blocks: Indices | None
) -> NullMeans:
    """Fit counts ``Y`` (n, J) on an orthonormal nuisance ``Q`` (n, r), with ``offsets`` (n,).

    If the comparison lies within ``blocks`` (n,), each block gets a level of its own. Otherwise a
    rare taxon's residuals would follow the depths in all the blocks where it is absent.
    """
    (n, r), J = Q.shape, Y.shape[1]
    pairs, offsets = Pairs(Q), offsets - offsets.max()
    exposure = np.exp(offsets) / np.exp(offsets).sum()
    found = NullMeans(np.empty((J, n)), np.empty((J, n)), np.empty((J, n)), np.empty((J, r, r)))
    for part in chunks(J, 4 * max(n, r * r)):
        y = Y[:, part] + TRACE_READS * exposure[:, None]
        mu = _fit(pairs, y, np.outer(exposure, y.sum(axis=0)), np.ones_like(y))
        for _ in range(REWEIGHTINGS):
            weights = 1 / (1 + dispersion(y, mu) * mu)
            mu = _fit(pairs, y, mu, weights)
        if blocks is not None:
            mu = _fit_with_levels(pairs, y, mu, weights, blocks)
        # Where the nuisance separates a taxon, residuals of the trace would pass for evidence.
        W, R = weights * mu, weights * (Y[:, part] - mu)
        found.W[part], found.R[part], found.frame[part] = W.T, R.T, _frame(pairs, W, R, clusters)
        found.noise[part] = (weights * W).T
    return found


def dispersion(y: Array, mu: Array) -> Array:
    """Estimate each ``phi`` (J,) of the variance ``mu + phi mu^2`` by moments."""
    return np.maximum(((y - mu) ** 2 / mu - 1).sum(axis=0) / mu.sum(axis=0), 0)


def _blocks(pairs: Pairs, W: Array) -> Array:
    blocks = pairs.blocks(W).transpose(2, 0, 1)
    return blocks + RIDGE * np.einsum("jaa->j", blocks)[:, None, None] * np.eye(blocks.shape[1])


def _fit(pairs: Pairs, y: Array, mu: Array, weights: Array) -> Array:
    """Maximise the weighted Poisson likelihood of each taxon by Newton's method, from ``mu``."""
    Q, mu, live = pairs.X, mu.copy(), np.arange(y.shape[1])
    for _ in range(MAX_ITERATIONS):
        w, current = weights[:, live], mu[:, live]
        score = (w * (y[:, live] - current)).T @ Q
        step = np.linalg.solve(_blocks(pairs, w * current), score[:, :, None])[:, :, 0]
        change = Q @ step.T
        change /= np.maximum(1, change.max(axis=0) / MAX_RISE)
        mu[:, live] = np.maximum(current * np.exp(change), 1e-200)
        live = live[(score * step).sum(axis=1) > TOLERANCE]
        if not len(live):
            break
    return mu


def _fit_with_levels(pairs: Pairs, y: Array, mu: Array, weights: Array, blocks: Indices) -> Array:
    """Alternate between the blocks' levels, which have a closed form, and the nuisance."""
    totals = sum_by(weights * y, blocks)

    def levelled(mu: Array) -> Array:
        return mu * (totals / sum_by(weights * mu, blocks))[blocks]

    for _ in range(ALTERNATIONS if pairs.X.shape[1] > 1 else 0):
        mu = _fit(pairs, y, levelled(mu), weights)
    return levelled(mu)


def _frame(pairs: Pairs, W: Array, R: Array, clusters: Indices | None) -> Array:
    whitening = np.linalg.inv(np.linalg.cholesky(_blocks(pairs, W))).mT
    if clusters is None:
        meat = pairs.blocks(R * R).transpose(2, 0, 1)
    else:
        scores = sum_by(R[:, :, None] * pairs.X[:, None, :], clusters).transpose(1, 0, 2)
        meat = scores.mT @ scores
    return whitening @ np.linalg.eigh(whitening.mT @ meat @ whitening).eigenvectors
