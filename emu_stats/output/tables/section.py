"""One table of a summary, before any format is chosen."""

from collections.abc import Callable, Hashable
from typing import Literal, NamedTuple

from ...exceptions import Note
from ..wording.names import MEDIUM_NAME, SHORT_NAME, shorten
from ..wording.table_facts import TableFacts


class Name(NamedTuple):
    """A taxon's label, and its name: whole, cut for a page, and cut for a terminal.

    ``latin`` holds its words that a journal sets in italics.
    """

    label: str
    full: str
    medium: str
    short: str
    latin: frozenset[str]


def names_of(*abouts: TableFacts) -> Callable[[Hashable], Name]:
    """Cut each taxon's name so that no two look alike at any length."""
    source = {label: about for about in reversed(abouts) for label in about.names}
    names = {label: about.names[label] for label, about in source.items()}
    medium, short = shorten(names, MEDIUM_NAME), shorten(names, SHORT_NAME)
    return lambda k: Name(str(k), names[k], medium[k], short[k], source[k].latin_words(k))


class Row(NamedTuple):
    """A taxon, its numbers as text, and its flag."""

    name: Name
    cells: list[str]
    flag: str


class Section(NamedTuple):
    """A table. ``header`` names the numeric columns, which belong together in runs of ``run``.

    ``heading`` is for a reader, and ``label`` is how code refers to the same thing.
    """

    heading: str
    header: list[str]
    rows: list[Row]
    footer: Note
    run: int = 1
    label: str = ""

    @property
    def labelled_heading(self) -> str:
        """The heading for an analyst, who needs both."""
        return self.heading if self.label in ("", self.heading) else f"{self.label}: {self.heading}"

    def grid(self, length: Literal["label", "medium", "short"]) -> list[list[str]]:
        """Return the header and the rows, with a flag column if any row has a flag."""
        grid = [["taxon", *self.header, "flag"]]
        grid += [[getattr(row.name, length), *row.cells, row.flag] for row in self.rows]
        return grid if any(row.flag for row in self.rows) else [line[:-1] for line in grid]
