"""Short, distinct names for taxa and clades, from their lineages."""

import re
import zlib
from collections import Counter
from typing import Any

import pandas as pd

from ..errors import InputError, examples
from .lineages import is_lineage
from .rank_tables import Lineage, labels_as_taxonomy, lineages_of, rank_table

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
