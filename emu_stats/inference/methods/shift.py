"""The shift tests, which ask whether a taxon is higher in the typical sample."""

import zlib
from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ...core.algebra.arrays import CHUNK_ELEMENTS, Array, Indices, Mapper, Mask
from ...core.permutation.estimates import estimates
from ...core.permutation.intervals import LOOSE
from ...core.permutation.pvalues import MOST_NEAR, Budget, threshold_window
from ...core.permutation.sampler import Sampler
from ...core.shift.moderated import ModeratedFactory
from ...core.shift.plain import PlainFactory
from ...core.shift.preprocessing import Preprocessed
from ...core.shift.shares import ShareChange, reference_share
from ...exceptions import Note
from ...inputs.loads import EQUAL, EQUAL_LOADS, load_cautions, loads_of
from ...runtime.workers import mapper
from ..questions.allowed_effects import allowed_effects, open_ends
from ..questions.centred_fit import CentredFit
from ..questions.constraints import SmoothedMedian, is_chosen
from ..questions.estimand import NO_PVALUE, UNDETERMINED, Estimand
from ..questions.hypotheses import Hypothesis
from ..questions.hypothesis_words import units_apart
from . import cautions
from .community import Community, CommunityRow, community_row
from .permuted.base import PermutationBasedTest
from .permuted.exchange import Exchange
from .permuted.plans import PermutationPlan
from .permuted.pooling import pool_cautions
from .records import DetectionLimits, Finding, Load, Procedure, ReferenceShare, Rescaled, Thinning
from .running import DRIVING_SHARE, PROMISING, Tested
from .shift_table import moderated_factory, plain_factory

# The permutations for a taxon's own p-value, where the correction does not rest on it.
BESIDE_A_POOL = 2048

Factory = PlainFactory | ModeratedFactory
Shift = TypeVar("Shift", bound="AnyShiftTest")


@dataclass(frozen=True, kw_only=True)
class ShiftPlan(PermutationPlan):
    """A plan with its own copy of the ``loads`` (n,), if they take the place of a reference."""

    load: Load | None
    loads: Array | None


