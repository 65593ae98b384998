"""A study's counts, made ready for the shift tests and for the test of the community."""

from ...core.algebra.arrays import Array, Mapper, in_turn
from ...core.centred.reference_taxa import ReferenceTaxa
from ...core.permutation.units import Units
from ...core.shift import moderated, plain
from ...core.shift.preprocessing import Counts, Preprocessed, preprocess
from ..questions.allowed_effects import allowed_effects
from ..questions.constraints import common_taxa
from ..questions.directions import taxon_order
from .permuted.plans import PermutationPlan, reference_taxa_of

# The pooled test scales gamma down for a number whose two sides are farther apart than this.
WIDEST_SPAN = 5


def plain_factory(
    plan: PermutationPlan, loads: Array | None, seed: int, run: Mapper = in_turn
) -> plain.PlainFactory:
    """Return the plain statistics, against the plan's reference or else against ``loads`` (n,)."""
    basis = _basis(plan, loads)
    return plain.PlainFactory(_preprocessed(plan, basis, plain.MOST_THINNING, seed, run))


def moderated_factory(
    plan: PermutationPlan, loads: Array | None, seed: int, run: Mapper = in_turn
) -> moderated.ModeratedFactory:
    """Return the moderated statistics, likewise."""
    data = pooled_table(plan, loads, seed, run)
    return moderated.ModeratedFactory(data, Units.of(plan.exchange.comparison), run)


def pooled_table(
    plan: PermutationPlan, loads: Array | None, seed: int, run: Mapper = in_turn
) -> Preprocessed:
    """Preprocess the counts as the pooled test does."""
    basis = _basis(plan, loads)
    if isinstance(basis, ReferenceTaxa):
        # In a small unit, every coefficient would lie within gamma, and the median be a mean.
        narrowing = max(1, plan.exchange.comparison.spans.min() / WIDEST_SPAN)
        basis = basis._replace(gamma=basis.gamma / narrowing)
    return _preprocessed(plan, basis, moderated.MOST_THINNING, seed, run)


def _basis(plan: PermutationPlan, loads: Array | None) -> ReferenceTaxa | Array:
    directions = plan.exchange.directions
    if loads is None:
        return reference_taxa_of(plan.estimand, directions)
    return loads[directions.order]


def _preprocessed(
    plan: PermutationPlan,
    basis: ReferenceTaxa | Array,
    most_thinning: float,
    seed: int,
    run: Mapper,
) -> Preprocessed:
    estimand, (directions, comparison, *_) = plan.estimand, plan.exchange
    study, order = estimand.fit.study, directions.order
    common = int((study.prevalence >= (common_taxa(study).min_prevalence or 0) - 1e-12).sum())
    counts = Counts(study.counts[order], study.totals[order], taxon_order(study), common)
    allowed = allowed_effects(estimand, directions)
    return preprocess(
        comparison, allowed, counts, basis, most_thinning=most_thinning, seed=seed, run=run
    )
