"""From counts to residuals, on a scale that needs no pseudocount and that depth does not bias.

A count ``y`` at depth ``s`` would still be seen after rarefaction to a depth ``t <= s`` with the
detection probability ``g = 1 - (1 - t/s)^y``, whose expectation does not depend on ``s``. Summed
over a grid of depths ``t`` in a constant ratio, ``g`` grows as ``log y``. With a weight ``w_t``::

    R_i = sum_t w_t (the residual of g_i(t) on the design, among the samples that reach t)
    W_i = sum_t w_t (the mean over those samples of dg/d log t)

Both sums are over the depths that sample ``i`` reaches. See "Residuals" in ``docs/own_tests.rst``,
and ``grid_residuals`` in ``tests/oracle.py``.
"""

from math import comb, exp, expm1
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Groups, Indices, Mapper, Mask, in_turn
from ..permutation.depth_caps import detection_probability

# Statistic: the grid has fine steps in log depth where samples join it, so that little of each
# one's depth goes unused. From half the depth that nearly all samples reach, wide steps are as
# good.
FINE_STEP, WIDE_STEP, NEARLY_ALL = np.log(2) / 2, np.log(4), 0.9
# Statistic: the grid starts just under the depths of this share of the samples, since fewer say
# little. The gap keeps it clear of depths that are in round ratios to the first.
DEEPEST_SHARE, TOP_GAP = 0.05, 1e-3
# Accuracy: where t y / s is below this, three terms of a series give the rest of the sum to 1e-5.
SERIES_BELOW = 0.1
# Accuracy: each refit roughly halves the error in the value that is filled in for a missing sample.
REFITS = 3
# Speed: a pass takes as many taxa as let this many of its arrays fit in a chunk.
WORKING_ARRAYS = 10


class GridDepth(NamedTuple):
    """A log depth ``t`` and its weight, for the ``size`` deepest samples, which reach it.

    ``basis`` (size, r) is orthonormal, and spans the design, less any levels of several ``blocks``.
    """

    log_depth: float
    weight: float
    size: int
    blocks: Groups
    basis: Array

    def residual(self, values: Array) -> Array:
        """Return what the design leaves of ``values`` (size, J)."""
        if len(self.blocks) > 1:
            values = self.blocks.within(values)
        fitted = self.basis @ (self.basis.T @ values)
        return np.subtract(values, fitted, out=fitted)

    def residual_among(self, values: Array, included: Mask | None) -> Array:
        """Return the `residual` of each taxon's ``included`` samples, and 0 for the others.

        Those are filled in with fitted values, so that all taxa can share one regression.
        """
        if included is None:
            return self.residual(values)
        mean = values.sum(axis=0) / np.maximum(included.sum(axis=0), 1)
        filled = np.where(included, values, mean)
        has_covariates = self.basis.shape[1] + len(self.blocks) > 2
        for _ in range(REFITS if has_covariates else 0):
            filled -= ~included * self.residual(filled)
        return self.residual(filled) * included


