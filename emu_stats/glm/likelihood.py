"""The design as the solvers see it, and the likelihood with the sample effects profiled.

See "The fit" in ``docs/method.rst``.

The paper's profile likelihood. See "Definitions" in ``docs/method.rst``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Groups, Indices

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


class Point(NamedTuple):
    """Coefficients (p, J) with their sample effects (u,), means (u, J) and loss."""

    B: Array
    z: Array
    mu: Array
    loss: float


def profile(X: Array, B: Array, N: Array) -> tuple[Array, Array]:
    """Return the sample effects and the means whose rows sum to ``N``."""
    mu = X @ B
    z = -mu.max(axis=1)
    mu += z[:, None]
    np.exp(mu, out=mu)
    scale = N / (mu @ np.ones(mu.shape[1]))
    mu *= scale[:, None]
    return z + np.log(scale), mu


class Likelihood:
    """Minus the log-likelihood of counts ``Y`` (u, J), measured from ``origin`` (p, J)."""

    def __init__(self, X: Array, Y: Array, origin: Array) -> None:
        self.X = X
        self.N = Y.sum(axis=1)
        self.T = X.T @ Y
        self.reach = np.abs(X).max(axis=0)
        self.origin = Point(origin, *profile(X, origin, self.N), 0.0)

    def at(self, B: Array) -> Point:
        """Evaluate at ``B``."""
        z, mu = profile(self.X, B, self.N)
        loss = -np.vdot(self.T, B - self.origin.B) - self.N @ (z - self.origin.z)
        return Point(B, z, mu, float(loss))

    def distance(self, B: Array, other: Array) -> float:
        """Bound the largest difference between two linear predictors."""
        return float((self.reach @ np.abs(B - other)).max())

    def gradient(self, point: Point) -> Array:
        """Return the gradient (p, J) of the loss."""
        return self.X.T @ point.mu - self.T

    def noise(self, point: Point) -> float:
        """Bound the rounding error of ``point.loss``."""
        size = np.vdot(np.abs(self.T), np.abs(point.B)) + self.N @ (1 + np.abs(point.z))
        return 4e-15 * float(size)
