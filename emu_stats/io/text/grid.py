"""Cells of text cut down to one table. A large regular one is parsed whole, not cell by cell."""

import io
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import InputError, examples, unknown_name
from ...study.titles import describes_rows, is_id_title, label_column
from .numbers import MISSING, is_number

_QUOTED = re.compile(r'"[^"]*"')
# pandas is the quicker parser, but can be off in the last bit of a number with over 15 digits.
_LONG_NUMBER = re.compile(r"\d{12}")


class Bulk:
    """The lines below a header, all with the same number of fields.

    ``slowly`` splits them in the general way, for whatever is not plain.
    """

    def __init__(
        self, lines: list[str], first: int, delimiter: str, slowly: Callable[[], Any]
    ) -> None:
        self._lines, self._delimiter, self.slowly = lines, delimiter, slowly
        self.line_numbers = range(first, first + len(lines))
        self._text: dict[int, list[str]] = {}

    @staticmethod
    def suits(lines: list[str], delimiter: str, width: int) -> bool:
        """Say whether every line is a whole row, with no comment, escape or open quote."""
        for line in lines:
            bare = _QUOTED.sub("", line) if '"' in line else line
            if bare.count(delimiter) != width - 1 or '"' in bare or "\\" in line or line[0] == "#":
                return False
        return True

    def column(self, k: int) -> list[str]:
        """Return one column as text."""
        if k not in self._text:
            if any('"' in line for line in self._lines):
                cells = self._load(object, [k])[:, 0]
            else:
                cells = [line.split(self._delimiter, k + 1)[k] for line in self._lines]
            self._text[k] = [cell.strip() for cell in cells]
        return self._text[k]

    def numbers(self, columns: list[int]) -> Array | None:
        """Return the columns as numbers, or None if any cell needs a closer look."""
        try:
            values = self._load(float, columns) if self._is_precise() else self._load_short(columns)
        except ValueError:
            return None
        return values if np.isfinite(values).all() and not self._points_in_doubt() else None

    def _is_precise(self) -> bool:
        tails = (line[line.index(self._delimiter) :] for line in self._lines[:20])
        return any(map(_LONG_NUMBER.search, tails))

    def _load_short(self, columns: list[int]) -> Array:
        text = io.BytesIO("\n".join(self._lines).encode())
        options = {"header": None, "usecols": columns, "dtype": float, "na_filter": False}
        return pd.read_csv(text, sep=self._delimiter, **options)[columns].to_numpy()

    def _points_in_doubt(self) -> bool:
        """Say whether the only points could be those between thousands."""
        field = re.escape(self._delimiter)
        proof = re.compile(rf"{field}(0\.\d+|\d+\.(\d\d?|\d{{4,}})|\d{{4,}})(e-?\d+)?({field}|$)")
        doubt = re.compile(r"\.\d{3}\b")
        tails = (line[line.index(self._delimiter) :] for line in self._lines)
        return not any(map(proof.search, self._lines)) and any(map(doubt.search, tails))

    def _load(self, kind: type, columns: list[int]) -> Any:
        options: dict[str, Any] = {"comments": None, "quotechar": '"', "ndmin": 2}
        return np.loadtxt(self._lines, kind, delimiter=self._delimiter, usecols=columns, **options)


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
