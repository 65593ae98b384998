"""STAMP's and Emu's tables, whose leading columns give each row's place in a hierarchy."""

import re

from ...study.lineages import ALL_RANKS, rank_named
from ...study.titles import COUNT, describes_rows
from ..text.grid import Grid
from .base import Request, TableLayout

_LEVEL = re.compile(rf"level[ _]?\d+|clade|superkingdom|{'|'.join(ALL_RANKS)}", re.IGNORECASE)


def starts_with_levels(header: list[str]) -> bool:
    """Say whether the first titles are those of a hierarchy's levels."""
    return all(_LEVEL.fullmatch(name) for name in header[:2])


def recognise(grid: Grid, request: Request) -> TableLayout | None:
    """Label rows by their last level if that is enough, and otherwise by all of them."""
    header, depth = grid.header, 0
    while depth < len(header) and (_LEVEL.fullmatch(header[depth]) or grid.holds_words(depth)):
        depth += 1
    # Columns such as the taxon's ID can stand between the levels and the samples.
    samples = [k for k in range(depth, len(header)) if not describes_rows(header[k])]
    if not 1 < depth < len(header) or grid.label_position() > 0:
        return None
    titled = {k: ALL_RANKS.index(rank) for k in range(depth) if (rank := rank_named(header[k]))}
    downwards = sorted(titled, key=titled.__getitem__)
    named = starts_with_levels(header)
    long = depth + 1 == len(header) or any(map(COUNT.fullmatch, header))
    if not named and (long or len(set(grid.column(0))) == len(grid.line_numbers)):
        return None
    levels = [grid.column(k) for k in (range(depth) if downwards == list(titled) else downwards)]
    # Emu leaves the ranks that it has no names for empty.
    levels = [level for level in levels if any(level)] or levels
    lineages = [
        ";".join(parts) if any(parts) else "unassigned" for parts in zip(*levels, strict=True)
    ]
    distinct = len(set(levels[-1])) == len(lineages) and all(levels[-1])
    notes = grid.notes(range(depth)) if titled else {"taxonomy": lineages}
    columns = grid.names(samples)
    return TableLayout(levels[-1] if distinct else lineages, columns, named, notes, summed=named)
