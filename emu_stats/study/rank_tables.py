"""Taxonomies in memory: one table of ranks from any form."""

import re
from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import pandas as pd

from ..errors import InputError, count_of, examples
from .frames import WITHOUT_INDEX, as_pandas
from .lineages import ALL_RANKS, MARKS, is_lineage, name_in, parts_of, rank_named, rank_of
from .schemes import Places, given_ranks, is_given, ranks_of

LINEAGE_COLUMN = re.compile(r"taxon|taxonomy|(consensus ?)?lineage|classification", re.IGNORECASE)

Lineage = tuple[str | None, ...]


def from_lineages(
    lineages: Mapping[Hashable, Any],
    ranks: Any = None,
    stated: Mapping[Hashable, Any] | None = None,
) -> pd.DataFrame:
    """Split lineage strings into a table of taxa by ranks.

    ``ranks`` names their levels, or is `INFER`. With None the names are only for show, so a rank
    in doubt is neither reported nor refused. ``stated`` has the rank of a taxon's last name, or
    those of all its names as a lineage.
    """
    texts = pd.Series(list(lineages.values()), dtype=object).fillna("").astype(str)
    keys = list(zip(texts, (str((stated or {}).get(k, "")) for k in lineages), strict=True))
    codes = {key: k for k, key in enumerate(dict.fromkeys(keys))}
    parts = [parts_of(text) for text, _ in codes]
    closed = all(text.endswith(";") for text, _ in codes)
    places = ranks_of(parts, ranks, [said for _, said in codes], closed)
    rows = [
        # Of two names for one rank the higher counts, as RESCRIPt has sk__ below d__.
        {rank: name_in(part) for rank, part in [*zip(each, names, strict=True)][::-1] if rank}
        for each, names in zip(places, parts, strict=True)
    ]
    found = list(dict.fromkeys(rank for each in places for rank in each if rank))
    table = pd.DataFrame(rows, range(len(rows)), found, dtype=object)
    if not is_given(ranks):
        levels = [name for name in table if name.startswith("level")]
        table = table[[rank for rank in ALL_RANKS if rank in table] + levels]
    return table.iloc[[codes[key] for key in keys]].set_axis(
        pd.Index(list(lineages), tupleize_cols=False)
    )


def rank_table(taxonomy: Any, ranks: Any = None) -> pd.DataFrame:
    """Return any taxonomy as taxa by lower-case ranks, with missing values for the unnamed."""
    taxonomy = as_pandas(taxonomy)
    if isinstance(taxonomy, pd.Series | Mapping):
        return from_lineages(dict(taxonomy), ranks)
    if not isinstance(taxonomy, pd.DataFrame):
        raise InputError(
            "taxonomy must be a table or lineages; for a file, use read_taxonomy(path)."
        )
    if taxonomy.attrs.get(WITHOUT_INDEX):
        taxonomy = taxonomy.set_index(taxonomy.columns[0])
    if taxonomy.index.has_duplicates:
        repeated = taxonomy.index[taxonomy.index.duplicated()].unique()
        raise InputError(f"The taxonomy lists {examples(repeated)} twice. Keep one row for each.")
    table = taxonomy.rename(columns=lambda name: rank_named(name) or str(name).strip().lower())
    table = table.loc[:, ~table.columns.duplicated()].astype(object)
    titled = [name for name in table if name in ALL_RANKS]
    if len(titled) < 2 and (found := _from_lineage_column(table, ranks)) is not None:
        return found
    if not titled and any(rank_of(str(cell)) for cell in table.head(20).to_numpy().ravel()):
        joined = {k: ";".join(row.dropna().astype(str)) for k, row in table.iterrows()}
        return from_lineages(joined, ranks)
    columns = {}
    for rank, column in table.items():
        distinct = column.dropna().unique()
        if rank in titled or all(isinstance(cell, str) for cell in distinct):
            columns[rank] = column.map({cell: name_in(str(cell)) for cell in distinct})
    if not columns:
        raise InputError("The taxonomy has no columns of ranks, such as 'genus', and no lineages.")
    names = pd.DataFrame(columns, dtype=object)
    if is_given(ranks):
        return _renamed(names, given_ranks(ranks), titled)
    return _in_order(names, titled) if titled else names


