"""The influence of each sample or cluster on the estimates."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Array, Indices
from ...core.algebra.centring import SeparableCentring
from ...core.fit.deletion import Deletions
from ...inputs.study import Study
from ..methods.running import DRIVING_SHARE
from ..questions.estimand import Estimand

# First order is accurate below this many standard errors. At most 25 units can exceed it.
REFIT_ABOVE = 0.2
# On real tables, every unit that drove a discovery was above this at first order.
CANDIDATE_ABOVE = 0.3


def unit_labels(study: Study) -> pd.Index:
    """Return the labels of the samples, or of the clusters."""
    if study.clusters is None:
        return study.samples.copy()
    return pd.Index(study.cluster_labels or range(study.units), name=study.cluster_name)


def dfbetas(estimand: Estimand) -> pd.DataFrame:
    """Return each estimate less that without a unit, in standard errors, as units by taxa."""
    deletions, moves, own = _first_order(estimand)
    # Large moves of a taxon and of the centre can cancel at first order, and not beyond it.
    large = np.fmax(_sizes(moves), _sizes(own)) > REFIT_ABOVE
    moves += np.where(large, deletions.refitted(large) - own, 0)
    g, b = estimand.centrings[0], estimand.rows[0]
    # A user's function may be slow or, in a loaded fit, absent, so its tangent stands in.
    centre = g.centre(b) if isinstance(g, SeparableCentring) else None
    for row in moves:
        known = np.nan_to_num(row)
        row -= known @ estimand.gradients[0] if centre is None else centre - g.centre(b - known)
    study, se = estimand.fit.study, np.where(estimand.se > 0, estimand.se, np.nan)
    return pd.DataFrame(moves / se, unit_labels(study), study.taxa.copy())


def drivers(estimand: Estimand, taxa: Indices) -> dict[Hashable, Hashable]:
    """Map those of the listed taxa whose estimate one unit drives to that unit."""
    deletions, moves, own = _first_order(estimand)
    distance = estimand.estimates[0] - estimand.hypothesis.value[0]
    units = np.nan_to_num(moves * np.sign(distance)).argmax(axis=0)
    taxa = taxa[_sizes(moves)[units[taxa], taxa] > CANDIDATE_ABOVE]
    wanted = np.zeros(moves.shape, dtype=bool)
    wanted[units[taxa], taxa] = True
    moves += deletions.refitted(wanted) - own
    share = moves[units[taxa], taxa] / distance[taxa]
    driven, study = taxa[~(share < DRIVING_SHARE)], estimand.fit.study
    return dict(zip(study.taxa[driven], unit_labels(study)[units[driven]], strict=True))


def _first_order(estimand: Estimand) -> tuple[Deletions, Array, Array]:
    """Return the means to refit, and the moves (m, J): centred, and of each taxon alone."""
    fit, A = estimand.fit, estimand.hypothesis.A
    X, Y = fit.study.design.matrix, fit.study.counts
    deletions = Deletions(
        design=X, Y=Y, found=fit.estimate, penalize=fit.penalize, units=fit.study.unit_of, a=A[0]
    )
    return (
        deletions,
        fit.sandwich.contributions(A, estimand.gradients)[:, 0],
        deletions.first_order(),
    )


@np.errstate(all="ignore")
def _sizes(moves: Array) -> Array:
    """Put moves in units of the robust standard error that they add up to."""
    return np.abs(moves) / np.linalg.norm(moves, axis=0)
