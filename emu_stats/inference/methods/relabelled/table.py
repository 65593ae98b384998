"""From a family of statistics to a table: p-values, estimates, intervals and flags."""

from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from ....core.algebra.arrays import Array, Indices, Mask
from ....core.relabelling.comparison import Family, Statistic
from ....core.relabelling.inversion import agreeing, estimates, interval_ends
from ....core.relabelling.sampler import Sampler
from ....core.relabelling.sequential import (
    MOST_NEAR,
    Budget,
    PValues,
    default_permutations,
    joined,
    margins,
    sequential_pvalues,
    tally,
    threshold_window,
)
from ....runtime.workers import Workers, progress_bar
from ...questions.estimand import NO_PVALUE, UNDETERMINED, Estimand
from ..running import PROMISING
from .exchange import Exchange

# A search for estimates and intervals holds this many taxa, and at most this many statistics.
TAXA_IN_A_SEARCH, SEARCH_ELEMENTS = 1000, 4_000_000


class Settings(NamedTuple):
    """How one table is made.

    Attributes
    ----------
    seed, permutations, exact
        The labellings. ``permutations`` is None for the default, which depends on the number of
        ``hypotheses`` that are corrected together.
    alpha
        That of the intervals, or None for none.
    typical
        Whether the statistic is the shift test's. That has its own estimates, does not level off
        where a few samples dominate, and is cheap enough for more labellings near the threshold.
    """

    seed: int
    permutations: int | None
    exact: bool
    hypotheses: int
    alpha: float | None
    typical: bool
    n_jobs: int | None
    thread_bytes: float
    progress: bool | None
    title: str


def relabelled_table(
    estimand: Estimand,
    exchange: Exchange,
    family: Family,
    open_ends: Mask,
    taxa: Indices,
    settings: Settings,
) -> tuple[pd.DataFrame, int]:
    """Return the table of the listed taxa, and the most labellings that any could have had."""
    flags, values = estimand.flags, exchange.directions.mixture @ estimand.hypothesis.value
    open_ends = open_ends & ~np.isin(flags, NO_PVALUE)
    flags[open_ends.any(axis=0)], flags[open_ends.all(axis=0)] = "separated", UNDETERMINED
    statistic = family.at(np.arange(len(flags)), values[:, None])
    observed = joined(statistic.observed)
    flags[~np.isfinite(observed) & ~np.isin(flags, NO_PVALUE)] = "not_converged"
    testable = ~np.isin(flags, [*NO_PVALUE, UNDETERMINED])
    total, budget = _budget(observed[testable], settings)
    sampler = Sampler(exchange.comparison, family, settings.seed, total, settings.exact)
    rows, tested = testable[taxa], taxa[testable[taxa]]
    found = _pvalues(statistic, sampler, budget, tested, settings)
    columns = {"statistic": observed[tested], "pvalue": found.pvalue, "permutations": found.used}
    columns["margin"] = np.full(len(tested), np.nan)
    strong = found.pvalue <= PROMISING
    columns["margin"][strong] = margins(statistic, sampler, tested[strong], not settings.typical)
    table = estimand.table(taxa, not settings.typical, flag=flags[taxa])
    table = table.assign(lower=np.nan, upper=np.nan, permutations=0, margin=np.nan)
    if estimand.df == 1:
        columns |= _estimates(estimand, sampler, tested, found, open_ends[:, tested], settings)
        columns["flag"] = _flags(flags[tested], columns, estimand.hypothesis.value[0], found.side)
        known = ["estimate", "se", *["lower", "upper"] * (settings.alpha is not None)]
        table.loc[flags[taxa] == "reference", known] = 0.0
        if settings.alpha is not None:
            table.loc[flags[taxa] == UNDETERMINED, ["lower", "upper"]] = -np.inf, np.inf
    table.loc[flags[taxa] == UNDETERMINED, ["statistic", "pvalue"]] = 0.0, 1.0
    for name, each in columns.items() if rows.any() else ():
        table.loc[rows, name] = each
    return table, sampler.total


def _budget(observed: Array, settings: Settings) -> tuple[int, Budget]:
    tests = len(observed) * settings.hypotheses
    usual = int(settings.permutations or default_permutations(observed, tests))
    if not settings.typical:
        return usual, Budget(usual)
    return settings.permutations or max(usual, MOST_NEAR), Budget(usual, threshold_window(observed))


def _pvalues(
    statistic: Statistic, sampler: Sampler, budget: Budget, taxa: Indices, settings: Settings
) -> PValues:
    count = partial(tally, statistic, sampler)
    with (
        progress_bar(len(taxa), settings.progress, settings.title) as bar,
        Workers(count, settings.n_jobs, settings.thread_bytes) as workers,
    ):
        run = partial(workers.map, advance=lambda _: bar.update(0))
        return sequential_pvalues(statistic, sampler, budget, taxa, run, bar.update)


def _estimates(
    estimand: Estimand,
    sampler: Sampler,
    taxa: Indices,
    found: PValues,
    open_ends: Mask,
    settings: Settings,
) -> dict[str, np.ndarray]:
    """Return the estimates with their errors, and the intervals that invert the test."""
    alpha, (n, _), (span,) = settings.alpha, sampler.comparison.Q.shape, sampler.comparison.spans
    given = None if settings.typical else np.array([estimand.estimates[0], estimand.robust.se])
    widest = sampler.total if sampler.exact else min(sampler.total, 100 / (alpha or 1))
    size = int(np.clip(SEARCH_ELEMENTS / (2 * max(widest, n)), 1, TAXA_IN_A_SEARCH))
    # An even number of pieces keeps two cores busy to the end.
    pieces = np.array_split(taxa, 2 * -(-len(taxa) // (2 * size))) if len(taxa) > 1 else [taxa]
    value, rejected = estimand.hypothesis.value[0], np.full(len(estimand.flags), np.nan)
    rejected[taxa[found.pvalue <= (alpha or 0)]] = value
    search = partial(_search, sampler, alpha, given, rejected)
    with (
        progress_bar(len(pieces), settings.progress, "Estimates and intervals") as bar,
        Workers(search, settings.n_jobs, settings.thread_bytes) as workers,
    ):
        found_for = np.hstack(workers.map(pieces, bar.update))
    (estimate, se), ends = found_for[:2], found_for[2:]
    if alpha is not None:
        scale = np.clip(se * span, 1e-6, 1) / span
        ends = np.where(open_ends, [[-np.inf], [np.inf]], ends)
        ends = agreeing(ends, value, found.pvalue <= alpha, found.side, scale)
    se = se if settings.typical else estimand.se[taxa]
    return {"estimate": estimate, "se": se, "lower": ends[0], "upper": ends[1]}


def _search(
    sampler: Sampler, alpha: float | None, given: Array | None, rejected: Array, taxa: Indices
) -> Array:
    """Return estimates, errors and ends (4, taxa). The first two may be ``given`` for all taxa."""
    found, span = np.full((4, len(taxa)), np.nan), sampler.comparison.spans[0]
    if len(taxa):
        found[:2] = estimates(sampler.family, span, taxa) if given is None else given[:, taxa]
        if alpha is not None:
            found[2:] = interval_ends(sampler, alpha, taxa, found[0], found[1], rejected[taxa])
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
