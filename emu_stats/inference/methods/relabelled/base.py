"""The routine of every test that judges a statistic by relabelling the samples."""

import zlib
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ....core.algebra.arrays import Array, Indices, Mask
from ....core.relabelling.comparison import Family
from ....core.relabelling.inversion import BRISK, THOROUGH
from ....core.relabelling.sampler import Sampler
from ....core.relabelling.sequential import (
    ALWAYS_ENUMERATE,
    Budget,
    default_permutations,
)
from ....exceptions import (
    Advice,
    InputError,
    Note,
    require_count,
    require_probability,
)
from ....runtime.memory import require_memory, reuse_freed_memory
from ....runtime.workers import one_blas_thread, seed_from
from ...questions.centred_fit import CentredFit
from ...questions.constraints import SmoothedMedian, centring_of, common_taxa
from ...questions.estimand import Estimand
from ...questions.hypotheses import Hypothesis
from .. import cautions
from ..cluster_cautions import renumbered
from ..running import Method, Test, Tested
from .account import POOLING_HELPS, described, limited
from .exchange import Exchange, choose_exchange, strata_of
from .plans import RelabelledPlan
from .pooling import has_own_pvalues
from .table import Settings, relabelled_table

_RECENTRED = Note(
    "The test and its estimates are relative to the common taxa, since the penalty sets the "
    "estimates of rare ones.",
    Advice("So they differ by a constant from results.params.", ""),
)


