"""The routine of every test that judges a statistic by permuting the samples' labels."""

import zlib
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ....core.algebra.arrays import Array, Indices, Mask
from ....core.permutation.comparison import StatisticFactory
from ....core.permutation.estimates import Estimates
from ....core.permutation.intervals import TIGHT, Tolerances
from ....core.permutation.pvalues import ALWAYS_ENUMERATE, Budget, default_permutations
from ....core.permutation.sampler import Sampler
from ....exceptions import InputError, Note, require_count, require_probability
from ....runtime.blas import one_blas_thread
from ....runtime.memory import require_memory, reuse_freed_memory
from ....runtime.workers import seed_from
from ...questions.centred_fit import CentredFit
from ...questions.constraints import SmoothedMedian, centring_of, common_taxa
from ...questions.estimand import Estimand
from ...questions.hypotheses import Hypothesis
from .. import cautions
from ..cluster_cautions import renumbered
from ..records import LeastPValue, Permutations, Procedure
from ..running import Test, Tested
from .exchange import Exchange, choose_exchange, strata_of
from .plans import PermutationPlan
from .pooling import has_own_pvalues
from .table import Settings, permuted_table


@dataclass(frozen=True, kw_only=True)
class PermutationBasedTest(Test):
    """A `Test` that needs only a factory of statistics, and the memory that it takes."""

    # Whether the q-values come from all taxa's permutations.
    pools: ClassVar[bool] = False
    tolerances: ClassVar[Tolerances] = TIGHT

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
    def factory(self, plan: Any) -> StatisticFactory:
        """Return the statistics of the taxa."""

    @abstractmethod
    def bytes_needed(self, plan: PermutationPlan) -> tuple[float, float]:
        """Estimate the memory that all workers share, and that which each adds."""

    @abstractmethod
    def finished(self, plan: Any, sampler: Sampler, table: pd.DataFrame) -> Tested:
        """Add to a table what only this kind of test knows."""

    def plan(self, centred: CentredFit, hypothesis: Hypothesis) -> PermutationPlan:
        """Choose the exchange. Under the default constraint, the common taxa are the reference."""
        estimand, study = centred.estimand(hypothesis), centred.study
        if any(constraint != estimand.constraints[0] for constraint in estimand.constraints):
            raise InputError(
                f"A joint {self.kind} test of {hypothesis.label!r} needs one constraint for all "
                "its columns. Give them the same one, through with_constraint."
            )
        if recentred := estimand.constraints[0] == SmoothedMedian():
            common, q = common_taxa(study), estimand.df
            centrings = [centring_of(common, study)] * q
            estimand = replace(estimand, constraints=[common] * q, centrings=centrings)
        estimand.require_enough_units()
        strata = strata_of(study, self.strata)
        exchange = choose_exchange(estimand, strata)
        doubts = cautions.common_cautions(estimand)
        if not recentred:
            doubts += cautions.run_checks(estimand, cautions.rare_centre)
        if strata is not None:
            doubts += filter(None, [renumbered(estimand, strata.codes, strata.name)])
        return PermutationPlan(
            estimand=estimand,
            cautions=doubts + self.design_cautions(estimand, exchange),
            exchange=exchange,
            strata=strata,
            exact=exchange.distinct <= 1 + (self.permutations or ALWAYS_ENUMERATE),
            recentred=recentred,
        )

    def design_cautions(self, estimand: Estimand, exchange: Exchange) -> list[Note]:
        """Say if the design has too few permutations."""
        if exchange.smallest_pvalue <= 0.05:
            return []
        finding = (
            f"The design allows only {exchange.distinct} permutations, so no p-value can reach "
            f"0.05: the smallest possible is {exchange.smallest_pvalue:.2g}. A test that does "
            "not reject says nothing here."
        )
        advice = cautions.POOLING_HELPS
        return [Note(finding, advice + " " + exchange.advice if exchange.advice else advice)]

    def budget(self, hypotheses: int, observed: Array) -> tuple[int, Budget]:
        """Return the most permutations for any taxon, and how to spend them."""
        usual = self.permutations or default_permutations(observed, len(observed) * hypotheses)
        return int(usual), Budget(int(usual))

    def given_estimates(self, estimand: Estimand) -> Estimates | None:
        """Return every taxon's estimate to report, or None for the statistic's own."""
        return None

    def open_ends(self, plan: PermutationPlan, factory: Any) -> Mask:
        """Say which taxa are known to have no lower or no upper bound, (2, J)."""
        return np.zeros((2, len(plan.estimand.fit.study.taxa)), dtype=bool)

    def procedure(self, plan: Any) -> Procedure:
        """Record the options."""
        strata = plan.strata and zlib.crc32(plan.strata.codes.astype("<i8").data)
        alpha = self.alpha if self.intervals else None
        return Procedure(self.kind, alpha, settings=(self.rng, self.permutations, strata, alpha))

    def run(self, plans: list[PermutationPlan], taxa: Indices) -> list[Tested]:
        """Test the listed taxa, with enough permutations for a correction over all the plans."""
        reuse_freed_memory()
        with one_blas_thread():
            return [self._run_one(plan, taxa, len(plans)) for plan in plans]

    def _run_one(self, plan: PermutationPlan, taxa: Indices, hypotheses: int) -> Tested:
        self._require_memory(plan)
        factory, exchange = self.factory(plan), plan.exchange
        settings = Settings(
            seed=self.rng,
            exact=plan.exact,
            budget=partial(self.budget, hypotheses),
            alpha=self.alpha if self.intervals else None,
            tolerances=self.tolerances,
            given=self.given_estimates(plan.estimand),
            open_ends=self.open_ends(plan, factory),
            pooled=self.pools,
            own_pvalues=has_own_pvalues(exchange) or not self.pools,
            n_jobs=self.n_jobs,
            thread_bytes=self.bytes_needed(plan)[1],
            progress=self.progress,
        )
        table, sampler, least_pvalue = permuted_table(
            plan.estimand, exchange, factory, taxa, settings
        )
        permutations = Permutations(
            scheme=exchange.scheme,
            advice=exchange.advice,
            distinct=exchange.distinct,
            smallest_pvalue=exchange.smallest_pvalue,
            drawn=sampler.total,
            seed=None if plan.exact else self.rng,
            adjusted=exchange.comparison.Q.shape[1] > 1,
            own_pvalues=settings.own_pvalues,
        )
        tested = self.finished(plan, sampler, table)
        return tested._replace(findings=(permutations, LeastPValue(least_pvalue), *tested.findings))

    def _require_memory(self, plan: PermutationPlan) -> None:
        exchange, taxa = plan.exchange, len(plan.estimand.fit.study.taxa)
        if plan.exact:
            size = 24 * exchange.distinct * len(exchange.comparison.scheme.labels)
            require_memory(size, "Listing every permutation", "Ask for fewer permutations.")
        require_memory(
            sum(self.bytes_needed(plan)),
            f"A {self.kind} test of {len(exchange.comparison.Q):,} samples and {taxa:,} taxa",
            "Sum the taxa to a higher rank, drop the rarest ones, or use fewer design columns.",
        )
