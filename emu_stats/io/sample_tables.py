"""A grid of text as a table of covariates."""

import pandas as pd

from ..errors import InputError, examples, warn
from ..study.counts import Record
from ..study.frames import INSDC_MISSING
from ..study.lineages import is_lineage
from ..study.titles import TOTAL, is_id_title
from .layouts import pcl
from .text.grid import Grid, Line
from .text.numbers import (
    MISSING,
    decimal_mark,
    evident_marks,
    is_number,
    typed_column,
    without_errors,
    written,
)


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
