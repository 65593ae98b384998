"""Each sample's depth cap, and reads thinned as a shallower run would leave them.

Permutation needs samples that look alike under the null. At a depth that one side of the comparison
barely reaches, a single read would be spread over the other side, and pass for evidence. See
"Depth caps" in ``docs/own_tests.rst``.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ..arrays import NEGLIGIBLE, Array, Indices, residuals, span, unit_columns
from ..study.limits import LEAST_RATIO
from .comparison import Comparison

# Statistic: no thinning is done up to this ratio of depths between equal groups. Skewed labels
# narrow that, down to LEAST_RATIO.
TOLERATED_RATIO = 2.0
# Statistic: slopes that differ with the covariates are noisy, so they are used only on this much
# evidence.
PLAINLY_UNEVEN = 0.01
# Statistic: a slope of its own takes this many samples, and no more than so many are tried.
SAMPLES_FOR_A_SLOPE, MOST_SLOPES = 8, 64


@dataclass(frozen=True, kw_only=True)
class DepthTrend:
    """How log ``depths`` (n,) go with the tested variable.

    Guard, for "shallow": each sample takes part only up to the depth that it would have on the
    shallowest side of the comparison.

    Attributes
    ----------
    fitted, lowest : the depths' fit (n,) along the tested variable, and its shallowest side
    rise : from the shallowest side to the deepest
    excess : (n,), each sample's share of that
    caps : (n,)
    """

    comparison: Comparison
    depths: Array
    fitted: Array
    lowest: float
    rise: float
    excess: Array
    caps: Array

    def depths_under(self, values: Array) -> Array:
        """Return log depths (n, J) under null ``values`` (L, J), on the scale of ``caps``."""
        columns, sides = self.comparison.columns, self.comparison.sides
        lowest = ((sides @ self.fitted)[:, None] + sides @ columns @ values).min(axis=0)
        depths = columns @ values
        depths += self.depths[:, None]
        depths -= lowest - self.lowest
        return depths

    def tolerated(self) -> float:
        """Return the largest rise that needs no thinning."""
        x = self.comparison.x
        skewness = np.abs((x**3).mean(axis=0) / (x**2).mean(axis=0) ** 1.5).max()
        return float(max(np.log(LEAST_RATIO), np.log(TOLERATED_RATIO) / max(1, skewness)))


class DepthModel:
    """Finds the `DepthTrend` of any depths. What depends on the design alone is factorised once."""

    def __init__(self, comparison: Comparison) -> None:
        self._comparison, self._uneven = comparison, _UnevenSlopes.of(comparison)
        self._weights = weights = (comparison.columns**2).sum(axis=1)
        self._context = np.column_stack([np.ones(len(weights)), comparison.context])
        self._roots = np.sqrt(weights / weights.max())
        self._in_context = np.linalg.pinv(self._context * self._roots[:, None], 1e-7) * self._roots

    def of(self, depths: Array) -> DepthTrend:
        """Fit log ``depths`` (n,) along the tested variable."""
        comparison, x = self._comparison, self._comparison.x
        fitted = comparison.shift_for(depths @ x / (x * x).sum(axis=0))
        in_context = self._excess_in_context(depths - fitted)
        if self._uneven is None or (slopes := self._uneven.slopes(depths)) is None:
            levels = comparison.sides @ fitted
            lowest, rise = levels.min(), np.ptp(levels)
            excess = np.maximum(fitted - lowest, 0)
        else:
            levels = slopes @ (comparison.sides @ comparison.columns).T
            fitted, lowest, rise = 0 * depths, 0, np.quantile(np.ptp(levels, axis=1), 0.9)
            excess = np.maximum((slopes * comparison.columns).sum(axis=1) - levels.min(axis=1), 0)
        return DepthTrend(
            comparison=comparison,
            depths=depths,
            fitted=fitted,
            lowest=float(lowest),
            rise=float(rise),
            excess=excess,
            caps=depths - excess - in_context,
        )

    def _excess_in_context(self, depths: Array) -> Array:
        """Return how far main effects put each compared sample (n,) above the shallowest cell.

        Guard, for "2 x 2, one cell very shallow": an interaction rests on every cell, and loses
        power unless all reach alike.
        """
        weights, fitted = self._weights, self._context @ (self._in_context @ depths)
        low = weights * np.maximum(np.average(fitted, weights=weights) - fitted - NEGLIGIBLE, 0)
        if low.max() <= NEGLIGIBLE * weights.max():
            return np.zeros(len(depths))
        return np.maximum(fitted - np.average(fitted, weights=low), 0) * (self._roots > NEGLIGIBLE)


@dataclass(frozen=True, kw_only=True)
class _UnevenSlopes:
    """The regression of depth on each tested column times each of the ``modifiers``, and on ``Q``.

    Guard, for "one site's cases very shallow": a single slope would leave that site's gap.
    """

    comparison: Comparison
    modifiers: Array
    adjusted: Array
    solver: Array
    even: Array
    extra: int
    spare: int

    @classmethod
    def of(cls, comparison: Comparison) -> "_UnevenSlopes | None":
        """Return None if there is no covariate, or too few samples for its slopes."""
        blocks = comparison.blocks
        columns = comparison.columns
        ones = np.ones((len(comparison.Q), 1))
        most = min(MOST_SLOPES, len(ones) // SAMPLES_FOR_A_SLOPE) // columns.shape[1]
        others = residuals(comparison.Q, np.hstack([ones, comparison.context]))
        if 1 < len(blocks) <= most:
            levels = np.eye(len(blocks))[blocks.codes] - blocks.sizes / len(ones)
            others = np.hstack([others, unit_columns(levels)])
        modifiers = np.hstack([unit_columns(ones), span(others)])
        if not 1 < modifiers.shape[1] <= most:
            return None
        products = (unit_columns(columns)[:, :, None] * modifiers[:, None]).reshape(len(ones), -1)
        adjusted, even = comparison.residual(products), span(unit_columns(comparison.x))
        solver, rank = linalg.pinv(adjusted, rtol=1e-6, return_rank=True)
        extra = rank - even.shape[1]
        spare = len(ones) - len(blocks) - comparison.covariates.shape[1] - rank
        if min(extra, spare) < 1:
            return None
        return cls(
            comparison=comparison,
            modifiers=modifiers,
            adjusted=adjusted,
            solver=solver,
            even=even,
            extra=extra,
            spare=spare,
        )

    def slopes(self, depths: Array) -> Array | None:
        """Return each sample's own slopes (n, L), if an F test says that they plainly differ."""
        columns, left = self.comparison.columns, self.comparison.residual(depths[:, None])[:, 0]
        weights = self.solver @ left
        error = ((left - self.adjusted @ weights) ** 2).sum()
        if (before := ((left - self.even @ (self.even.T @ left)) ** 2).sum()) < NEGLIGIBLE:
            return None
        ratio = (before - error) / self.extra / max(error / self.spare, 1e-300)
        if not special.fdtrc(self.extra, self.spare, max(ratio, 0)) < PLAINLY_UNEVEN:
            return None
        slopes = self.modifiers @ weights.reshape(columns.shape[1], -1).T
        return slopes / np.linalg.norm(columns, axis=0)


