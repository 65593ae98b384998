"""The influence of each sample or cluster on the estimates."""

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask, chunks
from ..tested import DRIVING_SHARE, PROMISING
from .estimand import Estimand
from .jackknife import centre_moves

# First order is accurate below this many standard errors. At most 25 units can exceed it.
REFIT_ABOVE = 0.2
# On real tables, every unit that drove a discovery was above this at first order.
CANDIDATE_ABOVE = 0.3


def dfbetas(estimand: Estimand) -> pd.DataFrame:
    """Return each estimate less that without a unit, in standard errors, as units by taxa."""
    if estimand.fit.jackknifed:
        moves = estimand.jackknife_moves()[:, 0]
    else:
        moves, own = _first_order(estimand)
        # Large moves of a taxon and of the centre can cancel at first order, and not beyond it.
        large = np.fmax(_sizes(moves), _sizes(own)) > REFIT_ABOVE
        moves += _beyond_first_order(estimand, own, large)
        centring, row, gradient = estimand.centrings[0], estimand.rows[0], estimand.gradients[0]
        moves -= centre_moves(np.nan_to_num(moves), row, centring, gradient)[:, None]
    study, se = estimand.fit.study, np.where(estimand.se > 0, estimand.se, np.nan)
    return pd.DataFrame(moves / se, study.unit_labels, study.taxa.copy())


def drivers(estimand: Estimand, taxa: Indices, pvalues: pd.Series) -> dict[int, int]:
    """Map the promising ones of the listed taxa whose estimate one unit drives to that unit."""
    taxa = taxa[(pvalues <= PROMISING).to_numpy()]
    if estimand.df > 1 or not len(taxa):
        return {}
    distance = (estimand.estimates - estimand.null_values)[0]
    if estimand.fit.jackknifed:
        moves = estimand.jackknife_moves()[:, 0]
        units = np.nan_to_num(moves * np.sign(distance), nan=np.inf).argmax(axis=0)
    else:
        moves, own = _first_order(estimand)
        units = np.nan_to_num(moves * np.sign(distance)).argmax(axis=0)
        taxa = taxa[_sizes(moves)[units[taxa], taxa] > CANDIDATE_ABOVE]
        wanted = np.zeros(moves.shape, dtype=bool)
        wanted[units[taxa], taxa] = True
        moves += _beyond_first_order(estimand, own, wanted)
    driven = taxa[~(moves[units[taxa], taxa] / distance[taxa] < DRIVING_SHARE)]
    return dict(zip(driven.tolist(), units[driven].tolist(), strict=True))


def _first_order(estimand: Estimand) -> tuple[Array, Array]:
    """Return the moves (m, J) to first order: centred, and of each taxon alone."""
    fit, A = estimand.fit, estimand.hypothesis.A
    a = fit.deletions.basis.contrasts(A)[0]
    parts = chunks(len(fit.study.taxa), fit.study.design.matrix.size)
    own = np.hstack([a @ fit.deletions.first_order(taxa) for taxa in parts])
    return fit.sandwich.contributions(A, estimand.gradients)[:, 0], own


def _beyond_first_order(estimand: Estimand, own: Array, wanted: Mask) -> Array:
    """Return what refits add to the ``wanted`` moves (m, J), NaN if the contrast needs the unit."""
    deletions, added = estimand.fit.deletions, np.zeros(own.shape)
    if wanted.any():
        a = deletions.basis.contrasts(estimand.hypothesis.A)[0]
        units, taxa = np.nonzero(wanted)
        added[wanted] = a @ deletions.refitted(units, taxa) - own[wanted]
    needed = estimand.essential_units
    added[needed] = np.where(wanted[needed], np.nan, 0)
    return added


@np.errstate(all="ignore")
def _sizes(moves: Array) -> Array:
    """Put moves in units of the robust standard error that they add up to."""
    return np.abs(moves) / np.linalg.norm(moves, axis=0)
