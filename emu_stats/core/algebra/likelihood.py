"""The multinomial log-likelihood, as a Poisson one with the sample effects profiled.

The paper's profile likelihood. See "Definitions" in ``docs/method.rst``.
"""

from typing import NamedTuple

import numpy as np

from .arrays import Array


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
