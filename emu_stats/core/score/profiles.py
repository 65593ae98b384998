"""How far each taxon's tested coefficient gives under a force, the sample effects frozen.

This cheap model only chooses where a null fit starts. See "Null fits" in ``docs/method.rst``.
"""

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array
from ..algebra.blocks import gram, whiten
from .null_problem import NullProblem


class Profiles(NamedTuple):
    """Each taxon's profile loss, as a binomial one with the same 2nd to 4th derivatives.

    This is exact for two groups. Its tails are linear, so a taxon can resist only so much force.
    """

    stiffness: Array
    rate: Array
    share: Array

    @classmethod
    def of(cls, problem: NullProblem) -> "Profiles":
        """Match the derivatives along the last row of the coefficients."""
        X, mu, W = problem.X, problem.origin.mu, problem.origin_curvature.W
        column = gram(W)[-1]
        second = 1 / column[-1]
        change = X @ (column * second)
        weighted = mu * change**2
        mixed = (whiten(W, X.T @ weighted) ** 2).sum(axis=0)
        weighted *= change
        skew = weighted.sum(axis=0) / second
        fourth = np.einsum("ij,ij->j", weighted, change) - 3 * (mixed - skew**2 * second)
        # A binomial share lies strictly between 0 and 1, which needs rate^2 > skew^2.
        least = skew**2 * (1 + 1e-9) + 1e-4 * second / mu.sum(axis=0)
        rate = np.copysign(np.sqrt(np.maximum(3 * skew**2 - 2 * fourth / second, least)), skew)
        # A taxon that holds most of the reads takes the sample effects with it.
        stiffness = second * np.maximum(1 - second / second.sum(), 1e-9)
        return cls(stiffness, rate, (1 - skew / rate) / 2)

    def resistance(self, taxon: int, move: Array) -> Array:
        """Return the slope of one taxon's loss, after moves of its tested coefficient."""
        rate, share = self.rate[taxon], self.share[taxon]
        growth = np.expm1(np.minimum(rate * move, 500))
        return self.stiffness[taxon] / rate * growth / (1 + share * growth)
