"""The table of one permutation-based test: p-values first, and then estimates and intervals."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....core.algebra.arrays import Array, Indices, Mapper, Mask, part_count
from ....core.permutation.comparison import Statistic, StatisticFactory
from ....core.permutation.estimates import FAR, Estimates, estimates
from ....core.permutation.intervals import (
    Tolerances,
    agreeing,
    blocks_for_tail,
    ends_at_critical_values,
    ends_by_permutation,
)
from ....core.permutation.pool import Pool, pool_of
from ....core.permutation.pvalues import Budget, PValues, joined, margins, sequential_pvalues, tally
from ....core.permutation.sampler import BLOCK, Sampler
from ....core.permutation.tails import can_extrapolate, extrapolated
from ....runtime.workers import Workers, mapper, progress_bar
from ...questions.estimand import NO_PVALUE, UNDETERMINED, Estimand
from ...questions.hypothesis_words import units_apart
from ..running import PROMISING
from .exchange import Exchange

# A search for estimates and intervals holds this many taxa, and at most this many numbers.
TAXA_IN_A_SEARCH, SEARCH_ELEMENTS = 5000, 4_000_000


@dataclass(frozen=True, kw_only=True)
class Settings:
    """How one table is made.

    Attributes
    ----------
    seed, exact
        The seed of the permutations, unless they are all listed.
    budget
        Maps the observed statistics to the most permutations, and how to spend them.
    alpha, tolerances
        Those of the intervals. Without ``alpha`` there are none.
    given
        Every taxon's estimate to report, in place of the statistic's own.
    open_ends : (2, J)
        The taxa that are known to have no lower or no upper bound.
    pooled, own_pvalues
        Whether the q-values come from a pool, and whether the p-values come from each taxon alone.
    """

    seed: int
    exact: bool
    budget: Callable[[Array], tuple[int, Budget]]
    alpha: float | None
    tolerances: Tolerances
    given: Estimates | None
    open_ends: Mask
    pooled: bool
    own_pvalues: bool
    n_jobs: int | None
    thread_bytes: float
    progress: bool | None


def permuted_table(
    estimand: Estimand,
    exchange: Exchange,
    factory: StatisticFactory,
    taxa: Indices,
    settings: Settings,
) -> tuple[pd.DataFrame, Sampler, float]:
    """Return the listed taxa's table, the permutations, and the least p-value that they allow."""
    flags, values = estimand.flags, exchange.directions.mixture @ estimand.hypothesis.value
    open_ends = settings.open_ends & ~np.isin(flags, NO_PVALUE)
    flags[open_ends.any(axis=0)], flags[open_ends.all(axis=0)] = "separated", UNDETERMINED
    sampler, pool, testable, columns, pvalues = _tests(
        exchange, factory, taxa, flags, values, settings
    )
    rows, tested = testable[taxa], taxa[testable[taxa]]
    undetermined = flags[taxa] == UNDETERMINED

    # Rows that cannot be tested keep what is filled in here.
    table = estimand.table(taxa, settings.given is not None, flag=flags[taxa])
    table = table.assign(
        lower=np.nan, upper=np.nan, permutations=0, margin=np.nan, extrapolated=False
    )
    table.loc[undetermined, ["statistic", "pvalue"]] = 0.0, 1.0
    if pool is None:
        least_pvalue = max(exchange.smallest_pvalue, 1 / (1 + sampler.total))
    else:
        table["pooled_pvalue"] = np.where(undetermined, 1, np.nan)
        least_pvalue = float(pool.shares(np.array([np.inf]))[0])
    if can_extrapolate(sampler):
        least_pvalue = min(least_pvalue, exchange.smallest_pvalue)

    if estimand.df == 1:
        columns |= _estimates(estimand, sampler, pool, tested, pvalues, settings)
        columns["flag"] = _flags(flags[tested], columns, estimand.hypothesis.value[0], pvalues.side)
        if settings.given is None:
            (span,), study = exchange.comparison.spans, estimand.fit.study
            _mark_unbounded(columns, max(span, units_apart(study, estimand.hypothesis, span)))
        table.loc[flags[taxa] == "reference", ["estimate", "se"]] = 0.0
        if settings.alpha is not None:
            table.loc[flags[taxa] == "reference", ["lower", "upper"]] = 0.0
            table.loc[undetermined, ["lower", "upper"]] = -np.inf, np.inf
    if rows.any():
        for name, column in columns.items():
            table.loc[rows, name] = column
    return table, sampler, least_pvalue


