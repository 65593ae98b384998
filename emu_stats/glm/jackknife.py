"""The jackknife covariance of centred contrasts, with degrees of freedom for each taxon.

A taxon's mean rests on its few largest samples. The sandwich takes each one's pull to first order,
which understates it. Here the pull is a *move*, the estimate less that without the unit::

    move = the sandwich's influence + (a deletion with z frozen - that deletion's first order)

`Deletions` finds the frozen ones, `Jackknife` adds them up and centres them, and
`jackknife_covariances` and `degrees_of_freedom` finish. See "The jackknife" in ``docs/method.rst``.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ..arrays import CHUNK_ELEMENTS, Array, Groups, Indices, Mapper, Mask, chunks, in_turn
from ..hypotheses.centring import Centring, SeparableCentring, smoothed_medians
from .irls import Estimate
from .likelihood import (
    Basis,
    Pairs,
    gram,
    inverse_cholesky,
    profile,
    unwhiten,
    whiten,
    whitened_rows,
)
from .sandwich import Sandwich, at_least, model_based
from .taxon_fits import fit_firth, fit_poisson

# Accuracy: one Newton step stands for a deletion that changes no log mean by more than this. Nearly
# all standard errors are then within 3% of those from refitting every deletion.
REFIT_BEYOND = 0.3
# Accuracy: a refit ends with a Newton step of at most this many Poisson standard errors.
REFIT_TOL, REFIT_ITERATIONS = 0.02, 50
# Rounding: a direction of the design went with a unit if the others keep under this share of it.
LOST = 1e-11


class Deletions:
    """The moves of the uncentred coefficients, which are expressed in ``basis``.

    Parameters
    ----------
    design : (n, p)
    Y : (n, J)
    units : (n,) labels 0, 1, ...
    """

    def __init__(
        self, design: Array, Y: Array, found: Estimate, penalize: bool, units: Indices
    ) -> None:
        self.basis = basis = Basis.of(design)
        self.units = Groups(units)
        self._X, self._B = basis.X[basis.row_of], basis.R @ found.B
        self._Y, self._Ya = Y if penalize else found.Ya, found.Ya
        self._penalize = penalize
        self._z = profile(design, found.B, self._Y.sum(axis=1))[0]
        self._augmented_z = self._z + np.log(self._Ya.sum(axis=1) / self._Y.sum(axis=1))

    @cached_property
    def lost_directions(self) -> dict[int, Array]:
        """For each unit without which the design loses rank, a basis (p, k) of what it loses."""
        Q, R = np.linalg.qr(self._X)
        leverages = self.units.sums((Q * Q).sum(axis=1))
        lost = {}
        for unit in np.flatnonzero(leverages > 0.99).tolist():
            others = Q[self.units.codes != unit]
            shares, directions = np.linalg.eigh(others.T @ others)
            if shares[0] < LOST:
                lost[unit] = np.linalg.qr(np.linalg.solve(R, directions[:, shares < LOST])).Q
        return lost

    def essential_units(self, A: Array) -> list[int]:
        """List the units without which the caller's contrasts ``A`` (q, p) cannot be estimated."""
        A = self.basis.contrasts(A)
        A = A / np.linalg.norm(A, axis=1, keepdims=True)
        return [
            unit
            for unit, lost in self.lost_directions.items()
            if np.abs(A @ lost).max() > np.sqrt(LOST)
        ]

    @np.errstate(all="ignore")
    def first_order(self, taxa: slice) -> Array:
        """Return the moves ``A_j^-1 s_ij`` (m, p, k), as the sandwich takes them."""
        mu = self._means(taxa)
        inverse = gram(inverse_cholesky(Pairs(self.basis.X).blocks(self.basis.pool(mu))))
        residuals = self._Ya[:, taxa] - mu
        return self.units.sums(whitened_rows(self._X, inverse) * residuals[:, None])

    @np.errstate(all="ignore")
    def one_step(self, taxa: slice) -> tuple[Array, Array]:
        """Return the moves (m, p, k) by one Newton step, and their sizes (m, k).

        The step is ``(A_j - A_ij)^-1 s_ij``, where ``A_ij`` is the unit's own information. The
        penalty's pseudocounts pass to the other units, so they are no part of ``s_ij``. A size is
        the largest change in a log mean, and the step is accurate only if that is small.
        """
        mu = self._means(taxa)
        blocks = Pairs(self.basis.X).blocks(self.basis.pool(mu))
        residuals = self._Y[:, taxa] - mu
        if len(self.units) < len(self._X):
            return self._step_without_clusters(blocks, mu, residuals)
        # For one sample the step is HC3's: A_j^-1 x_i r_ij / (1 - h_ij).
        along = whitened_rows(self._X, gram(inverse_cholesky(blocks)))
        variances = np.einsum("ia,iaj->ij", self._X, along)
        residuals /= 1 - mu * variances
        changes = np.where(mu * variances < 1 - np.sqrt(LOST), variances * residuals, np.inf)
        # A change d in the mean is one of -log(1 - d) in its log: d (1 + d / 2) to second order.
        residuals *= 1 + changes / 2
        return self.units.sums(along * residuals[:, None]), self.units.sums(np.abs(changes))

    def _step_without_clusters(
        self, blocks: Array, mu: Array, residuals: Array
    ) -> tuple[Array, Array]:
        (p, _, k), m = blocks.shape, len(self.units)
        scores = self.units.sums(self._X[:, :, None] * residuals[:, None])
        steps = np.empty((m, p, k))
        whole = np.delete(np.arange(m), list(self.lost_directions))
        for units in (whole[part] for part in chunks(len(whole), p * p * k)):
            cells = (units[:, None] * p * p + np.arange(p * p)).ravel()
            own = (self._products[cells] @ mu).reshape(-1, p, p, k)
            W = inverse_cholesky((blocks - own).transpose(1, 2, 0, 3).reshape(p, p, -1))
            solved = unwhiten(W, whiten(W, scores[units].transpose(1, 0, 2).reshape(p, -1)))
            steps[units] = solved.reshape(p, -1, k).transpose(1, 0, 2)
        for unit in self.lost_directions:
            rows, kept = self.units.codes == unit, self._kept_directions(unit)
            others = blocks - np.einsum(
                "ia,ib,ij->abj", self._X[rows], self._X[rows], mu[rows], optimize=True
            )
            W = inverse_cholesky(np.tensordot(kept.T, kept.T @ others, 1))
            steps[unit] = kept @ unwhiten(W, whiten(W, kept.T @ scores[unit]))
        # A bound will do for the short steps, which are nearly all, so few pass over the samples.
        sizes = np.linalg.norm(steps, axis=1) * np.linalg.norm(self.basis.X, axis=1).max()
        units, taxa = np.nonzero(sizes > REFIT_BEYOND)
        for part in chunks(len(units), len(self._X)):
            changes = np.abs(self._X @ steps[units[part], :, taxa[part]].T)
            others = self.units.codes[:, None] != units[part]
            sizes[units[part], taxa[part]] = (changes * others).max(axis=0)
        return steps, sizes

    @cached_property
    def _products(self) -> Any:
        """The sparse (m p p, n) from means to the information of each unit that loses no rank."""
        n, p = self._X.shape
        rows = np.flatnonzero(~np.isin(self.units.codes, list(self.lost_directions)))
        values = (self._X[rows, :, None] * self._X[rows, None]).ravel()
        places = (self.units.codes[rows, None] * p * p + np.arange(p * p)).ravel()
        return sparse.csr_array(
            (values, (places, np.repeat(rows, p * p))), shape=(len(self.units) * p * p, n)
        )

    @np.errstate(all="ignore")
    def refitted(self, units: Indices, taxa: Indices, guesses: Array | None = None) -> Array:
        """Return the move (p, k) of each listed taxon without the unit listed beside it.

        ``guesses`` (p, k) of the moves only save time.
        """
        distinct, position = np.unique(taxa, return_inverse=True)
        T = self._X.T @ self._Y[:, distinct]
        whole = self._fit(self.basis.X, self._pooled_effects(None), T, self._B[:, distinct])
        whole = whole[:, position]
        starts, moves = whole if guesses is None else whole - guesses, np.empty_like(whole)
        # Most units leave the design whole, and their refits can be made together.
        design_of = np.where(np.isin(units, list(self.lost_directions)), units, -1)
        for design in np.unique(design_of).tolist():
            kept, listed = self._kept_directions(design), np.flatnonzero(design_of == design)
            for part in (listed[each] for each in chunks(len(listed), len(self._X))):
                others = self.units.codes[:, None] != units[part]
                T = kept.T @ (self._X.T @ (self._Y[:, taxa[part]] * others))
                start = kept.T @ starts[:, part]
                without = self._fit(self.basis.X @ kept, self._pooled_effects(others), T, start)
                moves[:, part] = kept @ (kept.T @ whole[:, part] - without)
        return moves

    def _fit(self, X: Array, z: Array, T: Array, B: Array) -> Array:
        pairs = Pairs(X)
        if self._penalize:
            return fit_firth(
                pairs, z, np.ones(len(X)), T, B, tol=REFIT_TOL, maxiter=REFIT_ITERATIONS
            )
        return fit_poisson(pairs, z, T, B, tol=REFIT_TOL, maxiter=REFIT_ITERATIONS)

    def _pooled_effects(self, included: Mask | None) -> Array:
        """Return the log sample effects (u, k) of the design's rows, from the included samples."""
        top = self._z.max()
        effects = np.exp(self._z - top)[:, None]
        return np.log(self.basis.pool(effects if included is None else effects * included)) + top

    def _kept_directions(self, unit: int) -> Array:
        """Return an orthonormal basis (p, r) of what can be estimated without a unit."""
        if unit not in self.lost_directions:
            return np.eye(len(self._B))
        lost = self.lost_directions[unit]
        return np.linalg.qr(lost, mode="complete").Q[:, lost.shape[1] :]

    def _means(self, taxa: slice) -> Array:
        return np.exp(self._augmented_z[:, None] + self._X @ self._B[:, taxa])


