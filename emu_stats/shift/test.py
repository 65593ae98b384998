"""The shift test, which asks whether a taxon is higher in the typical sample.

"The shift test" in ``docs/own_tests.rst`` has the same steps, in the same order.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import CHUNK_ELEMENTS, Array, Indices, Mask
from ..errors import InputError, NotPermutableError
from ..hypotheses.compared import Difference, meaning_of, units_apart
from ..hypotheses.constraints import TYPICAL, Custom, StoredCustom, is_default
from ..hypotheses.question import Question, against_common_taxa
from ..parallel import Work, one_blas_thread
from ..permutation.comparison import Comparison, Units
from ..permutation.exchange import Exchange, choose_exchange, strata_of
from ..permutation.intervals import FAR, LOOSE, TIGHT, Estimates, ends_at_critical_values
from ..permutation.pool import OWN_RESOLUTION, Pool, count_splits, pool_of
from ..permutation.pvalues import (
    MOST_NEAR,
    Budget,
    PValues,
    default_permutations,
    margins,
    threshold_window,
)
from ..permutation.sampler import Sampler
from ..permutation.table import (
    Observed,
    ends_of,
    estimates_and_ends,
    estimates_of,
    in_pieces,
    least_pvalue,
    observe,
    own_pvalues,
    permutations_of,
    permuted_table,
    sampler_for,
    workers_for,
)
from ..study.loads import EQUAL_LOADS, are_equal, loads_of
from ..tested import DRIVING_SHARE, PROMISING, ReferenceShare, Settings, Tested, with_drivers
from .allowed_effects import open_ends
from .community import Community, community_row
from .prepare import Preprocessed, prepared
from .shares import reference_of_test
from .statistic import moderated_factory

# Accuracy: the permutations for a taxon's own p-value, where the correction does not rest on it.
BESIDE_A_POOL = 2048


@one_blas_thread()
def shift_test(question: Question, taxa: Indices, options: Settings) -> Tested:
    """Test the listed taxa."""
    # Choose the reference, or the loads that take its place, and what may be shuffled.
    question, loads, relative_to = _basis(question, options)
    exchange = choose_exchange(question, strata_of(question.study, options.strata))
    comparison, splits = exchange.comparison, _splits(question, exchange, options.pool)
    work = workers_for(question, _bytes_needed(question, comparison), options)

    # Make the sides equally deep, and reduce each taxon to its moderated statistic.
    data = prepared(question, exchange, loads, options.rng, work.in_chunks)
    factory = moderated_factory(data, work.in_chunks)
    unbounded = _open_ends(question, exchange, data)
    observed = observe(question, exchange, factory, unbounded)
    tested = taxa[observed.testable[taxa]]

    # An estimate is the null value at which the statistic is 0.
    estimated = np.union1d(tested, data.common) if question.df == 1 else tested[:0]
    found = estimates_of(factory, comparison, estimated, len(question.study.taxa), work)
    if question.hypothesis.margin:
        question = question.at_nearer_margin(found.values)
        observed = observe(question, exchange, factory, unbounded)

    # Judge the statistics by the permutations of all taxa, and by each taxon's own.
    total, budget = _budget(observed, options)
    sampler = sampler_for(exchange, factory, total, options)
    pool = _pool(question, observed, sampler, work) if options.pool else None
    if uses_own := pool is None or exchange.smallest_pvalue <= OWN_RESOLUTION:
        pvalues = own_pvalues(observed.statistic, sampler, budget, tested, work)
    else:
        pvalues = _pvalues_from(pool, observed, tested)
    columns = {
        "margin": margins(observed.statistic, sampler, tested, pvalues, False, work.in_chunks)
    }
    if pool is not None:
        columns["pooled_pvalue"] = _pooled_pvalues(pool, observed, tested, pvalues)

    # An interval holds the null values that the same test accepts.
    if question.df == 1:
        ends, span, alpha = None, comparison.spans[0], options.alpha
        if options.intervals:
            ends = _ends(
                question, sampler, None if uses_own else pool, found, tested, pvalues, options, work
            )
            ends = np.where(unbounded[:, tested], [[-np.inf], [np.inf]], ends)
        columns |= estimates_and_ends(question, tested, observed, pvalues, found, ends, alpha, span)
        _mark_unbounded(columns, max(span, units_apart(question.study, question.hypothesis, span)))
    table = permuted_table(question, taxa, observed, pvalues, options.intervals, **columns)

    # Say what the reference itself did, and what each taxon's share of the reads did.
    reference = reference_of_test(question, factory, found.values, options.alpha)
    if reference is not None and question.df > 1:
        reference = _moved_between_levels(question, reference, options, work)
    table["share_estimate"] = table["estimate"]
    if reference is not None and not reference.moved:
        table["share_estimate"] += reference.estimate
    elif question.df == 1 and relative_to != "shares":
        table["share_estimate"] = _share_estimates(
            question, exchange, taxa, observed, options, work
        )
    members = taxa[:0] if factory.reference is None else factory.reference.taxa.taxa
    table = table.assign(in_reference=np.isin(taxa, members), relative_to=relative_to)
    least = None if pool is None else float(pool.shares(np.array([np.inf]))[0])
    return Tested(
        question=question,
        table=with_drivers(table, question.study, _drivers(question, exchange, data, taxa, table)),
        relative_to=relative_to,
        least_pvalue=least_pvalue(exchange, sampler, least),
        permutations=permutations_of(exchange, sampler, options.rng)._replace(
            own_pvalues=uses_own, splits=splits
        ),
        thinning=data.thinned,
        reference=reference,
        depths=data.depths[exchange.directions.order.argsort()],
        community=Community(question, options, loads, community_row(exchange, factory, sampler)),
        rescaled=data.rescaled,
    )


def _basis(question: Question, options: Settings) -> tuple[Question, Array | None, str]:
    """Return the question with its reference, any loads (n,), and what `relative_to` calls them."""
    load = {"asked": options.load, "typical": None, "shares": EQUAL_LOADS}[options.against]
    typical = load is not None or options.against == "typical"
    constraints = [TYPICAL if typical else each for each in question.constraints]
    # Only a custom centre needs the paper's fit.
    if not any(isinstance(each, Custom | StoredCustom) for each in constraints):
        question = Question(question.study, question.hypothesis, constraints)
    question = against_common_taxa(question)
    if load is None:
        return question, None, "typical" if is_default(question.references[0]) else "constraint"
    loads = loads_of(question.study, load).to_numpy(copy=True)
    return question, loads, "shares" if are_equal(load) else "load"


def _splits(question: Question, exchange: Exchange, pooled: bool) -> int:
    """Count the ways to split the samples, and refuse a design that has no replicates."""
    comparison = exchange.comparison
    splits = count_splits(comparison)
    if Units.of(comparison).df.sum() - comparison.rank < 0.5 or (pooled and splits < 2):
        raise InputError(
            f"The comparison {question.hypothesis.label!r} has no replicates to measure the noise "
            f"by. It needs at least two independent samples or clusters in a group."
        )
    return splits


def _bytes_needed(question: Question, comparison: Comparison) -> tuple[float, float]:
    """Estimate the memory that all workers share, and that which each adds."""
    (n, width), taxa = comparison.Q.shape, len(question.study.taxa)
    return 8 * n * (7 * taxa + 40 * width), 8 * (12 * CHUNK_ELEMENTS + 40 * n)


def _open_ends(question: Question, exchange: Exchange, data: Preprocessed) -> Mask:
    """Beside allowed effects, find the taxa whose absences leave an end (2, J) unbounded."""
    if data.table.allowed is None:
        return np.zeros((2, len(question.study.taxa)), dtype=bool)
    return open_ends(data.table.allowed, question.study.present[exchange.directions.order])


def _budget(observed: Observed, options: Settings) -> tuple[int, Budget]:
    """Return the most permutations for any taxon. Without a pool, more go near the threshold."""
    if options.pool:
        usual = options.permutations or BESIDE_A_POOL
        return usual, Budget(usual)
    every = observed.values[observed.testable]
    usual = options.permutations or default_permutations(every, len(every) * options.comparisons)
    return options.permutations or max(usual, MOST_NEAR), Budget(usual, threshold_window(every))


def _pool(question: Question, observed: Observed, sampler: Sampler, work: Work) -> Pool:
    """Pool under no change, whatever the null value, so that an interval inverts the one test."""
    statistic, taxa = observed.statistic, np.flatnonzero(observed.testable)
    if question.null_values.any():
        every_taxon = np.arange(len(observed.values))
        statistic = sampler.factory.at(every_taxon, np.zeros((len(statistic.observed), 1)))
    return pool_of(statistic, sampler, taxa[statistic.information[taxa] > 0], work.in_chunks)


def _pvalues_from(pool: Any, observed: Observed, taxa: Indices) -> PValues:
    """Where a taxon has too few permutations of its own, use those of taxa like it."""
    values, used = observed.values[taxa], pool.beyond[pool.classes[taxa], 0]
    return PValues(pool.pvalues(np.abs(values), taxa), used, np.sign(values))


def _pooled_pvalues(pool: Pool, observed: Observed, taxa: Indices, own: PValues) -> Array:
    """Return each taxon's share of the pool. Beyond all of it, an extrapolated p-value is finer."""
    sizes = np.abs(observed.values[taxa])
    shares = pool.shares(sizes)
    return np.where(
        own.extrapolated & pool.exceeded_by(sizes), np.minimum(shares, own.pvalue), shares
    )


