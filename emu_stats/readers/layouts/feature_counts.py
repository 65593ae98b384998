"""featureCounts' table, in which six columns describe each gene."""

from ..grid import Grid
from .base import Layout, Request

_LEAD = ["Geneid", "Chr", "Start", "End", "Strand", "Length"]


def recognise(grid: Grid, request: Request) -> Layout | None:
    """Read the samples after the positions, the length and any extra attributes."""
    if grid.header[:6] != _LEAD:
        return None
    rest = range(6, len(grid.header))
    notes = [*range(1, 6), *filter(grid.holds_words, rest)]
    columns = grid.names(k for k in rest if k not in notes)
    return Layout(grid.column(0), columns, True, grid.notes(notes))
