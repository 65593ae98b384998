"""The shift test, which asks whether a taxon is higher in the typical sample."""

import zlib
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Array, Indices, Mask
from ...core.relabelling.sampler import Sampler
from ...core.relabelling.sequential import MOST_NEAR, Budget, threshold_window
from ...core.relabelling.units import Units
from ...core.shift.moderated import ModeratedShifts
from ...core.shift.preparation import Prepared
from ...core.shift.statistic import Shifts, bytes_needed, contributions
from ...exceptions import Note
from ...inputs.loads import EQUAL, loads_of, logged_loads
from ...runtime.workers import mapper
from ..questions.allowed_effects import allowed_effects, open_ends
from ..questions.centred_fit import CentredFit
from ..questions.constraints import SmoothedMedian
from ..questions.estimand import Estimand
from ..questions.hypotheses import Hypothesis
from . import cautions
from .community import Community, community_row
from .relabelled.base import RelabelledTest
from .relabelled.exchange import Exchange
from .relabelled.plans import RelabelledPlan
from .relabelled.pooling import as_pooled, limits_of_pool, wide_gap
from .running import DRIVING_SHARE, PROMISING, Method, Tested
from .shift_table import prepared_table

# A p-value's labellings, where the correction does not rest on it.
BESIDE_A_POOL = 2048


