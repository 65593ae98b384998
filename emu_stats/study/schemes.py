"""The ranks in lineages without prefixes, from what their names show.

A name's position says nothing alone: the sixth is a genus in SILVA, a family in EPI2ME's tables,
an order in PR2, and anything in NCBI's. So the endings and binomials in a table first locate its
families. If they agree on a place that a known scheme has, that scheme names every position.
Otherwise, and in any lineage that disagrees, each name is placed by itself.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from ..errors import InputError, count_of, examples, warn
from .lineages import ALL_RANKS, RANKS, ROOTS, name_in, rank_among, rank_at, rank_named, rank_of

Names = Sequence[str]
# The rank of each name of a lineage, or None.
Places = list[str | None]

_FROM_CLASS = RANKS[RANKS.index("class") :]
_USUAL = RANKS[1:]
_PR2_NINE = ("domain", "supergroup", "division", "subdivision", *_FROM_CLASS)
_PR2_EIGHT = ("domain", "supergroup", "division", *_FROM_CLASS)
_FAMILY = _USUAL.index("family")

_DOMAIN = re.compile(r"bacteria|archaea|eukar(yota|ya)(:\w+)?|viruses", re.IGNORECASE)
_KINGDOM = re.compile(r"fungi|metazoa|viridiplantae|plantae|animalia|\w+(ati|virae)", re.IGNORECASE)
_NO_KINGDOM = re.compile(r"(bacteria|archaea|eukaryota)_(none|incertae.sedis)", re.IGNORECASE)
_SUPERGROUP = re.compile(
    "Alveolata|Amoebozoa|Apusozoa|Archaeplastida|Excavata|Hacrobia|Opisthokonta|Rhizaria"
    "|Stramenopiles"
)
# The phyla that were named before -ota became the rule are listed.
_PHYLUM = re.compile(
    r"\w+(ota|phyta)|Firmicutes|Bacteroidetes|Tenericutes|Spirochaetes|Verrucomicrobia|Chloroflexi"
    r"|Planctomycetes|Synergistetes|(Proteo|Actino|Fuso|Cyano|Acido)bacteria|Chordata|Arthropoda"
)
_CLADE = re.compile(r".*[ _](sub)?(group|complex|clade|cluster)")
_GENUS = re.compile(r"(Candidatus[ _])?[A-Z][a-z]+(?<!eae)(?<!inae)(?<!ini)")
# A scheme needs this share of the lineages that bear on it, and single names this share placed.
_AGREEMENT = 0.8

# In the place of a user's ranks: find them and say so, or refuse.
INFER = object()
_ASK = "Name them in order, as in ranks=['domain', 'phylum', ...]."


class _Placed(NamedTuple):
    """The ranks of each lineage's names, and in words how they were found."""

    places: list[Places]
    account: str


def is_given(ranks: object) -> bool:
    """Tell a user's ranks from None and `INFER`."""
    return ranks is not None and ranks is not INFER


def ranks_of(
    lineages: Sequence[Names], ranks: Any, stated: Names | None = None, closed: bool = False
) -> list[Places]:
    """Place each name by the user's ranks, a prefix, a stated rank, or else by inference.

    Lineages are ``closed`` if each ends in a semicolon, as SILVA and mothur write them.
    """
    if is_given(ranks):
        return _by_position(lineages, given_ranks(ranks))
    places = [[rank_of(name) for name in names] for names in lineages]
    said = [[rank_named(rank) for rank in each.split(";")] for each in stated or [""] * len(places)]
    for k, names in enumerate(lineages):
        # The root, which is not among the names, may be among the ranks.
        if not any(places[k]) and len(said[k]) >= len(names):
            places[k] = said[k][-len(names) :]
    bare = [k for k, names in enumerate(lineages) if not any(places[k]) and _names_any(names)]
    if not bare:
        return places
    try:
        found = _infer([lineages[k] for k in bare], [said[k][-1] for k in bare], closed)
    except InputError:
        if 2 * len(bare) < len(lineages):
            shown = examples((";".join(lineages[k]) for k in bare), 3)
            found = _Placed(
                [places[k] for k in bare], f"No rank was found for {shown}, left unnamed."
            )
        elif ranks is INFER:
            raise
        else:
            found = _Placed([list(map(rank_at, range(len(lineages[k])))) for k in bare], "")
    if ranks is INFER:
        warn(f"{found.account} If that is wrong, state the ranks with ranks=.")
    for k, each in zip(bare, found.places, strict=True):
        places[k] = each
    return places


def _names_any(names: Names) -> bool:
    return any(name_in(name) and name.lower() not in ROOTS for name in names)


