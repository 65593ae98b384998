"""Lineages in the styles of Greengenes, SILVA, GTDB, MetaPhlAn, Kraken, mothur and SINTAX."""

import re

RANKS = ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species", "strain")
LETTERS = dict(zip(RANKS, "dkpcofgst", strict=True))
_BY_LETTER = {**{letter: rank for rank, letter in LETTERS.items()}, "sk": "domain"}
_SAME_RANK = {"domain": "kingdom", "kingdom": "domain"}
# Without prefixes, a name's position gives its rank.
_BY_POSITION = RANKS[1:]

_PREFIX = re.compile(r"(?:D_(\d+)__|(sk|[a-z])__|([dkpcofgs]):|([dkpcofgs])_(?=[A-Z]))")
# R turns separators into points, so before a prefix any mark can be one.
SEPARATOR = re.compile(r"\s*[;|]\s*|[^\w\])]+(?=[dkpcofgst]__)|,(?=[pcofgs]:)")
_CONFIDENCE = re.compile(r"\((\d{1,3}|[01]\.\d+)\)$")
_UNNAMED = re.compile(
    r"_*|na|nan|none|other|no blast hit|ambiguous_taxa|un(known|assigned|identified)"
    r"|unclassified([ _].*)?|.*[ _]unclassified",
    re.IGNORECASE,
)


def rank_of(part: str) -> str | None:
    """Return the rank that one part's prefix gives, if it has one."""
    if (prefix := _PREFIX.match(part)) is None:
        return None
    if prefix[1] is not None:
        return "domain" if prefix[1] == "0" else rank_at(int(prefix[1]))
    letter = prefix[2] or prefix[3] or prefix[4]
    return _BY_LETTER.get(letter, letter)


def rank_at(position: int) -> str:
    """Return the rank of a part without a prefix, counting from 0."""
    return _BY_POSITION[position] if position < len(_BY_POSITION) else f"level_{position + 1}"


def rank_among(rank: str, present: list[str]) -> str | None:
    """Find a rank among those present, where a kingdom and a domain stand in for each other."""
    return next((name for name in (rank, _SAME_RANK.get(rank)) if name in present), None)


def name_in(part: str) -> str | None:
    """Return one part without its prefix and confidence, or None if it names nothing."""
    part = part.strip()
    prefix = _PREFIX.match(part)
    name = _CONFIDENCE.sub("", part[prefix.end() if prefix else 0 :]).strip(' "')
    return None if _UNNAMED.fullmatch(name) else name


def parse_lineage(text: str) -> dict[str, str | None]:
    """Return the name at each rank that a lineage lists."""
    parts = SEPARATOR.split(text.strip().strip(";"))
    parts = parts[1:] if parts[0].lower() in ("root", "r__root") else parts
    ranks = [rank_of(part) for part in parts]
    if not any(ranks):
        ranks = [rank_at(position) for position in range(len(parts))]
    return {rank: name_in(part) for rank, part in zip(ranks, parts, strict=True) if rank}


def is_lineage(label: object) -> bool:
    """Recognise a label that has a rank's prefix, or several parts between separators."""
    if not isinstance(label, str):
        return False
    parts = SEPARATOR.split(label.strip(";"))
    marked = rank_of(parts[0]) in RANKS and ("__" in parts[0] or len(parts) > 1)
    return marked or (len(parts) > 2 and "=" not in label)
