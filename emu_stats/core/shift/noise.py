"""Each unit's noise, measured across many taxa: Welch's correction at no cost in freedom.

"The moderated statistic" in ``docs/own_tests.rst``.
"""

import numpy as np

from ..algebra.arrays import Array

# Statistic: a unit whose variance the design leaves less of than this has no measured noise.
LEAST_FREEDOM = 0.01


class UnitNoise:
    """For residuals ``Z`` (J, m), of which the design leaves each unit so much ``freedom`` (m,).

    Guard, for "3 noisy v 7": without it, the more variable group passes for a change.
    """

    def __init__(self, Z: Array, freedom: Array) -> None:
        self.squares, self._freedom = np.einsum("ji,ji->i", Z, Z), freedom
        # Unless there are far more units than taxa, one product with Z'Z is quicker than two.
        self._factors = [Z.T @ Z] if Z.shape[1] <= 2 * len(Z) else [Z, Z.T]

    def about(self, axes: Array) -> tuple[Array, Array]:
        """Return each unit's variance (m, B) about the fit of ``axes`` (q, m, B), over the mean.

        The scores' products (q, q, B), summed over the taxa, come too. Both have the precision of
        the axes.
        """
        pulled = axes
        for factor in self._factors:
            pulled = factor.astype(axes.dtype) @ pulled
        products = np.einsum("aib,cib->acb", axes, pulled)
        changes = (np.einsum("acb,cib->aib", products, axes) - 2 * pulled) * axes
        squares = np.maximum(self.squares.astype(axes.dtype)[:, None] + changes.sum(axis=0), 0)
        mean = squares.sum(axis=0) / (float(self._freedom.sum()) - len(axes))
        left = self._freedom.astype(axes.dtype)[:, None] - np.einsum("aib,aib->ib", axes, axes)
        measured = (left > LEAST_FREEDOM) & (mean > 1e-12)
        return np.where(measured, squares / np.where(measured, left * mean, 1) + 1e-6, 1), products
