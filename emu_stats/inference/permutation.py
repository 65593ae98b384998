"""The permutation test: a score test of the same estimand, judged by relabelling the samples."""

import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..core.algebra.arrays import Array, Indices, chunks
from ..core.algebra.centring import SeparableCentring
from ..core.permutation.problem import Members, PermutationProblem
from ..core.permutation.sequential import ALWAYS_ENUMERATE, Relabelling, default_permutations
from ..exceptions import InputError, Note, count_of, require_count, warn
from ..inputs.study import Study
from ..runtime.memory import require_memory
from ..runtime.seeds import seed_from
from ..runtime.workers import Workers, one_blas_thread, progress_bar
from . import cautions
from .analysis import Analysis
from .constraints import SmoothedMedian, centring_of, common_taxa
from .corrections import qvalues
from .estimand import NO_PVALUE, Estimand
from .exchange import Exchange, Planner, Strata, codes_of
from .hypotheses import Hypothesis
from .testing import Method

# Any discovery at the usual false discovery rates has a p-value below this.
SIGN_CHECKED_BELOW = 0.1
# A taxon with fewer labellings beyond it than this might do much better with more of them.
NEAR_THE_FLOOR = 2
# Beyond this many distinct labellings, their number limits no p-value.
PLENTY = 10**6


@dataclass
class _Plan:
    """How one hypothesis is tested, with the samples in an order that the counts alone decide."""

    order: Indices
    Q: Array
    E: Array
    exchange: Exchange
    exact: bool
    recentred: bool
    sides: int
    total: int = 0

    @property
    def smallest_pvalue(self) -> float:
        return min(1.0, self.sides / min(self.exchange.labellings.count, 10**300))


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
        if self.strata is not None:
            self._strata = _strata(study, self.strata)
        order = _sample_order(study)
        Q, E = _directions(estimand, order)
        exchange = Planner(estimand, order, Q, E, self._strata).plan()
        exact = exchange.labellings.count <= 1 + (self.permutations or ALWAYS_ENUMERATE)
        sides = 2 if estimand.df == 1 else 1
        self._plans[hypothesis.label] = _Plan(order, Q, E, exchange, exact, recentred, sides)
        return estimand

    def cautions(self, estimand: Estimand) -> list[Note]:
        """List what makes the test doubtful for every taxon."""
        plan = self._plans[estimand.hypothesis.label]
        found = cautions.common_cautions(estimand)
        if not plan.recentred:
            found += cautions.run_checks(estimand, cautions.rare_centre)
        if plan.smallest_pvalue > 0.05:
            found.append(
                Note(
                    f"The design allows only {plan.exchange.labellings.count} labellings, so no "
                    f"p-value can reach 0.05: the smallest possible is {plan.smallest_pvalue:.2g}. "
                    "A test that does not reject says nothing here."
                )
            )
        return found

    def table(self, estimand: Estimand, taxa: Indices) -> pd.DataFrame:
        """Test the listed taxa."""
        plan, flags = self._plans[estimand.hypothesis.label], estimand.flags
        problem = _problem(estimand, plan)
        testable = ~np.isin(flags, NO_PVALUE)
        total = self.permutations or default_permutations(
            problem.observed[testable], int(testable.sum()) * self.comparisons
        )
        labellings = plan.exchange.labellings
        if plan.exact:
            size = 24 * labellings.count * len(labellings.labels)
            require_memory(size, "Listing every labelling", "Ask for fewer permutations.")
        relabelling = Relabelling(problem, labellings, self._seed, int(total), plan.exact)
        plan.total, tested = relabelling.total, taxa[testable[taxa]]
        with (
            progress_bar(len(tested), self.progress, "Permutation tests") as bar,
            Workers(relabelling.tally, self.n_jobs, threads=True) as workers,
        ):
            found = relabelling.pvalues(
                tested, lambda tasks: workers.map(tasks, lambda _: bar.update(0)), bar.update
            )
        pvalues, used = np.full(len(flags), np.nan), np.zeros(len(flags), dtype=np.int64)
        pvalues[tested], used[tested] = found.pvalue, found.used
        if estimand.df == 1:
            sign = np.sign(estimand.estimates[0, tested] - estimand.hypothesis.value[0])
            against = (found.side * sign < 0) | (problem.observed[tested] * sign < 0)
            flags[tested[against & (found.pvalue <= SIGN_CHECKED_BELOW)]] = "opposite_sign"
        return estimand.table(
            taxa,
            statistic=np.where(testable, problem.observed, np.nan)[taxa],
            pvalue=pvalues[taxa],
            flag=flags[taxa],
            permutations=used[taxa],
        )

    def review(self, table: pd.DataFrame, correction: str | None) -> None:
        """Warn if more permutations could make discoveries."""
        corrected = table.assign(qvalue=qvalues(table["pvalue"].to_numpy(), correction))
        if not all(plan.exact for plan in self._plans.values()):
            for note in held_back(corrected):
                warn(str(note))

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
        if plans[0].Q.shape[1] > 1:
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
        if (fewest := min(plan.exchange.labellings.count for plan in plans)) < PLENTY:
            floor = max(plan.smallest_pvalue for plan in plans)
            notes.append(
                Note(
                    f"With {fewest:,} distinct labellings, the smallest possible p-value is "
                    f"{floor:.2g}."
                )
            )
        if estimands[0].df > 1:
            notes.append(Note("max |z| is the largest statistic of any one level or column."))
        strata = None if self._strata is None else zlib.crc32(self._strata.codes.astype("<i8").data)
        return Method(
            "permutation test", "Permutation tests", "z" if estimands[0].df == 1 else "max |z|",
            account, notes, {"Exchange": scheme, "Permutations": count},
            (self._seed, self.permutations, strata), None if exact else held_back,
        )  # fmt: skip


