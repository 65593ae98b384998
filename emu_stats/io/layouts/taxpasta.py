"""The tables that taxpasta merges from any profiler."""

from ...errors import InputError
from ..text.grid import Grid
from .base import Request, TableLayout

_ANNOTATION = ("name", "rank", "lineage", "id_lineage", "rank_lineage")


def recognise(grid: Grid, request: Request) -> TableLayout | None:
    """Read ``taxonomy_id``, whatever describes it, and a column for each sample."""
    if grid.header[0] != "taxonomy_id":
        return None
    notes = [k for k, title in enumerate(grid.header) if title in _ANNOTATION]
    columns = grid.names(k for k in range(1, len(grid.header)) if k not in notes)
    if list(columns.values()) == ["count"]:
        raise InputError("It is taxpasta's table of one sample. Run taxpasta merge.")
    if set(columns.values()) == {"count", "sample"}:
        # The long form, which is pivoted as any other is.
        notes, columns = (
            [*notes, grid.header.index("sample")],
            {grid.header.index("count"): "count"},
        )
    elif not notes or any(map(grid.holds_words, columns)):
        return None
    return TableLayout(grid.column(0), columns, True, grid.notes(notes), title=grid.header[0])
