"""The tables of CoverM, MetaBAT and featureCounts, which measure genomes, contigs or genes."""

import math
import re

from ...errors import InputError, examples, warn
from ..text.grid import Grid
from ..text.numbers import MISSING, parse_number
from .base import Request, TableLayout

_MEASURES = (
    r"Read Count|Trimmed Mean|Mean|Relative Abundance \(%\)|RPKM|TPM|Reads per base"
    r"|Covered Fraction|Covered Bases|Variance|Length|ANIr"
)
# A title names its sample too, except in the sparse form, where the samples have a column.
COVERM_TITLE = re.compile(rf"(?:(.+?) )??({_MEASURES})")
# Those that are proportional to abundance, the best first.
_ABUNDANCES = (
    "Read Count", "Trimmed Mean", "Mean", "Reads per base", "RPKM", "TPM", "Relative Abundance (%)",
)  # fmt: skip
# The bases of a read, which no table states. Only the order of magnitude matters.
READ_LENGTH = 150
_NOT_READS = "is not a number of reads, so the size of one read has to be inferred."
_COUNTING = "--methods count --min-covered-fraction 0"
_ANNOTATION = ("chr", "start", "end", "strand", "length")


def coverm(grid: Grid, request: Request) -> TableLayout | None:
    """Read one measure of abundance. The row of unmapped reads has none but the percentage."""
    header, key = grid.header, int(grid.header[0] == "Sample")
    # A gene comes with its contig.
    start = key + 1 + (header[key : key + 2] == ["Gene", "Contig"])
    parts = [COVERM_TITLE.fullmatch(name) for name in header[start:]]
    if not parts or header[key] not in ("Genome", "Contig", "Gene"):
        return None
    if not all(part and (part[1] is None) == bool(key) for part in parts):
        return None
    found = {k: (part[1], part[2]) for k, part in enumerate(parts, start) if part}
    measures = list(dict.fromkeys(measure for _, measure in found.values()))
    lengths = next((k for k, (_, measure) in found.items() if measure == "Length"), None)
    chosen = best_measure(measures)
    if lengths is not None and chosen != "Read Count" and "Reads per base" in measures:
        chosen = "Reads per base"
    columns = {k: sample for k, (sample, measure) in found.items() if measure == chosen}
    if len(measures) > 1:
        warn(f"Of the measures {examples(measures)}, only {chosen!r} was read.")
    if key:
        columns = grid.names(columns)
    labels, first = grid.column(key), grid.column(next(iter(columns)))
    rows = [i for i, label in enumerate(labels) if label != "unmapped" or first[i] not in MISSING]
    factors = _reads_per_unit(chosen, None if lengths is None else grid.column(lengths))
    layout = TableLayout(labels, columns, taxa_in_rows=True, rows=rows, reads_per_unit=factors)
    if not key:
        return layout
    titles = header[0], header[1], chosen
    return layout._replace(notes=grid.notes([0]), title=header[1], long=titles)


def best_measure(measures: list[str]) -> str:
    """Choose among CoverM's measures the one that is most like reads."""
    for name in (name for name in _ABUNDANCES if name in measures):
        return name
    raise InputError(
        f"It has only {examples(measures)}, which is no abundance. Run CoverM with {_COUNTING}."
    )


def _reads_per_unit(measure: str, lengths: list[str] | None) -> list[float] | None:
    """Return what turns each genome's measure into reads, or say how to get those."""
    if measure == "Read Count":
        return None
    if lengths is None or measure not in ("Trimmed Mean", "Mean", "Reads per base"):
        warn(f"CoverM's {measure!r} {_NOT_READS} To give reads, run it with {_COUNTING}.")
        return None
    bases = [parse_number(cell, ".") or math.nan for cell in lengths]
    if measure == "Reads per base":
        warn("Each genome's reads per base were multiplied by its length, to give its reads.")
        return bases
    warn(
        f"Coverage was turned into reads, by each genome's length and reads of {READ_LENGTH} "
        f"bases. For the exact reads, run CoverM with {_COUNTING}."
    )
    return [each / READ_LENGTH for each in bases]


def metabat(grid: Grid, request: Request) -> TableLayout | None:
    """Read each sample's mean depth, and not the ``-var`` beside it."""
    if grid.header[:3] != ["contigName", "contigLen", "totalAvgDepth"]:
        return None
    warn(
        f"MetaBAT's depth {_NOT_READS} To give reads, multiply each row by its contigLen and "
        "divide by the length of a read."
    )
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
