"""A grid of text as a table of counts."""

import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError
from ..study.counts import Record
from .layouts import coverage, generic, kraken, long, mothur, pcl, qiime_barplot, stamp, taxpasta
from .layouts.base import Request, TableLayout
from .text.grid import Grid
from .text.numbers import MISSING, Stored, decimal_mark, parse_number, written

_RECOGNISERS = (
    mothur.shared, mothur.count_table, mothur.taxonomy_summary, kraken.bracken,
    kraken.combined_reports, coverage.feature_counts, coverage.coverm, coverage.metabat,
    long.sylph, long.singlem, taxpasta.recognise, long.recognise,
    qiime_barplot.recognise, pcl.recognise, stamp.recognise,
)  # fmt: skip


def grid_counts(grid: Grid, request: Request, decimal: str | None, blank_as_zero: bool) -> Record:
    """Find the counts in the layout of whichever tool wrote them, and parse them."""
    grid = pcl.with_sample_ids(grid)
    found = (recognise(grid, request) for recognise in _RECOGNISERS)
    layout = next(filter(None, found), None) or generic.recognise(grid)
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
    numbers = {cell: parse_number(cell, mark) for cell in distinct} | (
        {"": 0.0} if blank_as_zero else {}
    )
    parsed = [[float(c) if isinstance(c, Stored) else numbers[c] for c in row] for row in table]
    for i, cells, row in zip(rows, table, parsed, strict=True):
        if None in row:
            cell, name = cells[row.index(None)], layout.columns[used[row.index(None)]]
            remedy = "write 0" if cell else "pass blank_as_zero=True"
            problem = (
                "missing; if it means absent, " + remedy if cell in MISSING else "not a number"
            )
            raise InputError(
                f"Line {lines[i].number}: the count {cell!r} at {layout.labels[i]!r}, {name!r} is "
                + problem
                + "."
            )
    return np.array(parsed, dtype=float)
