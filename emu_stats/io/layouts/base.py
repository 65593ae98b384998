"""What a recogniser is asked and what it answers, and the layouts of plain and long tables."""

import re
from typing import Any, NamedTuple

import pandas as pd

from ...study.lineages import ALL_RANKS
from ...study.long_tables import MOST_LONG_COLUMNS, long_columns
from ...study.schemes import INFER
from ...study.titles import COUNT, SAMPLE_COLUMN, TAXON_COLUMN, describes_rows
from ..text.grid import Grid
from ..text.numbers import MISSING, is_number


class Request(NamedTuple):
    """The options of `read_counts` that choose a part of a table."""

    rank: str | None = None
    label: str | None = None
    ranks: Any = INFER


class TableLayout(NamedTuple):
    """Where the counts are in a grid.

    Attributes
    ----------
    labels
        One for each row of the grid.
    columns
        The name to give each column of counts, by its position.
    taxa_in_rows
        Whether the format says so, or None for a table of no known format.
    notes
        Text about each row, by its title, to keep in ``attrs``.
    rows
        The rows to use, or None for all.
    rank_chosen
        Whether the rows are already those of the rank that was asked for.
    summed
        Whether rows with the same label are parts of one taxon.
    title
        That of the column of labels, where it may say what they are.
    long
        If each row is one count, the titles of the samples, the taxa and the counts.
    reads_per_unit
        For each row, what turns its values into reads, if they are not.
    """

    labels: list[str]
    columns: dict[int, str]
    taxa_in_rows: bool | None = False
    notes: dict[str, list[str]] = {}  # noqa: RUF012
    rows: list[int] | None = None
    rank_chosen: bool = False
    summed: bool = False
    title: str = ""
    long: tuple[str, str, str] | None = None
    reads_per_unit: list[float] | None = None


def plain_layout(grid: Grid) -> TableLayout:
    """Take every column of numbers as counts, unless its title says otherwise."""
    header, key = grid.header, grid.label_position(of_taxa=True)
    # A column of row numbers can come before the labels.
    others = [k for k in range(len(header)) if k != key and (k or header[0])]
    notes = [k for k in others if describes_rows(header[k]) or grid.holds_words(k)]
    used = grid.names(sorted(set(others) - set(notes)))
    return TableLayout(grid.column(key), used, None, grid.notes(notes), title=header[key])


LEVEL = re.compile(rf"level[ _]?\d+|clade|superkingdom|{'|'.join(ALL_RANKS)}", re.IGNORECASE)


def starts_with_levels(header: list[str]) -> bool:
    """Say whether the first titles are those of a hierarchy's levels."""
    return all(LEVEL.fullmatch(name) for name in header[:2])


_FIRST_ROWS = 50


def long_layout(grid: Grid, request: Request) -> TableLayout | None:
    """Find a long table's columns. The others stay text, so that no ID is rewritten."""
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


def _holds_numbers(grid: Grid, k: int) -> bool:
    given = [cells[k] for _, cells in grid.rows[:_FIRST_ROWS] if cells[k] not in MISSING]
    return 2 * sum(map(is_number, given)) >= len(given)