def _ends(
    question: Question,
    sampler: Sampler,
    pool: Pool | None,
    found: Estimates,
    taxa: Indices,
    pvalues: PValues,
    options: Settings,
    work: Work,
) -> Array:
    """Return the ends (2, taxa), by a pool's critical values or else by each taxon's own."""
    alpha = options.alpha
    if pool is None:
        rejected = np.where(pvalues.pvalue <= alpha, question.null_value_of(taxa), np.nan)
        return ends_of(
            sampler, found, taxa, rejected, alpha, LOOSE if options.pool else TIGHT, work
        )
    critical, comparison = pool.critical(alpha, np.arange(len(pool.classes))), sampler.comparison
    search = partial(ends_at_critical_values, sampler.factory, comparison.spans[0], found, critical)
    return in_pieces(search, taxa, len(comparison.Q), work, "Intervals")


def _mark_unbounded(columns: dict[str, np.ndarray], span: float) -> None:
    """Flag an estimate that is only the end of its search, and open its interval on that side."""
    far = columns["estimate"] * span
    columns["flag"][np.abs(far) >= FAR] = "separated"
    columns["lower"][(far <= -FAR) & ~np.isnan(columns["lower"])] = -np.inf
    columns["upper"][(far >= FAR) & ~np.isnan(columns["upper"])] = np.inf


