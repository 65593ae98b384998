"""One hypothesis, set up so that it can be tested on any taxon.

The constrained problem that the paper's Algorithm 4 solves.
See "Null fits" in ``docs/method.rst``.
"""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, chunks, row_products
from ..glm.likelihood import (
    Basis,
    Information,
    Likelihood,
    Pairs,
    Point,
    inverse_cholesky,
    unwhiten,
    whiten,
)
from ..hypotheses.centring import Centring, SeparableCentring
from .newton_system import Curvature, prefers_iteration

# Accuracy: in log fold changes: far below any standard error, and above rounding error.
FEASIBILITY_TOL = 1e-9
# Accuracy: in model-based standard errors, which are far smaller than robust ones.
STATIONARITY_TOL = 1e-6
# Rounding: far above rounding error, and far below any real difference in softness.
TIE_BREAK = 1e-2
# Rounding: an anchor has at least this many times the reads of all other taxa, in every sample.
ANCHOR_WEIGHT = 100


class NullFit(NamedTuple):
    """A point under the null, with the multipliers (q,) of its constraints."""

    point: Point
    multiplier: Array
    converged: bool


class NullProblem:
    """The null ``a_r' B_j - g_r(a_r' B) = value_r``, for each row ``a_r`` of ``A``.

    The design is recoded so that the last q rows of the coefficients are ``A B``.

    Parameters
    ----------
    design : (n, p)
    Ya : (n, J)
        Counts that stay fixed in the null fits.
    B : (p, J)
        Their maximum likelihood estimate.
    A : (q, p), of full row rank
    centrings : one for each row of ``A``
    clusters : (n,) labels 0, 1, ..., or None for independent samples
    """

    def __init__(
        self,
        design: Array,
        Ya: Array,
        B: Array,
        A: Array,
        centrings: Sequence[Centring],
        clusters: Indices | None,
    ) -> None:
        basis = Basis.of(design)
        self.q = len(A)
        tested = basis.contrasts(A)
        directions, triangle = np.linalg.qr(tested.T, mode="complete")
        nuisance = directions[:, self.q :]
        dual = np.linalg.solve(triangle[: self.q], directions[:, : self.q].T).T
        self.X = basis.X @ np.hstack([nuisance, dual])
        self.pairs = Pairs(self.X)
        self.nuisance_pairs = Pairs(self.X[:, : -self.q])
        self.constant = np.linalg.lstsq(self.nuisance_pairs.X, np.ones(len(self.X)), rcond=None)[0]
        self.centrings = tuple(centrings)
        self.in_reference = np.zeros((self.q, B.shape[1]))
        for row, g in zip(self.in_reference, self.separable, strict=False):
            row[g.reference_taxa] = 1
        # Taxa with equal totals are equally soft. Their counts, not their order, break the tie.
        mark = np.log1p(Ya.sum(axis=1)) @ np.sqrt(Ya)
        self.tie_break = 1 + TIE_BREAK * mark.argsort().argsort() / len(mark)
        self.Ya = Ya
        self.row_of = basis.row_of
        self.clusters = np.arange(len(Ya)) if clusters is None else clusters

        origin = np.vstack([nuisance.T @ basis.R @ B, A @ B])
        # Small coefficients keep the rounding error of the loss small.
        origin -= np.average(origin, axis=1, weights=Ya.sum(axis=0))[:, None]
        self.likelihood = Likelihood(self.X, basis.pool(Ya), origin)
        self.origin = self.likelihood.origin
        self.share = Ya.sum(axis=1) / self.likelihood.N[self.row_of]
        self._preconditioner, self._coupled = None, True
        if prefers_iteration(len(self.X), *origin.shape):
            self._preconditioner = Information(self.pairs, self.origin.mu).schur_inverse()
        self.origin_curvature = self.curvature(self.origin)

    @property
    def separable(self) -> list[SeparableCentring]:
        """The centrings if Newton's method can use them all, otherwise an empty list."""
        usable = [g for g in self.centrings if isinstance(g, SeparableCentring)]
        return usable if len(usable) == self.q else []

    @property
    def unconstrained(self) -> NullFit:
        """The estimate, where every path to a null starts."""
        return NullFit(self.origin, np.zeros(self.q), False)

    def anchored(self) -> "NullProblem":
        """Add a last taxon, outside the centre, so abundant that it fixes the sample effects."""
        other, origin = copy.copy(self), self.origin
        effects = np.exp(origin.z)
        level = np.log(ANCHOR_WEIGHT * (self.likelihood.N / effects).max())
        B = np.column_stack([origin.B, np.append(level * self.constant, np.zeros(self.q))])
        other.likelihood = Likelihood(
            self.X, np.column_stack([origin.mu, effects * np.exp(level)]), B
        )
        other.in_reference = np.pad(self.in_reference, ((0, 0), (0, 1)))
        other.tie_break = np.append(self.tie_break, 1.0)
        other.centrings = tuple(
            SeparableCentring(np.flatnonzero(row), g.gamma)
            for row, g in zip(other.in_reference, self.separable, strict=True)
        )
        other.origin, other._coupled = other.likelihood.origin, False
        other.origin_curvature = other.curvature(other.origin)
        return other

    def curvature(self, point: Point) -> Curvature:
        """Factor the blocks at a point."""
        W = inverse_cholesky(self.pairs.blocks(point.mu))
        N = self.likelihood.N
        return Curvature(
            X=self.X,
            mu=point.mu,
            N=N,
            W=W,
            q=self.q,
            preconditioner=self._preconditioner,
            coupled=self._coupled,
        )

    def gaps(self, B: Array, taxon: int, value: Array) -> Array:
        """Return the distance (q,) of ``B`` from the null."""
        rows = zip(self.centrings, B[-self.q :], B[-self.q :, taxon] - value, strict=True)
        return np.array([wanted - g.centre(b, wanted) for g, b, wanted in rows])

    def jacobian(self, B: Array, taxon: int, value: Array) -> Array:
        """Return the gradients (q, p, J) of the gaps."""
        F = np.zeros((self.q, *B.shape))
        for r, g in enumerate(self.centrings):
            F[r, r - self.q] = -g.gradient(B[r - self.q], B[r - self.q, taxon] - value[r])
            F[r, r - self.q, taxon] += 1
        return F

    def frozen(self, B: Array) -> tuple[Array, Array]:
        """Return some taxa's means (u, k) and ``A_j^-1 a`` (p, k), at frozen sample effects."""
        mu = np.exp(self.origin.z[:, None] + self.X @ B)
        W = inverse_cholesky(self.pairs.blocks(mu))
        last = np.zeros(B.shape)
        last[-1] = 1
        return mu, unwhiten(W, whiten(W, last))

    @cached_property
    def sample_moves(self) -> Array:
        """How far each unit's residuals lower the sample effects (m, u).

        The large taxa decide that.
        """
        information = Information(self.pairs, self.origin.mu)
        found = np.zeros((self.clusters.max() + 1, len(self.X)))
        for part in chunks(len(self.Ya), self.origin.B.size // 8):
            rows = self.row_of[part]
            residuals = self.Ya[part] - self.share[part, None] * self.origin.mu[rows]
            moves = information.sample_moves(self.X[rows, :, None] * residuals[:, None])
            np.add.at(found, self.clusters[part], moves)
        return found

    def weighted_influence(self, B: Array, weights: Array) -> Array:
        """Return each unit's part (m,) in a weighted mean of the tested coefficients."""
        taxa = np.flatnonzero(weights)
        mu, columns = self.frozen(B[:, taxa])
        V = np.zeros(B.shape)
        V[:, taxa] = columns * weights[taxa]
        fitted = row_products(self.X, mu, V[:, taxa])
        by_sample = row_products(self.X[self.row_of], self.Ya, V) - fitted[self.row_of] * self.share
        return np.bincount(self.clusters, by_sample) + self.sample_moves @ fitted
