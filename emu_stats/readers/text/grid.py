"""Cells of text, from delimited files and worksheets, cut down to one table."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from ...exceptions import InputError, examples, unknown_name
from .bulk import Bulk
from .numbers import MISSING, is_number

SAMPLE_HEADER = re.compile(r"(# ?)?(sample[ _.-]?(id|name)?s?|id)", re.IGNORECASE)
TAXON_HEADER = re.compile(
    r"(# ?)?((otu|asv|feature|taxon)[ _.-]?(id)?|taxa|taxonomy|clade_name|species|gene family)"
    r"|#name|# ?pathway|#classification",
    re.IGNORECASE,
)
TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


class Line(NamedTuple):
    """A row's number in the file, and its trimmed cells."""

    number: int
    cells: list[str]


class Grid(NamedTuple):
    """A header and rows of equal width, with QIIME's directives such as ``types``.

    With a ``bulk``, ``rows`` holds only the first few.
    """

    header: list[str]
    rows: list[Line]
    delimiter: str | None
    directives: dict[str, list[str]]
    bulk: Bulk | None = None

    @property
    def line_numbers(self) -> list[int]:
        """Where each row is in the file."""
        return [row.number for row in self.rows] if self.bulk is None else [*self.bulk.line_numbers]

    def all_rows(self) -> list[Line]:
        """Split every row into cells."""
        return self.rows if self.bulk is None else self.bulk.slowly().rows

    def column(self, k: int) -> list[str]:
        """Return one column's cells."""
        return [cells[k] for _, cells in self.rows] if self.bulk is None else self.bulk.column(k)

    def names(self, columns: Iterable[int]) -> dict[int, str]:
        """Return the titles of some columns, by position."""
        return {k: self.header[k] for k in columns}

    def notes(self, columns: Iterable[int]) -> dict[str, list[str]]:
        """Return the cells of some columns, by title."""
        return {self.header[k]: self.column(k) for k in columns}

    def holds_words(self, k: int) -> bool:
        """Say whether a column has words and not a single number."""
        first = next((cells[k] for _, cells in self.rows if cells[k] not in MISSING), None)
        if first is not None and is_number(first):
            return False
        given = [cell for cell in self.column(k) if cell not in MISSING]
        return any(re.search(r"[^\W\d]", cell) for cell in given) and not any(map(is_number, given))

    def label_position(self, name: str | None = None) -> int:
        """Find the column that labels the rows: by name, by a usual name, or the first."""
        header = self.header
        if name is not None:
            if name not in header:
                raise unknown_name("column", name, header)
            return header.index(name)
        # R and pandas write row numbers in an unnamed first column.
        numbered = all(cells[0].isdecimal() for _, cells in self.rows)
        if is_known_header(header[0]) or not (header[0] or numbered):
            return 0
        for k, title in enumerate(header):
            usual = is_known_header(title) and title.lower() not in ("id", "species", "taxonomy")
            if usual and len(set(self.column(k))) == len(self.line_numbers):
                return k
        return 0


def is_known_header(cell: str) -> bool:
    """Recognise a usual title of a column of labels."""
    return bool(SAMPLE_HEADER.fullmatch(cell) or TAXON_HEADER.fullmatch(cell))


def refuse_duplicates(labels: pd.Index, remedy: str) -> None:
    """Refuse labels that repeat."""
    if labels.has_duplicates:
        raise InputError(
            f"Duplicate labels: {examples(labels[labels.duplicated()].unique())}. " + remedy
        )
