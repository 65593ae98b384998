"""How far down the ladder each sample may reach, given how depth goes with the design.

Relabelling needs samples that look alike under the null. On a rung that one side of the comparison
barely reaches, a single read would be spread over the other side, and pass for evidence. See
"Depths" in ``docs/relabelling.rst``.
"""

import numpy as np
from scipy import special

from ..algebra.arrays import Array
from ..algebra.groups import NEGLIGIBLE, residuals, span
from ..relabelling.comparison import Comparison
from .ladder import Ladder

# The ladder holds without thinning up to this ratio of depths between equal groups. Skewed labels
# narrow that, down to the second.
TOLERATED_RATIO, LEAST_RATIO = 2.0, 1.25
# Slopes that differ with the covariates are noisy, so they are used only on this much evidence.
PLAINLY_UNEVEN = 0.01
# A slope of its own takes this many samples, and no more than so many are tried.
SAMPLES_FOR_A_SLOPE, MOST_SLOPES = 8, 64


class Slope:
    """How log ``depths`` (n,) go with the tested variable.

    Each sample takes part only up to the depth that it would have on the shallowest side of the
    comparison.

    Attributes
    ----------
    rise : from the shallowest side to the deepest
    excess : (n,), each sample's share of that
    reach : (n,)
    """

    def __init__(self, comparison: Comparison, depths: Array) -> None:
        self._comparison, self._depths, x = comparison, depths, comparison.x
        fitted = comparison.shift_for(depths @ x / (x * x).sum(axis=0))
        if (slopes := _uneven_slopes(comparison, depths)) is None:
            levels = comparison.sides @ fitted
            self._fitted, self._lowest, self.rise = fitted, levels.min(), float(np.ptp(levels))
            self.excess = np.maximum(fitted - self._lowest, 0)
        else:
            levels = slopes @ (comparison.sides @ comparison.columns).T
            self._fitted, self._lowest = np.zeros(len(depths)), 0.0
            self.rise = float(np.quantile(np.ptp(levels, axis=1), 0.9))
            own = (slopes * comparison.columns).sum(axis=1)
            self.excess = np.maximum(own - levels.min(axis=1), 0)
        self.reach = depths - self.excess - _excess_in_context(comparison, depths - fitted)

    def ladder(self, least: int) -> Ladder:
        """Return the ladder of the test."""
        comparison = self._comparison
        return Ladder(self.reach, comparison.blocks, comparison.covariates, least, comparison.x)

    def depths_under(self, values: Array) -> Array:
        """Return log depths (n, J) under null ``values`` (L, J), on the scale of ``reach``."""
        added = self._comparison.columns @ values
        lowest = (self._comparison.sides @ (self._fitted[:, None] + added)).min(axis=0)
        return self._depths[:, None] + added - (lowest - self._lowest)

    def tolerated(self) -> float:
        """Return the largest rise that needs no thinning."""
        x = self._comparison.x
        skewness = np.abs((x**3).mean(axis=0) / (x**2).mean(axis=0) ** 1.5).max()
        return float(max(np.log(LEAST_RATIO), np.log(TOLERATED_RATIO) / max(1, skewness)))


def _uneven_slopes(comparison: Comparison, depths: Array) -> Array | None:
    """Return each sample's own slopes (n, L), if they plainly differ with its batch or the like.

    They come from regressing depth on each tested column times each covariate, and on ``Q``.
    """
    blocks, columns, ones = comparison.blocks, comparison.columns, np.ones((len(depths), 1))
    most = min(MOST_SLOPES, len(depths) // SAMPLES_FOR_A_SLOPE) // columns.shape[1]
    others = residuals(comparison.Q, np.hstack([ones, comparison.context]))
    if 1 < len(blocks) <= most:
        others = np.hstack(
            [others, _unit(np.eye(len(blocks))[blocks.codes] - blocks.sizes / len(ones))]
        )
    modifiers = np.hstack([_unit(ones), span(others)])
    if not 1 < modifiers.shape[1] <= most:
        return None
    products = (_unit(columns)[:, :, None] * modifiers[:, None]).reshape(len(ones), -1)
    adjusted, left = comparison.residual(products), comparison.residual(depths[:, None])[:, 0]
    weights, _, rank, _ = np.linalg.lstsq(adjusted, left, rcond=1e-6)
    even = span(_unit(comparison.x))
    extra = rank - even.shape[1]
    spare = len(ones) - len(blocks) - comparison.covariates.shape[1] - rank
    error, before = ((left - adjusted @ weights) ** 2).sum(), (left - even @ (even.T @ left)) ** 2
    if min(extra, spare) < 1 or before.sum() < NEGLIGIBLE:
        return None
    ratio = (before.sum() - error) / extra / max(error / spare, 1e-300)
    if not special.fdtrc(extra, spare, max(ratio, 0)) < PLAINLY_UNEVEN:
        return None
    return modifiers @ weights.reshape(columns.shape[1], -1).T / np.linalg.norm(columns, axis=0)


def _unit(columns: Array) -> Array:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)


def _excess_in_context(comparison: Comparison, depths: Array) -> Array:
    """Return how far main effects put each compared sample (n,) above the shallowest cell.

    An interaction rests on every cell, so all must reach alike.
    """
    weights = (comparison.columns**2).sum(axis=1)
    context = np.column_stack([np.ones(len(depths)), comparison.context])
    roots = np.sqrt(weights / weights.max())
    fitted = context @ np.linalg.lstsq(context * roots[:, None], depths * roots, rcond=1e-7)[0]
    low = weights * np.maximum(np.average(fitted, weights=weights) - fitted - NEGLIGIBLE, 0)
    if low.max() <= NEGLIGIBLE * weights.max():
        return np.zeros(len(depths))
    return np.maximum(fitted - np.average(fitted, weights=low), 0) * (roots > NEGLIGIBLE)
