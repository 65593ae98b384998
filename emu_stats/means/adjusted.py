"""Scores that are adjusted for nuisance columns, under each taxon's own weights.

The adjusted labels ``a = x - P h`` are never formed. Expanded, each sum over the samples is a
product of a taxon's `Rows` with the permutations::

    h             = P'W x
    I             = W x^2 - h'h
    I b           = (R - R'P P'W) x
    I^2 sum u^2   = sum (R x)^2 + h' (meat P'W - 2 (P R)' R) x        meat = (P R)' (P R)
    I sum u v     = R (x v) - h' (P R)' v

"The permutation test" in ``docs/own_tests.rst``. ``adjusted_labels`` in ``tests/oracle.py`` is
the same in a plain loop.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..arrays import Array, Groups
from ..glm.likelihood import Pairs
from ..permutation.scores import PermutedLabels, Scores, against_reference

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


class AdjustedScores(Scores):
    """`Scores` of the labels ``a = x - P h``, with ``h = P' W x``, that a `Nuisance` leaves."""

    def __init__(self, W: Array, R: Array, clusters: Groups | None, nuisance: Nuisance) -> None:
        super().__init__(W, R, np.ones(len(W)), clusters)
        self._nuisance = nuisance

    def observed_parts(self, labels: PermutedLabels) -> tuple[Array, Array, Array, Array]:
        """Return `parts` (J,) and ``a`` (J, n) under the observed labels (n, 1)."""
        W, R, x, change = self._W, self._R, labels.x.T, labels.change
        weighted = W * x
        a = x - self._nuisance.mixed(self._nuisance.products(weighted[None]))[0]
        least = NEGLIGIBLE_INFORMATION * np.vecdot(weighted, x) + 1e-100
        information, u = np.maximum(np.vecdot(W * a, a), least), a * R
        score = u.sum(axis=1)
        variance = np.maximum(np.vecdot(u, self._unit_totals(u.T).T), information)
        if change is not None:
            shared = np.vecdot(u, change.influence.T)
            against_reference(score, variance, information, shared, change)
        return score, variance, information, a

    def parts(self, labels: PermutedLabels) -> tuple[Array, Array, Array]:
        """Return ``I (b - c)``, its variance, and ``I``, each (J, B)."""
        return self._rows.parts(labels)

    def _estimated(self, x: Array) -> tuple[Array, Array, Any]:
        return self._rows.estimated(x, self._W @ (x * x))

    def _influence(self, x: Array, slopes: Array, h: Any) -> Array:
        PR = self._rows.influence.reshape(-1, len(x))
        return x * (self._R.T @ slopes) - PR.T @ (h * slopes).reshape(len(PR), -1)

    @cached_property
    def _rows(self) -> Rows:
        return Rows.of(self._W, self._R, self._clusters, self._nuisance)
