"""What a recogniser is asked, and what it answers."""

from typing import Any, NamedTuple

from ...exceptions import Advice
from ...inputs.taxonomy.schemes import INFER

# Where columns go that hold no counts.
ASIDE = Advice("to attrs", "aside")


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
    """

    labels: list[str]
    columns: dict[int, str]
    taxa_in_rows: bool | None = False
    notes: dict[str, list[str]] = {}  # noqa: RUF012
    rows: list[int] | None = None
    rank_chosen: bool = False
    summed: bool = False
    title: str = ""
