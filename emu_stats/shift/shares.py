"""The change in the reference's own share of the reads, and whether any majority follows it.

A sample's effective depth is in proportion to the reference's reads in it. So its log, less the log
of the sample's total, is the reference's log share. With ``y`` that, and ``x`` the labels, both
along the comparison's `Units`::

    b = x'y / x'x        V = sum_i (x_i (y_i - x_i b) / (df_i - x_i^2 / x'x))^2 / (x'x)^2

``V`` is the HC3 variance. See "The reference's share" in ``docs/own_tests.rst``.
"""

import numpy as np

from ..arrays import Array
from ..hypotheses.compared import units_apart
from ..hypotheses.constraints import is_chosen
from ..hypotheses.question import Question
from ..permutation.comparison import Units
from ..tested import ReferenceShare, ShareChange, is_absent
from .prepare import Preprocessed
from .reference import FinalReference
from .statistic import LEAST_DF, ModeratedFactory

# Statistic: a taxon follows the reference if it is within this of it, between the two sides.
FOLLOWING = np.log(2)


def reference_of_test(
    question: Question, factory: ModeratedFactory, estimates: Array, alpha: float
) -> ReferenceShare | None:
    """Describe the reference, given the ``estimates`` (J,) of the common taxa at least."""
    data, final = factory.data, factory.reference
    if final is None or data.reference is None:
        return None
    found = ReferenceShare(
        estimate=np.nan,
        lower=np.nan,
        upper=np.nan,
        span=1.0,
        moved=False,
        taxa=len(final.taxa.taxa),
        left_out=len(data.reference.taxa) - len(final.taxa.taxa),
        is_median=bool(np.isfinite(final.taxa.gamma)),
        is_chosen=is_chosen(question.references[0]),
    )
    if question.df > 1:
        return found
    change = reference_share(data, final)
    change = change._replace(span=units_apart(question.study, question.hypothesis, change.span))
    follows = (np.abs(estimates[data.common] * change.span) <= FOLLOWING) & (
        question.absences[data.common] == ""
    )
    lower, upper = change.interval(alpha)
    return found._replace(
        estimate=change.estimate,
        lower=lower,
        upper=upper,
        span=change.span,
        moved=change.moved,
        agreement=float(follows.mean()),
        overturned=change.moved and bool(follows.mean() <= 0.5),
        absent=change.moved and is_absent(question, final.taxa.taxa, change.estimate * change.span),
    )


def reference_share(data: Preprocessed, reference: FinalReference) -> ShareChange:
    """Estimate the change along a single direction."""
    comparison = data.table.comparison
    units, shares = Units.of(comparison), data.table.depths - np.log(data.totals)
    x, y = units.reduce(np.column_stack([comparison.x, comparison.residual(shares[:, None])])).T
    slope, leverages = x @ y / (x @ x), x * x / (x @ x)
    left = units.df - leverages
    pulls = x * (y - x * slope) / np.maximum(left, LEAST_DF) / (x @ x)
    # Satterthwaite's rule, for units of equal variance.
    df = min(left.sum(), 1 / (leverages @ leverages) - 1)
    error = np.sqrt(pulls @ pulls + reference.error[0] ** 2) if left.sum() > 0.5 else np.inf
    return ShareChange(
        estimate=float(slope + reference.change[0]),
        error=float(error),
        df=float(max(1, df)),
        span=float(comparison.spans[0]),
    )
