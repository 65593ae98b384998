"""One level of a table whose rows contain one another, as MetaPhlAn, Kraken and HUMAnN write."""

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, count_of, examples, warn
from ..study.counts import ROUNDING, Record, members_of, nested_clades, report_loss, strata_in
from ..study.lineages import (
    ALL_RANKS,
    LETTERS,
    RANKS,
    SEPARATOR,
    chosen_rank,
    name_in,
    parts_of,
    rank_among,
    rank_named,
    rank_of,
    unlisted,
)
from ..study.ranks import summed_to_rank
from ..study.schemes import INFER, Places, ranks_of
from ..study.taxonomy import LINEAGE_COLUMN

_RANK_COLUMN = re.compile(r"(tax(on(omy|omic)?)?[ _.]?)?(rank|level|lvl)", re.IGNORECASE)
# Beside such labels, a rank says how far a sequence could be classified.
_SEQUENCE = re.compile(
    r"(z?otu|e?sv|asv|seq|bin|mag)[ _.-]?\d+|[0-9a-f]{20,}|[acgtn]{20,}", re.IGNORECASE
)
# The IDs of "root" and "cellular organisms", which have no rank.
_NCBI_ROOTS = ("1", "131567")

Notes = Mapping[Any, Mapping[Any, Any]]


def select_rank(frame: pd.DataFrame, rank: str | None, levels: Any, notes: Notes) -> pd.DataFrame:
    """Keep one rank, or sum to it. Rows that turn out to be the taxa are moved to the columns.

    ``levels`` are the ranks of lineages without prefixes, and ``notes`` the table's annotation.
    """
    for table in (frame, frame.T):
        names = [unlisted(str(name)) for name in table.columns]
        if strata := strata_in(names):
            return _one_stratum(table, strata, rank)
        if nested_clades(names, table.to_numpy()):
            return _nested_lineages(table, names, rank, levels)
        if (chosen := _by_annotation(table, rank, levels, notes)) is not None:
            return chosen
    if rank is None:
        return frame
    names = [unlisted(str(name)) for name in frame.columns]
    ranks = [rank_of(SEPARATOR.split(name.rstrip("; |"))[-1]) for name in names]
    taxonomy = Record(cells=frame, annotation=dict(notes)).taxonomy(levels, spelt=True)
    if taxonomy is not None and (summed := rank_among(rank, list(taxonomy))):
        # No row holds the reads of another, so a clade's own row has only what its members left.
        below = taxonomy.loc[:, summed:].iloc[:, 1:].notna().any(axis=None)
        if below or summed not in ranks or members_of(names):
            return summed_to_rank(frame, rank, taxonomy)
    wanted = _choose(rank, ranks)
    kept = np.array([each == wanted for each in ranks])
    if not kept.all():
        warn(f"Dropped {examples(frame.columns[~kept])}: not classified at the rank {rank!r}.")
    return frame.loc[:, kept]


def _one_stratum(frame: pd.DataFrame, strata: list[int], rank: str | None) -> pd.DataFrame:
    if rank == "species":
        return frame.iloc[:, strata]
    if rank is not None:
        raise InputError(f"It has no rank {rank!r}, only totals and their strata by 'species'.")
    warn(
        f"Kept the totals, and dropped {count_of(len(strata), 'stratified row')} such as "
        f"{frame.columns[strata[0]]!r}, which count the same reads. rank='species' keeps those "
        f"instead."
    )
    return frame.drop(columns=frame.columns[strata])


def _choose(rank: str | None, ranks: Places) -> str:
    """Choose among the rows' ranks. One letter is a prefix that names no known rank."""
    present = [name for name in dict.fromkeys([*ALL_RANKS, *ranks]) if name and name in ranks]
    present = [name for name in present if len(name) > 1]
    return chosen_rank(rank, present, "It", "To sum to a rank, use aggregate_taxa.")


def _nested_lineages(
    frame: pd.DataFrame, names: list[str], rank: str | None, levels: Any
) -> pd.DataFrame:
    members = members_of(names)
    parent_of = {j: parent for parent, group in members.items() for j in group}

    def path(j: int) -> list[str]:
        if j not in parent_of:
            return parts_of(names[j].rstrip("; |"))
        above = names[parent_of[j]].rstrip("; |")
        below = parts_of(names[j][len(above) :].strip("; |/>:,"))
        return [*path(parent_of[j]), *below]

    paths = [parts_of(";".join(path(j))) for j in range(len(names))]
    # Without a rank to choose, the error need only say that there are several.
    places = ranks_of(paths, None if rank is None and levels is INFER else levels)
    related = [j in members or j in parent_of or rank_of(paths[j][-1]) for j in range(len(names))]
    ranks = [each[-1] if kin else None for each, kin in zip(places, related, strict=True)]
    wanted = _choose(rank, ranks)
    if others := [n for n, kin in zip(frame.columns, related, strict=True) if not kin]:
        warn(f"Dropped {examples(others)}: not classified at the rank {rank!r}.")
    chosen = [each == wanted for each in ranks]
    tops = [j for j, kin in enumerate(related) if kin and j not in parent_of]
    totals = frame.to_numpy().sum(axis=0)
    report_loss(totals[chosen].sum(), totals[tops].sum(), str(rank))
    return frame.loc[:, chosen]


