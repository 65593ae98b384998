"""A table of reads at known depths, which gives any taxon's residuals under any null value."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices, Mapper, chunks, in_turn
from ..centred.depth_caps import DepthModel, DepthTrend
from ..centred.scores import Scores
from ..permutation.comparison import Comparison
from .offsets import AllowedEffects, Offsets
from .residuals import RarefactionGrid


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
