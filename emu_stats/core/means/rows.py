"""The adjusted scores under many permutations, as products of matrices.

The adjusted labels ``a = x - P h`` are never formed. Expanded, each sum over the samples is a
product of a taxon's `Rows` with the permutations::

    h             = P'W x
    I             = W x^2 - h'h
    I b           = (R - R'P P'W) x
    I^2 sum u^2   = sum (R x)^2 + h' (meat P'W - 2 (P R)' R) x        meat = (P R)' (P R)
    I sum u v     = R (x v) - h' (P R)' v
"""

from dataclasses import dataclass

import numpy as np

from ..algebra.arrays import Array
from ..algebra.groups import Groups
from ..centred.scores import PermutedLabels, against_reference
from .nuisance import Nuisance

# Rounding: information below this share of what the nuisance left unadjusted is rounding error.
NEGLIGIBLE_INFORMATION = 1e-10


@dataclass(frozen=True, kw_only=True)
class Rows:
    """What the taxa set against each array of a `PermutedLabels`.

    Attributes
    ----------
    labels : (2 r + 1, J, n), against ``x``
        For ``I b``, for ``h``, and for the adjustment of the variance.
    squares : (2, J, n), against ``x^2``
    influence : (r, J, n), against ``v``
    residuals : (J, n), against ``x v``
    """

    labels: Array
    squares: Array
    influence: Array
    residuals: Array
    clusters: Groups | None

    @classmethod
    def of(cls, W: Array, R: Array, clusters: Groups | None, nuisance: Nuisance) -> "Rows":
        """Form them from the information ``W`` and the residuals ``R``, both (J, n)."""
        r = nuisance.Z.shape[1]
        labels = np.empty((2 * r + 1, *W.shape))
        score, PW, own = np.split(labels, [1, 1 + r])
        score[:] = R - W * nuisance.mixed(nuisance.products(R[None]))
        P = nuisance.mixed(np.tile(np.eye(r), (len(W), 1, 1)))
        np.multiply(P, W, out=PW)
        PR = np.multiply(P, R, out=P)
        by_unit = PR if clusters is None else clusters.totals(PR.T).T
        meat = PR.swapaxes(0, 1) @ by_unit.transpose(1, 2, 0)
        np.matmul(meat, PW.swapaxes(0, 1), out=own.swapaxes(0, 1))
        own -= by_unit * (2 * R)
        squares = np.array([W, R * R])
        return cls(labels=labels, squares=squares, influence=PR, residuals=R, clusters=clusters)

    def _unadjusted(self, permuted: PermutedLabels) -> Array:
        """Return ``W x^2`` and ``sum (R x)^2``, as (2, J, B)."""
        if self.clusters is None:
            return _product(self.squares, permuted.squares)
        sums = self.clusters.squared_sums(self.residuals, permuted.x)
        return np.array([self.squares[0] @ permuted.squares, sums])

    def estimated(self, x: Array, unadjusted_information: Array) -> tuple[Array, Array, Array]:
        """Return ``I b`` and ``I`` (J, B), and ``h`` (r, J, B)."""
        found = _product(self.labels[: 1 + len(self.influence)], x)
        return found[0], _information(unadjusted_information, found[1:]), found[1:]

    def parts(self, permuted: PermutedLabels) -> tuple[Array, Array, Array]:
        """Return ``I (b - c)``, its variance, and ``I``, each (J, B)."""
        x, _, change, weighted = permuted
        (score,), h, own = np.split(_product(self.labels, x), [1, 1 + len(self.influence)])
        unadjusted = self._unadjusted(permuted)
        information = _information(unadjusted[0], h)
        variance = _inner(h, own)
        variance += unadjusted[1]
        np.maximum(variance, information, out=variance)
        if change is not None:
            shared = self.residuals @ weighted
            shared -= _inner(h, _product(self.influence, change.influence))
            against_reference(score, variance, information, shared, change)
        return score, variance, information


def _information(whole: Array, h: Array) -> Array:
    left = _inner(h, h)
    np.subtract(whole, left, out=left)
    return np.maximum(left, NEGLIGIBLE_INFORMATION * whole + 1e-100, out=left)


def _product(rows: Array, columns: Array) -> Array:
    """Multiply (k, J, n) by (n, B) in one call, since BLAS is slow on few rows."""
    return (rows.reshape(-1, len(columns)) @ columns).reshape(*rows.shape[:2], -1)


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("ajb,ajb->jb", first, second)
