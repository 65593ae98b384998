"""The CSV that QIIME 2's bar plot offers, with the samples' metadata to the right of the taxa."""

import re
from itertools import takewhile

from ...errors import examples, warn
from ...study.lineages import is_lineage
from ..text.grid import Grid
from .base import ASIDE, Request, TableLayout

_TOP_LEVEL = re.compile("Bacteria|Archaea|Eukaryota|Viruses|Fungi|Un(assigned|classified|known)")


def recognise(grid: Grid, request: Request) -> TableLayout | None:
    """End the taxa at the last lineage, or failing lineages at the first column of words."""
    header = grid.header
    taxa = takewhile(_is_taxon, header[1:])
    end = 1 + sum(1 for _ in taxa)
    if end < 3 - (header[0] == "index") or any(map(_is_taxon, header[end:])):
        if header[0].lower() != "index":
            return None
        end = next(filter(grid.holds_words, range(1, len(header))), len(header))
    elif header[0].lower() != "index" and not any(map(grid.holds_words, range(end, len(header)))):
        return None
    # pandas also calls its row labels "index", and a taxonomy may follow the samples.
    if end in (1, len(header)) or any(map(is_lineage, grid.column(end)[:20])):
        return None
    warn(f"Moved the samples' metadata, {examples(header[end:])}, " + ASIDE + ".")
    return TableLayout(
        grid.column(0), grid.names(range(1, end)), notes=grid.notes(range(end, len(header)))
    )


def _is_taxon(title: str) -> bool:
    return is_lineage(title) or ";" in title or bool(_TOP_LEVEL.fullmatch(title))