def given_ranks(ranks: Iterable[str | None] | str) -> Places:
    """Check a user's ranks, of which a blank one skips its name."""
    listed = ranks.split(",") if isinstance(ranks, str) else list(ranks)
    found = [rank_named(rank) or str(rank or "").strip().lower() or None for rank in listed]
    named = [rank for rank in found if rank]
    if not named or len(set(named)) < len(named):
        raise InputError(f"The ranks must be distinct names, not {examples(listed, 12) or 'none'}.")
    return found


def _by_position(lineages: Sequence[Names], ranks: Places) -> list[Places]:
    """Give each lineage the user's ranks, which must reach its last name."""
    for names in lineages:
        if any(map(name_in, names[len(ranks) :])):
            raise InputError(
                f"{count_of(len(ranks), 'rank')} cannot name the {len(names)} levels of "
                f"{examples([';'.join(names)])}. Give one for each."
            )
    for k, rank in enumerate(ranks):
        marked = {rank_of(names[k]): names[k] for names in lineages if len(names) > k}
        others = [name for own, name in marked.items() if own and not rank_among(own, [str(rank)])]
        if rank in RANKS and others:
            warn(f"As asked, {examples(others)} was taken as a {rank}, against its own prefix.")
    return [[*ranks, *[None] * len(names)][: len(names)] for names in lineages]


def _infer(lineages: Sequence[Names], own: Places, closed: bool) -> _Placed:
    """Place every name, or refuse. ``own`` holds the stated rank of each lineage's last name."""
    votes = [_family_places(names, rank) for names, rank in zip(lineages, own, strict=True)]
    scheme = _scheme(lineages, votes, closed)
    family = {scheme.index("family")} if scheme else set()
    fits = [bool(scheme) and vote <= family for vote in votes]
    singly = [[]] * len(fits) if all(fits) else _by_name(lineages, own)
    levels: Places = [*scheme, *map(rank_at, range(len(scheme), max(map(len, lineages))))]
    places = [
        levels[: len(names)] if fit else alone
        for names, fit, alone in zip(lineages, fits, singly, strict=True)
    ]
    unplaced = [
        names[-1]
        for names, ranks in zip(lineages, places, strict=True)
        if name_in(names[-1]) and ranks[-1] is None and "species" not in ranks
    ]
    if len(unplaced) > (1 - _AGREEMENT) * len(lineages) or not any(map(any, places)):
        longest = max(lineages, key=len)
        raise InputError(
            "The lineages have no prefixes, and their names do not show their ranks, as in "
            f"{examples([';'.join(longest)])}. " + _ASK
        )
    if scheme:
        account = f"their ranks were inferred to be {', '.join(scheme[: max(map(len, lineages))])}"
        if others := fits.count(False):
            account += f", except in {others:,} whose names show otherwise"
    else:
        names, ranks = max(zip(lineages, places, strict=True), key=lambda pair: len(set(pair[1])))
        shown = [f"{rank} {name}" for name, rank in zip(names, ranks, strict=True) if rank]
        account = f"each name's rank was inferred from its form, as in {', '.join(shown)}"
    if gaps := [rank for rank in _USUAL[1:-1] if any(_skips(each, rank) for each in places)]:
        account += f". Some show no {' or '.join(gaps)}, and count as unclassified there"
    if unplaced:
        account += f". No rank was found for {examples(dict.fromkeys(unplaced), 3)}, left unnamed"
    return _Placed(places, f"The lineages have no prefixes, so {account}.")


def _skips(places: Places, rank: str) -> bool:
    """Say whether a lineage goes below a rank that one of its unplaced names might have."""
    below = _USUAL[_USUAL.index(rank) + 1 :]
    return None in places and rank not in places and any(each in below for each in places)


def _first(names: Names, ending: str) -> int | None:
    # Some tools fill the ranks below with the last name known, so only the first counts.
    return next(
        (k for k, name in enumerate(names) if re.fullmatch(rf"[A-Z]\w+{ending}", name)), None
    )


def _binomial(names: Names) -> tuple[int, int] | None:
    """Find a genus, and a later name that adds an epithet to it."""
    for k, name in enumerate(names):
        genus = re.fullmatch(r"((?:Candidatus[ _])?[A-Z][a-z]+)[ _][a-z]{2}.*", name)
        if genus and genus[1] in names[:k] and name_in(name) and not _CLADE.fullmatch(name):
            above = genus[1].endswith(("aceae", "ales", "idae")) or _DOMAIN.fullmatch(genus[1])
            if not (above or re.search("bacterium|archaeon|incertae", name[len(genus[1]) :])):
                return k - 1 - names[k - 1 :: -1].index(genus[1]), k
    return None


