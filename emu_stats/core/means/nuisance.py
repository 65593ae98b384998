"""The columns for which each taxon is adjusted, made orthonormal under its own weights."""

from dataclasses import dataclass

import numpy as np

from ..algebra.arrays import Array
from ..algebra.blocks import Pairs
from ..algebra.groups import Groups

# Rounding: a direction has no weight below this share of a taxon's whole.
NEGLIGIBLE_WEIGHT = 1e-12


@dataclass(frozen=True, kw_only=True)
class Nuisance:
    """For each taxon, ``P`` (n, r) with ``P' W P`` the identity.

    It spans the intercept, and the covariates less their weighted means within ``blocks``. That is
    ``P = (Z - centres) whitening'``, where ``Z`` (n, r) has the intercept and the covariates.

    Attributes
    ----------
    centres : (J, blocks, r)
    whitening : (J, r, r)
    """

    Z: Array
    blocks: Groups
    centres: Array
    whitening: Array

    @classmethod
    def of(
        cls, W: Array, blocks: Groups, design: Pairs, whitening: Array | None = None
    ) -> "Nuisance":
        """Return that of taxa with weights ``W`` (J, n), on a ``design`` that holds ``Z``.

        A known ``whitening`` is worth keeping. The centres are quick to find, and may be large.
        """
        sums = blocks.weighted_sums(W.T, design.X)
        centres = sums / sums[:, :, :1]
        centres[:, :, 0] = 0
        if whitening is None:
            moments = design.stacked(W.T) - centres.mT @ sums
            whitening = _whitening(moments[:, 1:, 1:], moments[:, 0, :1])
        return cls(Z=design.X, blocks=blocks, centres=centres, whitening=whitening)

    def mixed(self, mixtures: Array) -> Array:
        """Return ``mixtures`` (J, k, r) of the columns of ``P``, as (k, J, n)."""
        weights = mixtures @ self.whitening
        levels = weights @ self.centres.mT
        if len(self.blocks) == 1:
            weights[:, :, :1] -= levels
        found = weights.transpose(1, 0, 2).reshape(-1, self.Z.shape[1]) @ self.Z.T
        found = found.reshape(mixtures.shape[1], len(mixtures), len(self.Z))
        if len(self.blocks) > 1:
            found -= levels.transpose(1, 0, 2)[:, :, self.blocks.codes]
        return found

    def products(self, values: Array) -> Array:
        """Return ``values' P`` (J, k, r), from ``values`` (k, J, n)."""
        flat = values.reshape(-1, len(self.Z))
        found = (flat @ self.Z).reshape(*values.shape[:2], -1).transpose(1, 0, 2)
        if len(self.blocks) == 1:
            sums: Array = found[:, :, :1]
        else:
            sums = self.blocks.sums(flat.T).reshape(-1, *values.shape[:2]).T
        return (found - sums @ self.centres) @ self.whitening.mT


def _whitening(within: Array, whole: Array) -> Array:
    """Scale the intercept by its weight (J, 1), and the covariates by their products ``within``."""
    sizes, vectors = np.linalg.eigh(within)
    # A direction that separation leaves with no weight needs no adjustment.
    usable = sizes > NEGLIGIBLE_WEIGHT * whole
    found = np.zeros((len(whole), *[1 + within.shape[1]] * 2))
    found[:, 0, :1] = whole**-0.5
    found[:, 1:, 1:] = (vectors * (usable / np.sqrt(np.where(usable, sizes, 1)))[:, None]).mT
    return found