@dataclass(frozen=True, kw_only=True)
class AnyShiftTest(PermutationBasedTest):
    """What the plain and the pooled test share."""

    load: Any = None

    @abstractmethod
    def _factory(self, plan: ShiftPlan, loads: Array | None, run: Mapper) -> Factory:
        """Return the statistics against some loads, or against the plan's reference."""

    def _community_row(self, plan: ShiftPlan, sampler: Sampler) -> CommunityRow | None:
        """Return the test of the community, if it costs little now."""
        return None

    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> ShiftPlan:
        """Choose the exchange. With a load, the constraint and its doubts do not count."""
        if self.load is None:
            return ShiftPlan(**vars(super().plan(centred, hypothesis)), load=None, loads=None)
        loads = loads_of(centred.study, self.load)
        load = Load(loads.name, equal=loads.name == EQUAL and loads.nunique() == 1)
        centred = replace(centred, constraints=[SmoothedMedian()] * len(centred.constraints))
        plan = _without(super().plan(centred, hypothesis), cautions.small_unit)
        plan = replace(plan, cautions=load_cautions(centred.study, loads) + plan.cautions)
        return ShiftPlan(**vars(plan), load=load, loads=loads.to_numpy(copy=True))

    def procedure(self, plan: ShiftPlan) -> Procedure:
        """Record the options, and the loads."""
        procedure = super().procedure(plan)
        if plan.loads is None:
            return procedure
        settings = (*procedure.settings, zlib.crc32(plan.loads.astype("<f4").tobytes()))
        return replace(procedure, load=plan.load, settings=settings)

    def factory(self, plan: ShiftPlan) -> Factory:
        """Return the statistics of the taxa."""
        return self._factory(plan, plan.loads, self._mapper(plan))

    def open_ends(self, plan: PermutationPlan, factory: Factory) -> Mask:
        """Beside allowed effects, find the taxa whose absences leave the contrast unbounded."""
        if (allowed := factory.data.table.allowed) is None:
            return super().open_ends(plan, factory)
        return open_ends(allowed, plan.estimand.fit.present[plan.exchange.directions.order])

    def bytes_needed(self, plan: PermutationPlan) -> tuple[float, float]:
        """Estimate the memory that all workers share, and that which each adds."""
        (n, width), taxa = plan.exchange.comparison.Q.shape, len(plan.estimand.fit.study.taxa)
        return 8 * n * (7 * taxa + 40 * width), 8 * (12 * CHUNK_ELEMENTS + 40 * n)

    def finished(self, plan: ShiftPlan, sampler: Sampler, table: pd.DataFrame) -> Tested:
        """Add the shares, what was done to the counts, the depths, and the driving units."""
        factory: Any = sampler.factory
        taxa = plan.estimand.fit.study.taxa.get_indexer(table.index)
        findings, reference_taxa = _adjustments(plan, factory.data, self.rng), np.empty(0)
        if factory.reference is not None:
            findings.append(_reference_share(plan, factory, self.alpha))
            reference_taxa = factory.reference.taxa.taxa
        table["share_estimate"] = self._share_estimates(plan, table, taxa)
        table["in_reference"] = np.isin(taxa, reference_taxa)
        return Tested(
            table,
            findings=tuple(findings),
            depths=factory.data.depths[plan.exchange.directions.order.argsort()],
            drivers=_drivers(plan, factory.data, table),
            community=Community(plan, plan.loads, self.rng, self._community_row(plan, sampler)),
        )

    def as_shares(self: Shift) -> Shift:
        """Return the same test of the taxa's shares of the reads."""
        return replace(self, load=EQUAL_LOADS)

    def _share_estimates(self, plan: ShiftPlan, table: pd.DataFrame, taxa: Indices) -> Array:
        """Estimate each row's change again, as if all samples had one load."""
        if plan.estimand.df > 1 or (plan.load is not None and plan.load.equal):
            return table["estimate"].to_numpy()
        run, comparison = self._mapper(plan), plan.exchange.comparison
        factory = self._factory(plan, np.ones(len(comparison.Q)), run)
        # A reference taxon has a share like any other.
        flags = table["flag"].replace("reference", "")
        rows = np.flatnonzero(~flags.isin([*NO_PVALUE, UNDETERMINED]))
        found = np.full(len(taxa), np.nan)

        def fill(part: slice) -> None:
            own, step = taxa[rows[part]], self.tolerances.last_step
            found[rows[part]] = estimates(factory, comparison.spans[0], own, step).values

        if len(rows):
            run(fill, len(rows), 2 * len(comparison.Q))
        return found

    def _mapper(self, plan: ShiftPlan) -> Mapper:
        return mapper(self.n_jobs, self.bytes_needed(plan)[1])


@dataclass(frozen=True, kw_only=True)
class ShiftTest(AnyShiftTest):
    """Judges each taxon's plain statistic by its own permutations."""

    kind = "shift"

    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> ShiftPlan:
        """Add a doubt about the allowed effects, which few samples fit poorly."""
        plan = super().plan(centred, hypothesis)
        crowded = cautions.run_checks(plan.estimand, cautions.small_cells)
        if crowded and allowed_effects(plan.estimand, plan.exchange.directions) is not None:
            return replace(plan, cautions=crowded + plan.cautions)
        return plan

    def budget(self, hypotheses: int, observed: Array) -> tuple[int, Budget]:
        """Spend more permutations near the correction's threshold."""
        usual = super().budget(hypotheses, observed)[0]
        return self.permutations or max(usual, MOST_NEAR), Budget(usual, threshold_window(observed))

    def _factory(self, plan: ShiftPlan, loads: Array | None, run: Mapper) -> Factory:
        return plain_factory(plan, loads, self.rng, run)


