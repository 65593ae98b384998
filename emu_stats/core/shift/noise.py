"""What the taxa learn from one another: each one's prior variance, and each unit's noise.

See "The moderated statistic" in ``docs/own_tests.rst``, and ``moderating_priors`` and
``sample_noise`` in ``tests/oracle.py``.
"""

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array

# Statistic: a taxon's prior variance counts for this many degrees of freedom.
PRIOR_DF = 4
# Statistic: the prior is a running mean over log information, of this width, at this many points.
TREND_WIDTH, TREND_POINTS = 0.35, 24
# Guard, for "2 x 2 x 2 of 3", whose p-values are too small without it: added to each taxon's sum of
# squares, in reads. In a table without noise, it also keeps rounding errors from counting.
RIDGE = 0.3
# Statistic: a unit has no measured noise if the design leaves less than this share of its variance.
LEAST_DF = 0.01


class VarianceTrend(NamedTuple):
    """The mean of ``R'R / (df W)``, its ``ratios``, among taxa of similar ``log_information``."""

    log_information: Array
    ratios: Array

    @classmethod
    def of(cls, R: Array, W: Array, df: float) -> "VarianceTrend":
        """Fit it to residuals (J, m) and their mean information (J,). It uses no label."""
        seen = W > 1e-9
        if not seen.any():
            return cls(np.zeros(1), np.ones(1))
        logs, ratios = np.log(W[seen]), np.einsum("ji,ji->j", R, R)[seen] / df / W[seen]
        points = np.linspace(logs.min(), logs.max() + 1e-9, TREND_POINTS)
        weights = np.exp(-(((points[:, None] - logs) / TREND_WIDTH) ** 2) / 2) + 1e-6
        return cls(points, weights @ ratios / weights.sum(axis=1))

    def priors(self, W: Array) -> Array:
        """Return the prior variance ``s0^2`` of taxa with this information."""
        return W * np.interp(np.log(W + 1e-100), self.log_information, self.ratios)


class UnitNoise:
    """Each unit's variance, measured across many taxa: Welch's correction, at no cost in df.

    With ``E`` what the labels leave of the scaled residuals ``Z`` (J, m), and ``df_i`` the share of
    unit ``i``'s variance that the design and the labels leave::

        v_i = (sum_j E_ji^2 / df_i) / (sum_ji E_ji^2 / sum_i df_i)

    Guard, for "3 noisy v 7": without it, the more variable group passes for a change.
    """

    def __init__(self, Z: Array, df: Array) -> None:
        self._squares, self._df = np.einsum("ji,ji->i", Z, Z), df
        # Z'Z itself is kept only if it is the smaller, as with thousands of taxa.
        self._factors = [Z.T @ Z] if Z.shape[1] <= 2 * len(Z) else [Z, Z.T]

    def about(self, A: Array) -> tuple[Array, Array]:
        """Return ``v`` (m, B) and ``A'Z'Z A`` (q, q, B), for orthonormal labels ``A`` (q, m, B)."""
        ZZA = A
        for factor in self._factors:
            ZZA = factor @ ZZA
        products = np.einsum("aib,cib->acb", A, ZZA)
        # E = Z - Z A A', whose squares are expanded so that E is never formed.
        changes = (np.einsum("acb,cib->aib", products, A) - 2 * ZZA) * A
        squares = np.maximum(self._squares[:, None] + changes.sum(axis=0), 0)
        mean = squares.sum(axis=0) / (self._df.sum() - len(A))
        df = self._df[:, None] - np.einsum("aib,aib->ib", A, A)
        measured = (df > LEAST_DF) & (mean > 1e-12)
        return np.where(measured, squares / np.where(measured, df * mean, 1) + 1e-6, 1), products
