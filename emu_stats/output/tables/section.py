"""One table of a summary, before any format is chosen."""

from collections.abc import Hashable, Iterable
from typing import Literal, NamedTuple

from .text import MEDIUM_NAME, SHORT_NAME, shorten


class Name(NamedTuple):
    """A taxon's name: whole, cut for a page, and cut for a terminal."""

    full: str
    medium: str
    short: str


def names_of(taxa: Iterable[Hashable]) -> dict[Hashable, Name]:
    """Name each taxon so that no two look alike at any length."""
    labels = list(taxa)
    medium, short = shorten(labels, MEDIUM_NAME), shorten(labels, SHORT_NAME)
    return {label: Name(str(label), medium[label], short[label]) for label in labels}


class Row(NamedTuple):
    """A taxon, its numbers as text, and its flag."""

    name: Name
    cells: list[str]
    flag: str


class Section(NamedTuple):
    """A table. ``header`` names the numeric columns, which belong together in runs of ``run``."""

    heading: str
    header: list[str]
    rows: list[Row]
    footer: str
    run: int = 1

    def grid(self, length: Literal["full", "medium", "short"]) -> list[list[str]]:
        """Return the header and the rows, with a flag column if any row has a flag."""
        grid = [["taxon", *self.header, "flag"]]
        grid += [[getattr(row.name, length), *row.cells, row.flag] for row in self.rows]
        return grid if any(row.flag for row in self.rows) else [line[:-1] for line in grid]