@dataclass(frozen=True, kw_only=True)
class ShiftTest(RelabelledTest):
    """The relabelled ladder. With a ``load``, it has no centre."""

    method = Method(
        "shift test",
        "Shift tests",
        None,
        "Each taxon was tested for a shift in its abundance by a permutation test. To allow for "
        "sequencing depth without a pseudocount, each count was replaced by the taxon's chances of "
        "being detected after rarefaction to a series of depths. The reported fold change is the "
        "shift that best accounts for the difference in those chances, with a small penalty that "
        "keeps it finite. This test and estimate are emu_stats' own, and are not part of the "
        "published method.",
        typical=True,
    )
    load: Any = None
    pool: bool = False

    @property
    def pools(self) -> bool:
        """Whether the q-values come from all taxa's labellings."""
        return bool(self.pool)

    def limits_of(self, estimand: Estimand, exchange: Exchange) -> list[Note]:
        """Say if the design has too few labellings, or too few taxa to pool."""
        if not self.pool:
            return super().limits_of(estimand, exchange)
        return limits_of_pool(exchange, estimand.hypothesis.label, len(estimand.fit.study.taxa))

    def with_limits(self, method: Method, plans: list[RelabelledPlan]) -> Method:
        """Add what limits the discoveries, which for a pool is not the number of labellings."""
        if not self.pool:
            return super().with_limits(method, plans)
        return as_pooled(method, [plan.exchange for plan in plans], self._has_median(plans[0]))

    def _has_median(self, plan: RelabelledPlan) -> bool:
        gamma = getattr(plan.estimand.centrings[0], "gamma", np.inf)
        return self.load is None and bool(np.isfinite(gamma))

    def budget(self, hypotheses: int, observed: Array) -> tuple[int, Budget]:
        """Spend more labellings near the correction's threshold, unless a pool decides that."""
        if self.pool:
            return (usual := self.permutations or BESIDE_A_POOL), Budget(usual)
        usual = super().budget(hypotheses, observed)[0]
        return self.permutations or max(usual, MOST_NEAR), Budget(usual, threshold_window(observed))

    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> RelabelledPlan:
        """Choose the exchange. With a load, the constraint and its doubts do not count."""
        doubts = []
        if self.load is not None:
            doubts = list(filter(None, [logged_loads(loads_of(centred.study, self.load))]))
            centred = replace(centred, constraints=[SmoothedMedian()] * len(centred.constraints))
        plan = super().plan(centred, hypothesis)
        unit_free = self.pool or self.load is not None
        moot = cautions.run_checks(plan.estimand, cautions.small_unit) if unit_free else []
        crowded = [] if self.pool else cautions.run_checks(plan.estimand, cautions.small_cells)
        if crowded and allowed_effects(plan.estimand, plan.exchange.directions) is not None:
            doubts += crowded
        return replace(plan, cautions=doubts + [note for note in plan.cautions if note not in moot])

    def family(self, plan: RelabelledPlan) -> Shifts | ModeratedShifts:
        """Return the statistics of the taxa."""
        run = mapper(self.n_jobs, self.bytes_needed(plan)[1])
        prepared = prepared_table(plan, self.load, self.pool, run)
        if self.pool:
            return ModeratedShifts(prepared, Units.of(plan.exchange.comparison), run)
        return Shifts(prepared)

    def open_ends(self, plan: RelabelledPlan, family: Shifts | ModeratedShifts) -> Mask:
        """Beside allowed effects, find the taxa whose absences leave the contrast unbounded."""
        if (allowed := family.prepared.rarefaction.allowed) is None:
            return super().open_ends(plan, family)
        return open_ends(allowed, plan.estimand.fit.present[plan.exchange.directions.order])

    def bytes_needed(self, plan: RelabelledPlan) -> tuple[float, float]:
        """Estimate the memory that all workers share, and that which each adds."""
        return bytes_needed(plan.exchange.comparison, len(plan.estimand.fit.study.taxa))

    def finished(
        self, plan: RelabelledPlan, sampler: Sampler, table: pd.DataFrame
    ) -> tuple[Tested, list[Note]]:
        """Add the effective depths and the driving units, and note any rescaling or thinning."""
        family: Any = sampler.family
        (rescaled, ratio), notes = family.prepared.adjustments, []
        if rescaled:
            notes.append(
                "The table is not in reads, so each sample was divided by what one read is in it: "
                "the number of which its values are multiples, or else its least value."
            )
        if ratio is not None:
            notes.append(
                f"Effective depth differs {ratio:.1f}-fold along "
                f"{plan.estimand.hypothesis.label!r}, so the deeper samples were "
                "thinned at random, with a fixed seed."
            )
        depths = family.prepared.depths[plan.exchange.directions.order.argsort()]
        known = community_row(plan, family, sampler) if self.pool else None
        tested = Tested(
            table,
            depths=depths,
            drivers=_drivers(plan, family.prepared, table),
            community=Community(plan, self.load, self.rng, known),
            thinned_from=ratio,
        )
        return tested, list(map(Note, notes))

    def run(self, plans: list[RelabelledPlan], taxa: Indices) -> tuple[list[Tested], Method]:
        """Test the listed taxa, and say what the fold changes are measured against."""
        tested, method = super().run(plans, taxa)
        if self.pool:
            gap = max(each.thinned_from or 1 for each in tested)
            method = replace(method, warning=wide_gap(gap))
        if self.load is None:
            trimming = (
                " Taxa that plainly changed, at most half of them, were left out of the reference."
            )
            return tested, replace(
                method, account=method.account + trimming * self._has_median(plans[0])
            )
        loads = loads_of(plans[0].estimand.fit.study, self.load)
        basis = "as a share of the reads"
        if loads.name != EQUAL or loads.nunique() > 1:
            basis = "in absolute terms, by the measured load" + f" {loads.name!r}" * bool(
                loads.name
            )
        settings = (*method.settings, zlib.crc32(loads.to_numpy("<f4").tobytes()))
        return tested, replace(method, basis=basis, settings=settings)


def _drivers(plan: RelabelledPlan, prepared: Prepared, table: pd.DataFrame) -> dict[Hashable, int]:
    """Map each promising taxon of whose score one unit gives half to a sample of that unit."""
    study, (directions, comparison, *_) = plan.estimand.fit.study, plan.exchange
    labels = table.index[(table["pvalue"] <= PROMISING) & (table["df"] == 1)]
    if labels.empty:
        return {}
    parts = contributions(
        prepared, study.taxa.get_indexer(labels), plan.estimand.hypothesis.value[:, None]
    )
    parts *= np.sign(parts.sum(axis=0))
    samples = directions.order[
        slice(None) if comparison.clusters is None else comparison.clusters.first
    ]
    driven = parts.max(axis=0) >= DRIVING_SHARE * parts.sum(axis=0)
    return dict(zip(labels[driven], samples[parts.argmax(axis=0)[driven]], strict=True))