class _Tests(NamedTuple):
    """What is kept of the tests. The statistic itself, as large as the table, is let go."""

    sampler: Sampler
    pool: Pool | None
    testable: Mask
    columns: dict[str, np.ndarray]
    pvalues: PValues


def _tests(
    exchange: Exchange,
    factory: StatisticFactory,
    taxa: Indices,
    flags: np.ndarray,
    values: Array,
    settings: Settings,
) -> _Tests:
    """Test the listed taxa where the ``flags`` allow, and flag any whose statistic fails."""
    statistic = factory.at(np.arange(len(flags)), values[:, None])
    observed = joined(statistic.observed)
    flags[~np.isfinite(observed) & ~np.isin(flags, NO_PVALUE)] = "not_converged"
    testable = ~np.isin(flags, [*NO_PVALUE, UNDETERMINED])
    tested, run = taxa[testable[taxa]], mapper(settings.n_jobs, settings.thread_bytes)
    columns: dict[str, np.ndarray] = {"statistic": observed[tested]}

    total, budget = settings.budget(observed[testable])
    sampler = Sampler(exchange.comparison, factory, settings.seed, total, settings.exact)
    pool, sizes = None, np.abs(observed[tested])
    if settings.pooled:
        pool = _pool(statistic, sampler, np.flatnonzero(testable), values, run)
        columns["pooled_pvalue"] = pool.shares(sizes)
    if pool is None or settings.own_pvalues:
        pvalues = _own_pvalues(statistic, sampler, budget, tested, settings)
        sharpened = extrapolated(statistic, sampler, tested, pvalues, run)
        columns["extrapolated"] = sharpened < pvalues.pvalue
        pvalues = pvalues._replace(pvalue=sharpened)
        if pool is not None:
            # Beyond the pool too, its share is only a bound.
            rows = columns["extrapolated"] & pool.exceeded_by(sizes)
            columns["pooled_pvalue"][rows] = np.minimum(columns["pooled_pvalue"], sharpened)[rows]
    else:
        used = pool.beyond[pool.classes[tested], 0]
        pvalues = PValues(pool.pvalues(sizes, tested), used, np.sign(observed[tested]))
    columns |= {"pvalue": pvalues.pvalue, "permutations": pvalues.used}

    columns["margin"], strong = np.full(len(tested), np.nan), pvalues.pvalue <= PROMISING
    columns["margin"][strong] = margins(
        statistic, sampler, tested[strong], scaled=settings.given is not None, run=run
    )
    return _Tests(sampler, pool, testable, columns, pvalues)


def _pool(statistic: Any, sampler: Sampler, taxa: Indices, values: Array, run: Mapper) -> Pool:
    """Pool under no change, whatever the null value, so that an interval inverts the one test."""
    if values.any():
        statistic = sampler.factory.at(np.arange(statistic.observed.shape[1]), 0 * values[:, None])
    return pool_of(statistic, sampler, taxa[statistic.information[taxa] > 0], run)


def _own_pvalues(
    statistic: Statistic, sampler: Sampler, budget: Budget, taxa: Indices, settings: Settings
) -> PValues:
    count = partial(tally, statistic, sampler)
    with (
        progress_bar(len(taxa), settings.progress, "P-values") as bar,
        Workers(count, settings.n_jobs, settings.thread_bytes) as workers,
    ):
        run = partial(workers.map, advance=lambda _: bar.update(0))
        return sequential_pvalues(
            statistic, sampler, budget, taxa=taxa, run=run, settled=bar.update
        )


