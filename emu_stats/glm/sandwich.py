"""Robust and model-based covariance of centred contrasts.

The covariance behind the paper's robust Wald test. See "Definitions" in ``docs/method.rst``.
"""

from functools import cached_property

import numpy as np

from ..arrays import Array, Indices, chunks
from .likelihood import Basis, Information, Pairs, profile


class Sandwich:
    """Covariances of ``a' B_j - g(a' B)`` at an estimate.

    Methods take contrasts ``A`` (q, p) of the caller's coefficients, and the
    gradients ``w`` (q, J) of the centres of ``A B``.

    Parameters
    ----------
    design : (n, p)
    Ya : (n, J)
    B : (p, J)
    clusters : (n,) labels 0, 1, ..., or None for independent samples
    robust : the sandwich if true, otherwise the inverse information
    """

    def __init__(
        self, design: Array, Ya: Array, B: Array, clusters: Indices | None, robust: bool
    ) -> None:
        self._basis = Basis.of(design)
        self._Ya = Ya
        self._B = self._basis.R @ B
        self._clusters = np.arange(len(Ya)) if clusters is None else clusters
        self._robust = robust

    @np.errstate(all="ignore")
    def by_taxon(self, A: Array, w: Array) -> Array:
        """Return each taxon's covariance of the q contrasts, as (J, q, q)."""
        A = self._basis.contrasts(A)
        if not self._robust:
            return model_based(self._kept_information, A, w)
        u = self._centred_influence(A, w)
        return np.einsum("iaj,ibj->jab", u, u)

    @np.errstate(all="ignore")
    def floored(self, A: Array, w: Array) -> Array:
        """Return `by_taxon`, raised to the model-based covariance in each direction below it."""
        covariance = self.by_taxon(A, w)
        if not self._robust:
            return covariance
        return at_least(covariance, model_based(self.information(), self._basis.contrasts(A), w))

    @np.errstate(all="ignore")
    def full(self, A: Array, w: Array, taxa: Indices) -> Array:
        """Return the covariance across contrasts and the listed taxa, contrast by contrast."""
        A = self._basis.contrasts(A)
        size = len(A) * len(taxa)
        if self._robust:
            u = self._centred_influence(A, w)[:, :, taxa].reshape(-1, size)
            return u.T @ u
        covariance = np.empty((size, size))
        for part in chunks(size, self._B.size):
            row, position = np.divmod(np.arange(part.start, part.stop), len(taxa))
            weights = -w[row]
            weights[np.arange(len(row)), taxa[position]] += 1
            solved = A @ self._kept_information.solve(A[row, :, None] * weights[:, None, :])
            solved -= (solved * w).sum(axis=2, keepdims=True)
            covariance[part] = solved[:, :, taxa].reshape(-1, size)
        return (covariance + covariance.T) / 2

    @np.errstate(all="ignore")
    def contributions(self, A: Array, w: Array) -> Array:
        """Return each cluster's first-order part (m, q, J) in the centred contrasts."""
        return self._centred_influence(self._basis.contrasts(A), w)

    def _centred_influence(self, A: Array, w: Array) -> Array:
        u = A @ self._influence
        u -= np.einsum("iaj,aj->ia", u, w)[:, :, None]
        return u

    def information(self) -> Information:
        """Return the information at the estimate, in the design's `Basis`."""
        X = self._basis.X
        totals = self._basis.pool(self._Ya.sum(axis=1))
        return Information(Pairs(X), profile(X, self._B, totals)[1])

    @cached_property
    def _kept_information(self) -> Information:
        return self.information()

    @cached_property
    def _influence(self) -> Array:
        return self.influence(self.information())

    def influence(self, information: Information) -> Array:
        """Return ``I^-1 s_i`` for each cluster, as (m, p, J), in the design's `Basis`."""
        row_of = self._basis.row_of
        share = self._Ya.sum(axis=1) / information.N[row_of]
        influence = np.zeros((self._clusters.max() + 1, *self._B.shape))
        for i, (row, cluster) in enumerate(zip(row_of, self._clusters, strict=True)):
            residual = self._Ya[i] - share[i] * information.mu[row]
            influence[cluster] += self._basis.X[row, :, None] * residual
        for part in chunks(len(influence), self._B.size // 2):
            influence[part] = information.solve(influence[part])
        return influence


def model_based(information: Information, A: Array, w: Array) -> Array:
    """Return each taxon's Poisson covariance (J, q, q) of contrasts in the information's basis."""
    own = np.einsum("ak,klj,bl->jab", A, information.inverse_blocks, A)
    centres = A[:, :, None] * w[:, None, :]
    solved = information.solve(centres)
    cross = np.einsum("ak,bkj->jab", A, solved)
    return own - cross - cross.transpose(0, 2, 1) + np.einsum("akj,bkj->ab", centres, solved)


def at_least(covariance: Array, floor: Array) -> Array:
    """Raise each covariance (J, q, q) to its ``floor``, in every direction where it is below."""
    if covariance.shape[1] == 1:
        return np.maximum(covariance, floor)
    scale = np.sqrt(np.maximum(np.einsum("jaa->ja", floor), 1e-300))
    outer = scale[:, :, None] * scale[:, None, :]
    sizes, axes = np.linalg.eigh(np.nan_to_num(floor / outer))
    sizes = np.sqrt(np.maximum(sizes, 1e-14))[:, None, :]
    whitening, root = axes / sizes, axes * sizes
    whitened = whitening.mT @ np.nan_to_num(covariance / outer) @ whitening
    ratios, directions = np.linalg.eigh(np.nan_to_num(whitened))
    raised = root @ directions * np.sqrt(np.maximum(1 - ratios, 0))[:, None, :]
    return covariance + raised @ raised.mT * outer
