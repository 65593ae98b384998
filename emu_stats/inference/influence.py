"""The influence of each sample or cluster on the estimates."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from ..core.algebra.arrays import Array, Indices
from ..core.algebra.centring import SeparableCentring
from ..core.fit.deletion import Deletions
from ..inputs.study import Study
from .estimand import Estimand

# First order is accurate below this many standard errors. At most 25 units can exceed it.
REFIT_ABOVE = 0.2
# A unit drives an estimate if it alone accounts for this share of its distance from the null.
DRIVING_SHARE = 0.5
# A unit with under a quarter of the variance was never seen to drive a discovery.
CANDIDATE_ABOVE = 0.5


def unit_labels(study: Study) -> pd.Index:
    """Return the labels of the samples, or of the clusters."""
    if study.clusters is None:
        return study.samples.copy()
    return pd.Index(study.cluster_labels or range(study.units), name=study.cluster_name)


def dfbetas(estimand: Estimand) -> pd.DataFrame:
    """Return each estimate less that without a unit, in standard errors, as units by taxa."""
    deletions, moves, sizes = _first_order(estimand)
    large = sizes > REFIT_ABOVE
    moves += np.where(large, deletions.refitted(large) - deletions.first_order(), 0)
    g, b = estimand.centrings[0], estimand.rows[0]
    for row in moves:
        known = np.nan_to_num(row)
        # A user's function may be slow or, in a loaded fit, absent, so its tangent stands in.
        exact = isinstance(g, SeparableCentring)
        row -= g.centre(b) - g.centre(b - known) if exact else known @ estimand.gradients[0]
    study, se = estimand.fit.study, np.where(estimand.se > 0, estimand.se, np.nan)
    return pd.DataFrame(moves / se, unit_labels(study), study.taxa.copy())


def drivers(estimand: Estimand, taxa: Indices) -> dict[Hashable, Hashable]:
    """Map those of the listed taxa whose estimate one unit drives to that unit."""
    deletions, moves, sizes = _first_order(estimand)
    distance = estimand.estimates[0] - estimand.hypothesis.value[0]
    units = np.nan_to_num(moves * np.sign(distance)).argmax(axis=0)
    taxa = taxa[sizes[units[taxa], taxa] > CANDIDATE_ABOVE]
    wanted = np.zeros(moves.shape, dtype=bool)
    wanted[units[taxa], taxa] = True
    if not wanted.any():
        return {}
    moves += deletions.refitted(wanted) - deletions.first_order()
    share = moves[units[taxa], taxa] / distance[taxa]
    driven, study = taxa[~(share < DRIVING_SHARE)], estimand.fit.study
    return dict(zip(study.taxa[driven], unit_labels(study)[units[driven]], strict=True))


@np.errstate(all="ignore")
def _first_order(estimand: Estimand) -> tuple[Deletions, Array, Array]:
    """Return the means to refit, the centred moves (m, J), and their sizes in standard errors."""
    fit, A = estimand.fit, estimand.hypothesis.A
    X, Y = fit.study.design.matrix, fit.study.counts
    deletions = Deletions(X, Y, fit.estimate, fit.penalize, fit.study.unit_of, A[0])
    moves = fit.sandwich.contributions(A, estimand.gradients)[:, 0]
    sizes = np.abs(moves) / np.linalg.norm(moves, axis=0)
    if estimand.is_reference.any():
        own = deletions.first_order()[:, estimand.is_reference]
        sizes[:, estimand.is_reference] = np.abs(own) / np.linalg.norm(own, axis=0)
    return deletions, moves, np.nan_to_num(sizes)