def _moved_between_levels(
    question: Question, joint: ReferenceShare, options: Settings, work: Work
) -> ReferenceShare:
    """Say whether the reference of a joint test moved in any of its comparisons of two levels."""
    study, hypothesis, found = question.study, question.hypothesis, []
    for row, asked in zip(hypothesis.A, hypothesis.as_asked, strict=True):
        one = hypothesis._replace(A=row[None], asked=asked[None], value=np.zeros(1))
        meaning, single = meaning_of(study, one), replace(question, hypothesis=one)
        if meaning is None or (isinstance(meaning, Difference) and meaning.levels is None):
            continue
        with suppress(NotPermutableError):
            exchange = choose_exchange(single, strata_of(study, options.strata))
            data = prepared(single, exchange, None, options.rng, work.in_chunks)
            factory = moderated_factory(data, work.in_chunks)
            common = estimates_of(factory, exchange.comparison, data.common, len(study.taxa), work)
            found.append(reference_of_test(single, factory, common.values, options.alpha))
    moved = [each for each in found if each is not None and each.moved]
    return joint._replace(
        moved=bool(moved),
        agreement=min((each.agreement for each in moved), default=np.nan),
        overturned=any(each.overturned for each in moved),
    )


def _share_estimates(
    question: Question,
    exchange: Exchange,
    taxa: Indices,
    observed: Observed,
    options: Settings,
    work: Work,
) -> Array:
    """Estimate each taxon's change again, as if all samples had one load.

    Beside loads or a reference that moved, thinning may have left too few reads to say.
    """
    comparison = exchange.comparison
    data = prepared(question, exchange, np.ones(len(comparison.Q)), options.rng, work.in_chunks)
    factory = moderated_factory(data, work.in_chunks)
    # A reference taxon has a share like any other.
    wanted = taxa[(observed.testable | (observed.flags == "reference"))[taxa]]
    return estimates_of(factory, comparison, wanted, len(question.study.taxa), work).values[taxa]


def _drivers(
    question: Question, exchange: Exchange, data: Preprocessed, taxa: Indices, table: pd.DataFrame
) -> dict[int, int]:
    """Map each promising taxon of whose score one unit gives half to that unit."""
    taxa, comparison = taxa[(table["pvalue"] <= PROMISING).to_numpy()], exchange.comparison
    if question.df > 1 or not len(taxa):
        return {}
    values = (
        question.null_values if question.null_values.size == 1 else question.null_values[:, taxa]
    )
    parts: Array = comparison.x * data.table.residuals(taxa, values).R.T
    samples = exchange.directions.order
    if comparison.clusters is not None:
        parts, samples = comparison.clusters.sums(parts), samples[comparison.clusters.first]
    parts *= np.sign(parts.sum(axis=0))
    driven = parts.max(axis=0) >= DRIVING_SHARE * parts.sum(axis=0)
    units = question.study.unit_of[samples[parts.argmax(axis=0)]]
    return dict(zip(taxa[driven].tolist(), units[driven].tolist(), strict=True))