def _from_lineage_column(table: pd.DataFrame, ranks: Any) -> pd.DataFrame | None:
    """Read a column of lineages, with any ``name``, ``rank`` and ``rank_lineage`` beside it."""
    title = next(filter(LINEAGE_COLUMN.fullmatch, table), None)
    described = {"name", "rank"} <= set(table)
    if title is None and not described:
        return None
    lineages = table[title or "name"].fillna("").astype(str)
    stated = next((table[k].fillna("") for k in ("rank_lineage", "rank") if k in table), None)
    if described:
        # Some tools list only a taxon's ancestors.
        short = [
            bool(name) and not text.rstrip("; ").endswith(name) and not rank_of(text)
            for text, name in zip(lineages, table["name"].fillna("").astype(str), strict=True)
        ]
        whole = (lineages.str.rstrip("; ") + ";" + table["name"].astype(str)).str.lstrip(";")
        lineages = lineages.mask(short, whole)
        if stated is not None and "rank_lineage" in table:
            stated = stated.mask(short, stated + ";" + table["rank"].fillna(""))
    return from_lineages(lineages.to_dict(), ranks, None if stated is None else stated.to_dict())


def _in_order(names: pd.DataFrame, titled: list[str]) -> pd.DataFrame:
    """Sort the ranks. Another column stays only as a level that the next rank lies within."""
    ordered = sorted(titled, key=ALL_RANKS.index)
    if ordered != titled:
        return names[ordered]
    kept: list[str] = []
    for name in reversed(list(names)):
        if name in titled or (kept and names.groupby(kept[-1])[name].nunique().le(1).all()):
            kept.append(name)
    return names[kept[::-1]]


def _renamed(names: pd.DataFrame, ranks: Places, titled: list[str]) -> pd.DataFrame:
    if titled and set(filter(None, ranks)) <= set(names):
        return names[list(filter(None, ranks))]
    if len(ranks) != names.shape[1]:
        raise InputError(
            f"{count_of(len(ranks), 'rank')} cannot name the columns {examples(names, 12)}. "
            "Give one for each."
        )
    return names.set_axis(pd.Index(ranks), axis=1).loc[:, [rank is not None for rank in ranks]]


def describes_taxa(title: object) -> bool:
    """Recognise the title of a column that bears on a taxonomy."""
    beside = str(title).lower() in ("name", "rank", "rank_lineage")
    return beside or bool(rank_named(title) or LINEAGE_COLUMN.fullmatch(str(title)))


def by_rank(taxonomy: pd.DataFrame) -> dict[Any, Any]:
    """Return a taxonomy as dicts, which pandas can compare when it joins tables."""
    return {
        rank: column.dropna().reindex(column.index, fill_value="").to_dict()
        for rank, column in taxonomy.items()
    }


def are_lineages(labels: Collection[Hashable]) -> bool:
    """Say whether most labels are lineages."""
    listed = labels.tolist() if isinstance(labels, pd.Index) else labels
    # One search spares a table of plain names the test of each.
    marked = MARKS.search("".join(map(str, listed)))
    return bool(marked) and 2 * sum(map(is_lineage, listed)) > len(labels)


def labels_as_taxonomy(labels: Collection[Hashable], ranks: Any = None) -> pd.DataFrame | None:
    """Return the taxonomy that labels spell out, if most of them are lineages."""
    return from_lineages({k: k for k in labels}, ranks) if are_lineages(labels) else None


def lineages_of(taxonomy: pd.DataFrame, labels: Iterable[Hashable]) -> list[Lineage | None]:
    """Look labels up as text, giving None for those that the taxonomy lacks."""
    cells = taxonomy.astype(object).where(taxonomy.notna(), None).to_numpy()
    rows = {
        str(label).strip(): tuple(row) for label, row in zip(taxonomy.index, cells, strict=True)
    }
    return [rows.get(str(label).strip()) for label in labels]
