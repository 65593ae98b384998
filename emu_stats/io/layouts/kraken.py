"""The tables that Bracken's and KrakenTools' scripts combine from several samples."""

from collections import Counter

from ...study.lineages import RANKS, chosen_rank
from ...study.nesting import report_loss
from ..text.grid import Grid
from ..text.numbers import parse_number
from .base import Request, TableLayout

RANK_OF_CODE = {
    "D": "domain", "K": "kingdom", "P": "phylum", "C": "class", "O": "order", "F": "family",
    "G": "genus", "S": "species",
}  # fmt: skip


def bracken(grid: Grid, request: Request) -> TableLayout | None:
    """Read each sample's ``_num`` column, and not the ``_frac`` beside it."""
    header = [name.lower() for name in grid.header]
    titles = set(header)
    counts = [k for k, name in enumerate(header) if name.endswith("_num")]
    if not any(f"{header[k][:-4]}_frac" in titles for k in counts):
        return None
    labels = grid.column(header.index("name") if "name" in titles else 0)
    notes = grid.notes(k for k, name in enumerate(header) if name == "taxonomy_id")
    rows = None
    if "taxonomy_lvl" in titles:
        rows = at_rank(ranks_of_codes(grid.column(header.index("taxonomy_lvl"))), request.rank)
    labels = told_apart(labels, next(iter(notes.values()), None), rows)
    return TableLayout(
        labels=labels,
        columns={k: grid.header[k][:-4] for k in counts},
        taxa_in_rows=True,
        notes=notes,
        rows=rows,
        rank_chosen=True,
    )


def combined_reports(grid: Grid, request: Request) -> TableLayout | None:
    """Read each sample's ``_all`` column, the reads of a whole clade, at one rank."""
    header = [name.lstrip("#") for name in grid.header]
    if not {"lvl_type", "taxid", "name", "tot_all"} <= set(header):
        return None
    codes, ids, names = (grid.column(header.index(k)) for k in ("lvl_type", "taxid", "name"))
    columns = {k: n[:-4] for k, n in enumerate(header) if n.endswith("_all") and n != "tot_all"}
    rows = at_rank(ranks_of_codes(codes), request.rank)
    reads = [parse_number(cell, ".") or 0 for cell in grid.column(header.index("tot_all"))]
    # The root holds every classified read, or in a report without one, the highest rank does.
    totals = Counter[str]()
    for code, number in zip(codes, reads, strict=True):
        if code != "U":
            totals[code] += int(number)
    if rows is not None:
        report_loss(sum(reads[i] for i in rows), max(totals.values()), str(request.rank))
    return TableLayout(
        labels=told_apart(names, ids, rows),
        columns=columns,
        taxa_in_rows=True,
        notes={"taxid": ids},
        rows=rows,
        rank_chosen=True,
    )


def told_apart(names: list[str], ids: list[str] | None, rows: list[int] | None) -> list[str]:
    """Add their IDs to the names that several of the chosen rows share."""
    times = Counter(names if rows is None else (names[i] for i in rows))
    if ids is None:
        return names
    return [
        f"{name} ({k})" if times[name] > 1 else name for name, k in zip(names, ids, strict=True)
    ]


def ranks_of_codes(codes: list[str]) -> list[str]:
    """Spell out Kraken's letters for ranks. A code between two ranks, such as G1, stays."""
    return [RANK_OF_CODE.get(code, code) for code in codes]


def at_rank(ranks: list[str], rank: str | None) -> list[int] | None:
    """Choose the rows of one rank, or return None if there is nothing to choose."""
    found = set(ranks)
    if rank is None and len(found) <= 1:
        return None
    present = [name for name in RANKS if name in found]
    wanted = chosen_rank(rank, present, "It", "Choose one of those with rank=.")
    return [i for i, each in enumerate(ranks) if each == wanted]
