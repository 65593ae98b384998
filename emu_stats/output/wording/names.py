"""Taxa's names, cut to a width. An ID is kept whole or left out, since part of one misleads."""

import re
import zlib
from collections import Counter
from collections.abc import Hashable, Mapping
from itertools import takewhile

from ...inputs.taxonomy.lineages import name_in, parts_of, rank_of
from .text import one_line

SHORT_NAME, MEDIUM_NAME = 44, 64
# As in "Parvimonas micra [ref_mOTU_v2_1145]" and "Blautia (ASV12)".
_WITH_ID = re.compile(r"(.{6,}?) (\[[^\[\]]+\]|\([^()\s]*\d[^()\s]*\))")
_RANKS_APART = re.compile(r"(?<=[;|])")
_LEAST_WORDS = 12
_GENUS = re.compile(r"(?!Candidatus|Un(cl|cu|kn|id|as))[A-Z][a-z]{2,}(?<!aceae)(?<!ales)(?<!idae)")
_BINOMIAL = re.compile(r"\[?([A-Z][a-z]{3,})\]?[ _](sp\.|[a-z]{4,}(?:/[a-z]{4,})*)(?![a-z])")
_NO_EPITHET = re.compile(
    r"sp\.|bacterium|archaeon|species|group|clade|cluster|complex|un.*|incertae|sensu"
)


def shorten(names: Mapping[Hashable, str], width: int, brief: bool = False) -> dict[Hashable, str]:
    """Cut names so that no two look alike. If ``brief``, catalogue IDs go even where they fit."""
    names = {label: one_line(name) for label, name in names.items()}
    split = {label: _WITH_ID.fullmatch(name) for label, name in names.items()}
    times = Counter(parts[1] if parts else names[k] for k, parts in split.items())
    short = {}
    for label, parts in split.items():
        name = names[label]
        if parts is None or (len(name) <= width and not (brief and name.endswith("]"))):
            short[label] = _cut(name, width)
        elif times[parts[1]] == 1 and len(parts[1]) <= width:
            short[label] = parts[1]
        else:
            room = max(width - len(parts[2]) - 1, _LEAST_WORDS)
            short[label] = f"{_cut(parts[1], room)} {parts[2]}"
    repeats = Counter(short.values())
    for label, name in names.items():
        if repeats[short[label]] > 1:
            short[label] = f"{_cut(name, width - 10)} #{zlib.crc32(ascii(label).encode()):08x}"
    return short


def latin_words(name: str, lineage: str, by_genus: bool) -> frozenset[str]:
    """Find a genus and a species in a name, by its lineage or by the form of a binomial.

    A single word is taken for a genus only on evidence: a prefix, a family above it, or its rank.
    """
    parts = parts_of(lineage) if lineage else []
    names = [name_in(part) or "" for part in parts]
    genera = [
        k
        for k, part in enumerate(parts)
        if rank_of(part) == "genus" or (k and names[k - 1].rstrip("]").endswith("aceae"))
    ]
    candidates = [" ".join(names[genera[0] : genera[0] + 2])] if genera else []
    candidates += [name] if by_genus or _BINOMIAL.match(name) else []
    words: set[str] = set()
    for each in candidates:
        genus, *rest = re.findall(r"[A-Za-z]+\.?", each) or [""]
        if _GENUS.fullmatch(genus):
            epithets = takewhile(
                lambda k: not _NO_EPITHET.fullmatch(k), (k for k in rest if k != genus)
            )
            words |= {genus, *[k for k in takewhile(str.islower, epithets) if len(k) > 3][:2]}
    return frozenset(words)


def _cut(name: str, width: int) -> str:
    if len(name) <= width:
        return name
    if len(ranks := _RANKS_APART.split(name.rstrip("; "))) > 2:
        # A lineage ends with what is specific about it.
        while len(ranks) > 1 and len("".join(ranks)) > width - 3:
            ranks.pop(0)
        return "..." + _cut("".join(ranks).strip(), width - 3)
    start = name[: width - 3]
    if name[width - 3] != " " and " " in start:
        words, _, last = start.rpartition(" ")
        # A plain word may be cut short, and one with digits is an ID.
        whole = name[len(words) + 1 :].partition(" ")[0]
        start = start if whole.isalpha() and len(last) > 2 else words
    return f"{start.rstrip(' ,')}..."
