"""How far a contrast moves when one sample or cluster is left out.

The sandwich's contributions give the move to first order, which understates a large one by half
or more on real tables. So a large move is found by refitting that taxon alone, with the sample
effects frozen. See "Influence" in ``docs/method.rst``.
"""

import numpy as np

from ..algebra.arrays import Array, Indices, Mask, chunks
from ..algebra.basis import Basis
from ..algebra.blocks import Pairs, inverse_cholesky, unwhiten, whiten
from ..algebra.groups import Groups
from ..algebra.likelihood import profile
from .full_model import Estimate
from .taxon_fits import fit_firth, fit_poisson

# Accuracy: in standard errors; far finer than a diagnostic needs.
REFIT_TOL, REFIT_ITERATIONS = 1e-3, 50
# Rounding: a direction of the design with a singular value below this went with the deleted unit.
LOST = 1e-8


class Deletions:
    """Moves of the uncentred contrast ``a' B_j``, as the estimate less that without a unit.

    Parameters
    ----------
    design : (n, p)
    Y : (n, J)
    units : (n,) labels 0, 1, ...
    a : (p,)
    """

    def __init__(
        self, design: Array, Y: Array, found: Estimate, penalize: bool, units: Indices, a: Array
    ) -> None:
        self._basis = basis = Basis.of(design)
        self._B, self._a = basis.R @ found.B, basis.contrasts(a[None])[0]
        self._Y, self._Ya = Y if penalize else found.Ya, found.Ya
        self._penalize, self._units = penalize, units
        self._z = profile(design, found.B, self._Y.sum(axis=1))[0]

    @np.errstate(all="ignore")
    def first_order(self) -> Array:
        """Return every move (m, J) to first order, the sample effects frozen."""
        X, moves = self._basis.X[self._basis.row_of], []
        pairs = Pairs(self._basis.X)
        z = self._z + np.log(self._Ya.sum(axis=1) / self._Y.sum(axis=1))
        for taxa in chunks(self._B.shape[1], max(len(X), X.shape[1] ** 2)):
            mu = np.exp(z[:, None] + X @ self._B[:, taxa])
            W = inverse_cholesky(pairs.blocks(self._basis.pool(mu)))
            along = unwhiten(W, whiten(W, np.repeat(self._a[:, None], mu.shape[1], axis=1)))
            moves.append(Groups(self._units).sums((X @ along) * (self._Ya[:, taxa] - mu)))
        return np.hstack(moves)

    @np.errstate(all="ignore")
    def refitted(self, wanted: Mask) -> Array:
        """Return the ``wanted`` (m, J) moves, NaN where the contrast needs the unit."""
        moves, taxa = np.zeros(wanted.shape), np.flatnonzero(wanted.any(axis=0))
        whole = np.zeros(wanted.shape[1])
        whole[taxa] = self._contrast(self._units >= 0, taxa)
        for unit in np.flatnonzero(wanted.any(axis=1)):
            taxa = np.flatnonzero(wanted[unit])
            moves[unit, taxa] = whole[taxa] - self._contrast(self._units != unit, taxa)
        return moves

    def _contrast(self, kept: Mask, taxa: Indices) -> Array:
        rows, row_of = np.unique(self._basis.row_of[kept], return_inverse=True)
        left, sizes, right = np.linalg.svd(self._basis.X[rows], full_matrices=False)
        rank = int((sizes > LOST * sizes[0]).sum())
        X, sizes, right = left[:, :rank], sizes[:rank], right[:rank]
        lost = self._a - right.T @ (right @ self._a)
        if not len(taxa) or np.linalg.norm(lost) > np.sqrt(LOST) * np.linalg.norm(self._a):
            return np.full(len(taxa), np.nan)
        top = self._z.max()
        z = np.log(np.bincount(row_of, np.exp(self._z[kept] - top))) + top
        T = X[row_of].T @ self._Y[np.ix_(kept, taxa)]
        B = sizes[:, None] * (right @ self._B[:, taxa])
        if self._penalize:
            B = fit_firth(
                Pairs(X), z, np.ones(len(z)), T=T, B=B, tol=REFIT_TOL, maxiter=REFIT_ITERATIONS
            )
        else:
            B = fit_poisson(Pairs(X), z[:, None], T, B=B, tol=REFIT_TOL, maxiter=REFIT_ITERATIONS)
        return (right @ self._a / sizes) @ B
