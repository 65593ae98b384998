"""From a family of statistics to a table: p-values, estimates, intervals and flags."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ....core.algebra.arrays import Array, Indices, Mapper, Mask, part_count
from ....core.relabelling.comparison import Family, Statistic
from ....core.relabelling.inversion import (
    Effort,
    agreeing,
    ends_at,
    estimates,
    interval_ends,
    settling_blocks,
)
from ....core.relabelling.pool import Pool, pool_of
from ....core.relabelling.sampler import BLOCK, Sampler
from ....core.relabelling.sequential import (
    Budget,
    PValues,
    joined,
    margins,
    sequential_pvalues,
    tally,
)
from ....runtime.workers import Workers, mapper, progress_bar
from ...questions.estimand import NO_PVALUE, UNDETERMINED, Estimand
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
        The labellings.
    budget
        From the observed statistics, gives the most labellings for any taxon and how to spend them.
    alpha, effort
        That of the intervals, or None for none, and how closely they are sought.
    given
        The estimates and errors (2, J) to report, unless they come from the statistic.
    open_ends : (2, J)
        The taxa that are known to have no lower or no upper bound.
    pooled, own_pvalues
        Whether q-values come from a pool, and whether p-values do not.
    """

    seed: int
    exact: bool
    budget: Callable[[Array], tuple[int, Budget]]
    alpha: float | None
    effort: Effort
    given: Array | None
    open_ends: Mask
    pooled: bool
    own_pvalues: bool
    n_jobs: int | None
    thread_bytes: float
    progress: bool | None
    title: str


def relabelled_table(
    estimand: Estimand, exchange: Exchange, family: Family, taxa: Indices, settings: Settings
) -> tuple[pd.DataFrame, Sampler, float]:
    """Return the listed taxa's table, the labellings, and the least p-value that they allow."""
    flags, values = estimand.flags, exchange.directions.mixture @ estimand.hypothesis.value
    open_ends = settings.open_ends & ~np.isin(flags, NO_PVALUE)
    flags[open_ends.any(axis=0)], flags[open_ends.all(axis=0)] = "separated", UNDETERMINED
    sampler, pool, testable, columns, found = _tests(
        exchange, family, taxa, flags, values, settings=settings
    )
    rows, tested = testable[taxa], taxa[testable[taxa]]
    table = estimand.table(taxa, settings.given is not None, flag=flags[taxa])
    table = table.assign(lower=np.nan, upper=np.nan, permutations=0, margin=np.nan)
    least = max(exchange.smallest_pvalue, 1 / (1 + sampler.total))
    if pool is not None:
        table["pooled_pvalue"] = np.where(flags[taxa] == UNDETERMINED, 1, np.nan)
        least = float(pool.shares(np.array([np.inf]))[0])
    if estimand.df == 1:
        inverted = None if settings.own_pvalues else pool
        columns |= _estimates(estimand, sampler, inverted, tested, found=found, settings=settings)
        columns["flag"] = _flags(flags[tested], columns, estimand.hypothesis.value[0], found.side)
        known = ["estimate", "se", *["lower", "upper"] * (settings.alpha is not None)]
        table.loc[flags[taxa] == "reference", known] = 0.0
        if settings.alpha is not None:
            table.loc[flags[taxa] == UNDETERMINED, ["lower", "upper"]] = -np.inf, np.inf
    table.loc[flags[taxa] == UNDETERMINED, ["statistic", "pvalue"]] = 0.0, 1.0
    for name, each in columns.items() if rows.any() else ():
        table.loc[rows, name] = each
    return table, sampler, least


class _Tests(NamedTuple):
    """What is kept of the tests. The statistic itself, as large as the table, is let go."""

    sampler: Sampler
    pool: Pool | None
    testable: Mask
    columns: dict[str, np.ndarray]
    found: PValues


def _tests(
    exchange: Exchange,
    family: Family,
    taxa: Indices,
    flags: np.ndarray,
    values: Array,
    *,
    settings: Settings,
) -> _Tests:
    """Test the listed taxa where the ``flags`` allow, and flag any whose statistic fails."""
    statistic = family.at(np.arange(len(flags)), values[:, None])
    observed = joined(statistic.observed)
    flags[~np.isfinite(observed) & ~np.isin(flags, NO_PVALUE)] = "not_converged"
    testable = ~np.isin(flags, [*NO_PVALUE, UNDETERMINED])
    total, budget = settings.budget(observed[testable])
    sampler = Sampler(exchange.comparison, family, settings.seed, total, settings.exact)
    tested, run = taxa[testable[taxa]], mapper(settings.n_jobs, settings.thread_bytes)
    columns: dict[str, np.ndarray] = {"statistic": observed[tested]}
    pool, sizes = None, np.abs(observed[tested])
    if settings.pooled:
        pool = _pool(statistic, sampler, np.flatnonzero(testable), values, run)
        columns["pooled_pvalue"] = pool.shares(sizes)
    if pool is None or settings.own_pvalues:
        found = _pvalues(statistic, sampler, budget, tested, settings)
    else:
        used = pool.beyond[pool.classes[tested], 0]
        found = PValues(pool.pvalues(sizes, tested), used, np.sign(observed[tested]))
    columns |= {"pvalue": found.pvalue, "permutations": found.used}
    columns["margin"], strong = np.full(len(tested), np.nan), found.pvalue <= PROMISING
    columns["margin"][strong] = margins(
        statistic, sampler, tested[strong], scaled=settings.given is not None, run=run
    )
    return _Tests(sampler, pool, testable, columns, found)


