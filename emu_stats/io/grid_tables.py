"""A grid of text as a table of counts, of covariates or of lineages."""

import re

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, count_of, examples, warn
from ..study.counts import Record
from ..study.frames import INSDC_MISSING
from ..study.lineages import SEPARATOR, is_lineage, name_in, rank_named, rank_of
from ..study.taxonomy import LINEAGE_COLUMN, are_lineages, describes_taxa
from ..study.titles import TOTAL, is_id_title
from .layouts import pcl, pipelines, profilers
from .layouts.base import Request, TableLayout, long_layout, plain_layout
from .text.grid import Grid, Line, cut_table, refuse_duplicates
from .text.numbers import (
    MISSING,
    Stored,
    decimal_mark,
    evident_marks,
    is_number,
    parse_number,
    typed_column,
    without_errors,
    written,
)

_RECOGNISERS = (
    pipelines.mothur_shared, pipelines.mothur_count_table, pipelines.mothur_taxonomy_summary,
    profilers.bracken, profilers.combined_reports, profilers.feature_counts, profilers.coverm,
    profilers.metabat, profilers.sylph, profilers.singlem, pipelines.taxpasta, long_layout,
    pipelines.qiime_barplot, pcl.recognise, pipelines.stamp,
)  # fmt: skip


def grid_counts(grid: Grid, request: Request, decimal: str | None, blank_as_zero: bool) -> Record:
    """Find the counts in the layout of whichever tool wrote them, and parse them."""
    grid = pcl.with_sample_ids(grid)
    found = (recognise(grid, request) for recognise in _RECOGNISERS)
    layout = next(filter(None, found), None) or plain_layout(grid)
    if request.label is not None and "label" not in map(str.lower, grid.header[:2]):
        raise InputError(
            "label= chooses among the labels of a mothur shared file, and it has none."
        )
    rows = list(range(len(layout.labels))) if layout.rows is None else layout.rows
    labels, names = [str(layout.labels[i]) for i in rows], [str(k) for k in layout.columns.values()]
    if "" in labels:
        raise InputError(f"Line {grid.line_numbers[rows[labels.index('')]]} has no label.")
    if "" in names:
        position = list(layout.columns)[names.index("")] + 1
        raise InputError(f"Column {position} has counts but no name in the header.")
    values = _values(grid, layout, rows, decimal, blank_as_zero) if names else None
    if values is not None and layout.reads_per_unit is not None:
        values = np.round(values * np.array(layout.reads_per_unit)[rows, None])
    frame = pd.DataFrame(values, pd.Index(labels, name=layout.title or None), names, copy=False)
    notes = {title: [str(cells[i]) for i in rows] for title, cells in layout.notes.items()}
    beside = pd.DataFrame(notes, dtype=object)
    if layout.summed:
        beside = beside.groupby(np.array(labels), sort=False).last().reset_index(drop=True)
        frame = frame.groupby(level=0, sort=False).sum()
    return Record(
        cells=frame,
        beside=beside,
        taxa_in_rows=layout.taxa_in_rows,
        rank_chosen=layout.rank_chosen,
        long=layout.long,
    )


def _values(
    grid: Grid, layout: TableLayout, rows: list[int], decimal: str | None, blank_as_zero: bool
) -> Array:
    used = list(layout.columns)
    if grid.bulk is not None and decimal != "," and (values := grid.bulk.numbers(used)) is not None:
        return values if layout.rows is None else values[rows]
    lines = grid.all_rows()
    table = [[lines[i].cells[k] for k in used] for i in rows]
    distinct = written(cell for row in table for cell in row)
    mark = decimal or decimal_mark(distinct, grid.delimiter)
    numbers = {cell: parse_number(cell, mark) for cell in distinct}
    if blank_as_zero:
        numbers[""] = 0.0
    parsed = [[float(c) if isinstance(c, Stored) else numbers[c] for c in row] for row in table]
    for i, cells, row in zip(rows, table, parsed, strict=True):
        if None in row:
            cell, name = cells[row.index(None)], layout.columns[used[row.index(None)]]
            remedy = "write 0" if cell else "pass blank_as_zero=True"
            problem = f"missing; if it means absent, {remedy}"
            raise InputError(
                f"Line {lines[i].number}: the count {cell!r} at {layout.labels[i]!r}, {name!r} is "
                f"{problem if cell in MISSING else 'not a number'}."
            )
    return np.array(parsed, dtype=float)


