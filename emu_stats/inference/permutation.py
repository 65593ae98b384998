"""The permutation test: a score test of the same estimand, judged by relabelling the samples."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core.algebra.arrays import Array, Indices
from ..core.algebra.centring import SeparableCentring
from ..core.centred.members import Members
from ..core.means.statistic import MeanRatios, bytes_needed
from ..core.relabelling.sequential import (
    ALWAYS_ENUMERATE,
    Sampler,
    default_permutations,
    joined,
    sequential_pvalues,
    tally,
)
from ..exceptions import InputError, Note, count_of, require_count, warn
from ..runtime.memory import require_memory
from ..runtime.seeds import seed_from
from ..runtime.workers import Workers, one_blas_thread, progress_bar
from . import cautions
from .analysis import Analysis
from .constraints import SmoothedMedian, centring_of, common_taxa
from .corrections import qvalues
from .directions import Directions, taxon_order
from .estimand import NO_PVALUE, Estimand
from .exchange import Exchange, Strata, choose_exchange, strata_of
from .hypotheses import Hypothesis
from .testing import Method

# A taxon with this mean share of the reads can move the totals. Its change is taken out of them by
# degrees, over this range of its Wald statistic, on a normal scale.
LARGE_SHARE, BLOOM_EVIDENCE = 0.02, (3.0, 5.0)
# Any discovery at the usual false discovery rates has a p-value below this.
SIGN_CHECKED_BELOW = 0.1
# A taxon with fewer labellings beyond it than this might do much better with more of them.
NEAR_THE_FLOOR = 2
# Beyond this many distinct labellings, their number limits no p-value.
PLENTY = 10**6


@dataclass
class _Plan:
    """How one hypothesis is tested, and with how many labellings."""

    exchange: Exchange
    exact: bool
    recentred: bool
    sides: int
    total: int = 0

    @property
    def smallest_pvalue(self) -> float:
        return min(1.0, self.sides / min(self.exchange.comparison.labellings.count, 10**300))


@dataclass
class PermutationTest:
    """A `Test`. ``comparisons`` counts the hypotheses that will be corrected together."""

    n_jobs: int | None = None
    progress: bool | None = None
    permutations: int | None = None
    strata: Any = None
    rng: Any = 0
    comparisons: int = 1
    _plans: dict[str, _Plan] = field(default_factory=dict, init=False)

    def __post_init__(self) -> None:
        """Check the options, and fix the seed."""
        if self.permutations is not None:
            require_count("permutations", self.permutations)
        self._seed = seed_from(self.rng)
        self._strata: Strata | None = None

    def estimand(self, analysis: Analysis, hypothesis: Hypothesis) -> Estimand:
        """Return what is tested: under the default constraint, relative to the common taxa."""
        estimand, study = analysis.estimand(hypothesis), analysis.study
        if any(constraint != estimand.constraints[0] for constraint in estimand.constraints):
            raise InputError(
                f"A joint permutation test of {hypothesis.label!r} needs one constraint for all "
                "its columns. Give them the same one, through with_constraint."
            )
        recentred = estimand.constraints[0] == SmoothedMedian()
        if recentred:
            common, q = common_taxa(study), estimand.df
            centrings = [centring_of(common, study)] * q
            estimand = replace(estimand, constraints=[common] * q, centrings=centrings)
        estimand.require_enough_units()
        self._strata = strata_of(study, self.strata)
        exchange = choose_exchange(estimand, self._strata)
        exact = exchange.comparison.labellings.count <= 1 + (self.permutations or ALWAYS_ENUMERATE)
        sides = 2 if estimand.df == 1 else 1
        self._plans[hypothesis.label] = _Plan(exchange, exact, recentred, sides)
        return estimand

    def cautions(self, estimand: Estimand) -> list[Note]:
        """List what makes the test doubtful for every taxon."""
        plan = self._plans[estimand.hypothesis.label]
        found = cautions.common_cautions(estimand)
        if not plan.recentred:
            found += cautions.run_checks(estimand, cautions.rare_centre)
        if plan.smallest_pvalue > 0.05:
            count = plan.exchange.comparison.labellings.count
            found.append(
                Note(
                    f"The design allows only {count} labellings, so no "
                    f"p-value can reach 0.05: the smallest possible is {plan.smallest_pvalue:.2g}. "
                    "A test that does not reject says nothing here.",
                    _strata_advice(plan.exchange),
                )
            )
        return found

    def table(self, estimand: Estimand, taxa: Indices) -> pd.DataFrame:
        """Test the listed taxa."""
        plan, flags = self._plans[estimand.hypothesis.label], estimand.flags
        order, *_, mixture = plan.exchange.directions
        values = mixture @ estimand.hypothesis.value
        comparison, members = plan.exchange.comparison, _members(estimand, plan.exchange.directions)
        common, each = bytes_needed(comparison, len(flags))
        require_memory(
            common + each,
            f"A permutation test of {len(order):,} samples and {len(flags):,} taxa",
            "Sum the taxa to a higher rank, drop the rarest ones, or use fewer design columns.",
        )
        with one_blas_thread():
            shared = MeanRatios(
                comparison,
                estimand.fit.study.counts[order],
                _steady_totals(estimand, plan.exchange),
                members,
            )
            statistic = shared.at(np.arange(len(flags)), values[:, None])
        observed = joined(statistic.observed)
        flags[~np.isfinite(observed) & ~np.isin(flags, NO_PVALUE)] = "not_converged"
        testable = ~np.isin(flags, NO_PVALUE)
        total = self.permutations or default_permutations(
            observed[testable], int(testable.sum()) * self.comparisons
        )
        labellings = plan.exchange.comparison.labellings
        if plan.exact:
            size = 24 * labellings.count * len(labellings.labels)
            require_memory(size, "Listing every labelling", "Ask for fewer permutations.")
        sampler = Sampler(comparison, self._seed, int(total), plan.exact)
        plan.total, tested = sampler.total, taxa[testable[taxa]]
        with (
            progress_bar(len(tested), self.progress, "Permutation tests") as bar,
            Workers(partial(tally, statistic, sampler), self.n_jobs, thread_bytes=each) as workers,
        ):
            found = sequential_pvalues(
                statistic,
                sampler,
                tested,
                lambda tasks: workers.map(tasks, lambda _: bar.update(0)),
                bar.update,
            )
        pvalues, used = np.full(len(flags), np.nan), np.zeros(len(flags), dtype=np.int64)
        pvalues[tested], used[tested] = found.pvalue, found.used
        if estimand.df == 1:
            sign = np.sign(estimand.estimates[0, tested] - estimand.hypothesis.value[0])
            against = (found.side * sign < 0) | (observed[tested] * sign < 0)
            flags[tested[against & (found.pvalue <= SIGN_CHECKED_BELOW)]] = "opposite_sign"
        return estimand.table(
            taxa,
            statistic=np.where(testable, observed, np.nan)[taxa],
            pvalue=pvalues[taxa],
            flag=flags[taxa],
            permutations=used[taxa],
        )

    def review(self, table: pd.DataFrame, correction: str | None) -> None:
        """Warn if more permutations could make discoveries."""
        corrected = table.assign(qvalue=qvalues(table["pvalue"].to_numpy(), correction))
        for note in self._limit(list(self._plans.values()))(corrected, correction):
            warn(str(note))

    def _limit(self, plans: list[_Plan]) -> Callable[[pd.DataFrame, str | None], list[Note]]:
        if not all(plan.exact for plan in plans):
            return held_back
        best = min(plans, key=lambda plan: plan.smallest_pvalue)
        return partial(out_of_reach, best.smallest_pvalue, _strata_advice(best.exchange))

    def method(self, estimands: list[Estimand]) -> Method:
        """Describe the test as it was run."""
        plans = [self._plans[each.hypothesis.label] for each in estimands]
        scheme = "; ".join(dict.fromkeys(plan.exchange.scheme for plan in plans))
        most, exact = max(plan.total for plan in plans), all(plan.exact for plan in plans)
        count = used = f"all {most + 1:,} distinct labellings"
        if not exact:
            count = f"up to {most:,} for each taxon, seed {self._seed}"
            used = f"up to {most:,} random permutations (seed {self._seed}), stopping early for "
            used += "taxa that were plainly not significant"
        account = (
            "Each taxon was tested with a permutation test of a score statistic for the same fold "
            "change. That test is emu_stats' own, and is not part of the published method. It used "
            f"{used}, with {scheme}."
        )
        if plans[0].exchange.comparison.Q.shape[1] > 1:
            account += " What was permuted was the tested variable's residual on the other terms."
        notes = []
        if plans[0].recentred:
            notes.append(
                Note(
                    "The test and its estimates are centred on the common taxa, since the penalty "
                    "sets the estimates of rare ones.",
                    "So they differ by a constant from results.params.",
                )
            )
        if (fewest := min(plan.exchange.comparison.labellings.count for plan in plans)) < PLENTY:
            floor = max(plan.smallest_pvalue for plan in plans)
            notes.append(
                Note(
                    f"With {fewest:,} distinct labellings, the smallest possible p-value is "
                    f"{floor:.2g}."
                )
            )
        if advice := _strata_advice(plans[0].exchange):
            notes.append(
                Note("Samples of one cluster may depend on one another in any way.", advice)
            )
        if estimands[0].df > 1:
            notes.append(Note("max |z| is the largest statistic of any one level or column."))
        strata = None if self._strata is None else zlib.crc32(self._strata.codes.astype("<i8").data)
        return Method(
            "permutation test", "Permutation tests", "z" if estimands[0].df == 1 else "max |z|",
            account, notes, {"Exchange": scheme, "Permutations": count},
            (self._seed, self.permutations, strata), self._limit(plans),
        )  # fmt: skip


def _strata_advice(exchange: Exchange) -> str:
    if (name := exchange.flipped_name) is None:
        return ""
    return (
        "If a cluster's samples are exchangeable, as in matched sets or centres but not in a "
        f"time series, strata={repr(name) if name else '...'} shuffles them, and finds more."
    )


def out_of_reach(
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
            f"Test fewer taxa, with min_prevalence= or at a higher rank. {advice}".strip(),
        )
    ]


def held_back(table: pd.DataFrame, correction: str | None) -> list[Note]:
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
            f"Raise it, as with permutations={10 * most}.",
        )
    ]


def _members(estimand: Estimand, directions: Directions) -> Members:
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


def _steady_totals(estimand: Estimand, exchange: Exchange) -> Array:
    """Return the samples' totals (n,) as they would be if no large taxon had plainly changed."""
    if not estimand.fit.robust:
        estimand = replace(estimand, fit=replace(estimand.fit, cov_type="robust"))
    study, (directions, comparison, *_) = estimand.fit.study, exchange
    Y, totals = study.counts, study.counts.sum(axis=1)
    if comparison.clusters is None and not comparison.has_levels:
        # The estimates ignore strata that are not in the formula, and may be confounded by them.
        return totals[directions.order]
    large = np.flatnonzero((1 / totals) @ Y > LARGE_SHARE * len(Y))
    changes = estimand.estimates[:, large]
    errors = np.sqrt(np.maximum(np.einsum("jaa->aj", estimand.covariances[large]), 1e-100))
    sizes = np.nan_to_num(np.abs(changes) / errors).max(axis=0)
    freedom = max(1, study.units - estimand.df - 1)
    plain = np.interp(-special.ndtri(special.stdtr(freedom, -sizes)), BLOOM_EVIDENCE, (0, 1))
    moves = directions.columns @ directions.mixture @ (plain * changes)
    rest = Y @ np.isin(np.arange(Y.shape[1]), large, invert=True)
    steadied = Y[np.ix_(directions.order, large)] * np.exp(-np.clip(moves, -10, 10))
    return rest[directions.order] + steadied.sum(axis=1)
