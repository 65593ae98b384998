"""Scores that are adjusted for nuisance columns, under each taxon's own weights.

"The permutation test" in ``docs/own_tests.rst``. ``adjusted_labels`` in ``tests/oracle.py`` is
the same in a plain loop.
"""

from functools import cached_property
from typing import Any

import numpy as np

from ..algebra.arrays import Array
from ..algebra.groups import Groups
from ..centred.scores import PermutedLabels, Scores, against_reference
from .nuisance import Nuisance
from .rows import NEGLIGIBLE_INFORMATION, Rows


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