@dataclass(frozen=True, kw_only=True)
class _Search:
    """What a worker needs to find estimates and intervals. ``rejected`` (J,) is for all taxa."""

    sampler: Sampler
    # The pool whose critical values are inverted, or None for each taxon's own.
    pool: Pool | None
    alpha: float | None
    tolerances: Tolerances
    given: Estimates | None
    rejected: Array

    def __call__(self, taxa: Indices) -> Array:
        """Return the estimates, their errors, and the two ends, as (4, taxa)."""
        sampler, alpha, span = self.sampler, self.alpha, self.sampler.comparison.spans[0]
        ends = np.full((2, len(taxa)), np.nan)
        if not len(taxa):
            return np.empty((4, 0))
        if self.given is None:
            found = estimates(sampler.factory, span, taxa, self.tolerances.last_step)
        else:
            found = Estimates(self.given.values[taxa], self.given.errors[taxa])
        if alpha is not None and self.pool is not None:
            critical = self.pool.critical(alpha, taxa)
            ends = ends_at_critical_values(sampler.factory, span, taxa, found, critical)
        elif alpha is not None:
            ends = ends_by_permutation(
                sampler,
                alpha,
                taxa,
                found,
                rejected=self.rejected[taxa],
                tolerances=self.tolerances,
            )
        return np.vstack([found.values, found.errors, ends])


def _estimates(
    estimand: Estimand,
    sampler: Sampler,
    pool: Pool | None,
    taxa: Indices,
    pvalues: PValues,
    settings: Settings,
) -> dict[str, np.ndarray]:
    """Return the estimates with their errors, and the intervals that invert the test."""
    alpha, (n, _), (span,) = settings.alpha, sampler.comparison.Q.shape, sampler.comparison.spans
    value, rejected = estimand.hypothesis.value[0], np.full(len(estimand.flags), np.nan)
    rejected[taxa[pvalues.pvalue <= (alpha or 0)]] = value
    search = _Search(
        sampler=sampler,
        pool=None if settings.own_pvalues else pool,
        alpha=alpha,
        tolerances=settings.tolerances,
        given=settings.given,
        rejected=rejected,
    )

    blocks = blocks_for_tail(sampler, alpha, settings.tolerances.tail) if alpha else 0
    held = n if sampler.keeps(blocks) else max(n, blocks * BLOCK)
    size = int(np.clip(SEARCH_ELEMENTS / (2 * held), 1, TAXA_IN_A_SEARCH))
    # The pieces interleave, since tables are often sorted by abundance, and rare taxa take longest.
    count = part_count(len(taxa), size, shared=True)
    pieces, found = [taxa[first::count] for first in range(count)], np.empty((4, len(taxa)))
    with (
        progress_bar(len(pieces), settings.progress, "Estimates and intervals") as bar,
        Workers(search, settings.n_jobs, settings.thread_bytes) as workers,
    ):
        for first, each in enumerate(workers.map(pieces, bar.update)):
            found[:, first::count] = each

    estimate, se = found[:2]
    ends: Array = found[2:]
    if alpha is not None:
        scale = np.clip(se * span, 1e-6, 1) / span
        ends = np.where(settings.open_ends[:, taxa], [[-np.inf], [np.inf]], ends)
        ends = agreeing(ends, value, pvalues.pvalue <= alpha, pvalues.side, scale)
    se = se if settings.given is None else estimand.se[taxa]
    return {"estimate": estimate, "se": se, "lower": ends[0], "upper": ends[1]}


def _mark_unbounded(columns: dict[str, np.ndarray], span: float) -> None:
    """Flag an estimate that is only the end of its search, and open its interval on that side."""
    far = columns["estimate"] * span
    columns["flag"][np.abs(far) >= FAR] = "separated"
    columns["lower"][(far <= -FAR) & ~np.isnan(columns["lower"])] = -np.inf
    columns["upper"][(far >= FAR) & ~np.isnan(columns["upper"])] = np.inf


def _flags(
    flags: np.ndarray, columns: dict[str, np.ndarray], value: float, side: Array
) -> np.ndarray:
    """Add the flags of an estimate that disagrees with its test."""
    estimate, sign = columns["estimate"], np.sign(columns["estimate"] - value)
    flags[(estimate < columns["lower"]) | (estimate > columns["upper"])] = "outside_interval"
    against = (side * sign < 0) | (columns["statistic"] * sign < 0)
    flags[against & (columns["pvalue"] <= PROMISING)] = "opposite_sign"
    return flags
