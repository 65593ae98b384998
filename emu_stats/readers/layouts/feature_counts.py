"""featureCounts' table, in which six columns describe each gene."""

from ..grid import Grid
from .base import Layout, Request

_ANNOTATION = ("chr", "start", "end", "strand", "length")


def recognise(grid: Grid, request: Request) -> Layout | None:
    """Read the samples, and not the positions, the length or any extra attributes."""
    header = [name.lower() for name in grid.header]
    if "geneid" not in header or not set(_ANNOTATION) & set(header):
        return None
    rest = [k for k, name in enumerate(header) if name != "geneid"]
    notes = [k for k in rest if header[k] in _ANNOTATION or grid.holds_words(k)]
    columns = grid.names(k for k in rest if k not in notes)
    return Layout(grid.column(header.index("geneid")), columns, True, grid.notes(notes))