@dataclass(frozen=True, kw_only=True)
class PooledShiftTest(AnyShiftTest):
    """Judges each taxon's moderated statistic by the permutations of all taxa."""

    kind = "pooled shift"
    pools = True
    tolerances = LOOSE

    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> ShiftPlan:
        """Drop the doubt about a covariate's unit, which this test allows for."""
        return _without(super().plan(centred, hypothesis), cautions.small_unit)

    def design_cautions(self, estimand: Estimand, exchange: Exchange) -> list[Note]:
        """Say if the design has too few splits, or too few taxa to pool."""
        return pool_cautions(exchange, estimand.hypothesis.label, len(estimand.fit.study.taxa))

    def budget(self, hypotheses: int, observed: Array) -> tuple[int, Budget]:
        """Give every taxon the same, since the pool decides the correction."""
        usual = self.permutations or BESIDE_A_POOL
        return usual, Budget(usual)

    def _factory(self, plan: ShiftPlan, loads: Array | None, run: Mapper) -> Factory:
        return moderated_factory(plan, loads, self.rng, run)

    def _community_row(self, plan: ShiftPlan, sampler: Sampler) -> CommunityRow:
        return community_row(plan, sampler)


def _without(plan: Any, check: cautions.Check) -> Any:
    moot = check(plan.estimand)
    return replace(plan, cautions=[note for note in plan.cautions if note != moot])


def _adjustments(plan: ShiftPlan, data: Preprocessed, seed: int) -> list[Finding]:
    label, found = plan.estimand.hypothesis.label, list[Finding]()
    if data.rescaled:
        found.append(Rescaled())
    if data.thinned is not None:
        ratio, sequenced, limits = data.thinned
        found.append(Thinning(label=label, ratio=ratio, sequencing_ratio=sequenced, seed=seed))
        if limits is not None:
            found.append(DetectionLimits(label=label, median_limit=float(np.median(limits))))
    return found


def _reference_share(plan: ShiftPlan, factory: Any, alpha: float) -> ReferenceShare:
    estimand, stayed = plan.estimand, factory.reference.taxa
    change = ShareChange(np.nan, np.nan, 1, 1)
    if estimand.df == 1:
        change = reference_share(factory.data, factory.reference)
        span = units_apart(estimand.fit.study, estimand.hypothesis, change.span)
        change = change._replace(span=span)
    lower, upper = change.interval(alpha)
    return ReferenceShare(
        label=estimand.hypothesis.label,
        rank=estimand.fit.study.rank,
        estimate=change.estimate,
        lower=lower,
        upper=upper,
        span=change.span,
        moved=change.moved,
        taxa=len(stayed.taxa),
        left_out=len(factory.data.reference.taxa) - len(stayed.taxa),
        is_median=bool(np.isfinite(stayed.gamma)),
        is_chosen=is_chosen(estimand.constraints[0]),
    )


def _drivers(plan: ShiftPlan, data: Preprocessed, table: pd.DataFrame) -> dict[Hashable, int]:
    """Map each promising taxon of whose score one unit gives half to a sample of that unit."""
    study, (directions, comparison, *_) = plan.estimand.fit.study, plan.exchange
    labels = table.index[(table["pvalue"] <= PROMISING) & (table["df"] == 1)]
    if labels.empty:
        return {}
    value = plan.estimand.hypothesis.value[:, None]
    parts: Array = comparison.x * data.table.residuals(study.taxa.get_indexer(labels), value).R.T
    samples = directions.order
    if comparison.clusters is not None:
        parts, samples = comparison.clusters.sums(parts), samples[comparison.clusters.first]
    parts *= np.sign(parts.sum(axis=0))
    driven = parts.max(axis=0) >= DRIVING_SHARE * parts.sum(axis=0)
    return dict(zip(labels[driven], samples[parts.argmax(axis=0)[driven]], strict=True))
