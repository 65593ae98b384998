"""The tables of CoverM, MetaBAT and featureCounts, which measure genomes, contigs or genes."""

import re

from ...exceptions import InputError, examples, warn
from ..text.grid import Grid
from ..text.numbers import MISSING
from .base import Request, TableLayout

_MEASURE = re.compile(
    r"(.+?) (Read Count|Trimmed Mean|Mean|Relative Abundance \(%\)|RPKM|TPM|Reads per base"
    r"|Covered Fraction|Covered Bases|Variance|Length|ANIr)"
)
# Those that are proportional to abundance, the best first.
_ABUNDANCES = (
    "Read Count", "Trimmed Mean", "Mean", "Reads per base", "RPKM", "TPM", "Relative Abundance (%)",
)  # fmt: skip
_ANNOTATION = ("chr", "start", "end", "strand", "length")


def coverm(grid: Grid, request: Request) -> TableLayout | None:
    """Read one measure of abundance. The row of unmapped reads has none but the percentage."""
    parts = [_MEASURE.fullmatch(name) for name in grid.header[1:]]
    if grid.header[0] not in ("Genome", "Contig") or not all(parts):
        return None
    found = {k: (part[1], part[2]) for k, part in enumerate(parts, 1) if part}
    measures = list(dict.fromkeys(measure for _, measure in found.values()))
    if (chosen := next((name for name in _ABUNDANCES if name in measures), None)) is None:
        raise InputError(f"It has only {examples(measures)}. Run CoverM with --methods count.")
    columns = {k: sample for k, (sample, measure) in found.items() if measure == chosen}
    if len(measures) > 1:
        warn(f"Of the measures {examples(measures)}, only {chosen!r} was read.")
    else:
        columns = grid.names(columns)
    labels, first = grid.column(0), grid.column(next(iter(columns)))
    rows = [i for i, label in enumerate(labels) if label != "unmapped" or first[i] not in MISSING]
    return TableLayout(labels, columns, taxa_in_rows=True, rows=rows)


def metabat(grid: Grid, request: Request) -> TableLayout | None:
    """Read each sample's mean depth, and not the ``-var`` beside it."""
    if grid.header[:3] != ["contigName", "contigLen", "totalAvgDepth"]:
        return None
    columns = (k for k, name in enumerate(grid.header) if k > 2 and not name.endswith("-var"))
    return TableLayout(grid.column(0), grid.names(columns), True, grid.notes([1]))


def feature_counts(grid: Grid, request: Request) -> TableLayout | None:
    """Read the samples, and not the six columns that describe each gene or any attributes."""
    header = [name.lower() for name in grid.header]
    if "geneid" not in header or not set(_ANNOTATION) & set(header):
        return None
    rest = [k for k, name in enumerate(header) if name != "geneid"]
    notes = [k for k in rest if header[k] in _ANNOTATION or grid.holds_words(k)]
    columns = grid.names(k for k in rest if k not in notes)
    return TableLayout(grid.column(header.index("geneid")), columns, True, grid.notes(notes))
