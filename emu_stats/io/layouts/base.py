"""What a recogniser is asked and what it answers, and the layout of any plain table."""

from typing import Any, NamedTuple

from ...study.schemes import INFER
from ...study.titles import describes_rows
from ..text.grid import Grid

# Where columns go that hold no counts.
ASIDE = "to attrs"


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
