"""Taxonomies in memory: one table of ranks from any form, and the short names that it gives."""

import re
import zlib
from collections import Counter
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


# Names that many unrelated clades share.
_PLACEHOLDER = re.compile(r"(uncultured|metagenome|incertae|gut.metagenome|sp\.?$)", re.IGNORECASE)
_OPAQUE = re.compile(r"[0-9a-f]{20,}|[ACGTUN]{20,}")
_BINOMIAL = re.compile(
    r"\[?[A-Z][a-z]{3,}\]? (sp\.|[a-z]{4,}\b)|(unknown|uncultured|unclassified) [A-Z][a-z]{3}"
)
# A label up to this long, such as ASV_123, is worth showing beside the name.
_SHORT_LABEL = 12


def clade_names(lineages: list[Lineage], ranks: list[str], settled: int) -> list[str]:
    """Name distinct lineages briefly, adding an ancestor to those that would look alike.

    One with no name from the position ``settled`` on is called unclassified.
    """
    names = [_clade_name(lineage, ranks, settled) for lineage in lineages]
    alike: dict[str, list[int]] = {}
    for j, name in enumerate(names):
        alike.setdefault(name, []).append(j)
    for name, group in alike.items():
        if len(group) == 1:
            continue
        differing = [k for k in range(len(ranks)) if len({lineages[j][k] for j in group}) > 1]
        telling = [k for k in differing if len({lineages[j][k] for j in group}) == len(group)]
        for j in group:
            parts = [lineages[j][k] or f"no {ranks[k]}" for k in telling[-1:] or differing]
            names[j] = f"{name} ({', '.join(parts)})"
    return names


def _clade_name(lineage: Lineage, ranks: list[str], settled: int) -> str:
    named = [(k, name) for k, name in enumerate(lineage) if name]
    if not named:
        return "unclassified"
    *above, (position, name) = named
    parents = [parent for _, parent in above if not _PLACEHOLDER.match(parent)]
    if ranks[position] == "strain" and above:
        return f"{_clade_name(lineage[:position], ranks, settled)} {name}"
    if _PLACEHOLDER.match(name) and parents and parents[-1] not in name:
        name = f"{parents[-1]} sp." if name.lower().startswith("sp") else f"{name} ({parents[-1]})"
    elif ranks[position] == "species" and name[0].islower() and parents and parents[-1] not in name:
        name = f"{parents[-1]} {name}"
    return name if position >= settled else f"unclassified {name}"


def display_names(taxa: pd.Index, taxonomy: Any) -> list[str] | None:
    """Return a short, distinct name for each taxon, or None if the labels must serve."""
    own = taxonomy is None
    table = labels_as_taxonomy(taxa) if own else rank_table(taxonomy)
    if table is None:
        return None
    lineages, ranks = lineages_of(table, taxa), list(table.columns)
    if not any(lineages):
        raise InputError(
            f"The taxonomy has none of the taxa: it lists {examples(table.index, 3)}, against "
            f"{examples(taxa, 3)} in the counts."
        )
    distinct = list(dict.fromkeys(lineage for lineage in lineages if lineage))
    settled = ranks.index("genus") if "genus" in ranks else len(ranks) - 1
    clades = dict(zip(distinct, clade_names(distinct, ranks, settled), strict=True))
    labels = [str(label) for label in taxa]
    names = [
        label
        if not lineage or (not is_lineage(label) and (own or _is_readable(label, lineage)))
        else clades[lineage].replace("_", " ")
        for label, lineage in zip(labels, lineages, strict=True)
    ]
    for tag in (_tag, str):
        times = Counter(names)
        for j, (label, name) in enumerate(zip(labels, names, strict=True)):
            shown = tag is _tag and not own and len(label) <= _SHORT_LABEL and label not in name
            if name != label and (shown or times[name] > 1):
                names[j] = f"{name} ({tag(label)})"
    return names


def _is_readable(label: str, lineage: Lineage) -> bool:
    """Recognise a label that names an organism: by a clade of its own, or as a binomial."""
    words = set(re.findall(r"[^\W_]{4,}", label))
    clades = {re.split(r"[\W_]", name.strip("["))[0] for name in lineage if name}
    return bool(words & clades or _BINOMIAL.match(label))


def written_lineages(taxa: pd.Index, taxonomy: pd.DataFrame | None) -> list[str] | None:
    """Return each taxon's lineage as text, if there is a taxonomy."""
    if taxonomy is None or not any(found := lineages_of(taxonomy, taxa)):
        return None
    return ["; ".join(filter(None, lineage or ())) for lineage in found]


def _tag(label: str) -> str:
    """Return the piece of a label by which a reader can find it again."""
    if _OPAQUE.fullmatch(label):
        return f"#{zlib.crc32(label.encode()):08x}" if label.isupper() else label[:7]
    return re.split(r"[\s;|]+", label.strip("; "))[-1].strip("[]()")