# Speed: a refit starts from that step if it changes no log mean by more than this.
LONGEST_GUESS = 2.0
# Speed: the temporaries of one thread.
THREAD_BYTES = 8 * 12 * CHUNK_ELEMENTS


class Jackknife:
    """How far every coefficient moves without each unit. All contrasts and constraints share it.

    Methods take contrasts ``A`` (q, p) of the caller's coefficients, and the gradients ``w``
    (q, J) of their centres. ``jackknife_moves`` in ``tests/oracle.py`` refits the whole model.
    """

    def __init__(self, sandwich: Sandwich, deletions: Deletions, run: Mapper = in_turn) -> None:
        self.deletions = deletions
        self._information = sandwich.information()
        # Its temporaries are as large as the moves, so it goes first.
        _ = self._information.inverse_blocks
        # These first-order moves allow for the sample effects, which a deletion holds fixed.
        self._moves = sandwich.influence(self._information)
        _, p, J = self._moves.shape
        run(self._add_higher_orders, J, p * len(deletions.units.codes))

    def _add_higher_orders(self, taxa: slice) -> None:
        moves, sizes = self.deletions.one_step(taxa)
        units, columns = np.nonzero(~(sizes <= REFIT_BEYOND))
        if len(units):
            # A long step can overshoot, and would be a worse start than none.
            guesses = np.where(sizes[units, columns] < LONGEST_GUESS, moves[units, :, columns].T, 0)
            refitted = self.deletions.refitted(units, taxa.start + columns, guesses)
            moves[units, :, columns] = refitted.T
        moves -= self.deletions.first_order(taxa)
        self._moves[:, :, taxa] += moves

    def moves(self, A: Array, rows: Array, centrings: Sequence[Centring], w: Array) -> Array:
        """Return the centred estimates less those without each unit, as (m, q, J).

        ``rows`` (q, J) are the estimates before centring.
        """
        moves = self.deletions.basis.contrasts(A) @ self._moves
        for k, centring in enumerate(centrings):
            moves[:, k] -= centre_moves(moves[:, k], rows[k], centring, w[k])[:, None]
        return moves

    @np.errstate(all="ignore")
    def poisson_covariances(self, A: Array, w: Array) -> Array:
        """Return each taxon's covariance (J, q, q) if counting were the only noise."""
        return model_based(self._information, self.deletions.basis.contrasts(A), w)


