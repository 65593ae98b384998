"""A grid of text as a taxonomy."""

import pandas as pd

from ..exceptions import InputError
from ..inputs.taxonomy.lineages import RANKS, is_lineage
from ..inputs.taxonomy.rank_tables import (
    LINEAGE_COLUMN,
    from_lineages,
    labels_as_taxonomy,
    rank_table,
)
from .text.grid import Grid, refuse_duplicates
from .text.numbers import MISSING


def grid_taxonomy(grid: Grid) -> pd.DataFrame:
    """Read a column of lineages or columns of ranks; failing those, lineages used as labels."""
    header, key = grid.header, grid.label_position()
    labels = [str(label) for label in grid.column(key)]
    refuse_duplicates(pd.Index(labels), "The first column must name the taxa.")
    others = [k for k in range(len(header)) if k != key]
    if sum(header[k].lower() in RANKS for k in others) < 2:
        for k in others:
            # Greengenes, GTDB and SINTAX write no header, so the first row took its place.
            if is_lineage(header[k]) and grid.holds_words(k):
                return from_lineages(
                    dict(zip([header[key], *labels], [header[k], *grid.column(k)], strict=True))
                )
            if LINEAGE_COLUMN.fullmatch(header[k]) or (
                grid.holds_words(k) and any(map(_has_parts, grid.column(k)[:20]))
            ):
                return from_lineages(dict(zip(labels, grid.column(k), strict=True)))
    ranks = {
        header[k]: [None if cell in MISSING else cell for cell in grid.column(k)]
        for k in others
        if header[k].lower() in RANKS or grid.holds_words(k)
    }
    if ranks:
        return rank_table(pd.DataFrame(ranks, labels, dtype=object))
    for axis in (labels, [header[k] for k in others]):
        if (spelt := labels_as_taxonomy(axis)) is not None:
            return spelt
    raise InputError("It has no column of lineages, and no columns of ranks such as 'genus'.")


def _has_parts(cell: str) -> bool:
    return is_lineage(cell) and any(mark in cell for mark in ";|,")
