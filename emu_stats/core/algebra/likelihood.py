"""The multinomial log-likelihood, as a Poisson one with the sample effects profiled.

The paper's profile likelihood. See "Definitions" in ``docs/method.rst``.
"""

from math import factorial
from typing import NamedTuple

import numpy as np

from .arrays import Array, thin_product

# Speed: the largest argument for which each degree of the series for exp is exact to rounding.
_SERIES_REACH = {1: 1e-8, 2: 8e-6, 3: 2e-4, 4: 1.6e-3, 5: 6e-3, 6: 1.7e-2, 7: 3.7e-2}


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
    return _normalise(z, np.exp(mu, out=mu), N)


def _normalise(z: Array, mu: Array, N: Array) -> tuple[Array, Array]:
    scale = N / (mu @ np.ones(mu.shape[1]))
    mu *= scale[:, None]
    return z + np.log(scale), mu


def _nudge(mu: Array, X: Array, step: Array, degree: int) -> Array:
    """Return ``mu exp(X step)`` by Taylor's series, in pieces that stay in the cache."""
    result = np.empty_like(mu)
    height = max(1, 30_000 // mu.shape[1])
    for top in range(0, len(mu), height):
        rows = slice(top, top + height)
        change, series = X[rows] @ step, result[rows]
        np.multiply(change, 1 / factorial(degree), out=series)
        for power in range(degree - 1, 0, -1):
            series += 1 / factorial(power)
            series *= change
        series += 1
        series *= mu[rows]
    return result


class Likelihood:
    """Minus the log-likelihood of counts ``Y`` (u, J), measured from ``origin`` (p, J)."""

    def __init__(self, X: Array, Y: Array, origin: Array) -> None:
        self.X = X
        self.N = Y.sum(axis=1)
        self.T = X.T @ Y
        self.reach = np.abs(X).max(axis=0)
        self.origin = Point(origin, *profile(X, origin, self.N), 0.0)

    def at(self, B: Array, near: Point) -> Point:
        """Evaluate at ``B``, given a point that may be close to it."""
        moved = self.distance(B, near.B) if near.mu.size > 50_000 else np.inf
        degrees = [degree for degree, reach in _SERIES_REACH.items() if moved < reach]
        if degrees:
            z, mu = _normalise(near.z, _nudge(near.mu, self.X, B - near.B, degrees[0]), self.N)
        else:
            z, mu = profile(self.X, B, self.N)
        loss = -np.vdot(self.T, B - self.origin.B) - self.N @ (z - self.origin.z)
        return Point(B, z, mu, float(loss))

    def distance(self, B: Array, other: Array) -> float:
        """Bound the largest difference between two linear predictors."""
        return float((self.reach @ np.abs(B - other)).max())

    def gradient(self, point: Point) -> Array:
        """Return the gradient (p, J) of the loss."""
        return thin_product(self.X.T, point.mu) - self.T

    def noise(self, point: Point) -> float:
        """Bound the rounding error of ``point.loss``."""
        size = np.vdot(np.abs(self.T), np.abs(point.B)) + self.N @ (1 + np.abs(point.z))
        return 4e-15 * float(size)
