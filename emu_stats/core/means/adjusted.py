"""Scores that are adjusted for nuisance columns, under each taxon's own weights.

"The permutation test" in ``docs/own_tests.rst``. ``adjusted_labels`` in ``tests/oracle.py`` is
the same in a plain loop.
"""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..algebra.arrays import Array
from ..algebra.groups import Groups
from ..centred.scores import Labelled, Scores, against_centre
from .nuisance import Nuisance

# Rounding: information below this share of what the nuisance left unadjusted is rounding error.
NEGLIGIBLE_INFORMATION = 1e-10
# Rounding: single precision serves a taxon if subtraction leaves this share of each sum of squares.
LEFT_FOR_A_SKETCH = 0.02


class Rows(NamedTuple):
    """What the taxa set against each array of a `Labelled`.

    Attributes
    ----------
    labels : (2 r + 1, J, n), against ``x``
    squares : (2, J, n), against ``x^2``
    influence : (r, J, n), against ``v``
    residuals : (J, n), against ``x v``
    """

    labels: Array
    squares: Array
    influence: Array
    residuals: Array


class AdjustedScores(Scores):
    """`Scores` of the labels ``a = x - P h``, with ``h = P' W x``, that a `Nuisance` leaves.

    For many labellings, ``a`` is never formed. Expanded, each sum over the samples is a product
    of `Rows` with the labellings::

        I             = W x^2 - h'h
        I b           = (R - R'P P'W) x
        I^2 sum u^2   = sum (R x)^2 + h' (meat P'W - 2 (P R)' R) x        meat = (P R)' (P R)
        I sum u v     = R (x v) - h' (P R)' v
    """

    def __init__(self, W: Array, R: Array, clusters: Groups | None, nuisance: Nuisance) -> None:
        super().__init__(W, R, np.ones(len(W)), clusters)
        self._nuisance = nuisance

    def one_each(self, labelled: Labelled) -> tuple[Array, Array, Array, Array]:
        """Return `parts` (J,) and ``a`` (J, n), under one labelling for all or one for each."""
        W, R, x, centre = self._W, self._R, labelled.x.T, labelled.centre
        weighted = W * x
        a = x - self._nuisance.mixed(self._nuisance.products(weighted[None]))[0]
        least = NEGLIGIBLE_INFORMATION * np.vecdot(weighted, x) + 1e-100
        information, u = np.maximum(np.vecdot(W * a, a), least), a * R
        score = u.sum(axis=1)
        variance = np.maximum(np.vecdot(u, self._unit_totals(u.T).T), information)
        if centre is not None:
            shared = np.vecdot(u, centre.influence.T)
            against_centre(score, variance, information, shared, centre)
        return score, variance, information, a

    def parts(self, labelled: Labelled) -> tuple[Array, Array, Array]:
        """Return ``I (b - c)``, its variance, and ``I``, each (J, B)."""
        return self._parts(self._rows, labelled)[:3]

    @np.errstate(all="ignore")
    def sketch(self, blocks: list[Labelled]) -> Array:
        """Return ``T`` (J, B) in the single precision of the ``blocks``, or NaN if it is unfit."""
        rows, found, cancelled = self._rows_in(np.float32), [], []
        for labelled in blocks:
            score, variance, information, whole = self._parts(rows, labelled)
            np.maximum(whole[1], information, out=whole[1])
            whole[0] /= information
            whole[1] /= variance
            cancelled.append(whole.max(axis=(0, 2)))
            found.append(np.divide(score, np.sqrt(variance, out=variance), out=variance))
        T = np.hstack(found)
        T[~(np.max(cancelled, axis=0) < 1 / LEFT_FOR_A_SKETCH)] = np.nan
        return T

    def _parts(self, rows: Rows, labelled: Labelled) -> tuple[Array, Array, Array, Array]:
        """Return `parts`, and the first and the second without the adjustment (2, J, B)."""
        x, squares, centre, weighted = labelled
        if self._clusters is None:
            whole = _product(rows.squares, squares)
        else:
            whole = np.array(
                [rows.squares[0] @ squares, self._clusters.squared_sums(rows.residuals, x)]
            )
        (score,), h, own = np.split(_product(rows.labels, x), [1, 1 + len(rows.influence)])
        information = _information(whole[0], h)
        variance = _inner(h, own)
        variance += whole[1]
        np.maximum(variance, information, out=variance)
        if centre is not None:
            shared = rows.residuals @ weighted
            shared -= _inner(h, _product(rows.influence, centre.influence))
            against_centre(score, variance, information, shared, centre)
        return score, variance, information, whole

    def _estimated(self, x: Array) -> tuple[Array, Array, Any]:
        found = _product(self._rows.labels[: 1 + len(self._rows.influence)], x)
        return found[0], _information(self._W @ (x * x), found[1:]), found[1:]

    def _influence(self, x: Array, slopes: Array, h: Any) -> Array:
        PR = self._rows.influence.reshape(-1, len(x))
        return x * (self._R.T @ slopes) - PR.T @ (h * slopes).reshape(len(PR), -1)

    @cached_property
    def _rows(self) -> Rows:
        return self._rows_in(np.float64)

    def _rows_in(self, precision: type[np.floating[Any]]) -> Rows:
        nuisance, r = self._nuisance, self._nuisance.Z.shape[1]
        labels = np.empty((2 * r + 1, *self._W.shape), precision)
        score, PW, own = np.split(labels, [1, 1 + r])
        score[:] = self._R - self._W * nuisance.mixed(nuisance.products(self._R[None]))
        P = nuisance.mixed(np.tile(np.eye(r), (len(self._W), 1, 1)))
        P, W, R = (each.astype(precision, copy=False) for each in (P, self._W, self._R))
        np.multiply(P, W, out=PW)
        PR = np.multiply(P, R, out=P)
        by_unit = self._unit_totals(PR.T).T.astype(precision, copy=False)
        meat = PR.swapaxes(0, 1) @ by_unit.transpose(1, 2, 0)
        np.matmul(meat, PW.swapaxes(0, 1), out=own.swapaxes(0, 1))
        own -= by_unit * (2 * R)
        return Rows(labels, np.array([W, R * R]), PR, R)


def _information(whole: Array, h: Array) -> Array:
    left = _inner(h, h)
    np.subtract(whole, left, out=left)
    return np.maximum(left, NEGLIGIBLE_INFORMATION * whole + 1e-100, out=left)


def _product(rows: Array, columns: Array) -> Array:
    """Multiply (k, J, n) by (n, B) in one call, since BLAS is slow on few rows."""
    return (rows.reshape(-1, len(columns)) @ columns).reshape(*rows.shape[:2], -1)


def _inner(first: Array, second: Array) -> Array:
    return np.einsum("ajb,ajb->jb", first, second)
