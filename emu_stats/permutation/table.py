"""The steps that every test by permutation takes, from its statistics to its table."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask, part_count
from ..hypotheses.question import NO_PVALUE, UNDETERMINED, Question
from ..memory import require_memory, reuse_freed_memory
from ..parallel import Work, Workers, progress_bar
from ..tested import PROMISING, Permutations, Settings
from .comparison import Comparison, Statistic, StatisticFactory
from .exchange import Exchange
from .intervals import (
    Estimates,
    Tolerances,
    agreeing,
    blocks_for_tail,
    ends_by_permutation,
    estimates,
)
from .pvalues import (
    ALWAYS_ENUMERATE,
    Budget,
    PValues,
    can_extrapolate,
    extrapolated,
    joined,
    sequential_pvalues,
    tally,
)
from .sampler import BLOCK, Sampler

# A search for estimates and intervals holds this many taxa, and at most this many numbers.
TAXA_IN_A_SEARCH, SEARCH_ELEMENTS = 5000, 4_000_000


class Observed(NamedTuple):
    """Every taxon's ``statistic`` under its null, its signed ``values`` (J,), and its flag."""

    statistic: Any
    values: Array
    flags: np.ndarray

    @property
    def testable(self) -> Mask:
        """The taxa (J,) that get a p-value from the permutations."""
        return ~np.isin(self.flags, [*NO_PVALUE, UNDETERMINED])


def observe(
    question: Question, exchange: Exchange, factory: StatisticFactory, open_ends: Mask | None = None
) -> Observed:
    """Work out the statistics. Some taxa may be known to have ``open_ends`` (2, J)."""
    flags = question.flags
    if open_ends is not None:
        known = open_ends & ~np.isin(flags, NO_PVALUE)
        flags[known.any(axis=0)], flags[known.all(axis=0)] = "separated", UNDETERMINED
    statistic = factory.at(
        np.arange(len(flags)), exchange.directions.mixture @ question.null_values
    )
    values = joined(statistic.observed)
    flags[~np.isfinite(values) & ~np.isin(flags, NO_PVALUE)] = "not_converged"
    return Observed(statistic, values, flags)


def sampler_for(
    exchange: Exchange, factory: StatisticFactory, total: int, options: Settings
) -> Sampler:
    """Draw up to ``total`` permutations, or list them all if the design has few."""
    exact = exchange.distinct <= 1 + (options.permutations or ALWAYS_ENUMERATE)
    if exact:
        size = 24 * exchange.distinct * len(exchange.comparison.scheme.labels)
        require_memory(size, "Listing every permutation", "Ask for fewer permutations.")
    return Sampler(exchange.comparison, factory, options.rng, total, exact)


def workers_for(question: Question, needed: tuple[float, float], options: Settings) -> Work:
    """Check that the bytes which all threads share, and those of one thread, are free."""
    samples, taxa = question.study.counts.shape
    require_memory(
        sum(needed),
        f"A {options.method} test of {samples:,} samples and {taxa:,} taxa",
        "Sum the taxa to a higher rank, drop the rarest ones, or use fewer design columns.",
    )
    reuse_freed_memory()
    return Work(options.n_jobs, options.progress, needed[1])


def own_pvalues(
    statistic: Statistic, sampler: Sampler, budget: Budget, taxa: Indices, work: Work
) -> PValues:
    """Judge each taxon by its own permutations, and extrapolate where none reaches it."""
    count = partial(tally, statistic, sampler)
    with (
        progress_bar(len(taxa), work.progress, "P-values") as bar,
        Workers(count, work.n_jobs, work.thread_bytes) as workers,
    ):
        run = partial(workers.map, advance=lambda _: bar.update(0))
        found = sequential_pvalues(statistic, sampler, budget, taxa, run, bar.update)
    sharpened = extrapolated(statistic, sampler, taxa, found, work.in_chunks)
    return found._replace(pvalue=sharpened, extrapolated=sharpened < found.pvalue)


def least_pvalue(exchange: Exchange, sampler: Sampler, shown: float | None = None) -> float:
    """Return the least that a correction could get, if the permutations can show no less."""
    shown = shown or max(exchange.smallest_pvalue, 1 / (1 + sampler.total))
    return min(shown, exchange.smallest_pvalue) if can_extrapolate(sampler) else shown


def in_pieces(
    search: Callable[[Indices], Array], taxa: Indices, held: int, work: Work, description: str
) -> Array:
    """Share out a search that gives (2, taxa), and holds so many numbers for each taxon."""
    size = int(np.clip(SEARCH_ELEMENTS / (2 * held), 1, TAXA_IN_A_SEARCH))
    # The pieces interleave, since tables are often sorted by abundance, and rare taxa take longest.
    count = part_count(len(taxa), size, shared=True) if len(taxa) else 0
    found = np.empty((2, len(taxa)))
    for k, each in enumerate(work.map(search, [taxa[k::count] for k in range(count)], description)):
        found[:, k::count] = each
    return found


