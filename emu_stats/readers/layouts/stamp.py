"""STAMP profiles, in which leading columns give each row's place in a hierarchy."""

import re

from ...inputs.taxonomy.lineages import RANKS
from ..text.grid import Grid
from .base import Layout, Request

_LEVEL = re.compile(rf"level[ _]?\d+|{'|'.join(RANKS)}", re.IGNORECASE)


def recognise(grid: Grid, request: Request) -> Layout | None:
    """Label rows by their last level if that is enough, and otherwise by all of them."""
    header, depth = grid.header, 0
    while depth < len(header) and (_LEVEL.fullmatch(header[depth]) or grid.holds_words(depth)):
        depth += 1
    if not 1 < depth < len(header) or grid.label_position() > 0:
        return None
    levels = [grid.column(k) for k in range(depth)]
    named = all(_LEVEL.fullmatch(name) for name in header[:2])
    if not named and len(set(levels[0])) == len(levels[0]):
        return None
    lineages = [";".join(parts) for parts in zip(*levels, strict=True)]
    distinct = len(set(levels[-1])) == len(lineages) and all(levels[-1])
    ranked = any(name.lower() in RANKS for name in header[:depth])
    notes = grid.notes(range(depth)) if ranked else {"taxonomy": lineages}
    columns = grid.names(range(depth, len(header)))
    return Layout(levels[-1] if distinct else lineages, columns, named, notes, summed=named)
