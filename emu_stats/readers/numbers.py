"""Numbers as people write them: decimal commas and thousands separators."""

import re
from collections.abc import Iterable

from ..exceptions import InputError

MISSING = frozenset({"", "NA", "N/A", "n/a", "NaN", "nan", "<NA>", "#N/A", "NULL", "null"})

_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("+"), ord("9") + 1)}
_SPACES = " \u00a0\u202f'\u2019"


def _pattern(decimal: str) -> re.Pattern[str]:
    thousands = re.escape((",", ".")[decimal == ","] + _SPACES)
    whole = rf"(\d*|[1-9]\d{{0,2}}([{thousands}]\d{{3}})+)"
    return re.compile(
        rf"[-+\u2212]?(?=[{decimal}]?\d){whole}([{decimal}]\d*)?([eE][-+]?\d+)?", re.ASCII
    )


_PATTERNS = {decimal: _pattern(decimal) for decimal in ".,"}


def parse_number(cell: str, decimal: str) -> float | None:
    """Return the number in a cell, or None if it holds anything else."""
    cell = cell.translate(_FULL_WIDTH)
    if not _PATTERNS[decimal].fullmatch(cell):
        return None
    return float(re.sub(rf"[^-+\deE{decimal}]", "", cell.replace("\u2212", "-")).replace(",", "."))


def decimal_mark(cells: Iterable[str], delimiter: str | None, given: str | None) -> str:
    """Tell the decimal mark from the cells that only one mark can explain."""
    if given is not None:
        return given
    marks, doubtful = set(), []
    for cell in cells:
        if "," in cell or "." in cell:
            fitting = [mark for mark, pattern in _PATTERNS.items() if pattern.fullmatch(cell)]
            marks.update(fitting if len(fitting) == 1 else [])
            doubtful += [cell] * (len(fitting) == 2)
    if len(marks) == 1:
        return marks.pop()
    # Semicolons go with decimal commas, and everything else with points.
    usual, other = ",." if delimiter == ";" else ".,"
    for cell in sorted(doubtful):
        if other in cell:
            raise InputError(
                f"The number {cell!r} is ambiguous: {other!r} could mark decimals or thousands. "
                "Pass decimal='.' or decimal=','."
            )
    return usual