def _pool(statistic: Any, sampler: Sampler, taxa: Indices, values: Array, run: Mapper) -> Pool:
    """Pool under no change, whatever the null value, so that an interval inverts the one test."""
    if values.any():
        statistic = sampler.family.at(np.arange(statistic.observed.shape[1]), 0 * values[:, None])
    return pool_of(statistic, sampler, taxa[statistic.information[taxa] > 0], run)


def _pvalues(
    statistic: Statistic, sampler: Sampler, budget: Budget, taxa: Indices, settings: Settings
) -> PValues:
    count = partial(tally, statistic, sampler)
    with (
        progress_bar(len(taxa), settings.progress, settings.title) as bar,
        Workers(count, settings.n_jobs, settings.thread_bytes) as workers,
    ):
        run = partial(workers.map, advance=lambda _: bar.update(0))
        return sequential_pvalues(
            statistic, sampler, budget, taxa=taxa, run=run, settled=bar.update
        )


def _estimates(
    estimand: Estimand,
    sampler: Sampler,
    pool: Pool | None,
    taxa: Indices,
    *,
    found: PValues,
    settings: Settings,
) -> dict[str, np.ndarray]:
    """Return the estimates with their errors, and the intervals that invert the test."""
    alpha, (n, _), (span,) = settings.alpha, sampler.comparison.Q.shape, sampler.comparison.spans
    blocks = settling_blocks(sampler, alpha, settings.effort.tail) if alpha else 0
    held = n if sampler.keeps(blocks) else max(n, blocks * BLOCK)
    size = int(np.clip(SEARCH_ELEMENTS / (2 * held), 1, TAXA_IN_A_SEARCH))
    # The pieces interleave, since tables are often sorted by abundance, and rare taxa take longest.
    count = part_count(len(taxa), size, shared=True)
    pieces = [taxa[first::count] for first in range(count)]
    value, rejected = estimand.hypothesis.value[0], np.full(len(estimand.flags), np.nan)
    rejected[taxa[found.pvalue <= (alpha or 0)]] = value
    search = partial(
        _search, sampler, pool, _Sought(alpha, settings.given, settings.effort), rejected
    )
    with (
        progress_bar(len(pieces), settings.progress, "Estimates and intervals") as bar,
        Workers(search, settings.n_jobs, settings.thread_bytes) as workers,
    ):
        found_for: Array = np.empty((4, len(taxa)))
        for first, each in enumerate(workers.map(pieces, bar.update)):
            found_for[:, first::count] = each
    (estimate, se), ends = found_for[:2], found_for[2:]
    if alpha is not None:
        scale = np.clip(se * span, 1e-6, 1) / span
        ends = np.where(settings.open_ends[:, taxa], [[-np.inf], [np.inf]], ends)
        ends = agreeing(ends, value, found.pvalue <= alpha, found.side, scale)
    se = se if settings.given is None else estimand.se[taxa]
    return {"estimate": estimate, "se": se, "lower": ends[0], "upper": ends[1]}


class _Sought(NamedTuple):
    """The `Settings` that a worker needs for a search."""

    alpha: float | None
    given: Array | None
    effort: Effort


def _search(
    sampler: Sampler, pool: Pool | None, sought: _Sought, rejected: Array, taxa: Indices
) -> Array:
    """Return estimates, errors and ends (4, taxa). The first two may be given for all taxa."""
    (alpha, given, effort), family = sought, sampler.family
    found, span = np.full((4, len(taxa)), np.nan), sampler.comparison.spans[0]
    if len(taxa):
        found[:2] = estimates(family, span, taxa, effort) if given is None else given[:, taxa]
        if alpha is not None and pool is not None:
            found[2:] = ends_at(family, span, taxa, found[:2], pool.critical(alpha, taxa))
        elif alpha is not None:
            found[2:] = interval_ends(
                sampler, alpha, taxa, found[:2], rejected=rejected[taxa], effort=effort
            )
    return found


def _flags(
    flags: np.ndarray, columns: dict[str, np.ndarray], value: float, side: Array
) -> np.ndarray:
    """Add the flags of an estimate that disagrees with its test."""
    estimate, sign = columns["estimate"], np.sign(columns["estimate"] - value)
    flags[(estimate < columns["lower"]) | (estimate > columns["upper"])] = "outside_interval"
    against = (side * sign < 0) | (columns["statistic"] * sign < 0)
    flags[against & (columns["pvalue"] <= PROMISING)] = "opposite_sign"
    return flags
