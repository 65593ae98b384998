"""The routine of every test that judges a statistic by relabelling the samples."""

import zlib
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Indices
from ...core.algebra.centring import SeparableCentring
from ...core.centred.members import Members
from ...core.relabelling.comparison import Statistic
from ...core.relabelling.sequential import (
    ALWAYS_ENUMERATE,
    Sampler,
    default_permutations,
    joined,
    sequential_pvalues,
    tally,
)
from ...exceptions import Advice, InputError, Note, count_of, option, require_count
from ...runtime.memory import require_memory
from ...runtime.workers import Workers, one_blas_thread, progress_bar, seed_from
from ..questions.centred_fit import CentredFit
from ..questions.constraints import SmoothedMedian, centring_of, common_taxa
from ..questions.directions import Directions, taxon_order
from ..questions.estimand import NO_PVALUE, Estimand
from ..questions.hypotheses import Hypothesis
from . import cautions
from .corrections import qvalues
from .exchange import Exchange, Strata, choose_exchange, strata_of
from .running import Method, Plan, Test

# Any discovery at the usual false discovery rates has a p-value below this.
SIGN_CHECKED_BELOW = 0.1
# A taxon with fewer labellings beyond it than this might do much better with more of them.
NEAR_THE_FLOOR = 2
# Beyond this many distinct labellings, their number limits no p-value.
PLENTY = 10**6
_RECENTRED = Note(
    "The test and its estimates are centred on the common taxa, since the penalty sets the "
    "estimates of rare ones.",
    Advice("So they differ by a constant from results.params.", ""),
)


@dataclass(frozen=True)
class RelabelledPlan(Plan):
    """A `Plan` with its exchange. If ``exact``, every labelling is listed."""

    exchange: Exchange
    strata: Strata | None
    exact: bool
    recentred: bool


@dataclass(frozen=True)
class RelabelledTest(Test):
    """A `Test` that needs only a statistic, its memory and its account."""

    permutations: int | None = None
    strata: Any = None
    rng: Any = 0

    def __post_init__(self) -> None:
        """Check the options, and fix the seed."""
        if self.permutations is not None:
            require_count("permutations", self.permutations)
        object.__setattr__(self, "rng", seed_from(self.rng))

    @abstractmethod
    def statistic(self, plan: RelabelledPlan) -> Statistic:
        """Return the statistic of every taxon, under the null."""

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
        if exchange.smallest_pvalue > 0.05:
            finding = (
                f"The design allows only {exchange.distinct} labellings, so no p-value can reach "
                f"0.05: the smallest possible is {exchange.smallest_pvalue:.2g}. A test that does "
                "not reject says nothing here."
            )
            doubts.append(Note(finding, exchange.advice))
        exact = exchange.distinct <= 1 + (self.permutations or ALWAYS_ENUMERATE)
        return RelabelledPlan(estimand, doubts, exchange, strata, exact, recentred)

    def run(self, plans: list[RelabelledPlan], taxa: Indices) -> tuple[list[pd.DataFrame], Method]:
        """Test the listed taxa, with enough labellings for a correction over all the plans."""
        found = [self._table(plan, taxa, len(plans)) for plan in plans]
        return [table for table, _ in found], self._as_run(plans, max(most for _, most in found))

    def _table(self, plan: RelabelledPlan, taxa: Indices, plans: int) -> tuple[pd.DataFrame, int]:
        estimand, comparison, flags = plan.estimand, plan.exchange.comparison, plan.estimand.flags
        shared_bytes, thread_bytes = self.bytes_needed(plan)
        listing = (
            24 * plan.exchange.distinct * len(comparison.labellings.labels) if plan.exact else 0
        )
        require_memory(listing, "Listing every labelling", "Ask for fewer permutations.")
        require_memory(
            shared_bytes + thread_bytes,
            f"A {self.method.name} of {len(comparison.Q):,} samples and {len(flags):,} taxa",
            "Sum the taxa to a higher rank, drop the rarest ones, or use fewer design columns.",
        )
        with one_blas_thread():
            statistic = self.statistic(plan)
        observed = joined(statistic.observed)
        flags[~np.isfinite(observed) & ~np.isin(flags, NO_PVALUE)] = "not_converged"
        testable = ~np.isin(flags, NO_PVALUE)
        total = self.permutations or default_permutations(
            observed[testable], testable.sum() * plans
        )
        sampler, tested = (
            Sampler(comparison, self.rng, int(total), plan.exact),
            taxa[testable[taxa]],
        )
        with (
            progress_bar(len(tested), self.progress, self.method.title) as bar,
            Workers(partial(tally, statistic, sampler), self.n_jobs, thread_bytes) as workers,
        ):
            run = partial(workers.map, advance=lambda _: bar.update(0))
            found = sequential_pvalues(statistic, sampler, tested, run, bar.update)
        pvalues, used = np.full(len(flags), np.nan), np.zeros(len(flags), dtype=np.int64)
        pvalues[tested], used[tested] = found.pvalue, found.used
        if estimand.df == 1:
            sign = np.sign(estimand.estimates[0, tested] - estimand.hypothesis.value[0])
            against = (found.side * sign < 0) | (observed[tested] * sign < 0)
            flags[tested[against & (found.pvalue <= SIGN_CHECKED_BELOW)]] = "opposite_sign"
        observed = np.where(testable, observed, np.nan)
        columns = {"statistic": observed, "pvalue": pvalues, "flag": flags, "permutations": used}
        return estimand.table(taxa, **{k: v[taxa] for k, v in columns.items()}), sampler.total

    def _as_run(self, plans: list[RelabelledPlan], most: int) -> Method:
        first, exchanges = plans[0], [plan.exchange for plan in plans]
        scheme = "; ".join(dict.fromkeys(each.scheme for each in exchanges))
        count = used = f"all {most + 1:,} distinct labellings"
        limits: Any = partial(
            _out_of_reach, min(each.smallest_pvalue for each in exchanges), first.exchange.advice
        )
        if not all(plan.exact for plan in plans):
            count, limits = f"up to {most:,} for each taxon, seed {self.rng}", _held_back
            used = f"up to {most:,} random permutations (seed {self.rng}), stopping early for "
            used += "taxa that were plainly not significant"
        account = f"{self.method.account} It used {used}, with {scheme}."
        if first.exchange.comparison.Q.shape[1] > 1:
            account += " What was permuted was the tested variable's residual on the other terms."
        notes = [_RECENTRED] * first.recentred
        if (fewest := min(each.distinct for each in exchanges)) < PLENTY:
            floor = f"{max(each.smallest_pvalue for each in exchanges):.2g}"
            finding = (
                f"With {fewest:,} distinct labellings, the smallest possible p-value is {floor}."
            )
            notes.append(Note(finding))
        if advice := first.exchange.advice:
            notes.append(
                Note("Samples of one cluster may depend on one another in any way.", advice)
            )
        if joint := first.estimand.df > 1:
            notes.append(Note("max |z| is the largest statistic of any one level or column."))
        strata = first.strata and zlib.crc32(first.strata.codes.astype("<i8").data)
        return replace(
            self.method, statistic="max |z|" if joint else "z", account=account, notes=notes,
            facts={"Exchange": scheme, "Permutations": count}, limits=limits,
            settings=(self.rng, self.permutations, strata),
        )  # fmt: skip


