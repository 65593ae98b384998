"""Delimited text, split into lines of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

from ...errors import InputError
from .bulk import Bulk
from .grid import Grid, Line
from .headers import QIIME_ID, cut_table

# In order of preference, where several split the lines equally well.
_DELIMITERS = "\t;,| "
# Text beyond this many characters is worth parsing in bulk, once its first lines show the layout.
BULK_CHARACTERS, _FIRST_LINES = 1_000_000, 60


# From lines and their delimiter to the table among them.
Cutter = Callable[[list[Line], str | None], Grid]


def text_grid(text: str, counts: bool, cut: Cutter | None = None) -> Grid:
    """Split delimited text. Tables of ``counts`` can be large, and may not have short rows.

    ``cut`` finds a table that may have no header, and whose cells may hold other delimiters.
    """
    skipped = 0
    if hint := re.match(r'"?sep=(.)"?[^\w\r\n]*(\r\n|\r|\n)', text):
        delimiter, text, skipped = hint[1], text[hint.end() :], 1
    elif re.match(rf"(#.*\n|\s*\n)*(?:{QIIME_ID.pattern})\t", text[:100_000], re.IGNORECASE) or (
        cut and 2 * len(re.findall(r"(?m)^[^\t\r\n]+\t", text)) > text.count("\n")
    ):
        delimiter = "\t"
    else:
        start = text[: max(400_000, 4 * text.find("\n"))]
        delimiter = max(_DELIMITERS, key=lambda candidate: _consistency(start, candidate))
    cut = cut or partial(cut_table, counts=counts)
    whole = partial(_grid, text, delimiter, skipped, cut)
    if counts and len(text) > BULK_CHARACTERS and delimiter in "\t,":
        lines = text.rstrip("\r\n").split("\n")
        grid = _grid("\n".join(lines[:_FIRST_LINES]), delimiter, skipped, cut)
        first = grid.rows[0].number
        body = lines[first - skipped - 1 :]
        plain = [row.cells for row in _split("\n".join(body[:2]), delimiter)]
        if plain == [row.cells for row in grid.rows[:2]] and Bulk.suits(
            body, delimiter, len(grid.header)
        ):
            return grid._replace(bulk=Bulk(body, first, delimiter, whole))
    return whole()


def _grid(text: str, delimiter: str, skipped: int, cut: Cutter) -> Grid:
    lines, last = [], Line(0, [])
    for line in _split(text, delimiter):
        if line.number > last.number + 1:
            _check_quotes(line.cells, delimiter, len(last.cells), last.number + 1 + skipped)
        lines.append(Line(line.number + skipped, line.cells))
        last = line
    return cut(lines, delimiter)


def _check_quotes(cells: list[str], delimiter: str, width: int, number: int) -> None:
    """Tell rows that a stray quote swallowed from a note with line breaks."""
    for cell in cells:
        _, *later = cell.splitlines() or [""]
        # The last piece ends at the next stray quote, and the cells after that make up its row.
        if any(piece.count(delimiter) == width - 1 > 0 for piece in later) or (
            later
            and cell.count(delimiter) >= width - 1 > 1
            and len(cells) == width
            and len(later) == 1
        ):
            raise InputError(
                f'Line {number} has an unclosed quote ("), which swallows the rows after it. '
                "Remove it, or write it twice inside a quoted cell."
            )


def _split(text: str, delimiter: str) -> Iterator[Line]:
    # A comment may hold a lone quote, which would swallow the lines after it.
    source = (
        line.replace('"', "") if line.startswith("#") and line.count('"') % 2 else line
        for line in io.StringIO(text, newline="")
    )
    # R's write.table escapes quotes with a backslash.
    escape = "\\" if re.search(r'\\"[^,;\t\r\n ]', text[:100_000]) else None
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True, escapechar=escape)
    try:
        for cells in reader:
            yield Line(reader.line_num, [cell.strip() for cell in cells])
    except csv.Error as error:
        raise InputError(f"Line {reader.line_num}: {error}. Look for an unclosed quote.") from error


def _consistency(text: str, delimiter: str) -> float:
    """Return the share of the first lines that split into the same number of cells."""
    try:
        lines = [cells for _, cells in islice(_split(text, delimiter), 200) if any(cells)]
    except InputError:
        return 0
    lines = lines[:-1] if len(text) >= 400_000 and len(lines) > 2 else lines
    widths = [len(cells) for cells in lines if not cells[0].startswith("#")]
    width, count = Counter(reversed(widths)).most_common(1)[0] if widths else (0, 0)
    if width < 2:
        return 0
    short_header = 0.9 * (widths[0] == width - 1 and (width > 2 or text.startswith('"')))
    # A header that starts with '#' vouches for its delimiter, and spaces occur in any text.
    vouched = any(cells[0].startswith("#") and len(cells) == width for cells in lines)
    return (count + short_header) / len(widths) + 0.01 * vouched - 0.3 * (delimiter == " ")
