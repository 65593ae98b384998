"""A grid of text as a table of covariates."""

import re

import numpy as np
import pandas as pd

from ..exceptions import InputError, examples, warn
from .grid import TOTAL, Grid
from .numbers import MISSING, decimal_mark, parse_number


def grid_samples(grid: Grid, decimal: str | None, id_column: str | None) -> pd.DataFrame:
    """Index the rows by their IDs, kept as text, and give each column its type."""
    header, key = grid.header, grid.label_position(id_column)
    if TOTAL.fullmatch(last := grid.rows[-1].cells[key]) and len(grid.rows) > 1:
        warn(f"Dropped the last row, {last!r}, which is a summary and not a sample.")
        grid = grid._replace(rows=grid.rows[:-1])
    columns = [list(cells) for cells in zip(*(cells for _, cells in grid.rows), strict=True)]
    if "" in columns[key]:
        raise InputError(f"Line {grid.rows[columns[key].index('')].number} has no sample ID.")
    used = [k for k in range(len(header)) if k != key]
    names = pd.Index([header[k] or f"column_{k + 1}" for k in used])
    if names.has_duplicates:
        raise InputError(f"Duplicate columns: {examples(names[names.duplicated()])}. Rename them.")
    types = grid.types or [""] * len(header)
    cells = {cell for k in used if types[k] != "categorical" for cell in columns[k]}
    mark = decimal_mark(cells, grid.delimiter, decimal)
    data = {n: _typed(n, columns[k], types[k], mark) for n, k in zip(names, used, strict=True)}
    return pd.DataFrame(data).set_axis(pd.Index(columns[key], name=header[key] or None))


def _typed(name: str, cells: list[str], declared: str, decimal: str) -> pd.Series:
    given = [cell for cell in dict.fromkeys(cells) if cell not in MISSING]
    if declared == "categorical":
        return pd.Series([cell or None for cell in cells], dtype="category")
    numbers = {cell: parse_number(cell, decimal) for cell in given}
    text = [cell for cell, number in numbers.items() if number is None]
    if declared == "numeric" and text:
        raise InputError(f"The column {name!r} is declared numeric, but holds {examples(text)}.")
    # Leading zeros and very long digit strings are codes, which a number would alter.
    codes = declared != "numeric" and any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in given)
    if text or codes:
        return pd.Series([None if cell in MISSING else cell for cell in cells])
    values = pd.Series([numbers.get(cell, np.nan) for cell in cells], dtype=float)
    return values.astype(np.int64) if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values
