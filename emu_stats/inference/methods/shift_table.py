"""A study's counts, made ready for the shift test and for the test of the community."""

from typing import Any

from ...core.algebra.arrays import Mapper, in_turn
from ...core.centred.members import Members
from ...core.shift.preparation import PLAIN, POOLED, Prepared, Table, prepare
from ...inputs.loads import loads_of
from ..questions.allowed_effects import allowed_effects
from ..questions.constraints import common_taxa
from ..questions.directions import taxon_order
from .relabelled.plans import RelabelledPlan, members_of

# A pooled test scales gamma down for a number whose two sides are farther apart than this.
WIDEST_SPAN = 5


def prepared_table(
    plan: RelabelledPlan, load: Any, pooled: bool, run: Mapper = in_turn
) -> Prepared:
    """Prepare the counts against the plan's centre, or else against a ``load``."""
    estimand, (directions, comparison, *_) = plan.estimand, plan.exchange
    study, order = estimand.fit.study, directions.order
    common = int((study.prevalence >= (common_taxa(study).min_prevalence or 0) - 1e-12).sum())
    basis = (
        members_of(estimand, directions)
        if load is None
        else loads_of(study, load).to_numpy()[order]
    )
    if pooled and isinstance(basis, Members):
        # In a small unit, every coefficient would lie within gamma, and the median be a mean.
        basis = basis._replace(gamma=basis.gamma / max(1, comparison.spans.min() / WIDEST_SPAN))
    table = Table(study.counts[order], taxon_order(study), common)
    manner = POOLED if pooled else PLAIN
    return prepare(comparison, allowed_effects(estimand, directions), table, basis, manner, run=run)
