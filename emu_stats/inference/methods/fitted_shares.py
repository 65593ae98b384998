"""Whether the reference of the paper's fit moved: the change in its own share of the reads.

A taxon's share changes by its coefficient less the change in ``log sum_j exp(x' B_j)``, and so the
reference's share changes by the centre less the same.
"""

import numpy as np
from scipy import special

from ...core.shift.shares import MOVED, ShareChange
from ..questions.constraints import centring_of, common_taxa, is_chosen
from ..questions.estimand import Estimand
from ..questions.hypothesis_words import units_apart
from .records import ReferenceShare

# On real tables the paper's errors are about this many times too small.
UNDERSTATED = 2


def moved_reference(estimand: Estimand) -> ReferenceShare | None:
    """Describe the reference of a single contrast, if it moved."""
    fit, study, A = estimand.fit, estimand.fit.study, estimand.hypothesis.A
    if estimand.df > 1 or not fit.estimate.converged or study.design.confounded(A).any():
        return None
    X, row = study.design.matrix, estimand.rows[0]
    weights = (A / study.design.scales @ np.linalg.pinv(X / study.design.scales))[0]
    # The weights are the labels over their sum of squares, and each side's sum to 1 / span.
    span = units_apart(study, estimand.hypothesis, 2 / np.abs(weights).sum())
    log_totals = special.logsumexp(X @ fit.estimate.B, axis=1)
    own = float(estimand.centrings[0].centre(row) - weights @ log_totals)
    if abs(own * span) <= MOVED:
        return None

    # The penalty sets the estimates of rare taxa, so the common ones must show the change too.
    chosen = is_chosen(estimand.constraints[0])
    centring = estimand.centrings[0] if chosen else centring_of(common_taxa(study), study)
    estimate = float(centring.centre(row) - weights @ log_totals)
    parts = estimand.robust.fit.sandwich.contributions(A, centring.gradient(row)[None])[:, 0]
    shares = np.zeros(parts.shape)
    np.add.at(shares, study.unit_of, np.exp(X @ fit.estimate.B - log_totals[:, None]))
    pulls = (parts * shares).sum(axis=1) / shares.sum(axis=1)
    error, df = UNDERSTATED * float(np.linalg.norm(pulls)), max(1, study.units - 2)
    if own * estimate < 0 or not ShareChange(estimate, error, df, span).moved:
        return None
    return ReferenceShare(
        label=estimand.hypothesis.label,
        rank=study.rank,
        estimate=own,
        lower=np.nan,
        upper=np.nan,
        span=span,
        moved=True,
        taxa=int(np.count_nonzero(estimand.gradients[0])),
        left_out=0,
        is_median=False,
        is_chosen=chosen,
    )
