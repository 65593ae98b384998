"""The floors under an observed statistic's variance and p-value, in the shift test.

Each covers something in the observed labels that no permutation imitates. See "Floors" in
``docs/own_tests.rst``, and ``counting_variances`` and ``missing_variances`` in ``tests/oracle.py``.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arrays import Array
from ..permutation.depth_caps import TOLERATED_RATIO, detection_probability
from ..permutation.scores import missing_variance
from .residuals import TOP_GAP, Rarefaction, Residuals, seen_cells

# Guard, for a taxon seen in one or two samples. Its permutations fall into a few classes of
# near-ties, which the depths alone would rank. So a permuted statistic counts as partly beyond the
# observed one within a bandwidth of LEAST_BANDWIDTH + RARE_BANDWIDTH / k, where k is the effective
# number of units that hold the taxon's residuals.
RARE_BANDWIDTH, LEAST_BANDWIDTH = 0.3, 0.002
# Guard, for the intervals of separated taxa in "10 v 10". Permutations that mix a smooth side with
# an empty one have too short a tail. So once smoothing has removed this share of the variance, the
# p-value is at least the normal one.
SMOOTHED_SHARE = 0.05


class Floors(NamedTuple):
    """The floors of J taxa, along L directions.

    Attributes
    ----------
    counting : (L, J)
        The variance that counting alone gives the score.
    missing : (L, J)
        The variance that reversing a cluster's labels misses.
    bandwidths, least_spreads : (J,)
        Those of a `Statistic`.
    """

    counting: Array
    missing: Array
    bandwidths: Array
    least_spreads: Array

    @classmethod
    def of(cls, table: Rarefaction, residuals: Residuals) -> "Floors":
        """Work them out from the taxa's residuals under their null values."""
        comparison, R = table.comparison, residuals.R
        counting, smoothed = _counting_noise(table, residuals)
        missing = [missing_variance(comparison, k, R) for k in range(len(counting))]
        least_spreads = np.sqrt(np.minimum(1, smoothed / SMOOTHED_SHARE))
        return cls(counting, np.array(missing), _bandwidths(table, R), least_spreads)

    @classmethod
    def joined(cls, parts: "list[Floors]") -> "Floors":
        """Set the floors of several sets of taxa side by side."""
        return cls(*(np.concatenate(each, axis=-1) for each in zip(*parts, strict=True)))

    def raised(self, variances: Array) -> Array:
        """Return ``max(variances + missing, counting)``, as (L, J)."""
        return np.maximum(variances + self.missing, self.counting)


def without_empty_taxa(
    observed: Array, least_spreads: Array, empty: ArrayLike
) -> tuple[Array, Array]:
    """Give a statistic (L, J) of 0, and so a p-value of 1, to the taxa that have no residuals.

    Guard, for "three groups, one shallow": thinning can leave a taxon no read, and then only the
    reference would be tested.
    """
    return np.where(empty, 0, observed), np.where(empty, 1, least_spreads)


def _counting_noise(table: Rarefaction, residuals: Residuals) -> tuple[Array, Array]:
    """Return the variance (L, J) from counting alone, and the share (J,) that smoothing removed.

    Sample ``i`` takes part with the share ``u_i = cap_i / depth_i`` of its reads. With ``k`` the
    least count, ``g'`` the slope of the detection probability and ``r`` the tolerated ratio::

        noise    = sum_i (g'(y_i, u_i) / u_i) / sum_i (1 / u_i) / k^3
        variance = noise sum_i x_i^2 u_i
        removed  = noise sum_i max(1 - r u_i, 0),  as a share of removed + sum_i R_i^2

    Guard, for the intervals of separated taxa. Under a large null value, one side's probabilities
    are smooth and the other's are all 0. That is no evidence until a read is expected there, though
    the residuals hardly vary.
    """
    _, R, Y, log_depths = residuals
    u = np.exp((table.trend.caps[:, None] - log_depths).clip(-200, 0) - TOP_GAP)
    _, taxa, y, shares = seen_cells(Y, u)
    slopes = detection_probability(y, shares, table.least_count)[1]
    noise = np.bincount(taxa, slopes / shares, Y.shape[1])
    noise = noise / (1 / u).sum(axis=0) / table.least_count**3
    variance = noise * (table.comparison.x.T**2 @ u)
    removed = noise * np.maximum(1 - TOLERATED_RATIO * u, 0).sum(axis=0)
    return variance, removed / (removed + np.einsum("ji,ji->j", R, R) + 1e-300)


def _bandwidths(table: Rarefaction, R: Array) -> Array:
    """Return each taxon's bandwidth for ties (J,), from its residuals (J, n)."""
    clusters, squares = table.comparison.clusters, (R * R).T
    if clusters is not None:
        squares = np.asarray(clusters.sums(squares), float)
    squares /= squares.sum(axis=0) + 1e-300
    # The sum of the squared shares is one over the effective number of units.
    return LEAST_BANDWIDTH + RARE_BANDWIDTH * np.einsum("ij,ij->j", squares, squares)
