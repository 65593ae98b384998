"""The jackknife covariance of centred contrasts, with degrees of freedom for each taxon.

A taxon's mean rests on its few largest samples. The sandwich takes each one's pull to first order,
which understates it, and then treats a variance made of two or three terms as known. Here the pull
is measured by deletion. See "The jackknife" in ``docs/method.rst``.
"""

from collections.abc import Sequence

import numpy as np

from ..arrays import CHUNK_ELEMENTS, Array, Groups, Indices, Mapper, Mask, chunks, in_turn
from ..hypotheses.centring import Centring, SeparableCentring, smoothed_medians
from .deletion import REFIT_BEYOND, Deletions
from .sandwich import Sandwich, at_least, model_based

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
