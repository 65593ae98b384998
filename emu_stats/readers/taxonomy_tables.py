"""A grid of text as a taxonomy."""

from typing import Any

import pandas as pd

from ..exceptions import InputError
from ..inputs.taxonomy.lineages import is_lineage, rank_named
from ..inputs.taxonomy.rank_tables import (
    LINEAGE_COLUMN,
    describes_taxa,
    labels_as_taxonomy,
    rank_table,
)
from .text.grid import Grid, refuse_duplicates
from .text.numbers import MISSING


def grid_taxonomy(grid: Grid, ranks: Any) -> pd.DataFrame:
    """Read a column of lineages or columns of ranks; failing those, lineages used as labels."""
    header, key = list(grid.header), grid.label_position()
    labels = [str(label) for label in grid.column(key)]
    refuse_duplicates(pd.Index(labels), "The first column must name the taxa.")
    others = [k for k in range(len(header)) if k != key]
    used = [k for k in others if describes_taxa(header[k]) or grid.holds_words(k)]
    if sum(bool(rank_named(header[k])) for k in others) > 1:
        used = sorted(used + [key] * bool(rank_named(header[key])))
    elif not any(LINEAGE_COLUMN.fullmatch(header[k]) for k in used):
        for k in [k for k in used if any(map(_has_parts, grid.column(k)[:20]))][:1]:
            header[k] = "lineage"
    if used:
        cells = {header[k]: [None if c in MISSING else c for c in grid.column(k)] for k in used}
        return rank_table(pd.DataFrame(cells, labels, dtype=object), ranks)
    for axis in (labels, [header[k] for k in others]):
        if (spelt := labels_as_taxonomy(axis, ranks)) is not None:
            return spelt
    raise InputError("It has no column of lineages, and no columns of ranks such as 'genus'.")


def _has_parts(cell: str) -> bool:
    return is_lineage(cell) and any(mark in cell for mark in ";|,")
