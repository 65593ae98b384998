"""One level of a table whose rows contain one another, as MetaPhlAn, Kraken and HUMAnN write."""

import pandas as pd

from ..exceptions import Advice, InputError, count_of, examples, option, warn
from ..inputs.counts.nesting import members_of, nested_clades, strata_in
from ..inputs.taxonomy.lineages import RANKS, SEPARATOR, rank_among, rank_at, rank_of

# Profilers round, so a smaller loss is not worth a warning.
_NOTABLE_LOSS = 1e-3


def select_rank(frame: pd.DataFrame, rank: str | None) -> pd.DataFrame:
    """Keep one rank. Rows that turn out to be the taxa are moved to the columns."""
    for table in (frame, frame.T):
        names = [str(name) for name in table.columns]
        if strata := strata_in(names):
            return _one_stratum(table, strata, rank)
        if nested_clades(names, table.to_numpy()):
            return _one_rank(table, names, rank, nested=True)
    if rank is None:
        return frame
    return _one_rank(frame, [str(name) for name in frame.columns], rank, nested=False)


def _one_stratum(frame: pd.DataFrame, strata: list[int], rank: str | None) -> pd.DataFrame:
    if rank == "species":
        return frame.iloc[:, strata]
    if rank is not None:
        raise InputError(f"It has no rank {rank!r}, only totals and their strata by 'species'.")
    warn(
        f"Kept the totals, and dropped {count_of(len(strata), 'stratified row')} such as "
        f"{frame.columns[strata[0]]!r}, which count the same reads. "
        + option("rank", "species")
        + " keeps those instead."
    )
    return frame.drop(columns=frame.columns[strata])


def _one_rank(
    frame: pd.DataFrame, names: list[str], rank: str | None, nested: bool
) -> pd.DataFrame:
    members = members_of(names)
    parent_of = {j: parent for parent, group in members.items() for j in group}

    def depth(j: int) -> int:
        return depth(parent_of[j]) + 1 if j in parent_of else 0

    ranks = [rank_of(SEPARATOR.split(name.rstrip("; |"))[-1]) for name in names]
    if nested and not any(ranks):
        ranks = [
            rank_at(depth(j)) if j in members or j in parent_of else None for j in range(len(names))
        ]
    present = [name for name in RANKS if name in ranks]
    if rank is None:
        raise InputError(
            "It lists clades at several ranks, so each read is counted more than once. "
            "Choose one with " + option("rank") + f", among {examples(present, 9)}."
        )
    if (wanted := rank_among(rank, present)) is None:
        found = (
            f"Its ranks are {examples(present, 9)}" if present else "It has no lineages as labels"
        )
        raise InputError(
            f"It has no rank {rank!r}. {found}. To sum to a rank, use "
            + Advice("aggregate_taxa.", "--aggregate.")
        )
    chosen = [each == wanted for each in ranks]
    if others := [
        n for n, r in zip(names, ranks, strict=True) if not r or not (nested or r == wanted)
    ]:
        warn(f"Dropped {examples(others)}: not classified at the rank {rank!r}.")
    if nested:
        tops = [j for j, each in enumerate(ranks) if each and j not in parent_of]
        totals = frame.to_numpy().sum(axis=0)
        if totals[chosen].sum() < (1 - _NOTABLE_LOSS) * totals[tops].sum():
            lost = 1 - totals[chosen].sum() / totals[tops].sum()
            warn(f"Left out {lost:.1%} of the reads, classified only above the rank {rank!r}.")
    return frame.loc[:, chosen]
