"""The studentised score of each taxon against the centre, for many labellings at once.

Step 4 of "The permutation test" in ``docs/method.rst``. The adjusted labels ``a_ij`` are never
formed: expanded, each sum over samples is a matrix product with the labellings ``x`` (n, B).
"""

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices
from ..algebra.centring import SeparableCentring
from .null_means import NullMeans

# Information below this share of what the nuisance left unadjusted is rounding error.
NEGLIGIBLE_INFORMATION = 1e-10
# A taxon that is nearly the whole centre has almost no variance against it.
NEGLIGIBLE_VARIANCE = 1e-9
# Bisection alone would finish in about 50.
MAX_ROOT_STEPS = 100


class Units:
    """Sums within the independent units: clusters, or else the samples themselves."""

    def __init__(self, clusters: Indices | None) -> None:
        self.clusters = clusters
        # Clusters of one size go together, as rows (clusters, size) of sample numbers.
        self.by_size: list[Indices] = []
        if clusters is not None:
            order, sizes = np.argsort(clusters, kind="stable"), np.bincount(clusters)
            of_sample = sizes[clusters[order]]
            self.by_size = [order[of_sample == s].reshape(-1, s) for s in np.unique(sizes)]

    def totals(self, values: Array) -> Array:
        """Give each sample, on the last axis, its unit's sum."""
        if self.clusters is None:
            return values
        result = np.empty_like(values)
        for rows in self.by_size:
            result[..., rows] = values[..., rows].sum(axis=-1, keepdims=True)
        return result

    def squared_sums(self, R: Array, x: Array) -> Array:
        """Return the sum over units of ``(R_j' x)^2``, as (J, B)."""
        if self.clusters is None:
            return (R * R) @ (x * x)
        total = np.zeros((len(R), x.shape[1]))
        for rows in self.by_size:
            if rows.shape[1] <= 4:
                # In small clusters, the products of pairs of samples make one matrix product.
                a, b = np.triu_indices(rows.shape[1])
                twice = np.tile(np.where(a == b, 1.0, 2.0), len(rows))
                first, second = rows[:, a].ravel(), rows[:, b].ravel()
                total += (R[:, first] * R[:, second] * twice) @ (x[first] * x[second])
            else:
                for members in rows:
                    total += (R[:, members] @ x[members]) ** 2
        return total


class Centre(NamedTuple):
    """For each labelling: the centre (B,), its unit's influence on each sample (n, B), and
    the sum of the squared influences (B,).
    """  # noqa: D205

    value: Array
    influence: Array
    variance: Array


class Scores:
    """The one-step estimates and statistics of some taxa."""

    def __init__(self, Q: Array, means: NullMeans, units: Units) -> None:
        self._W, self._R, self._units = means.W, means.R, units
        self._shape = (Q.shape[1], len(means.W), -1)
        P = (means.frame.transpose(2, 0, 1).reshape(-1, Q.shape[1]) @ Q.T).reshape(self._shape)
        PR = P * means.R
        by_unit = units.totals(PR)
        self._leftover = PR.sum(axis=2)
        self._meat = np.einsum("aji,aji->aj", PR, by_unit)
        self._PW, self._PR, self._PRR = (
            values.reshape(-1, len(Q)) for values in (P * means.W, PR, by_unit * means.R)
        )

    def _adjusted(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the labels' nuisance part (r, J, B), the information and the score (J, B)."""
        h = (self._PW @ x).reshape(self._shape)
        whole = self._W @ (x * x)
        information = whole - np.einsum("ajb,ajb->jb", h, h)
        whole *= NEGLIGIBLE_INFORMATION
        np.maximum(information, whole + 1e-300, out=information)
        return h, information, self._R @ x - np.einsum("aj,ajb->jb", self._leftover, h)

    def estimates(self, x: Array) -> Array:
        """Return the one-step estimates ``b`` (J, B)."""
        _, information, score = self._adjusted(x)
        return score / information

    def centre(self, x: Array, gamma: float, weights: Array) -> Centre:
        """Take these taxa as the members: their smoothed median, or their weighted mean."""
        h, information, score = self._adjusted(x)
        b = score / information
        if np.isinf(gamma):
            value, gradient = np.dot(weights, b), weights[:, None]
        else:
            value, gradient = smoothed_medians(b, gamma)
        slopes = gradient / information
        h *= slopes
        influence = x * (self._R.T @ slopes) - self._PR.T @ h.reshape(len(self._PR), -1)
        by_unit = self._units.totals(influence.T).T
        return Centre(value, by_unit, np.einsum("ib,ib->b", influence, by_unit))

    def statistics(self, x: Array, centre: Centre) -> Array:
        """Return ``T`` (J, B). Numerator and denominator are both multiplied by the information."""
        h, information, score = self._adjusted(x)
        own = (self._PRR @ x).reshape(self._shape)
        own *= -2
        own += self._meat[:, :, None] * h
        variance = np.einsum("ajb,ajb->jb", h, own)
        variance += self._units.squared_sums(self._R, x)
        np.maximum(variance, information, out=variance)
        floor = NEGLIGIBLE_VARIANCE * variance
        shared = np.einsum("ajb,ajb->jb", h, (self._PR @ centre.influence).reshape(self._shape))
        shared -= self._R @ (x * centre.influence)
        variance += information * (2 * shared + information * centre.variance)
        score -= information * centre.value
        score /= np.sqrt(np.maximum(variance, floor, out=variance), out=variance)
        return score


def smoothed_medians(b: Array, gamma: float) -> tuple[Array, Array]:
    """Return the centre (B,) of each column of ``b`` (M, B), and its gradient (M, B)."""
    centring = SeparableCentring(slice(None), gamma)
    centre, low, high = np.median(b, axis=0), b.min(axis=0), b.max(axis=0)
    for _ in range(MAX_ROOT_STEPS):
        psi, slope = centring.psi(b - centre)
        balance, total = psi.sum(axis=0), slope.sum(axis=0) + 1e-300
        step = balance / total
        if not np.abs(step).max() > 1e-7 * gamma:
            break
        low, high = np.where(balance > 0, centre, low), np.where(balance > 0, high, centre)
        centre = np.where(
            (low <= centre + step) & (centre + step <= high), centre + step, (low + high) / 2
        )
    return np.clip(centre + step, low, high), slope / total