@np.errstate(all="ignore")
def jackknife_covariances(moves: Array, poisson: Array, bias: Array) -> Array:
    """Return each taxon's covariance (J, q, q), from its ``moves`` m_i (m, q, J).

    ::

        max(sum_i m_i m_i', the Poisson covariance) + bias bias' / 4

    Guard, for a taxon that one side lacks: no deletion moves its estimate there, so without the
    Poisson floor it would seem precise. Guard, for a small shallow group: the ``bias`` (q,) of the
    reference is an error of every taxon. A 95% interval reaches two errors, and so takes it in.
    """
    return at_least(np.einsum("iaj,ibj->jab", moves, moves), poisson) + np.outer(bias, bias) / 4


@np.errstate(all="ignore")
def degrees_of_freedom(
    moves: Array, Y: Array, units: Indices, compared: Mask, sides: list[Mask]
) -> Array:
    """Return each taxon's degrees of freedom (J,): those of t, or of the denominator of F.

    They are the least of three counts, held between 1 and the compared units less q + 1::

        q (q + 1) / sum_i (m_i' V^-1 m_i)^2 - (q - 1)     with V = sum_i m_i m_i'
        2 + the units that show the taxon, on the side that has fewest
        1 + 2 (sum_i y_i)^2 / sum_i y_i^2                 y_i: its reads in unit i

    The first is Satterthwaite's rule, ``2 V^2 / sum_i m_i^4`` for one contrast, in Pustejovsky and
    Tipton's form for several. Guard, for a taxon that one side seldom shows: its zeros agree
    closely, and the second count says that they are no evidence of precision. Guard, for a taxon
    that a few subjects hold: the third counts those subjects.
    """
    q, groups = moves.shape[1], Groups(units)
    V = np.einsum("iaj,ibj->jab", moves, moves)
    scale = np.sqrt(np.einsum("jaa->ja", V)) + 1e-150
    correlations = np.nan_to_num(V / scale[:, :, None] / scale[:, None, :])
    inverse = np.linalg.inv(correlations + 1e-12 * np.eye(q)) / scale[:, :, None] / scale[:, None]
    leverages = np.einsum("iaj,jab,ibj->ij", moves, inverse, moves)
    satterthwaite = q * (q + 1) / (leverages**2).sum(axis=0) - (q - 1)

    seen = np.min([(groups.sums(Y * side[:, None]) > 0).sum(axis=0) for side in sides], axis=0)

    reads = groups.sums(Y * compared[:, None])
    holders = reads.sum(axis=0) ** 2 / (reads**2).sum(axis=0)

    most = max(1, len(np.unique(units[compared])) - q - 1)
    return np.fmin(np.fmin(satterthwaite, 2 + seen), 1 + 2 * holders).clip(1, most)


def centre_moves(moves: Array, row: Array, centring: Centring, gradient: Array) -> Array:
    """Return how far the centre of ``row`` (J,) moves (m,), as its taxa make their ``moves``."""
    # A mean is linear. A user's function may be slow or, in a loaded fit, absent, so its tangent
    # stands in.
    if not isinstance(centring, SeparableCentring) or np.isinf(centring.gamma):
        return moves @ gradient
    without = [
        smoothed_medians((row - moves[units])[:, centring.reference_taxa].T, centring.gamma)[0]
        for units in chunks(len(moves), 32 * len(row))
    ]
    return centring.centre(row) - np.concatenate(without)
