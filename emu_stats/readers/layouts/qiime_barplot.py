"""The CSV that QIIME 2's bar plot offers, with the samples' metadata to the right of the taxa."""

from ...exceptions import examples, warn
from ...inputs.lineages import is_lineage
from ..grid import Grid
from .base import Layout, Request


def recognise(grid: Grid, request: Request) -> Layout | None:
    """End the taxa at the last lineage, or failing lineages at the first column of words."""
    header = grid.header
    if header[0] != "index":
        return None
    end = next(filter(grid.holds_words, range(1, len(header))), len(header))
    named = [
        k
        for k in range(1, end)
        if is_lineage(header[k]) or ";" in header[k] or header[k] == "Unassigned"
    ]
    if named and len(named) == named[-1]:
        end = named[-1] + 1
    # pandas also calls its row labels "index", and a taxonomy may follow the samples.
    if end in (1, len(header)) or any(map(is_lineage, grid.column(end)[:20])):
        return None
    warn(f"Moved the samples' metadata, {examples(header[end:])}, to attrs.")
    return Layout(
        grid.column(0), grid.names(range(1, end)), notes=grid.notes(range(end, len(header)))
    )