def _by_annotation(
    frame: pd.DataFrame, rank: str | None, levels: Any, notes: Notes
) -> pd.DataFrame | None:
    """Keep one rank where a column of ranks or of lineages shows several, or return None."""

    def column(title: re.Pattern[str]) -> list[str] | None:
        for name in filter(title.fullmatch, map(str, notes)):
            if all(label in notes[name] for label in frame.columns):
                return [unlisted(str(notes[name][label])) for label in frame.columns]
        return None

    lineages, stated = column(LINEAGE_COLUMN), column(_RANK_COLUMN)
    if any(_SEQUENCE.fullmatch(str(label)) for label in frame.columns[:20]):
        return None
    if stated is not None and any(map(rank_named, stated)):
        if lineages is not None and (names := column(re.compile("name"))):
            lineages = [
                text if text.rstrip("; ").endswith(name) else f"{text};{name}".lstrip(";")
                for text, name in zip(lineages, names, strict=True)
            ]
        return _stated_ranks(frame, stated, lineages, rank)
    titles = {name: str(rank_named(name)) for name in notes if rank_named(name) in LETTERS}
    if (
        lineages is None
        and len(titles) > 1
        and all(label in notes[name] for name in titles for label in frame.columns)
    ):
        lineages = [
            ";".join(
                f"{LETTERS[own]}__{part}"
                for name, own in titles.items()
                if (part := name_in(str(notes[name][label])))
            )
            for label in frame.columns
        ]
    if lineages is None or len(set(filter(None, lineages))) < sum(map(bool, lineages)):
        return None
    nested = nested_clades(lineages, frame.to_numpy())
    return _nested_lineages(frame, lineages, rank, levels) if nested else None


def _stated_ranks(
    frame: pd.DataFrame, stated: list[str], lineages: list[str] | None, rank: str | None
) -> pd.DataFrame | None:
    """Keep the rows of one rank, with the reads of their members if they lack those."""
    ranks, Y = [rank_named(each) for each in stated], frame.to_numpy()
    present = [name for name in ALL_RANKS if name in ranks]
    members = members_of(lineages or [])
    roots = {str(label) for label in frame.columns} & set(_NCBI_ROOTS) if None in ranks else set()
    if rank is None and len(present) == 1 and not members and not roots:
        return None
    wanted = _choose(rank, ranks)
    if lineages and (gaps := _unlisted(lineages, stated, members, wanted)):
        return _with_unlisted(frame, stated, lineages, gaps, wanted)
    totals = {name: Y[:, [each == name for each in ranks]].sum(axis=1) for name in present}
    chosen = [j for j, each in enumerate(ranks) if each == wanted]
    if members:
        pairs = [(Y[:, parent], Y[:, group].sum(axis=1)) for parent, group in members.items()]
    else:
        pairs = list(pairwise(totals[name] for name in present if name in RANKS))
    if _hold_members(pairs):
        tops = [Y[:, j].sum() for j, label in enumerate(frame.columns) if str(label) in roots]
        report_loss(Y[:, chosen].sum(), max([*tops, *map(np.sum, totals.values())]), wanted)
        return frame.iloc[:, chosen]
    # Each row holds only the reads that no lower rank took, as Kraken's do in taxpasta's tables.
    if not members:
        warn(
            f"Kept the rows of the rank {wanted!r}, with {Y[:, chosen].sum() / Y.sum():.1%} of the "
            "reads. They do not hold the reads of their members, which only lineages could add."
        )
        return frame.iloc[:, chosen]

    def clade(j: int) -> Array:
        return Y[:, j] + sum(map(clade, members.get(j, [])))

    sums = np.column_stack([clade(j) for j in chosen])
    warn(f"The rows do not hold the reads of their members, so those were added to each {wanted}.")
    report_loss(sums.sum(), Y.sum(), wanted)
    return pd.DataFrame(sums, frame.index, frame.columns[chosen])


def _unlisted(
    lineages: list[str], stated: list[str], members: dict[int, list[int]], wanted: str
) -> dict[str, list[int]]:
    """Map each clade of the rank that has no row of its own to its highest members' rows."""
    parent_of = {j: parent for parent, group in members.items() for j in group}
    paths, listed = [parts_of(text) for text in lineages], {k.rstrip("; |") for k in lineages}
    found: dict[str, list[int]] = {}
    for j, places in enumerate(ranks_of(paths, None, stated)):
        cuts = [cut.start() for cut in SEPARATOR.finditer(lineages[j].rstrip("; |"))]
        if wanted in places[:-1] and len(cuts) >= len(places) - 1:
            lineage = lineages[j][: cuts[places.index(wanted) - len(places) + 1]]
            above = lineages[parent_of[j]] if j in parent_of else ""
            if lineage not in listed and not above.startswith(lineage):
                found.setdefault(lineage, []).append(j)
    return found


def _with_unlisted(
    frame: pd.DataFrame,
    stated: list[str],
    lineages: list[str],
    gaps: dict[str, list[int]],
    rank: str,
) -> pd.DataFrame | None:
    """Give those clades rows, which hold their members' reads if the other rows do."""
    Y, members = frame.to_numpy(), members_of(lineages)
    whole = _hold_members([(Y[:, k], Y[:, group].sum(axis=1)) for k, group in members.items()])
    added = np.column_stack([Y[:, rows].sum(axis=1) * whole for rows in gaps.values()])
    names = [parts_of(lineage)[-1] for lineage in gaps]
    warn(f"It has no rows for {examples(names)}, which were made from their members' lineages.")
    frame = pd.concat([frame, pd.DataFrame(added, frame.index, names)], axis=1)
    return _stated_ranks(frame, [*stated, *[rank] * len(gaps)], [*lineages, *gaps], rank)


def _hold_members(pairs: list[tuple[Array, Array]]) -> bool:
    return all((below <= whole * (1 + ROUNDING)).all() for whole, below in pairs)