def held_back(table: pd.DataFrame) -> list[Note]:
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


def _strata(study: Study, strata: Any) -> Strata:
    several = isinstance(strata, list | tuple) and all(
        isinstance(name, str) and study.knows(name) for name in strata
    )
    columns = [
        study.per_sample(each, "strata") for each in (strata if several and strata else [strata])
    ]
    for column in columns:
        if column.isna().any():
            raise InputError(
                f"strata is missing for {count_of(int(column.isna().sum()), 'sample')}. Fill in "
                "the values, or leave those samples out of the model."
            )
    name = " and ".join(str(column.name or "the given labels") for column in columns)
    return Strata(codes_of(*(pd.factorize(column)[0] for column in columns)), name)


def _marks(Y: Array) -> Array:
    """Give each row a number that tells it from others, whatever the order of the columns."""
    weights = np.log1p(Y.sum(axis=0))
    marks = np.concatenate([np.sqrt(Y[rows]) @ weights for rows in chunks(*Y.shape)])
    # Single precision hides the order of the additions.
    return marks.astype(np.float32)


def _sample_order(study: Study) -> Indices:
    return np.lexsort([*study.design.matrix.T, _marks(study.counts)])


def _directions(estimand: Estimand, order: Indices) -> tuple[Array, Array]:
    """Return the design under the null (n, r), and the tested directions (n, L) beside it."""
    design, q = estimand.fit.study.design, estimand.df
    X, A = design.matrix[order] / design.scales, estimand.hypothesis.A / design.scales
    Q = np.linalg.qr(X @ np.linalg.qr(A.T, mode="complete").Q[:, q:]).Q
    E = X @ np.linalg.pinv(A)
    E -= Q @ (Q.T @ E)
    if q > 1 and (levels := estimand.compared.indicators) is not None:
        # Each level against the rest, so that no baseline is favoured.
        basis, levels = np.linalg.qr(E).Q, levels[order]
        projected = basis @ (basis.T @ levels)
        projected = projected[:, np.linalg.norm(projected, axis=0) > 1e-7]
        if np.linalg.matrix_rank(projected, 1e-7) == q:
            E = projected
    return Q, E


def _members(estimand: Estimand) -> Members:
    study, g = estimand.fit.study, estimand.centrings[0]
    if isinstance(g, SeparableCentring):
        weights, gamma = np.zeros(len(study.taxa)), g.gamma
        weights[g.members] = 1
    else:
        # A user's function is too slow to call for each labelling, so its tangent stands in.
        weights, gamma = estimand.gradients.mean(axis=0), np.inf
    order = np.lexsort([_marks(study.counts.T), study.prevalence])
    taxa = order[np.abs(weights[order]) > 1e-9 * np.abs(weights).max()]
    return Members(taxa, gamma, weights[taxa] / weights[taxa].sum())


def _problem(estimand: Estimand, plan: _Plan) -> PermutationProblem:
    study, order, E = estimand.fit.study, plan.order, plan.E
    X, Y, A = study.design.matrix[order], study.counts[order], estimand.hypothesis.A
    scales = study.design.scales
    along = np.linalg.pinv(A / scales) / scales[:, None]
    B = estimand.fit.estimate.B + along @ (estimand.estimates - estimand.rows)
    totals = [special.logsumexp(X[rows] @ B, axis=1) for rows in chunks(*Y.shape)]
    offsets = np.log(Y.sum(axis=1)) - np.concatenate(totals)
    effects = (E.T @ X @ B) / (E**2).sum(axis=0)[:, None]
    shift = X @ along @ estimand.hypothesis.value
    members, (labellings, clusters, _, blocks) = _members(estimand), plan.exchange
    with one_blas_thread():
        return PermutationProblem(
            plan.Q, E, Y, offsets, shift, effects, members, labellings, clusters, blocks
        )
