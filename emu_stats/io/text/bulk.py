"""Large, regular tables of plain numbers, parsed whole instead of cell by cell."""

import io
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ...arrays import Array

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
