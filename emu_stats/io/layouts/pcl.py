"""PCL files, with samples in columns and rows of metadata above the features."""

import re

from ...errors import examples, warn
from ...study.lineages import is_lineage, name_in
from ...study.titles import USUAL_COVARIATE, describes_rows
from ..text.grid import ID_ROW, Grid, Line, is_row_of_classes
from ..text.numbers import MISSING, is_number
from .base import Request, TableLayout

# What profilers call the reads that they cannot place.
_LEFT_OVER = re.compile("un(mapped|integrated|grouped)|bacteria|archaea", re.IGNORECASE)
# The gene expression variant describes rows and columns by these.
_DESCRIPTIONS, _WEIGHTS = ("NAME", "GWEIGHT", "GORDER"), ("EWEIGHT", "EORDER")
_MOST_ABOVE_IDS = 50


def with_sample_ids(grid: Grid) -> Grid:
    """Give LEfSe's input, whose header is the class of each sample, a header of IDs."""
    title, *classes = grid.header
    if not is_row_of_classes(grid.header):
        return grid
    rows = [Line(grid.line_numbers[0] - 1, grid.header), *grid.all_rows()]
    named = [row for row in rows[:_MOST_ABOVE_IDS] if ID_ROW.fullmatch(row.cells[0])]
    named = [row for row in named if len(set(row.cells[1:])) == len(classes)][:1]
    if not named and title.lower() != "class":
        # The header may as well name each of some replicates by its sample.
        has_lineages = any("|" in k or is_lineage(k) for k in grid.column(0))
        is_variable = has_lineages or (
            title and not describes_rows(title) and title.lower() != "name"
        )
        if any(map(is_number, classes)) or not is_variable:
            return grid
    header = (
        named[0].cells if named else ["sample", *(f"sample_{k + 1}" for k in range(len(classes)))]
    )
    warn(
        f"The header was read as the variable {title!r}, as in LEfSe's input, and the samples are "
        f"called {examples(header[1:], 2)}."
    )
    above = rows.index(named[0]) if named else 1
    rows = [row for row in rows if row not in named]
    return Grid(header, rows, grid.delimiter, {}, covariate_rows=above)


def text_rows(grid: Grid) -> list[int]:
    """Find the rows that hold only words, if the others hold only numbers."""
    found = []
    for i, (_, cells) in enumerate(grid.rows):
        given = [cell for cell in cells[1:] if cell not in MISSING]
        if given and not is_number(given[0]) and not is_number(given[-1]):
            if any(map(is_number, given)):
                return []
            found.append(i)
        elif not all(map(is_number, given[:1] + given[-1:])):
            return []
    return found


def metadata_rows(grid: Grid) -> int:
    """Count the leading rows that describe the samples."""
    labels, words = grid.column(0), text_rows(grid)
    end = max(words[-1] + 1 if words else 0, grid.covariate_rows)
    if not end or any(is_lineage(label) or "|" in label for label in labels[:end]):
        return 0
    features = [is_lineage(label) or "|" in label for label in labels[end:]]
    if 2 * sum(features) > len(features):
        # A kingdom without a prefix is known by its members.
        roots = {label.partition("|")[0] for label in labels[end:] if "|" in label}
        while not features.pop(0) and labels[end] not in roots and not _is_left_over(labels[end]):
            end += 1
    while end < len(labels) and USUAL_COVARIATE.fullmatch(labels[end]):
        end += 1
    return end


def _is_left_over(label: str) -> bool:
    return name_in(label) is None or bool(_LEFT_OVER.fullmatch(label))


def recognise(grid: Grid, request: Request) -> TableLayout | None:
    """Read the features below the metadata."""
    header, labels = grid.header, grid.column(0)
    if "GWEIGHT" in header[:4] or labels[0] in _WEIGHTS:
        notes = [k for k in range(1, min(4, len(header))) if header[k] in _DESCRIPTIONS]
        rows = [i for i, label in enumerate(labels) if label not in _WEIGHTS]
        columns = grid.names(k for k in range(1, len(header)) if k not in notes)
        return TableLayout(labels, columns, True, grid.notes(notes), rows)
    # One row of words with no repeats is more likely a fault, such as a row of units.
    if not 0 < (end := metadata_rows(grid)) < len(labels) - 1 or not repeats_words(grid):
        return None
    warn(
        f"The rows {examples(labels[:end])} describe the samples, and read_samples reads them. The "
        f"counts were read from {labels[end]!r} on; check that it is a feature."
    )
    columns = grid.names(range(1, len(header)))
    return TableLayout(labels, columns, taxa_in_rows=True, rows=list(range(end, len(labels))))


def repeats_words(grid: Grid) -> bool:
    """Say whether some row of words has levels that recur, as a covariate has."""
    if grid.covariate_rows:
        return True
    rows = [grid.rows[i].cells[1:] for i in text_rows(grid)]
    return any(len(cells) > 3 and len(set(cells)) <= 0.67 * len(cells) for cells in rows)