class RarefactionGrid:
    """The depths at which samples are compared, each sample up to its log depth in ``caps`` (n,).

    Parameters
    ----------
    caps : (n,)
    blocks, covariates : (n, r)
        The design, on which the detection probabilities are regressed.
    least_count
        The least that the table's denoiser leaves. A taxon is detected from so many reads.
    x : (n, L), optional
        The tested directions. A depth's weight is its step, times the share of their variance that
        is left among the samples that reach it.
    """

    def __init__(
        self,
        caps: Array,
        blocks: Groups,
        covariates: Array,
        least_count: int,
        x: Array | None = None,
    ) -> None:
        # From the deepest down, the samples that reach any depth are the first ones.
        self._order, self._least_count = np.argsort(-caps, kind="stable"), least_count
        self.depths: list[GridDepth] = []
        for log_depth, step in _steps(caps[self._order]):
            rows = self._order[: np.count_nonzero(caps >= log_depth)]
            depth = GridDepth(log_depth, step, len(rows), *_design(blocks, covariates, rows))
            left = 1.0 if x is None else (depth.residual(x[rows]) ** 2).mean() / (x**2).mean()
            if left > 1e-9:
                self.depths.append(depth._replace(weight=step * min(1.0, left)))
        self._reaches = np.less.outer(range(len(caps)), [k.size for k in self.depths]).astype(float)

    def residuals(
        self, Y: Array, log_depths: Array, own_slopes: bool = False, run: Mapper = in_turn
    ) -> tuple[Array, Array]:
        """Return ``W`` and ``R`` (J, n), from counts (n, J) and ``log_depths`` (n, J or 1).

        A null value can put a sample's depth for some taxon below its cap. The sample is then left
        out at the depths between. With ``own_slopes``, ``W`` sums each sample's own slope.
        """
        W, R = np.empty((2, Y.shape[1], len(Y)))
        places = self._order.argsort()

        def fill(taxa: slice) -> None:
            own = log_depths[:, taxa] if log_depths.shape[1] > 1 else log_depths
            sums = self._sums(Y[self._order, taxa], own[self._order], own_slopes)
            W[taxa], R[taxa] = (each[places].T for each in sums)

        run(fill, Y.shape[1], WORKING_ARRAYS * len(Y))
        return W, R

    def _sums(self, Y: Array, log_depths: Array, own_slopes: bool) -> tuple[Array, Array]:
        """Return ``W`` and ``R`` (n, J), for samples in order from the deepest."""
        # A count of 0 has a probability and a slope of 0, so only the others need arithmetic.
        cells, taxa, y, own_depths = seen_cells(Y, log_depths)
        top = self.depths[0].log_depth
        top_shares = np.exp(np.minimum(top - own_depths, 300))
        least_depths = np.minimum.accumulate(log_depths.min(axis=1))

        W, R, G = np.zeros((3, *Y.shape))
        # Where no sample is left out, all that reach a depth gain its mean slopes.
        mean_slopes = np.zeros((len(self.depths), Y.shape[1]))
        for k, depth in enumerate(self.depths):
            n, reaching = depth.size, slice(np.searchsorted(cells, depth.size * Y.shape[1]))
            shares = top_shares[reaching] * exp(depth.log_depth - top)
            included = None
            if least_depths[n - 1] <= depth.log_depth:
                included = log_depths[:n] > depth.log_depth
                shares[shares >= 1] = 0
            # The last depth stands for all those below it too.
            detection = summed_detection if depth is self.depths[-1] else detection_probability
            g, slopes = detection(y[reaching], shares, self._least_count)

            g *= depth.weight
            G.ravel()[cells[reaching]] = g
            R[:n] += depth.residual_among(G[:n], included)
            if own_slopes:
                W.ravel()[cells[reaching]] += depth.weight * slopes
                continue
            totals = depth.weight * np.bincount(taxa[reaching], slopes, Y.shape[1])
            if included is None:
                mean_slopes[k] = totals / n
            else:
                W[:n] += included * (totals / np.maximum(included.sum(axis=0), 1))
        W += self._reaches @ mean_slopes
        return W, R


def seen_cells(Y: Array, values: Array) -> tuple[Indices, Indices, Array, Array]:
    """Return the flat places, taxa, counts and ``values`` (n, J or 1) of the cells above 0."""
    cells = np.flatnonzero(Y > 0)
    rows = cells // Y.shape[1]
    own = values.ravel()[cells if values.shape[1] > 1 else rows]
    return cells, cells - rows * Y.shape[1], Y.ravel()[cells], own


def _steps(caps: Array) -> list[tuple[float, float]]:
    """List the grid's log depths, each with its step, from ``caps`` in falling order."""
    log_depth = caps[int(DEEPEST_SHARE * len(caps))] - TOP_GAP
    fine_until = caps[int(NEARLY_ALL * (len(caps) - 1))] - 2 * FINE_STEP + 2 * TOP_GAP
    steps = []
    while True:
        step = FINE_STEP if log_depth > fine_until else WIDE_STEP
        steps.append((log_depth, step))
        if step == WIDE_STEP and log_depth <= caps[-1]:
            return steps
        log_depth -= step


def _design(blocks: Groups, covariates: Array, rows: Indices) -> tuple[Groups, Array]:
    """Return the blocks of some samples, and an orthonormal basis of the rest of their design."""
    blocks = Groups(np.unique(blocks.codes[rows], return_inverse=True)[1])
    within = blocks.within(covariates[rows])
    sizes, vectors = np.linalg.eigh(within.T @ within)
    basis = within @ (vectors[:, sizes > 1e-10] / np.sqrt(sizes[sizes > 1e-10]))
    if len(blocks) == 1:
        basis = np.column_stack([np.full(len(rows), len(rows) ** -0.5), basis])
    return blocks, basis


def summed_detection(y: Array, share: Array, least: int = 1) -> tuple[Array, Array]:
    """Sum `detection_probability` over ``share`` and every wide step below it, without end."""
    # Sorted by how many steps they need before the series holds, each step's counts are one slice.
    needed = np.ceil(np.log(np.fmax(y * share / SERIES_BELOW, 1)) / WIDE_STEP).astype(np.uint8)
    order = np.argsort(needed, kind="stable")
    y, share, (g, slope) = y[order], share[order], np.zeros((2, len(y)))
    for first in np.bincount(needed).cumsum()[:-1]:
        more, steeper = detection_probability(y[first:], share[first:], least)
        g[first:] += more
        slope[first:] += steeper
        share[first:] *= exp(-WIDE_STEP)
    # In the series of g in powers of the share, each term's sum over the steps is geometric.
    term = np.ones_like(y)
    for power in range(1, least + 3):
        term *= (y - power + 1) * share / power
        if power >= least:
            sign = (-1) ** (power - least)
            times = sign * comb(power - 1, least - 1) / -expm1(-power * WIDE_STEP)
            g += times * term
            slope += power * times * term
    g[order], slope[order] = g.copy(), slope.copy()
    return g, slope
