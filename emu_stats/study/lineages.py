"""Lineages in the styles of Greengenes, SILVA, GTDB, MetaPhlAn, Kraken, mothur and SINTAX."""

import re

from ..errors import InputError, examples
from .frames import plain_text

RANKS = ("domain", "kingdom", "phylum", "class", "order", "family", "genus", "species", "strain")
# Every rank that a title or a column of ranks may name, from the top.
ALL_RANKS = (
    "domain", "kingdom", "subkingdom", "supergroup", "division", "subdivision", "superphylum",
    "phylum", "subphylum", "superclass", "class", "subclass", "infraclass", "superorder", "order",
    "suborder", "infraorder", "superfamily", "family", "subfamily", "tribe", "genus", "subgenus",
    "species group", "species subgroup", "species", "subspecies", "strain",
)  # fmt: skip
ROOTS = ("root", "r__root", "cellular organisms")
_TITLE = re.compile(r"(?:tax(?:onomy)?[ ._])?(.*?)(?:[ ._]name)?")
LETTERS = dict(zip(RANKS, "dkpcofgst", strict=True))
_BY_LETTER = {**{letter: rank for rank, letter in LETTERS.items()}, "sk": "domain"}
_SAME_RANK = {"domain": "kingdom", "kingdom": "domain"}

_PREFIX = re.compile(r"(?:D_(\d+)__|(sk|[a-z])__|([dkpcofgst]):|([dkpcofgs])_(?=[A-Z]))")
# R turns separators into points, so before a prefix any mark can be one.
SEPARATOR = re.compile(r"\s*[;|]\s*|[^\w\])]+(?=[dkpcofgst]__)|,(?=[kpcofgst]:)")
# Every lineage has one of these, and looking for them is quick.
MARKS = re.compile(r"""[;|:]|__|['"],""")
# A lineage as Python, JSON or R prints a list, and one quoted name in it.
_LIST = re.compile(r"""(?:\[|c?\()\s*(u?['"].*|[a-z]__.*)[\])]""", re.DOTALL)
_QUOTED = re.compile(r"""'([^']*)'|"([^"]*)\"""")
_CONFIDENCE = re.compile(r"\((\d{1,3}|[01]\.\d+)\)$")
_UNNAMED = re.compile(
    r"_*|na|nan|none|other|no blast hit|ambiguous_taxa|un(known|assigned|identified)"
    r"|unclassified([ _].*)?|.*[ _]unclassified|\w+_none|#(n/a|[a-z/0]+[!?])",
    re.IGNORECASE,
)


def rank_of(part: str) -> str | None:
    """Return the rank that one part's prefix gives, if it has one."""
    if (prefix := _PREFIX.match(part)) is None:
        return None
    if prefix[1] is not None:
        # SILVA numbers the seven usual ranks.
        level = int(prefix[1])
        return ("domain", *RANKS[2:])[level] if level < len(RANKS) - 1 else rank_at(level)
    letter = prefix[2] or prefix[3] or prefix[4]
    return _BY_LETTER.get(letter, letter)


def rank_at(position: int) -> str:
    """Return what to call a level whose rank is unknown, counting from 0."""
    return f"level_{position + 1}"


def rank_named(title: object) -> str | None:
    """Return the rank that a title or a cell names, if it names one."""
    found = _TITLE.fullmatch(str(title).strip().lower())
    rank = found[1].replace("_", " ").replace("superkingdom", "domain") if found else None
    return rank if rank in ALL_RANKS else None


def rank_among(rank: str, present: list[str]) -> str | None:
    """Find a rank among those present, where a kingdom and a domain stand in for each other."""
    rank = rank_named(rank) or str(rank).lower()
    return next((name for name in (rank, _SAME_RANK.get(rank)) if name in present), None)


class SeveralRanksError(InputError):
    """A table that lists several ``ranks``, of which none was chosen."""

    ranks: tuple[str, ...] = ()


def chosen_rank(rank: str | None, present: list[str], holder: str, remedy: str) -> str:
    """Return the rank that was asked for, as the ``holder`` of those ``present`` calls it."""
    listed = examples(present, 12)
    if rank is None:
        error = SeveralRanksError(
            f"{holder} lists clades at several ranks, which can count a read more than once. "
            f"Choose one with rank=, among {listed}."
        )
        error.ranks = tuple(present)
        raise error
    if (wanted := rank_among(rank, present)) is None:
        found = f"Its ranks are {listed}" if present else "Its labels state no ranks"
        raise InputError(f"{holder} has no rank {rank!r}. {found}. {remedy}")
    return wanted


def name_in(part: str) -> str | None:
    """Return one part without its prefix and confidence, or None if it names nothing."""
    part = plain_text(part)
    prefix = _PREFIX.match(part)
    name = _CONFIDENCE.sub("", part[prefix.end() if prefix else 0 :]).strip(' "')
    return None if _UNNAMED.fullmatch(name) else name


def unlisted(text: str) -> str:
    """Rewrite a lineage such as ``['k__Fungi', 'p__Ascomycota']`` with semicolons."""
    if not text.endswith(("]", ")")) or (listed := _LIST.fullmatch(text)) is None:
        return text
    quoted = ["".join(each) for each in _QUOTED.findall(listed[1])]
    return ";".join(quoted or map(str.strip, listed[1].split(",")))


def parts_of(text: str) -> list[str]:
    """Split a lineage below its root, and take the confidences and quotes off its names."""
    parts = SEPARATOR.split(unlisted(plain_text(text)).rstrip(";"))
    parts = [_CONFIDENCE.sub("", part).strip(' "') for part in parts]
    while len(parts) > 1 and parts[0].lower() in ROOTS:
        parts = parts[1:]
    return parts


def is_lineage(label: object) -> bool:
    """Recognise a label that has a rank's prefix, or several parts between separators."""
    if not isinstance(label, str) or not MARKS.search(label):
        return False
    parts = SEPARATOR.split(unlisted(label).strip(";"))
    marked = rank_of(parts[0]) in RANKS and ("__" in parts[0] or len(parts) > 1)
    return marked or (len(parts) > 2 and "=" not in label)