def _family_places(names: Names, own: str | None) -> set[int]:
    """Return where each piece of evidence puts the family, if the ranks are the usual ones."""
    found = {_first(names, "aceae")}
    if pair := _binomial(names):
        found |= {pair[0] - 1, pair[1] - 2}
    if own in _FROM_CLASS[:-1]:
        found.add(len(names) - 1 + _FAMILY - _USUAL.index(own))
    if found == {None} and (order := _first(names, "ales")) is not None:
        found.add(order + 1)
    if found == {None}:
        found.add(_first(names, "idae"))
    return {place for place in found if place is not None}


def _scheme(lineages: Sequence[Names], votes: list[set[int]], closed: bool) -> tuple[str, ...]:
    """Return the ranks of the known scheme that the lineages follow, or none."""

    def mostly(position: int, *patterns: re.Pattern[str]) -> bool:
        names = [each[position] for each in lineages if len(each) > position]
        names = [name for name in names if name_in(name) or _NO_KINGDOM.fullmatch(name)]
        return 2 * sum(any(p.fullmatch(name) for p in patterns) for name in names) > len(names)

    domain, depth = mostly(0, _DOMAIN), max(map(len, lineages))
    if not (cast := Counter(frozenset(vote) for vote in votes if vote)):
        if domain and mostly(1, _KINGDOM, _NO_KINGDOM):
            return RANKS
        usual = domain and (mostly(1, _PHYLUM) or depth in (1, 6, 7))
        return _USUAL if (usual and depth <= len(_USUAL)) or (closed and depth == 6) else ()
    (family, *others), times = cast.most_common(1)[0]
    clades = any(_CLADE.fullmatch(name) for names in lineages for name in names[1:3])
    if others or times < _AGREEMENT * cast.total() or (clades and family != _FAMILY):
        return ()
    if family == _FAMILY:
        return _USUAL
    if 0 <= family < _FAMILY and not mostly(0, _DOMAIN, _KINGDOM):
        return _USUAL[_FAMILY - family :]
    if family == _FAMILY + 1 and domain:
        if mostly(1, _SUPERGROUP):
            return _PR2_EIGHT
        return RANKS if mostly(1, _KINGDOM, _NO_KINGDOM) or mostly(2, _PHYLUM) else ()
    eukaryotes = any(names[0].startswith("Eukaryota") for names in lineages)
    nine = family == _FAMILY + 2 and eukaryotes and not mostly(1, _KINGDOM)
    return _PR2_NINE if nine and depth <= len(_PR2_NINE) else ()


def _by_name(lineages: Sequence[Names], own: Places) -> list[Places]:
    """Place each clade once, by whichever lineage shows its rank, so that all of them agree."""
    known: dict[tuple[str, ...], str] = {}
    for names in lineages:
        for rank, k in _evident(names).items():
            known.setdefault(tuple(names[: k + 1]), rank)
    for names, stated in zip(lineages, own, strict=True):
        if stated in ALL_RANKS:
            known[tuple(names)] = stated
    return [[known.get(tuple(names[: k + 1])) for k in range(len(names))] for names in lineages]


def _evident(names: Names) -> dict[str, int]:
    """Return the position of each rank that one lineage's names show."""

    def matching(pattern: re.Pattern[str], start: int = 0) -> int | None:
        return next((k for k in range(start, len(names)) if pattern.fullmatch(names[k])), None)

    domain, order = matching(_DOMAIN), _first(names, "ales")
    family = _first(names, "(aceae|viridae)")
    family = _first(names, "(idae)(?<!ycetidae)") if family is None and order is None else family
    genus, species = _binomial(names) or (None, None)
    if genus is None and family is not None:
        genus = matching(_GENUS, family + 1)
    phylum = matching(_PHYLUM, 0 if domain is None else domain + 1)
    # In a lineage that ends early, a lone name under the phylum could be of any rank.
    classes = _first(names, "(phyceae|mycetes|opsida)")
    below = phylum is not None and order is not None and order > phylum + 1
    if (
        below
        and order
        and (order - 2 == phylum or (classes is None and names[order - 1][-2:] == "ia"))
    ):
        classes = order - 1
    found = {
        "domain": domain,
        "kingdom": matching(_KINGDOM),
        "phylum": phylum,
        "class": classes,
        "order": order,
        "family": family,
        "genus": genus,
        "species": species,
    }
    # From the species up, since a genus can end as a phylum does.
    kept: dict[str, int] = {}
    for rank, k in reversed(found.items()):
        if k is not None and k < min(kept.values(), default=len(names)):
            kept[rank] = k
    return kept
