"""Numbers as people write them: decimal commas and thousands separators."""

import re
from collections.abc import Collection, Iterable

import numpy as np
import pandas as pd

from ...errors import InputError, count_of, examples, warn
from ...study.frames import ERROR_CODES

MISSING = frozenset({"", "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "#N/A", "NULL", "null"})

_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("+"), ord("9") + 1)}
_SPACES = " \u00a0\u202f'\u2019"


class Stored(str):
    """A cell that its file holds as a number, so that no mark in it is in doubt."""


def _pattern(decimal: str) -> re.Pattern[str]:
    thousands = re.escape((",", ".")[decimal == ","] + _SPACES)
    whole = rf"(\d*|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)"
    return re.compile(
        rf"[-+\u2212]?(?=[{decimal}]?\d){whole}([{decimal}]\d*)?([eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the number in a cell, or None if it holds anything else."""
    if isinstance(cell, Stored):
        return float(cell)
    cell = cell.translate(_FULL_WIDTH)
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    return float(re.sub(rf"[^-+\deE{decimal}]", "", cell.replace("\u2212", "-")).replace(",", "."))


def is_number(cell: str) -> bool:
    """Say whether a cell is a number with either mark."""
    return any(parse_number(cell, mark) is not None for mark in ".,")


def written(cells: Iterable[str]) -> set[str]:
    """Return the distinct cells that are text in their file."""
    return {cell for cell in cells if not isinstance(cell, Stored)}


def evident_marks(cells: Collection[str]) -> tuple[set[str], list[str]]:
    """Return the decimal marks that some cell proves, and the cells that either mark explains."""
    marks, doubtful = set(), []
    for cell in (cell.translate(_FULL_WIDTH) for cell in cells):
        if "," in cell or "." in cell:
            fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            marks.update(fitting if len(fitting) == 1 else [])
            if len(fitting) == 2:
                doubtful.append(cell)
    return marks, sorted(doubtful)


def decimal_mark(
    cells: Collection[str], delimiter: str | None, elsewhere: set[str] | None = None
) -> str:
    """Tell the decimal mark of a table of counts, or of a covariate given the marks ``elsewhere``.

    A cell such as 1.549 is read with thousands only if the numbers beside it bear that out.
    """
    marks, doubtful = evident_marks(cells)
    # Semicolons go with decimal commas, and everything else with points.
    usual = "," if delimiter == ";" else "."
    hints = marks or elsewhere or set()
    mark = next(iter(hints)) if len(hints) == 1 else usual
    if not doubtful:
        return mark
    digits = {
        len(re.split(r"[.,]", cell)[0]) for cell in set(cells) - {*doubtful} if is_number(cell)
    }
    grouped = any(len(re.findall("[.,]", cell)) > 1 for cell in cells if is_number(cell))
    ungrouped = max(digits, default=0) > 3
    # Whole counts of any size are a sign of thousands; in a covariate, only hundreds are.
    like_thousands = not ungrouped and (3 in digits or (elsewhere is None and bool(digits)))
    for cell in doubtful:
        if mark in cell:
            settled = bool(marks) or (len(hints) < 2 and not like_thousands)
        else:
            settled = len(hints) == 1 and (grouped or (like_thousands and 3 in digits))
        if not settled:
            raise InputError(
                f"The number {cell!r} is ambiguous: {cell[-4]!r} could mark decimals or thousands. "
                f"Pass decimal='.' or decimal=','."
            )
    return mark


def without_errors(name: str, cells: list[str]) -> list[str]:
    """Blank a covariate's error codes, and say so."""
    if errors := [cell for cell in cells if cell in ERROR_CODES]:
        warn(
            f"The column {name!r} has a spreadsheet's error, {examples(dict.fromkeys(errors))}, in "
            f"{count_of(len(errors), 'cell')}, read as missing."
        )
    return ["" if cell in ERROR_CODES else cell for cell in cells]


def typed_column(name: str, cells: list[str], decimal: str, numeric: bool = False) -> pd.Series:
    """Return numbers if every cell is one, and otherwise text. QIIME can declare it ``numeric``."""
    numbers = [np.nan if cell in MISSING else parse_number(cell, decimal) for cell in cells]
    text = [cell for cell, number in zip(cells, numbers, strict=True) if number is None]
    if numeric and text:
        raise InputError(
            f"The column {name!r} is declared numeric, but holds {examples(dict.fromkeys(text))}."
        )
    # Leading zeros and very long digit strings are codes, which a number would alter.
    codes = not numeric and any(re.fullmatch(r"0\d+|\d{16,}", cell) for cell in cells)
    if text or codes:
        return pd.Series([None if cell in MISSING else str(cell) for cell in cells])
    values = pd.Series(numbers, dtype=float)
    return values.astype(np.int64) if ((values % 1 == 0) & (values.abs() < 2**53)).all() else values