def estimates_of(
    factory: StatisticFactory, comparison: Comparison, taxa: Indices, count: int, work: Work
) -> Estimates:
    """Find where the listed taxa's statistics are 0. The others, of so many in all, get NaN."""
    search = partial(_estimated, factory, comparison.spans[0])
    found = np.full((2, count), np.nan)
    found[:, taxa] = in_pieces(search, taxa, len(comparison.Q), work, "Estimates")
    return Estimates(*found)


def _estimated(factory: StatisticFactory, span: float, taxa: Indices) -> Array:
    return np.array(estimates(factory, span, taxa))


def ends_of(
    sampler: Sampler,
    found: Estimates,
    taxa: Indices,
    rejected: Array,
    alpha: float,
    tolerances: Tolerances,
    work: Work,
) -> Array:
    """Return the ends (2, taxa) that the taxa's own permutations accept.

    ``rejected`` (taxa,) has the null value where the test rejects it, and otherwise NaN.
    """
    by_taxon = np.full(len(found.values), np.nan)
    by_taxon[taxa] = rejected
    search = partial(ends_by_permutation, sampler, alpha, found, by_taxon, tolerances)
    n, blocks = len(sampler.comparison.Q), blocks_for_tail(sampler, alpha, tolerances.tail)
    held = n if sampler.keeps(blocks) else max(n, blocks * BLOCK)
    return in_pieces(search, taxa, held, work, "Intervals")


def permuted_table(
    question: Question,
    taxa: Indices,
    observed: Observed,
    pvalues: PValues,
    intervals: bool,
    **columns: Any,
) -> pd.DataFrame:
    """Fill a table of the listed taxa, from the p-values and ``columns`` of the testable ones."""
    flags, rows = observed.flags[taxa], observed.testable[taxa]
    whole = {
        "flag": flags.copy(),
        "permutations": np.zeros(len(taxa), dtype=int),
        "margin": np.full(len(taxa), np.nan),
        "extrapolated": np.zeros(len(taxa), dtype=bool),
    }
    found: dict[str, Any] = {"statistic": observed.values[taxa[rows]], "pvalue": pvalues.pvalue}
    found |= {"permutations": pvalues.used, "extrapolated": pvalues.extrapolated}
    for name, values in (found | columns).items():
        whole.setdefault(name, np.full(len(taxa), np.nan))[rows] = values
    table = question.table(taxa, **whole)
    undetermined = flags == UNDETERMINED
    table.loc[undetermined, table.columns.intersection(["pvalue", "pooled_pvalue"])] = 1.0
    table.loc[undetermined, "statistic"] = 0.0
    if question.df == 1:
        table.loc[flags == "reference", ["estimate", "se"]] = 0.0
        if intervals:
            table.loc[flags == "reference", ["lower", "upper"]] = 0.0
            table.loc[undetermined, ["lower", "upper"]] = -np.inf, np.inf
    return table


def estimates_and_ends(
    question: Question,
    taxa: Indices,
    observed: Observed,
    pvalues: PValues,
    found: Estimates,
    ends: Array | None,
    alpha: float,
    span: float,
) -> dict[str, np.ndarray]:
    """Make the ``ends`` agree with the p-values, and flag an estimate that does not."""
    estimate, se, flags = found.values[taxa], found.errors[taxa], observed.flags[taxa]
    value = question.null_value_of(taxa)
    lower, upper = np.full((2, len(taxa)), np.nan)
    if ends is not None:
        scale = np.clip(se * span, 1e-6, 1) / span
        lower, upper = agreeing(ends, value, pvalues.pvalue <= alpha, pvalues.side, scale)
    flags[(estimate < lower) | (estimate > upper)] = "outside_interval"
    sign = np.sign(estimate - value)
    against = (pvalues.side * sign < 0) | (observed.values[taxa] * sign < 0)
    flags[against & (pvalues.pvalue <= PROMISING)] = "opposite_sign"
    return {"estimate": estimate, "se": se, "lower": lower, "upper": upper, "flag": flags}


def permutations_of(exchange: Exchange, sampler: Sampler, seed: int) -> Permutations:
    """Record how a comparison was permuted."""
    return Permutations(
        shuffling=exchange.shuffling,
        distinct=exchange.distinct,
        smallest_pvalue=exchange.smallest_pvalue,
        drawn=sampler.total,
        seed=None if sampler.exact else seed,
        adjusted=exchange.comparison.Q.shape[1] > 1,
    )