def grid_samples(grid: Grid, decimal: str | None, id_column: str | None) -> Record:
    """Index the rows by their IDs, kept as text, and give each column its type."""
    grid = (
        _upright(pcl.with_sample_ids(grid)) if id_column is None and not grid.directives else grid
    )
    header, key = grid.header, grid.label_position(id_column)
    _require_header(grid, key)
    grid = _without_units(grid, key)
    numbered = key == 0 and grid.numbered
    # A row of sums is dropped later, but its words must not decide any column's type.
    if TOTAL.fullmatch(last := grid.rows[-1].cells[key]) and len(grid.rows) > 1:
        above = [last if k == key else cell for k, cell in enumerate(grid.rows[-2].cells)]
        grid = grid._replace(rows=[*grid.rows[:-1], grid.rows[-1]._replace(cells=above)])
    columns = [list(cells) for cells in zip(*(cells for _, cells in grid.rows), strict=True)]
    if "" in columns[key]:
        raise InputError(f"Line {grid.rows[columns[key].index('')].number} has no sample ID.")
    used = [k for k in range(len(header)) if k != key]
    names = pd.Index([header[k] or f"column_{k + 1}" for k in used])
    if names.has_duplicates:
        raise InputError(f"Duplicate columns: {examples(names[names.duplicated()])}. Rename them.")
    types, schemes = (grid.directives.get(k, [""] * len(header)) for k in ("types", "missing"))
    for k in used:
        columns[k] = _without_insdc_terms(
            header[k], without_errors(header[k], columns[k]), schemes[k]
        )
    elsewhere = evident_marks(
        written(c for k in used if types[k] != "categorical" for c in columns[k])
    )[0]
    data = {}
    for name, k in zip(names, used, strict=True):
        if types[k] == "categorical":
            data[name] = pd.Series([str(cell) or None for cell in columns[k]], dtype="category")
            continue
        # These schemes say which cells are missing, so "NA" is a level.
        if (
            schemes[k] in ("no-missing", "blank")
            and types[k] != "numeric"
            and MISSING.intersection(filter(None, columns[k]))
        ):
            data[name] = pd.Series([str(cell) or None for cell in columns[k]])
            continue
        cells = written(columns[k]) - MISSING
        numeric = all(map(is_number, cells))
        mark = decimal or (decimal_mark(cells, grid.delimiter, elsewhere) if numeric else ".")
        data[name] = typed_column(name, columns[k], mark, types[k] == "numeric")
    ids = pd.Index([str(cell) for cell in columns[key]], name=header[key] or None)
    return Record(cells=pd.DataFrame(data, range(len(ids))).set_axis(ids), numbered=numbered)


def _require_header(grid: Grid, key: int) -> None:
    """Refuse a first row that is like those below: each cell recurs there, or is a number too."""
    header, others = grid.header, [k for k in range(len(grid.header)) if k != key]
    if not header[key] or is_id_title(header[key]) or not others:
        return
    if all(
        header[k] in grid.column(k) or (is_number(header[k]) and not grid.holds_words(k))
        for k in others
    ):
        raise InputError(
            f"It has no header: its first row, {examples(header, 3)}, is a sample like the others. "
            f"Add a row of column names."
        )


def _without_units(grid: Grid, key: int) -> Grid:
    """Leave out a first row that has no ID, and words where the others have numbers."""
    (number, cells), *rest = grid.rows
    if not rest or cells[key].lower() not in ("", "unit", "units") or any(map(is_number, cells)):
        return grid
    units = [
        cell
        for k, cell in enumerate(cells)
        if k != key and cell not in MISSING and any(is_number(row.cells[k]) for row in rest)
    ]
    if not units:
        return grid
    warn(f"Line {number} was left out, as a row of units and no sample: {examples(units)}.")
    return grid._replace(rows=rest)


def _without_insdc_terms(name: str, cells: list[str], scheme: str) -> list[str]:
    if scheme not in ("", "blank", "no-missing", "insdc:missing"):
        raise InputError(f"The column {name!r} has the unknown #q2:missing scheme {scheme!r}.")
    if scheme == "insdc:missing":
        return ["" if INSDC_MISSING.fullmatch(cell) else cell for cell in cells]
    return cells


def _upright(grid: Grid) -> Grid:
    """Turn a table with its covariates in rows, leaving out any features of a PCL file."""
    words = pcl.text_rows(grid)
    if len(words) == len(grid.rows) or not pcl.repeats_words(grid):
        return grid
    labels, end = grid.column(0), pcl.metadata_rows(grid)
    features = grid.covariate_rows or any(is_lineage(k) or "|" in k for k in labels[end:])
    rows = [cells for _, cells in grid.rows[: end if features else None]]
    titles = examples(row[0] for row in rows)
    warn(f"The samples are in columns, so the rows {titles} were read as covariates.")
    header, *lines = map(list, zip(grid.header, *rows, strict=True))
    return Grid(header, [Line(grid.rows[0].number, cells) for cells in lines], grid.delimiter, {})


def grid_taxonomy(grid: Grid) -> Record:
    """Find a column of lineages or columns of ranks, unless the labels or titles are lineages."""
    header, key = list(grid.header), grid.label_position(of_taxa=True)
    labels = [str(label) for label in grid.column(key)]
    refuse_duplicates(pd.Index(labels), "The first column must name the taxa.")
    others = [k for k in range(len(header)) if k != key]
    # In a bar plot's table, the samples' metadata follow the taxa, and may be titled like a rank.
    if len(titles := [header[k] for k in others if is_lineage(header[k])]) > 1:
        return Record(cells=pd.DataFrame(columns=titles), taxa_in_rows=False)
    used = [k for k in others if describes_taxa(header[k]) or grid.holds_words(k)]
    if sum(bool(rank_named(header[k])) for k in others) > 1:
        used = sorted(used + ([key] if rank_named(header[key]) else []))
    elif not any(LINEAGE_COLUMN.fullmatch(header[k]) for k in used):
        for k in [k for k in used if any(map(_has_parts, grid.column(k)[:20]))][:1]:
            header[k] = "lineage"
    if used:
        cells = {header[k]: [None if c in MISSING else c for c in grid.column(k)] for k in used}
        return Record(cells=pd.DataFrame(cells, labels, dtype=object))
    if are_lineages(labels):
        return Record(cells=pd.DataFrame(index=labels), taxa_in_rows=True)
    raise InputError("It has no column of lineages, and no columns of ranks such as 'genus'.")


def _has_parts(cell: str) -> bool:
    return is_lineage(cell) and any(mark in cell for mark in ";|,")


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
