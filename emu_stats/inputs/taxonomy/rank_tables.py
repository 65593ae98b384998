"""Taxonomies in memory: one table of ranks from any form, and short names from it."""

import re
import zlib
from collections import Counter
from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd

from ...exceptions import InputError, examples
from ..frames import WITHOUT_INDEX, as_pandas, is_anndata
from .lineages import RANKS, is_lineage, name_in, parse_lineage, rank_of

LINEAGE_COLUMN = re.compile(r"taxon|taxonomy|(consensus ?)?lineage|classification", re.IGNORECASE)
# Names that many unrelated clades share.
_PLACEHOLDER = re.compile(r"(uncultured|metagenome|incertae|gut.metagenome|sp\.?$)", re.IGNORECASE)
_OPAQUE = re.compile(r"[0-9a-f]{20,}|[ACGTUN]{20,}")
_BINOMIAL = re.compile(
    r"\[?[A-Z][a-z]{3,}\]? (sp\.|[a-z]{4,}\b)|(unknown|uncultured|unclassified) [A-Z][a-z]{3}"
)
# A label up to this long, such as ASV_123, is worth showing beside the name.
_SHORT_LABEL = 12

Lineage = tuple[str | None, ...]


def from_lineages(lineages: Mapping[Hashable, Any]) -> pd.DataFrame:
    """Split lineage strings into a table of taxa by ranks."""
    texts = pd.Series(list(lineages.values()), dtype=object).fillna("").astype(str)
    codes, distinct = pd.factorize(texts)
    table = pd.DataFrame([parse_lineage(text) for text in distinct], dtype=object)
    # A line such as "Unassigned" has no prefix, and must not invent a rank.
    if {"domain", "kingdom"} <= set(table) and table["kingdom"].isna().all():
        table = table.drop(columns="kingdom")
    ranks = [rank for rank in RANKS if rank in table] + [k for k in table if k.startswith("level")]
    return table[ranks].iloc[codes].set_axis(pd.Index(list(lineages), tupleize_cols=False))


def rank_table(taxonomy: Any) -> pd.DataFrame:
    """Return any taxonomy as taxa by lower-case ranks, with missing values for the unnamed."""
    taxonomy = as_pandas(taxonomy)
    if isinstance(taxonomy, pd.Series | Mapping):
        return from_lineages(dict(taxonomy))
    if not isinstance(taxonomy, pd.DataFrame):
        raise InputError(
            "taxonomy must be a table or lineages; for a file, use read_taxonomy(path)."
        )
    if taxonomy.attrs.get(WITHOUT_INDEX):
        taxonomy = taxonomy.set_index(taxonomy.columns[0])
    if taxonomy.index.has_duplicates:
        repeated = taxonomy.index[taxonomy.index.duplicated()].unique()
        raise InputError(f"The taxonomy lists {examples(repeated)} twice. Keep one row for each.")
    table = taxonomy.rename(columns=lambda name: str(name).strip().lower())
    table = table.rename(columns={"superkingdom": "domain"}).astype(object)
    if not set(table) & set(RANKS):
        for name in filter(LINEAGE_COLUMN.fullmatch, table):
            return from_lineages(table[name].to_dict())
        if any(rank_of(str(cell)) for cell in table.head(20).to_numpy().ravel()):
            return from_lineages(
                {k: ";".join(row.dropna().astype(str)) for k, row in table.iterrows()}
            )
    columns = {}
    for rank, column in table.items():
        distinct = column.dropna().unique()
        if rank in RANKS or all(isinstance(cell, str) for cell in distinct):
            columns[rank] = column.map({cell: name_in(str(cell)) for cell in distinct})
    # Columns after the last rank hold remarks or sequences.
    last = max((k for k, rank in enumerate(columns) if rank in RANKS), default=len(columns))
    if not columns:
        raise InputError("The taxonomy has no columns of ranks, such as 'genus', and no lineages.")
    return pd.DataFrame(dict(list(columns.items())[: last + 1]), dtype=object)


def carried_taxonomy(table: Any) -> pd.DataFrame | None:
    """Return the taxonomy that came with a table of counts, if any did."""
    if is_anndata(table):
        known = [
            k for k in table.var if str(k).lower() in RANKS or LINEAGE_COLUMN.fullmatch(str(k))
        ]
        return rank_table(table.var[known]) if known else None
    if hasattr(table, "matrix_data"):
        lineages = biom_lineages(table)
        return from_lineages(lineages) if lineages else None
    attrs = getattr(table, "attrs", {})
    for name in attrs:
        if LINEAGE_COLUMN.fullmatch(str(name)):
            return from_lineages(attrs[name])
    ranks = {name: attrs[name] for name in attrs if str(name).lower() in RANKS}
    return rank_table(pd.DataFrame(ranks)) if ranks else None


def biom_lineages(table: Any) -> dict[Hashable, str]:
    """Return the lineages in a biom.Table's metadata."""
    found: dict[Hashable, str] = {}
    for label, entry in zip(
        table.ids("observation"), table.metadata(axis="observation") or (), strict=False
    ):
        for name in filter(LINEAGE_COLUMN.fullmatch, entry):
            parts = entry[name] or ""
            found[str(label)] = parts if isinstance(parts, str) else "; ".join(parts)
    return found


def labels_as_taxonomy(labels: Iterable[Hashable]) -> pd.DataFrame | None:
    """Return the taxonomy that labels spell out, if most of them are lineages."""
    listed = list(labels)
    if 2 * sum(map(is_lineage, listed)) <= len(listed):
        return None
    return from_lineages({label: label for label in listed})


def lineages_of(taxonomy: pd.DataFrame, labels: Iterable[Hashable]) -> list[Lineage | None]:
    """Look labels up as text, giving None for those that the taxonomy lacks."""
    cells = taxonomy.astype(object).where(taxonomy.notna(), None).to_numpy()
    rows = {
        str(label).strip(): tuple(row) for label, row in zip(taxonomy.index, cells, strict=True)
    }
    return [rows.get(str(label).strip()) for label in labels]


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