@dataclass(frozen=True, kw_only=True)
class RelabelledTest(Test):
    """A `Test` that needs only a family of statistics, its memory and its account."""

    permutations: int | None = None
    strata: Any = None
    rng: Any = 0
    alpha: float = 0.05
    intervals: bool = True

    def __post_init__(self) -> None:
        """Check the options, and fix the seed."""
        if self.permutations is not None:
            require_count("permutations", self.permutations)
        require_probability("alpha", self.alpha)
        object.__setattr__(self, "rng", seed_from(self.rng))

    @abstractmethod
    def family(self, plan: RelabelledPlan) -> Family:
        """Return the statistics of the taxa."""

    @abstractmethod
    def bytes_needed(self, plan: RelabelledPlan) -> tuple[float, float]:
        """Estimate the memory that all workers share, and that which each adds."""

    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> RelabelledPlan:
        """Choose the exchange. Under the default constraint, centre on the common taxa."""
        estimand, study = centred.estimand(hypothesis), centred.study
        if any(constraint != estimand.constraints[0] for constraint in estimand.constraints):
            raise InputError(
                f"A joint {self.method.name} of {hypothesis.label!r} needs one constraint for all "
                "its columns. Give them the same one, through with_constraint."
            )
        if recentred := estimand.constraints[0] == SmoothedMedian():
            common, q = common_taxa(study), estimand.df
            centrings = [centring_of(common, study)] * q
            estimand = replace(estimand, constraints=[common] * q, centrings=centrings)
        estimand.require_enough_units()
        exchange = choose_exchange(estimand, strata := strata_of(study, self.strata))
        doubts = cautions.common_cautions(estimand)
        doubts += [] if recentred else cautions.run_checks(estimand, cautions.rare_centre)
        if strata is not None:
            doubts += filter(None, [renumbered(estimand, strata.codes, strata.name)])
        doubts += self.limits_of(estimand, exchange)
        exact = exchange.distinct <= 1 + (self.permutations or ALWAYS_ENUMERATE)
        return RelabelledPlan(
            estimand=estimand,
            cautions=doubts,
            exchange=exchange,
            strata=strata,
            exact=exact,
            recentred=recentred,
        )

    def limits_of(self, estimand: Estimand, exchange: Exchange) -> list[Note]:
        """Say if the design has too few labellings."""
        if exchange.smallest_pvalue <= 0.05:
            return []
        finding = (
            f"The design allows only {exchange.distinct} permutations, so no p-value can reach "
            f"0.05: the smallest possible is {exchange.smallest_pvalue:.2g}. A test that does "
            "not reject says nothing here."
        )
        return [Note(finding, POOLING_HELPS + " " * bool(exchange.advice) + exchange.advice)]

    def budget(self, hypotheses: int, observed: Array) -> tuple[int, Budget]:
        """Return the most labellings for any taxon, and how to spend them."""
        usual = self.permutations or default_permutations(observed, len(observed) * hypotheses)
        return int(usual), Budget(int(usual))

    def estimates(self, estimand: Estimand) -> Array | None:
        """Return the estimates and errors (2, J) to report, or None for the statistic's own."""
        return None

    def run(self, plans: list[RelabelledPlan], taxa: Indices) -> tuple[list[Tested], Method]:
        """Test the listed taxa, with enough labellings for a correction over all the plans."""
        alpha, pooled = self.alpha if self.intervals else None, self.pools
        tested, most, floors = [], 0, []
        notes = [_RECENTRED] * (plans[0].recentred and not self.method.typical)
        reuse_freed_memory()
        for plan in plans:
            self._require_memory(plan)
            with one_blas_thread():
                family = self.family(plan)
                settings = Settings(
                    seed=self.rng,
                    exact=plan.exact,
                    budget=partial(self.budget, len(plans)),
                    alpha=alpha,
                    effort=BRISK if pooled else THOROUGH,
                    given=self.estimates(plan.estimand),
                    open_ends=self.open_ends(plan, family),
                    pooled=pooled,
                    own_pvalues=has_own_pvalues(plan.exchange),
                    n_jobs=self.n_jobs,
                    thread_bytes=self.bytes_needed(plan)[1],
                    progress=self.progress,
                    title=self.method.title,
                )
                table, sampler, least = relabelled_table(
                    plan.estimand, plan.exchange, family, taxa, settings
                )
                finished, own = self.finished(plan, sampler, table)
            tested.append(finished)
            notes, most = list(dict.fromkeys(notes + own)), max(most, sampler.total)
            floors.append(least)
        strata = plans[0].strata and zlib.crc32(plans[0].strata.codes.astype("<i8").data)
        options = self.rng, self.permutations, strata, alpha, *["pooled"] * pooled
        method = replace(
            self.method,
            notes=notes,
            settings=options,
            inverted=True,
            alpha=alpha,
            least_pvalue=min(floors),
        )
        seed = None if all(plan.exact for plan in plans) else self.rng
        exchanges = [plan.exchange for plan in plans]
        return tested, self.with_limits(described(method, exchanges, most, seed), plans)

    def with_limits(self, method: Method, plans: list[RelabelledPlan]) -> Method:
        """Add what limits the discoveries."""
        return limited(method, [plan.exchange for plan in plans])

    @property
    def pools(self) -> bool:
        """Whether the q-values come from all taxa's labellings."""
        return False

    def open_ends(self, plan: RelabelledPlan, family: Any) -> Mask:
        """Say which taxa are known to have no lower or no upper bound, (2, J)."""
        return np.zeros((2, len(plan.estimand.fit.study.taxa)), dtype=bool)

    @abstractmethod
    def finished(
        self, plan: RelabelledPlan, sampler: Sampler, table: pd.DataFrame
    ) -> tuple[Tested, list[Note]]:
        """Add what only the family knows, and say what it did to the counts."""

    def _require_memory(self, plan: RelabelledPlan) -> None:
        exchange, taxa = plan.exchange, len(plan.estimand.fit.study.taxa)
        if plan.exact:
            size = 24 * exchange.distinct * len(exchange.comparison.labellings.labels)
            require_memory(size, "Listing every permutation", "Ask for fewer permutations.")
        require_memory(
            sum(self.bytes_needed(plan)),
            f"A {self.method.name} of {len(exchange.comparison.Q):,} samples and {taxa:,} taxa",
            "Sum the taxa to a higher rank, drop the rarest ones, or use fewer design columns.",
        )
