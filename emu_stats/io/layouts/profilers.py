"""The tables of shotgun profilers: Bracken, Kraken, sylph, singleM, CoverM and their like."""

import math
import re
from collections import Counter
from collections.abc import Sequence

from ...errors import InputError, examples, warn
from ...study.counts import report_loss
from ...study.lineages import RANKS, chosen_rank
from ..text.grid import Grid
from ..text.numbers import MISSING, parse_number
from .base import Request, TableLayout

RANK_OF_CODE = {
    "D": "domain", "K": "kingdom", "P": "phylum", "C": "class", "O": "order", "F": "family",
    "G": "genus", "S": "species",
}  # fmt: skip


def bracken(grid: Grid, request: Request) -> TableLayout | None:
    """Read each sample's ``_num`` column, and not the ``_frac`` beside it."""
    header = [name.lower() for name in grid.header]
    titles = set(header)
    counts = [k for k, name in enumerate(header) if name.endswith("_num")]
    if not any(f"{header[k][:-4]}_frac" in titles for k in counts):
        return None
    labels = grid.column(header.index("name") if "name" in titles else 0)
    notes = grid.notes(k for k, name in enumerate(header) if name == "taxonomy_id")
    rows = None
    if "taxonomy_lvl" in titles:
        rows = at_rank(ranks_of_codes(grid.column(header.index("taxonomy_lvl"))), request.rank)
    labels = told_apart(labels, next(iter(notes.values()), None), rows)
    return TableLayout(
        labels=labels,
        columns={k: grid.header[k][:-4] for k in counts},
        taxa_in_rows=True,
        notes=notes,
        rows=rows,
        rank_chosen=True,
    )


def combined_reports(grid: Grid, request: Request) -> TableLayout | None:
    """Read each sample's ``_all`` column, the reads of a whole clade, at one rank."""
    header = [name.lstrip("#") for name in grid.header]
    if not {"lvl_type", "taxid", "name", "tot_all"} <= set(header):
        return None
    codes, ids, names = (grid.column(header.index(k)) for k in ("lvl_type", "taxid", "name"))
    columns = {k: n[:-4] for k, n in enumerate(header) if n.endswith("_all") and n != "tot_all"}
    rows = at_rank(ranks_of_codes(codes), request.rank)
    reads = [parse_number(cell, ".") or 0 for cell in grid.column(header.index("tot_all"))]
    # The root holds every classified read, or in a report without one, the highest rank does.
    totals = Counter[str]()
    for code, number in zip(codes, reads, strict=True):
        if code != "U":
            totals[code] += int(number)
    if rows is not None:
        report_loss(sum(reads[i] for i in rows), max(totals.values()), str(request.rank))
    return TableLayout(
        labels=told_apart(names, ids, rows),
        columns=columns,
        taxa_in_rows=True,
        notes={"taxid": ids},
        rows=rows,
        rank_chosen=True,
    )


def told_apart(names: list[str], ids: list[str] | None, rows: list[int] | None) -> list[str]:
    """Add their IDs to the names that several of the chosen rows share."""
    times = Counter(names if rows is None else (names[i] for i in rows))
    if ids is None:
        return names
    return [
        f"{name} ({k})" if times[name] > 1 else name for name, k in zip(names, ids, strict=True)
    ]


def ranks_of_codes(codes: list[str]) -> list[str]:
    """Spell out Kraken's letters for ranks. A code between two ranks, such as G1, stays."""
    return [RANK_OF_CODE.get(code, code) for code in codes]


def at_rank(ranks: list[str], rank: str | None) -> list[int] | None:
    """Choose the rows of one rank, or return None if there is nothing to choose."""
    found = set(ranks)
    if rank is None and len(found) <= 1:
        return None
    present = [name for name in RANKS if name in found]
    wanted = chosen_rank(rank, present, "It", "Choose one of those with rank=.")
    return [i for i, each in enumerate(ranks) if each == wanted]


def sylph(grid: Grid, request: Request) -> TableLayout | None:
    """Read sylph's profile of several samples."""
    if not {"Sample_file", "Genome_file", "Sequence_abundance"} <= set(grid.header):
        return None
    column = {title: grid.column(k) for k, title in enumerate(grid.header)}
    taxa = sylph_names(column["Genome_file"], column.get("Contig_name", column["Genome_file"]))
    taxon_title = "Genome_file" if taxa == column["Genome_file"] else "Contig_name"
    titles = ("Sample_file", taxon_title, "Sequence_abundance")
    counts = grid.names([grid.header.index(titles[2])])
    return TableLayout(
        column[titles[0]], counts, None, {titles[1]: taxa}, title=titles[0], long=titles
    )


def sylph_names(files: Sequence[str], contigs: Sequence[str]) -> list[str]:
    """Name each record by its genome file, or by its contig where one file holds several."""
    records = Counter(file for file, _ in set(zip(files, contigs, strict=True)))
    return [
        contig if records[file] > 1 else file for file, contig in zip(files, contigs, strict=True)
    ]


def singlem(grid: Grid, request: Request) -> TableLayout | None:
    """Read singleM's profile of several samples."""
    if grid.header != ["sample", "coverage", "taxonomy"]:
        return None
    notes = {"taxonomy": [own_part(lineage) for lineage in grid.column(2)]}
    return TableLayout(
        grid.column(0),
        grid.names([1]),
        None,
        notes,
        title="sample",
        long=("sample", "taxonomy", "coverage"),
    )


def own_part(lineage: str) -> str:
    """End a lineage with an unnamed rank, to say that its coverage includes no descendant's."""
    depth = lineage.count(";")
    return f"{lineage}; {'dpcofgs'[depth]}__" if depth < 7 else lineage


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
