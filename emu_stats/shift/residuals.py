"""From counts to residuals, on a scale that needs no pseudocount and that depth does not bias.

A count ``y`` at depth ``s`` would still be seen after rarefaction to a depth ``t <= s`` with the
detection probability ``g = 1 - (1 - t/s)^y``, whose expectation does not depend on ``s``. Summed
over a grid of depths ``t`` in a constant ratio, ``g`` grows as ``log y``. With a weight ``w_t``::

    R_i = sum_t w_t (the residual of g_i(t) on the design, among the samples that reach t)
    W_i = sum_t w_t (the mean over those samples of dg/d log t)

Both sums are over the depths that sample ``i`` reaches. See "Residuals" in ``docs/own_tests.rst``,
and ``grid_residuals`` in ``tests/oracle.py``. A `RarefactionGrid` works these out, and a
`Rarefaction` is a table on such a grid, which gives any taxon's residuals under any null value.

Guard, for "2 x 2 of 5": detection probabilities level off at 0 and 1, so one fold change is a
smaller step in them where a taxon is rare. Regressing them on a main effect would leave that
difference, and it would pass for an interaction. See "Effects that the null allows" on that page.
"""

from dataclasses import dataclass
from functools import cached_property
from math import comb, exp, expm1
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Groups, Indices, Mapper, Mask, chunks, in_turn, residuals, span
from ..permutation.comparison import Comparison
from ..permutation.depth_caps import DepthModel, DepthTrend, detection_probability
from ..permutation.scores import Scores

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


# Accuracy: a search ends with a step of this size in log abundance, and no step is longer than the
# second.
SETTLED_STEP, LONGEST_OFFSET_STEP, MOST_OFFSET_STEPS = 2e-3, 2.0, 40
# Statistic: in reads: a sixth on each side, as for the estimates. It keeps a separated taxon's
# effects finite.
OFFSET_PENALTY = 1 / 3
# Speed: the secant's correction of a step stays within these factors.
GAINS = (0.1, 4.0)


class AllowedEffects(NamedTuple):
    """The part of the null model in which the tested variable has effects.

    Attributes
    ----------
    compared : (n,)
        The samples that the comparison uses. The others get no offsets.
    effects : (n, k)
    others : (n, r)
        The rest of the null model.
    columns : (n, L)
        What a unit of each tested direction adds to log abundance.
    design : (n, p)
        It spans ``effects`` and ``columns`` on the compared samples.
    elsewhere : (K, n or 1, p)
        The rows of ``design`` with the tested variable at each of K values.
    """

    compared: Mask
    effects: Array
    others: Array
    columns: Array
    design: Array
    elsewhere: Array


