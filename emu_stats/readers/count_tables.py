"""A grid of text as a table of counts."""

import numpy as np
import pandas as pd

from ..core.algebra.arrays import Array
from ..exceptions import Advice, InputError, examples, option, warn
from .layouts import coverage, generic, kraken, mothur, pcl, qiime_barplot, stamp, taxpasta
from .layouts.base import Layout, Request
from .ranks import select_rank
from .text.grid import TOTAL, Grid
from .text.numbers import MISSING, Stored, decimal_mark, parse_number, written

_RECOGNISERS = (
    mothur.shared, mothur.count_table, mothur.taxonomy_summary, kraken.bracken,
    kraken.combined_reports, coverage.feature_counts, coverage.coverm, coverage.metabat,
    taxpasta.recognise, qiime_barplot.recognise, pcl.recognise, stamp.recognise,
)  # fmt: skip


def grid_counts(
    grid: Grid, request: Request, decimal: str | None, blank_as_zero: bool
) -> pd.DataFrame:
    """Parse the cells, and put samples in rows where the file says which they are."""
    found = (recognise(grid, request) for recognise in _RECOGNISERS)
    layout = next(filter(None, found), None) or generic.recognise(grid)
    if request.label is not None and "label" not in map(str.lower, grid.header[:2]):
        raise InputError(
            option("label") + " chooses among the labels of a mothur shared file, and it has none."
        )
    rows = list(range(len(layout.labels))) if layout.rows is None else layout.rows
    labels, names = [str(layout.labels[i]) for i in rows], [str(k) for k in layout.columns.values()]
    if "" in labels:
        raise InputError(f"Line {grid.line_numbers[rows[labels.index('')]]} has no label.")
    if "" in names:
        position = list(layout.columns)[names.index("")] + 1
        raise InputError(f"Column {position} has counts but no name in the header.")
    frame = pd.DataFrame(
        _values(grid, layout, rows, decimal, blank_as_zero), labels, names, copy=False
    )
    if layout.summed:
        frame = frame.groupby(level=0, sort=False).sum()
    frame = _without_totals(_without_totals(frame).T).T
    if htseq := [k for k in frame.index if k in _HTSEQ_TALLIES]:
        warn(f"Dropped {examples(htseq)}: HTSeq's tallies of reads that it did not count.")
        frame = frame.drop(index=htseq)
    frame = frame.T if layout.taxa_in_rows else frame
    notes = {
        title: {label: str(cells[i]) for label, i in zip(labels, rows, strict=True)}
        for title, cells in layout.notes.items()
    }
    if not layout.rank_chosen:
        frame = select_rank(frame, request.rank, request.ranks, notes)
    frame.attrs.update(notes)
    return frame


_HTSEQ_TALLIES = (
    "__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique",
)  # fmt: skip


def _values(
    grid: Grid, layout: Layout, rows: list[int], decimal: str | None, blank_as_zero: bool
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
            remedy = (
                "write 0" if cell else "pass " + Advice("blank_as_zero=True", "--blank-as-zero")
            )
            problem = (
                "missing; if it means absent, " + remedy if cell in MISSING else "not a number"
            )
            raise InputError(
                f"Line {lines[i].number}: the count {cell!r} at {layout.labels[i]!r}, {name!r} is "
                + problem
                + "."
            )
    return np.array(parsed, dtype=float)


def _without_totals(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop a spreadsheet's row of sums, which would count every read twice."""
    for i in np.flatnonzero([bool(TOTAL.fullmatch(label)) for label in frame.index]):
        if np.allclose(2 * frame.iloc[i], frame.sum(), rtol=1e-3):
            warn(f"Dropped {frame.index[i]!r}, which is the sum of the other counts.")
            return frame.drop(index=frame.index[i])
    return frame
