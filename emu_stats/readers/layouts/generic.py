"""Any other table: one column of labels, the counts, and perhaps columns that describe the rows."""

import re

from ...exceptions import InputError, examples, warn
from ...inputs.taxonomy.lineages import is_lineage, rank_named
from ..text.grid import TAXON_HEADER, Grid
from .base import ASIDE, Layout

_TAXONOMY = re.compile(
    r"taxonomy|(consensus ?|id_|rank_)?lineage|(ncbi_tax_|clade_tax)id|additional_species",
    re.IGNORECASE,
)
# Numbers that describe a feature, as genome, gene and profiling tools title them.
_DESCRIPTION = re.compile(
    r"((gene|genome|contig|seq(uence)?|eff(ective)?)[ _.]?)?(len|length|size)|start|end|stop"
    r"|(ncbi[ _.]?)?tax(on(omy)?)?[ _.]?id|confidence|gc([ _.]?content)?|completeness"
    r"|contamination|(percent[ _.]?)?identity|pident|e.?value",
    re.IGNORECASE,
)


def recognise(grid: Grid) -> Layout:
    """Take every column of numbers as counts, unless its title says otherwise."""
    header, key = grid.header, grid.label_position()
    labels = grid.column(key)
    # A column of row numbers can come before the labels.
    others = [k for k in range(len(header)) if k != key and (k or header[0])]
    taxonomy = [k for k in others if _TAXONOMY.fullmatch(header[k])]
    rest = [k for k in others if k not in taxonomy]
    footnotes = list(filter(grid.holds_words, rest))
    titled = [k for k in rest if _DESCRIPTION.fullmatch(header[k]) or rank_named(header[k])]
    numbers = [k for k in titled if k not in footnotes]
    notes = sorted({*taxonomy, *footnotes, *numbers})
    used = sorted(set(others) - set(notes))
    if len(used) <= len(footnotes) and len(used) < 2:
        raise InputError(
            f"Its columns hold text, not counts: {examples(header[k] for k in notes)}."
        )
    if footnotes:
        warn(f"Moved the text columns {examples(header[k] for k in footnotes)} " + ASIDE + ".")
    if numbers:
        titles = examples(header[k] for k in numbers)
        warn(f"Moved {titles} " + ASIDE + ": by its title, it holds no counts.")
    lineages = 2 * sum(map(is_lineage, labels[:200])) > len(labels[:200])
    taxa_in_rows = bool(taxonomy or TAXON_HEADER.fullmatch(header[key]) or lineages)
    if rank_named(header[key]) and any(rank_named(header[k]) for k in notes):
        notes = sorted([key, *notes])
    return Layout(labels, grid.names(used), taxa_in_rows, grid.notes(notes))
