"""Taxonomies without a header: those of SINTAX and the RDP Classifier, and plain lists."""

import re

from ..errors import InputError, count_of, warn
from ..study.lineages import SEPARATOR, is_lineage, name_in, rank_named, rank_of
from ..study.rank_tables import LINEAGE_COLUMN
from ..study.titles import is_id_title
from .text.grid import Grid, Line
from .text.lines import cut_table
from .text.numbers import is_number

_SINTAX = re.compile(r"[a-z]:.*\([01]\.\d+\)")
_SINTAX_PART = re.compile(r"([a-z]:.*?)\(([01]\.\d+)\)(?:,|$)")
# Dereplication adds each sequence's reads to its label, and tables of counts leave them out.
_SIZE = re.compile(r";size=\d+;?$")
_TITLE_ROWS = 10


def taxonomy_grid(lines: list[Line], delimiter: str | None, least: float) -> Grid:
    """Cut out a taxonomy, with a header of ours if it has none. ``least`` is a confidence."""
    rows = [line for line in lines if any(line.cells) and not line.cells[0].startswith("#")]
    titled = any(
        len(line.cells) > 1 and _has_titles(line)
        for line in lines[:_TITLE_ROWS]
        if line not in rows[:_TITLE_ROWS]
    )
    found = None if titled else _sintax(rows, least) or _rdp(rows, least) or _plain(rows)
    if found is None:
        return cut_table(lines, delimiter, False)
    header, cells = found
    labelled = [
        Line(row.number, [_SIZE.sub("", row.cells[0]), *each])
        for row, each in zip(rows, cells, strict=True)
    ]
    return Grid(["id", *header], labelled, delimiter, {})


_Table = tuple[list[str], list[list[str]]]


def _cell(row: Line, k: int) -> str:
    return row.cells[k] if k < len(row.cells) else ""


def _sintax(rows: list[Line], least: float) -> _Table | None:
    """Read a label, a prediction with confidences, a strand, and the prediction after a cutoff."""
    given = [row for row in rows if _cell(row, 1) not in ("", "*")]
    others = [row for row in given if not _SINTAX.fullmatch(row.cells[1])]
    if 2 * len(others) >= len(given):
        return None
    if others:
        raise InputError(
            f"Line {others[0].number} is not a prediction of SINTAX, as the others are. Remove it."
        )
    if any(len(row.cells) > 3 for row in given):
        return ["taxonomy"], [[_cell(row, 3).strip("*")] for row in rows]
    calls = [_SINTAX_PART.findall(_cell(row, 1)) for row in rows]
    return ["taxonomy"], [[",".join(names)] for names in _confident(calls, least)]


def _rdp(rows: list[Line], least: float) -> _Table | None:
    """Read a label, a strand, and triples of name, rank and confidence."""
    triples = []
    for row in rows:
        cells = row.cells[1 + (_cell(row, 1) in ("", "-", "+")) :]
        found = [each for each in zip(*[iter(cells)] * 3, strict=False) if any(each)]
        if not all(rank.isalpha() for _, rank, _ in found):
            return None
        triples.append([(name, rank_named(rank), score) for name, rank, score in found])
    ranks = list(dict.fromkeys(rank for each in triples for _, rank, _ in each if rank))
    # Every row names its ranks again, as no table with a header does.
    if (
        len(ranks) < 2
        or 2 * sum(any(rank for _, rank, _ in each) for each in triples[1:]) < len(rows) - 1
    ):
        return None
    if not any(is_number(score) for each in triples for *_, score in each):
        return None
    for row, each in zip(rows, triples, strict=True):
        for score in (score for *_, score in each if not re.fullmatch(r"[01]([.,]\d+)?", score)):
            raise InputError(f"Line {row.number}: the confidence {score!r} is not from 0 to 1.")
    kept = _confident([[(name, score) for name, _, score in each] for each in triples], least)
    by_rank = [
        {rank: name for (_, rank, _), name in zip(each, names, strict=False)}
        for each, names in zip(triples, kept, strict=True)
    ]
    return ranks, [[each.get(rank, "") for rank in ranks] for each in by_rank]


def _confident(calls: list[list[tuple[str, str]]], least: float) -> list[list[str]]:
    """End each lineage before its first doubtful name."""
    kept = []
    for call in calls:
        doubtful = (
            k for k, (_, score) in enumerate(call) if float(score.replace(",", ".")) < least
        )
        kept.append([name for name, _ in call[: next(doubtful, len(call))]])
    if cut := sum(len(names) < len(call) for names, call in zip(kept, calls, strict=True)):
        warn(
            f"Names with a confidence under {least:g} were left out, in {count_of(cut, 'taxon')}. "
            f"min_confidence= sets that cutoff."
        )
    return kept


def _has_titles(row: Line) -> bool:
    return any(rank_named(cell) or LINEAGE_COLUMN.fullmatch(cell) for cell in row.cells)


def _plain(rows: list[Line]) -> _Table | None:
    """Read labels with lineages or columns of names, if the first row is like those below."""
    # A header may stand below some lines of titles.
    titled = any(is_id_title(row.cells[0]) or _has_titles(row) for row in rows[:_TITLE_ROWS])
    if len(rows) < 2 or titled or not rows[0].cells[0]:
        return None
    top, below = _cell(rows[0], 1), [_cell(row, 1) for row in rows[1:]]
    if any(map(is_number, below)) or not (top or is_lineage(below[0])):
        return None
    if any(is_lineage(cell) and SEPARATOR.search(cell) for cell in [top, *below[:200]]):
        tops = {SEPARATOR.split(cell)[0] for cell in below}
        unnamed = name_in(top.strip(";")) is None and len(rows[0].cells) > 1
        data = is_lineage(top) or unnamed or SEPARATOR.split(top)[0] in tops
        return (["taxonomy"], [[_cell(row, 1)] for row in rows]) if data else None
    if not (top in below or rank_of(top) or (top and name_in(top) is None)):
        return None
    names = [[cell for cell in row.cells[1:] if not is_number(cell) or not cell] for row in rows]
    return ["taxonomy"], [[";".join(each)] for each in names]
