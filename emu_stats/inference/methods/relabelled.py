"""The routine of every test that judges a statistic by relabelling the samples."""

import zlib
from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Array, Indices
from ...core.algebra.centring import SeparableCentring
from ...core.centred.members import Members
from ...core.relabelling.comparison import Family, Statistic
from ...core.relabelling.inversion import agreeing, estimates, interval_ends
from ...core.relabelling.sampler import Sampler
from ...core.relabelling.sequential import (
    ALWAYS_ENUMERATE,
    MOST_NEAR,
    Budget,
    PValues,
    default_permutations,
    joined,
    sequential_pvalues,
    tally,
    threshold_window,
)
from ...exceptions import (
    Advice,
    InputError,
    Note,
    count_of,
    option,
    require_count,
    require_probability,
)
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
from .running import Method, Plan, Test, Tested

# Any discovery at the usual false discovery rates has a p-value below this.
SIGN_CHECKED_BELOW = 0.1
# A taxon with fewer labellings beyond it than this might do much better with more of them.
NEAR_THE_FLOOR = 2
# Beyond this many distinct labellings, their number limits no p-value.
PLENTY = 10**6
# A search for estimates and intervals holds this many taxa, and at most this many statistics.
TAXA_IN_A_SEARCH, SEARCH_ELEMENTS = 1000, 4_000_000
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
    """A `Test` that needs only a family of statistics, its memory and its account.

    If the statistic is ``cheap``, p-values near the correction's threshold get more labellings.
    """

    cheap: ClassVar[bool] = False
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
        if exchange.smallest_pvalue > 0.05:
            finding = (
                f"The design allows only {exchange.distinct} labellings, so no p-value can reach "
                f"0.05: the smallest possible is {exchange.smallest_pvalue:.2g}. A test that does "
                "not reject says nothing here."
            )
            doubts.append(Note(finding, exchange.advice))
        exact = exchange.distinct <= 1 + (self.permutations or ALWAYS_ENUMERATE)
        return RelabelledPlan(estimand, doubts, exchange, strata, exact, recentred)

    def run(self, plans: list[RelabelledPlan], taxa: Indices) -> tuple[list[Tested], Method]:
        """Test the listed taxa, with enough labellings for a correction over all the plans."""
        tested, most = [], 0
        notes: list[Note] = []
        for plan in plans:
            self._require_memory(plan)
            with one_blas_thread():
                family = self.family(plan)
                table, total = self._table(plan, family, taxa, len(plans))
            depths, own = self.findings(plan, family)
            tested.append(Tested(table, depths))
            notes, most = notes + own, max(most, total)
        return tested, self._as_run(plans, most, list(dict.fromkeys(notes)))

    def findings(self, plan: RelabelledPlan, family: Any) -> tuple[Array | None, list[Note]]:
        """Return the family's own log depths, if it has any, and what it did to the table."""
        return None, []

    def _require_memory(self, plan: RelabelledPlan) -> None:
        exchange, taxa = plan.exchange, len(plan.estimand.fit.study.taxa)
        if plan.exact:
            size = 24 * exchange.distinct * len(exchange.comparison.labellings.labels)
            require_memory(size, "Listing every labelling", "Ask for fewer permutations.")
        require_memory(
            sum(self.bytes_needed(plan)),
            f"A {self.method.name} of {len(exchange.comparison.Q):,} samples and {taxa:,} taxa",
            "Sum the taxa to a higher rank, drop the rarest ones, or use fewer design columns.",
        )

    def _table(
        self, plan: RelabelledPlan, family: Family, taxa: Indices, plans: int
    ) -> tuple[pd.DataFrame, int]:
        """Return the table, and the most labellings that any taxon could have had."""
        estimand, flags = plan.estimand, plan.estimand.flags
        values = plan.exchange.directions.mixture @ estimand.hypothesis.value
        statistic = family.at(np.arange(len(flags)), values[:, None])
        observed = joined(statistic.observed)
        flags[~np.isfinite(observed) & ~np.isin(flags, NO_PVALUE)] = "not_converged"
        testable = ~np.isin(flags, NO_PVALUE)
        sampler, budget = self._budget(plan, family, observed[testable], plans)
        table, rows = (
            estimand.table(taxa, not self.method.typical, flag=flags[taxa]),
            testable[taxa],
        )
        found = self._pvalues(plan, statistic, sampler, budget, taxa[rows])
        columns = {"statistic": observed[taxa[rows]], "pvalue": found.pvalue}
        if estimand.df == 1:
            columns |= self._estimates(plan, sampler, taxa[rows], found)
            own, value = table["flag"].to_numpy(object, copy=True), estimand.hypothesis.value[0]
            own[rows] = _flags(own[rows], columns, value, found.side)
            table["flag"] = own
            # A taxon without a test has no interval, unless it is the reference, which is 0.
            table[["lower", "upper"]] = np.nan
            known = ["estimate", "se", *["lower", "upper"] * self.intervals]
            table.loc[own == "reference", known] = 0.0
        for name, each in columns.items():
            table.loc[rows, name] = each
        table["permutations"] = 0
        table.loc[rows, "permutations"] = found.used
        return table, sampler.total

    def _budget(
        self, plan: RelabelledPlan, family: Family, observed: Array, plans: int
    ) -> tuple[Sampler, Budget]:
        usual = self.permutations or default_permutations(observed, len(observed) * plans)
        total = max(usual, MOST_NEAR) if self.cheap and not self.permutations else usual
        sampler = Sampler(plan.exchange.comparison, family, self.rng, int(total), plan.exact)
        return sampler, Budget(usual, threshold_window(observed)) if self.cheap else Budget(usual)

    def _pvalues(
        self, plan: RelabelledPlan, statistic: Statistic, sampler: Sampler, budget: Budget,
        taxa: Indices,
    ) -> PValues:  # fmt: skip
        count = partial(tally, statistic, sampler)
        with (
            progress_bar(len(taxa), self.progress, self.method.title) as bar,
            Workers(count, self.n_jobs, self.bytes_needed(plan)[1]) as workers,
        ):
            run = partial(workers.map, advance=lambda _: bar.update(0))
            return sequential_pvalues(statistic, sampler, budget, taxa, run, bar.update)

    def _estimates(
        self, plan: RelabelledPlan, sampler: Sampler, taxa: Indices, found: PValues
    ) -> dict[str, Array]:
        """Return the estimates with their errors, and the intervals that invert the test."""
        estimand = plan.estimand
        given = (
            None if self.method.typical else np.array([estimand.estimates[0], estimand.robust.se])
        )
        alpha, span = self.alpha if self.intervals else None, plan.exchange.comparison.spans[0]
        search = partial(_search, sampler, alpha, given)
        widest = sampler.total if sampler.exact else min(sampler.total, 100 / self.alpha)
        size = int(
            np.clip(
                SEARCH_ELEMENTS / (2 * max(widest, len(estimand.fit.study.samples))),
                1,
                TAXA_IN_A_SEARCH,
            )
        )
        pieces = np.array_split(taxa, 2 * -(-len(taxa) // (2 * size))) if len(taxa) > 1 else [taxa]
        with (
            progress_bar(len(pieces), self.progress, "Estimates and intervals") as bar,
            Workers(search, self.n_jobs, self.bytes_needed(plan)[1]) as workers,
        ):
            estimate, se, *ends = np.hstack(workers.map(pieces, bar.update))
        if self.intervals:
            value, rejected = estimand.hypothesis.value[0], found.pvalue <= self.alpha
            ends = list(
                agreeing(
                    np.array(ends), value, rejected, found.side, np.clip(se, 1e-6 / span, 1 / span)
                )
            )
        se = se if given is None else estimand.se[taxa]
        return {"estimate": estimate, "se": se, "lower": ends[0], "upper": ends[1]}

    def _as_run(self, plans: list[RelabelledPlan], most: int, notes: list[Note]) -> Method:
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
        notes = [*notes, *[_RECENTRED] * (first.recentred and not self.method.typical)]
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
            settings=(self.rng, self.permutations, strata, self.alpha, self.intervals),
            inverted=True, alpha=self.alpha if self.intervals else None,
        )  # fmt: skip


def _search(sampler: Sampler, alpha: float | None, given: Array | None, taxa: Indices) -> Array:
    """Return estimates, errors and ends (4, taxa). The first two may be ``given`` for all taxa."""
    found, span = np.full((4, len(taxa)), np.nan), sampler.comparison.spans[0]
    if len(taxa):
        found[:2] = estimates(sampler.family, span, taxa) if given is None else given[:, taxa]
        if alpha is not None:
            found[2:] = interval_ends(sampler, alpha, taxa, *found[:2])
    return found


def _flags(flags: np.ndarray, columns: dict[str, Array], value: float, side: Array) -> np.ndarray:
    """Add the flags of an estimate that disagrees with its test."""
    estimate, sign = columns["estimate"], np.sign(columns["estimate"] - value)
    flags[(estimate < columns["lower"]) | (estimate > columns["upper"])] = "outside_interval"
    against = (side * sign < 0) | (columns["statistic"] * sign < 0)
    flags[against & (columns["pvalue"] <= SIGN_CHECKED_BELOW)] = "opposite_sign"
    return flags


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
