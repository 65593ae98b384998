"""A table of reads at known depths, which gives any taxon's residuals under any null value.

Guard, for "2 x 2 of 5": detection probabilities level off at 0 and 1, so one fold change is a
smaller step in them where a taxon is rare. Regressing them on a main effect would leave that
difference, and it would pass for an interaction. See "Effects that the null allows" in
``docs/own_tests.rst``.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Groups, Indices, Mapper, Mask, chunks, in_turn, residuals, span
from ..permutation.comparison import Comparison
from ..permutation.depth_caps import DepthModel, DepthTrend
from ..permutation.scores import Scores
from .residuals import RarefactionGrid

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
