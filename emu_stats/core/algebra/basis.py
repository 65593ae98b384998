"""A well-conditioned design with equal rows pooled.

See "The fit" in ``docs/method.rst``.
"""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, Indices
from .groups import Groups

# Rounding: a covariate this many median deviations out is an outlier; skewed ones stay well within
# it.
OUTLIER_SPREADS = 30


@dataclass(frozen=True)
class Basis:
    """The design as the solvers see it.

    Attributes
    ----------
    X : (u, p)
        The distinct rows of the design, orthonormalised.
    row_of : (n,)
        The row of ``X`` for each sample.
    R : (p, p)
        The caller's design is ``X[row_of] @ R``, so solvers work on ``R @ B``.
    """

    X: Array
    row_of: Indices
    R: Array

    @classmethod
    def of(cls, design: Array) -> "Basis":
        """Pool and orthonormalise a design (n, p) of full column rank."""
        distinct, row_of = np.unique(design, axis=0, return_inverse=True)
        weights = _outlier_weights(distinct)[:, None]
        Q, R = np.linalg.qr(distinct * weights)
        return cls(Q / weights, row_of.reshape(-1), R)

    @property
    def saturated(self) -> bool:
        """Whether each distinct row has a coefficient of its own."""
        return self.X.shape[0] == self.X.shape[1]

    def pool(self, values: Array) -> Array:
        """Sum values (n, ...) over the samples that share a row."""
        return Groups(self.row_of).sums(values)

    def contrasts(self, A: Array) -> Array:
        """Express contrasts (q, p) of the caller's coefficients in this basis."""
        return np.linalg.solve(self.R.T, A.T).T


def _outlier_weights(design: Array) -> Array:
    # Centring on a mean that one outlier sets would make the column collinear
    # with the intercept for every taxon that is absent from that sample.
    distance = np.abs(design - np.median(design, axis=0))
    spread = np.median(distance, axis=0)
    continuous = spread > 1e-12 * distance.max(axis=0)
    excess = distance[:, continuous] / (OUTLIER_SPREADS * spread[continuous])
    return 1 / excess.max(axis=1, initial=1.0)