def _out_of_reach(
    smallest: float, advice: str, table: pd.DataFrame, correction: str | None
) -> list[Note]:
    """Say if the design's smallest p-value would miss a q-value of 0.1 among these tests."""
    pvalues = np.sort(table["pvalue"].dropna().to_numpy())
    if smallest > 0.05 or not len(pvalues):
        return []
    if (best := qvalues(np.r_[smallest, pvalues[1:]], correction)[0]) <= 0.1:
        return []
    return [
        Note(
            f"The design allows no p-value below {smallest:.2g}, which the correction over "
            f"{count_of(len(pvalues), 'test')} raises to q = {best:.2g}, however large the change. "
            "Only several such taxa together can reach 0.1.",
            "Test fewer taxa, with "
            + option("min_prevalence")
            + " or at a higher rank."
            + " " * bool(advice)
            + advice,
        )
    ]


def _held_back(table: pd.DataFrame, correction: str | None) -> list[Note]:
    """Say if taxa miss a q-value of 0.05 with about the least p-value that could be shown."""
    sides = np.where(table["df"] == 1, 2, 1)
    beyond = table["pvalue"] * (table["permutations"] + 1) / sides - 1
    if not (held := int(((beyond < NEAR_THE_FLOOR) & (table["qvalue"] > 0.05)).sum())):
        return []
    most = int(table["permutations"].max())
    return [
        Note(
            f"The number of permutations holds back {count_of(held, 'taxon')}, whose p-value is "
            f"about the smallest that {most:,} can show, and whose q-value is above 0.05.",
            "Raise it, as with " + option("permutations", 10 * most) + ".",
        )
    ]


def members_of(estimand: Estimand, directions: Directions) -> Members:
    """Return the centre's members."""
    study, g = estimand.fit.study, estimand.centrings[0]
    if isinstance(g, SeparableCentring):
        weights, gamma = np.zeros(len(study.taxa)), g.gamma
        weights[g.members] = 1
    else:
        # A user's function is too slow to call for each labelling, so its tangent stands in.
        weights, gamma = estimand.gradients.mean(axis=0), np.inf
    order = taxon_order(study)
    taxa = order[np.abs(weights[order]) > 1e-9 * np.abs(weights).max()]
    weights = weights[taxa] / weights[taxa].sum()
    E = directions.E
    moved = E @ directions.mixture @ estimand.estimates[:, taxa] @ weights
    return Members(taxa, gamma, weights, moved @ E / (E**2).sum(axis=0))
