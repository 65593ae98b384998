"""A long table, whose three columns are chosen from its text. Only the counts are then parsed."""

from collections import Counter
from collections.abc import Sequence

import pandas as pd

from ...study.long_tables import MOST_LONG_COLUMNS, long_columns
from ...study.titles import COUNT, SAMPLE_COLUMN, TAXON_COLUMN, describes_rows
from ..text.grid import Grid
from ..text.numbers import MISSING, is_number
from .base import Request, TableLayout
from .pipelines import starts_with_levels

_FIRST_ROWS = 50


def recognise(grid: Grid, request: Request) -> TableLayout | None:
    """Keep every other column as text, so that no ID is rewritten and no covariate refused."""
    header = grid.header
    if not 3 <= len(header) <= MOST_LONG_COLUMNS or starts_with_levels(header):
        return None
    key = grid.label_position(of_taxa=True)
    is_label = not (key == 0 and grid.numbered) and not COUNT.fullmatch(header[key])
    if is_label and len(set(grid.column(key))) == len(grid.line_numbers):
        return None
    used = [k for k, title in enumerate(header) if title]
    texts = [k for k in used if (k == key and is_label) or not _holds_numbers(grid, k)]
    titled = [k for k in used if any(t.fullmatch(header[k]) for t in (SAMPLE_COLUMN, TAXON_COLUMN))]
    if len({*texts, *titled}) < 2 or len({header[k] for k in used}) < len(used):
        return None
    texts += [k for k in used if k not in texts and describes_rows(header[k])]
    numbers = [header[k] for k in used if k not in texts]
    table = pd.DataFrame(grid.notes(used), dtype=object)
    if (found := long_columns(table, [header[k] for k in sorted(texts)], numbers)) is None:
        return None
    sample, _, counts = map(header.index, found)
    notes = grid.notes(k for k in used if k not in (sample, counts))
    return TableLayout(
        grid.column(sample), grid.names([counts]), None, notes, title=found[0], long=found
    )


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


def _holds_numbers(grid: Grid, k: int) -> bool:
    given = [cells[k] for _, cells in grid.rows[:_FIRST_ROWS] if cells[k] not in MISSING]
    return 2 * sum(map(is_number, given)) >= len(given)