def detection_probability(y: Array, share: Array, least: int = 1) -> tuple[Array, Array]:
    """Return ``g`` at a ``share`` of the depth below 1, and its slope in log depth.

    ``g`` is the binomial chance that at least ``least`` of the ``y`` reads are kept.
    """
    left = 1 - share
    term, odds = np.exp(y * np.log1p(-share)), share / left
    g = 1 - term
    for kept in range(1, least):
        term *= np.maximum(y - kept + 1, 0) * odds / kept
        g -= term
    term *= odds
    term *= y if least == 1 else np.maximum(y - least + 1, 0)
    return g, term


def thinned(Y: Array, kept: Array, least: Array | int, order: Indices, seed: int) -> Array:
    """Keep each read with its sample's chance (n,), and no count below ``least`` (J,), if over 1.

    Taxa are taken in ``order``, so that the table's own order cannot matter. A fraction of a read
    is kept or lost whole.
    """
    rng, result = np.random.default_rng(seed), np.zeros_like(Y)
    for row, chance, out in zip(Y, kept, result, strict=True):
        taxa = order[row[order] > 0]
        whole = np.floor(np.minimum(row[taxa], 1e15))
        rest = row[taxa] - whole
        rest *= np.where(rest < 1, rng.random(len(taxa)) < chance, chance)
        out[taxa] = rng.binomial(whole.astype(np.int64), chance) + rest
    result[result < np.where(np.greater(least, 1), least, 0)] = 0
    return result
