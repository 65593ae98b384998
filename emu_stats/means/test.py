"""The permutation test: a score test of the paper's estimand, judged by permutation."""

import numpy as np
from scipy import special

from ..arrays import Array, Indices
from ..glm.estimand import Estimand
from ..glm.influence import drivers
from ..glm.wald import moved_reference, wald_columns
from ..hypotheses.question import against_common_taxa
from ..parallel import Work, one_blas_thread
from ..permutation.directions import reference_taxa_of
from ..permutation.exchange import Exchange, choose_exchange, strata_of
from ..permutation.intervals import TIGHT, Estimates
from ..permutation.pvalues import FEWEST_PERMUTATIONS, Budget, default_permutations, margins
from ..permutation.table import (
    ends_of,
    estimates_and_ends,
    least_pvalue,
    observe,
    own_pvalues,
    permutations_of,
    permuted_table,
    sampler_for,
    workers_for,
)
from ..tested import Settings, Tested, with_drivers
from .statistic import Blooms, MeanRatioFactory, bytes_needed

# A taxon with this mean share of the reads can move the totals. Its change is taken out of them by
# degrees, over this range of its Wald statistic, on a normal scale.
LARGE_SHARE, BLOOM_EVIDENCE = 0.02, (3.0, 5.0)


@one_blas_thread()
def permutation_test(estimand: Estimand, taxa: Indices, options: Settings) -> Tested:
    """Test the listed taxa. "The permutation test" in ``docs/own_tests.rst`` has the steps."""
    floor = floor_under_bias(estimand, options.alpha)
    estimand = against_common_taxa(estimand.with_sandwich)
    exchange, factory, work = _prepared(estimand, options)
    observed = observe(estimand, exchange, factory)
    tested, every = taxa[observed.testable[taxa]], observed.values[observed.testable]

    total = options.permutations or default_permutations(every, len(every) * options.comparisons)
    sampler = sampler_for(exchange, factory, total, options)
    pvalues = own_pvalues(observed.statistic, sampler, Budget(total), tested, work)
    if floor is not None:
        pvalues = pvalues.at_least(floor["pvalue"][tested])
    columns = {
        "margin": margins(observed.statistic, sampler, tested, pvalues, True, work.in_chunks)
    }

    if estimand.df == 1:
        found, ends, alpha = Estimates(estimand.estimates[0], estimand.se), None, options.alpha
        if options.intervals:
            rejected = np.where(pvalues.pvalue <= alpha, estimand.null_value_of(tested), np.nan)
            ends = ends_of(sampler, found, tested, rejected, alpha, TIGHT, work)
            ends = ends if floor is None else with_wald_ends(ends, floor, tested)
        span = exchange.comparison.spans[0]
        columns |= estimates_and_ends(estimand, tested, observed, pvalues, found, ends, alpha, span)

    table = permuted_table(estimand, taxa, observed, pvalues, options.intervals, **columns)
    if estimand.df == 1:
        table = table.assign(estimate=estimand.estimates[0, taxa], se=estimand.se[taxa])
    return Tested(
        question=estimand,
        table=with_drivers(table, estimand.study, drivers(estimand, taxa, table["pvalue"])),
        least_pvalue=least_pvalue(exchange, sampler),
        permutations=permutations_of(exchange, sampler, options.rng),
        reference=moved_reference(estimand),
        guard=None if floor is None else "jackknife",
    )


def floor_under_bias(estimand: Estimand, alpha: float) -> dict[str, np.ndarray] | None:
    """Return the jackknife's test, if rare taxa have moved a reference that the user chose.

    Guard, for "20 shallow v 120" against the mean of all taxa. Rare taxa follow the depth, which
    no permutation imitates, and the jackknife counts their pull as an error of every taxon.
    """
    if against_common_taxa(estimand).references != estimand.references:
        return None
    return wald_columns(estimand.with_jackknife, alpha) if estimand.reference_bias.any() else None


def with_wald_ends(ends: Array, wald: dict[str, np.ndarray], taxa: Indices) -> Array:
    """Stretch the listed taxa's ends (2, taxa) to take in their Wald intervals."""
    lower, upper = wald["lower"][taxa], wald["upper"][taxa]
    return np.where([lower < ends[0], upper > ends[1]], [lower, upper], ends)


@one_blas_thread()
def pvalues_above(
    estimand: Estimand, taxa: Indices, others: Array, factor: int, options: Settings
) -> Array:
    """Return the listed taxa's p-values, just finely enough to set against ``factor * others``."""
    estimand = against_common_taxa(estimand.with_sandwich)
    exchange, factory, work = _prepared(estimand, options)
    values = np.broadcast_to(estimand.null_values, (estimand.df, len(estimand.study.taxa)))
    statistic = factory.at(taxa, exchange.directions.mixture @ values[:, taxa])
    # The number must not depend on the taxa that are listed, or slices would not combine.
    tests = len(estimand.study.taxa) * options.comparisons
    total = default_permutations(np.empty(0), tests // factor)
    sampler = sampler_for(exchange, factory, total, options)
    budget = Budget(total, wanted=factor * others)
    return own_pvalues(statistic, sampler, budget, np.arange(len(taxa)), work).pvalue


@one_blas_thread()
def accepted_ends(estimand: Estimand, taxa: Indices, alpha: float, options: Settings) -> Array:
    """Return the ends (2, taxa) of the values that the test accepts at the level ``alpha``."""
    estimand = against_common_taxa(estimand.with_sandwich)
    exchange, factory, work = _prepared(estimand, options)
    sampler = sampler_for(exchange, factory, FEWEST_PERMUTATIONS, options)
    found = Estimates(estimand.estimates[0], estimand.se)
    return ends_of(sampler, found, taxa, np.full(len(taxa), np.nan), alpha, TIGHT, work)


def _prepared(estimand: Estimand, options: Settings) -> tuple[Exchange, MeanRatioFactory, Work]:
    study = estimand.study
    exchange = choose_exchange(estimand, strata_of(study, options.strata))
    directions, comparison, _ = exchange
    work = workers_for(estimand, bytes_needed(comparison, len(study.taxa)), options)
    Y, reference = estimand.fit.counts[directions.order], reference_taxa_of(estimand, directions)
    blooms = _blooms(estimand, exchange)
    return exchange, MeanRatioFactory(comparison, Y, study.lowest, blooms, reference), work


def _blooms(estimand: Estimand, exchange: Exchange) -> Blooms:
    """Find the large taxa, and say by the paper's estimates how plainly each has changed."""
    study, (directions, comparison, *_) = estimand.study, exchange
    Y = study.counts[:, study.lowest]
    large = np.flatnonzero((1 / Y.sum(axis=1)) @ Y > LARGE_SHARE * len(Y))
    changes = estimand.estimates[:, large]
    if not len(large):
        # A wide table is then spared the sandwich.
        return Blooms(large, directions.mixture @ changes, np.empty(0))
    errors = np.sqrt(np.maximum(np.einsum("jaa->aj", estimand.covariances[large]), 1e-100))
    sizes = np.nan_to_num(np.abs(changes) / errors).max(axis=0)
    df = max(1, study.units - estimand.df - 1)
    plain = np.interp(-special.ndtri(special.stdtr(df, -sizes)), BLOOM_EVIDENCE, (0, 1))
    # The estimates ignore strata that are not in the formula, and may be confounded by them.
    plain *= comparison.clusters is not None or comparison.has_levels
    return Blooms(large, directions.mixture @ changes, plain)