class Offsets:
    """Finds each taxon's own log depths, from the common log ``depths`` and ``caps`` (n,)."""

    def __init__(
        self, allowed: AllowedEffects, depths: Array, caps: Array, least_count: int
    ) -> None:
        self._allowed, self._depths, self._excess = allowed, depths, depths - caps
        whole, n = Groups(np.zeros(len(depths), dtype=np.intp)), len(depths)
        others = span(whole.within(allowed.others))
        self._x = whole.within(residuals(allowed.effects, allowed.others))
        self._grid = RarefactionGrid(caps, whole, others, least_count, self._x)
        self._projection = np.linalg.pinv(self._x)
        self._coefficients = np.linalg.pinv(allowed.design * allowed.compared[:, None], 1e-9)
        self._pairs = (self._x[:, :, None] * self._x[:, None]).reshape(n, -1)
        self._penalty = OFFSET_PENALTY / allowed.compared.sum()

    def depths_under(self, Y: Array, values: Array) -> Array:
        """Return log depths (n, J), with the effects fitted under null ``values`` (L, J or 1).

        Newton's method takes each taxon to where its score for the allowed effects is 0.
        """
        effects, count, k = self._allowed.effects, Y.shape[1], self._x.shape[1]
        added = np.broadcast_to(self._allowed.columns @ values, Y.shape)
        logs = np.log(Y * np.exp(self._depths.mean() - self._depths)[:, None] + 0.5)
        found, live = self._projection @ (logs - added), np.arange(count)
        gains, previous = np.ones(count), np.zeros((k, count))
        for _ in range(MOST_OFFSET_STEPS):
            own = effects @ found[:, live]
            depths = self._aligned(own + added[:, live])
            slopes, R = self._grid.residuals(Y[:, live], depths, own_slopes=True)
            pull = np.tanh(own)
            score = R @ self._x - self._penalty * pull.T @ effects
            slopes += self._penalty * (1.1 - pull.T**2)
            curvature = (slopes @ self._pairs).reshape(-1, k, k)
            step = np.linalg.solve(curvature, score[:, :, None])[:, :, 0].T
            step /= np.maximum(1, np.abs(effects @ step).max(axis=0) / LONGEST_OFFSET_STEP)
            # The curvature is only roughly right, and the ratio of two steps shows by how much.
            before = previous[:, live]
            rate = (step * before).sum(axis=0) / ((before * before).sum(axis=0) + 1e-300)
            gains[live] = np.clip(gains[live] / np.maximum(1 - rate, 0.5), *GAINS)
            previous[:, live] = step
            sizes = np.abs(effects @ step).max(axis=0)
            found[:, live] += step * np.minimum(gains[live], LONGEST_OFFSET_STEP / (sizes + 1e-300))
            if not len(live := live[sizes > SETTLED_STEP]):
                break
        return self._aligned(effects @ found + added)

    def _aligned(self, added: Array) -> Array:
        """Add log abundances (n, J), less what each sample would have at its lowest value."""
        allowed = self._allowed
        coefficients = self._coefficients @ (added + self._excess[:, None])
        lowest = np.full(added.shape, np.inf)
        for rows in allowed.elsewhere:
            np.minimum(lowest, rows @ coefficients, out=lowest)
        return self._depths[:, None] + (added - lowest) * allowed.compared[:, None]


class Residuals(NamedTuple):
    """Some taxa's information ``W`` and residuals ``R`` (J, n).

    They come from the counts ``Y`` (n, J), at ``log_depths`` (n, J or 1) that hold the null values.
    """

    W: Array
    R: Array
    Y: Array
    log_depths: Array


@dataclass(frozen=True, eq=False, kw_only=True)
class Rarefaction:
    """Reads ``Y`` (n, J) at log ``depths`` (n,). A denoiser has left none below ``least_count``."""

    comparison: Comparison
    allowed: AllowedEffects | None
    depth_model: DepthModel
    Y: Array
    least_count: int
    depths: Array

    @cached_property
    def trend(self) -> DepthTrend:
        """How the depths go with the tested variable, and so each sample's cap."""
        return self.depth_model.of(self.depths)

    @cached_property
    def _grid(self) -> RarefactionGrid:
        own = self.comparison
        return RarefactionGrid(self.trend.caps, own.blocks, own.covariates, self.least_count, own.x)

    @cached_property
    def _offsets(self) -> Offsets | None:
        if self.allowed is None:
            return None
        return Offsets(self.allowed, self.depths, self.trend.caps, self.least_count)

    def residuals(
        self, taxa: Indices, values: Array | None = None, run: Mapper = in_turn
    ) -> Residuals:
        """Return those of some taxa, under null ``values`` (L, taxa or 1), by default 0."""
        Y = np.take(self.Y, taxa, axis=1)
        values = np.zeros((self.comparison.x.shape[1], 1)) if values is None else values
        if self._offsets is None:
            depths = self.trend.depths_under(values)
        else:
            depths, values = np.empty(Y.shape), np.broadcast_to(values, (len(values), len(taxa)))
            for part in chunks(len(taxa), 32 * len(Y)):
                depths[:, part] = self._offsets.depths_under(Y[:, part], values[:, part])
        return Residuals(*self._grid.residuals(Y, depths, run=run), Y, depths)

    def scores(self, W: Array, R: Array) -> Scores:
        """Return the studentised scores, with each taxon's ``sum R^2 / sum W`` as its floor."""
        dispersions = np.einsum("ji,ji->j", R, R) / (W.sum(axis=1) + 1e-100)
        return Scores(W, R, dispersions, self.comparison.clusters)


def values_of(values: Array, taxa: slice) -> Array:
    """Return some taxa's null values, from those (L, J or 1) of all."""
    return values[:, taxa] if values.shape[1] > 1 else values
