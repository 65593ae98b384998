"""A grid of text as a taxonomy."""

import pandas as pd

from ..errors import InputError
from ..study.counts import Record
from ..study.lineages import is_lineage, rank_named
from ..study.rank_tables import LINEAGE_COLUMN, are_lineages, describes_taxa
from .text.grid import Grid, refuse_duplicates
from .text.numbers import MISSING


def grid_taxonomy(grid: Grid) -> Record:
    """Find a column of lineages or columns of ranks, unless the labels or titles are lineages."""
    header, key = list(grid.header), grid.label_position(of_taxa=True)
    labels = [str(label) for label in grid.column(key)]
    refuse_duplicates(pd.Index(labels), "The first column must name the taxa.")
    others = [k for k in range(len(header)) if k != key]
    # In a bar plot's table, the samples' metadata follow the taxa, and may be titled like a rank.
    if len(titles := [header[k] for k in others if is_lineage(header[k])]) > 1:
        return Record(cells=pd.DataFrame(columns=titles), taxa_in_rows=False)
    used = [k for k in others if describes_taxa(header[k]) or grid.holds_words(k)]
    if sum(bool(rank_named(header[k])) for k in others) > 1:
        used = sorted(used + ([key] if rank_named(header[key]) else []))
    elif not any(LINEAGE_COLUMN.fullmatch(header[k]) for k in used):
        for k in [k for k in used if any(map(_has_parts, grid.column(k)[:20]))][:1]:
            header[k] = "lineage"
    if used:
        cells = {header[k]: [None if c in MISSING else c for c in grid.column(k)] for k in used}
        return Record(cells=pd.DataFrame(cells, labels, dtype=object))
    if are_lineages(labels):
        return Record(cells=pd.DataFrame(index=labels), taxa_in_rows=True)
    raise InputError("It has no column of lineages, and no columns of ranks such as 'genus'.")


def _has_parts(cell: str) -> bool:
    return is_lineage(cell) and any(mark in cell for mark in ";|,")
