"""Cells of text, from delimited files and worksheets, cut down to one table."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import pandas as pd

from ...errors import InputError, examples, unknown_name
from ...study.titles import describes_rows, is_id_title, label_column
from .bulk import Bulk
from .numbers import MISSING, is_number

# What id_column calls the row names, as R's merge() does.
ROW_NAMES = "row.names"


class Line(NamedTuple):
    """A row's number in the file, and its trimmed cells."""

    number: int
    cells: list[str]


class Grid(NamedTuple):
    """A header and rows of equal width, with QIIME's directives such as ``types``.

    With a ``bulk``, ``rows`` holds only the first few. So many leading rows as ``covariate_rows``
    are known to describe the columns, which are then samples.
    """

    header: list[str]
    rows: list[Line]
    delimiter: str | None
    directives: dict[str, list[str]]
    bulk: Bulk | None = None
    covariate_rows: int = 0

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

    @property
    def numbered(self) -> bool:
        """Whether the first column has the row numbers that R and pandas write without a title."""
        return not self.header[0] and all(cells[0].isdecimal() for _, cells in self.rows)

    def label_position(self, name: str | None = None, of_taxa: bool = False) -> int:
        """Find the column that labels the rows: by name, by a usual name, or the first."""
        header = self.header
        if name is not None:
            if name not in header and (name != ROW_NAMES or header[0]):
                raise unknown_name("column", name, header)
            return header.index(name if name in header else "")
        if is_id_title(header[0]) or not (header[0] or self.numbered):
            return 0
        titles = ["" if title.lower() == "id" else title for title in header[1:]]
        serves = of_taxa and self.numbered and not describes_rows(header[1]) and self.holds_words(1)
        found = label_column(
            titles, lambda k: len(set(self.column(k + 1))) == len(self.line_numbers), serves
        )
        return 0 if found is None or (header[0] and describes_rows(titles[found])) else found + 1


def refuse_duplicates(labels: pd.Index, remedy: str) -> None:
    """Refuse labels that repeat."""
    if labels.has_duplicates:
        raise InputError(
            f"Duplicate labels: {examples(labels[labels.duplicated()].unique())}. " + remedy
        )
