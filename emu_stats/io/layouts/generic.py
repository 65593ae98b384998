"""Any other table: one column of labels, the counts, and perhaps columns that describe the rows."""

from ...study.titles import describes_rows
from ..text.grid import Grid
from .base import TableLayout


def recognise(grid: Grid) -> TableLayout:
    """Take every column of numbers as counts, unless its title says otherwise."""
    header, key = grid.header, grid.label_position(of_taxa=True)
    # A column of row numbers can come before the labels.
    others = [k for k in range(len(header)) if k != key and (k or header[0])]
    notes = [k for k in others if describes_rows(header[k]) or grid.holds_words(k)]
    used = grid.names(sorted(set(others) - set(notes)))
    return TableLayout(grid.column(key), used, None, grid.notes(notes), title=header[key])
