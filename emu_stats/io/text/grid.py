"""Delimited text as a grid of cells: its delimiter, its header and its rows.

A large regular table is parsed whole, and not cell by cell.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import InputError, examples, unknown_name, warn
from ...study.titles import TAXON_COUNT, describes_rows, is_id_title, label_column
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


# The titles that QIIME 2 accepts for its column of IDs.
QIIME_ID = re.compile(r"id|(sample|feature)[ -]?id|#(sample|otu) ?id|sample_name", re.IGNORECASE)
# The titles of the row of IDs in LEfSe's input.
ID_ROW = re.compile(r"(sample|subject|id)(s|[ _.-]?(id|name))?", re.IGNORECASE)


def is_row_of_classes(cells: list[str]) -> bool:
    """Recognise a title and then a few levels that recur, as in the first row of LEfSe's input."""
    title, *classes = cells
    levels = set(classes)
    few = len(classes) >= 4 and 2 * len(levels) <= len(classes)
    return few and not levels & {"", title} and not is_id_title(title)


def cut_table(lines: list[Line], delimiter: str | None, counts: bool) -> Grid:
    """Find the header under any titles and comments, and the rows below it."""
    lines = [line for line in lines if any(line.cells)]
    sizes = Counter(len(cells) for _, cells in lines[::-1] if not cells[0].startswith("#"))
    width = sizes.most_common(1)[0][0] if sizes else 0
    if len(lines) < 2 or width < 2:
        raise InputError("It holds no table: that takes a header, a row and two columns.")
    first = _header_position(lines, width)
    header, rows = lines[first].cells, []
    directives: dict[str, list[str]] = {}
    if len(header) == width - 1 and any(cells[-1] for _, cells in lines[first + 1 :]):
        header = ["", *header]
    # The widest row decides, since trailing empty cells are often left out.
    width = max(width, len(header))
    marked = [cells[0] for _, cells in lines[first + 1 :] if cells[0].startswith("#")]
    qiime = bool(delimiter == "\t" and QIIME_ID.fullmatch(header[0]) and not counts)
    # Where most IDs start with '#', they are not comments.
    qiime &= 2 * len(marked) < len(lines) - first
    qiime |= header[0].startswith("#") or any(mark.startswith("#q2:") for mark in marked)
    ragged = (qiime and not counts) or any(map(TAXON_COUNT.fullmatch, header[:3]))
    ragged |= header[0] == "Representative_Sequence"
    for number, cells in lines[first + 1 :]:
        padded = cells + [""] * (width - len(cells))
        if cells[0].startswith("#q2:"):
            directives[cells[0][4:]] = [cell.lower() for cell in padded]
        elif cells[0].startswith("#") and is_id_title(cells[0]):
            continue  # MetaPhlAn 2 names the samples a second time.
        elif cells[0].startswith("#") and (qiime or len(cells) != width or not any(cells[1:])):
            if len(cells) == width and all(cells):
                warn(f"Line {number} starts with '#' and was skipped as a comment: {cells[0]!r}.")
        elif any(cells[width:]) or (
            len(cells) < len(header) and any(header[len(cells) :]) and not ragged
        ):
            raise InputError(
                f"Line {number}, starting {examples(cells[:1])}, has {len(cells)} fields where the "
                f"table has {width}. Remove notes, and quote text that holds the delimiter."
            )
        else:
            rows.append(Line(number, padded[:width]))
    if not rows:
        raise InputError("It has a header but no rows.")
    header = header + [""] * (width - len(header))
    used = [k for k in range(width) if header[k] or any(cells[k] for _, cells in rows)]
    if len(used) < width:
        header = [header[k] for k in used]
        directives = {name: [cells[k] for k in used] for name, cells in directives.items()}
        rows = [Line(number, [cells[k] for k in used]) for number, cells in rows]
    return Grid(header, rows, delimiter, directives)


def _header_position(lines: list[Line], width: int) -> int:
    plain = islice((cells for _, cells in lines if not cells[0].startswith("#")), 50)
    filled = max(sum(map(bool, cells)) for cells in plain)
    for position, (number, cells) in enumerate(lines[:-1]):
        count, below = sum(map(bool, cells)), lines[position + 1]
        if (is_id_title(cells[0]) or any(map(TAXON_COUNT.fullmatch, cells[:3]))) and count > 1:
            return position
        if is_row_of_classes(cells) and ID_ROW.fullmatch(below.cells[0]):
            # Above a sample sheet, such a row only groups the columns.
            last = lines[-1].cells
            if cells[0] and not cells[0].startswith("#") and all(map(is_number, last[1:])):
                return position
        if cells[0].startswith("#"):
            whole = len(cells) == width and count >= filled - 1 and count > 1
            fits = whole and _starts_with_data(lines[position + 1 :])
            fits |= (
                count == filled
                and not cells[0].startswith("# ")
                and not below.cells[0].startswith("#")
                and not _is_titles(lines[position + 1 :])
            )
        elif count == 1 and cells[0]:
            fits = len(cells) == width - 1 == 1 and below.number == number + 1
        else:
            fits = count >= filled - 1 or count > 0.7 * filled
        if fits and not (is_id_title(below.cells[0]) and sum(map(bool, below.cells)) >= count):
            return position
    raise InputError("No header was found. Put the column names in the first row.")


def _columns(lines: list[Line]) -> list[list[str]]:
    rows = [cells[1:50] for _, cells in lines[:50] if not cells[0].startswith("#")]
    return [list(column) for column in zip(*rows, strict=False)]


def _is_titles(lines: list[Line]) -> bool:
    """Say whether the first line has a word above a column of numbers."""
    return any(
        top not in MISSING and not is_number(top) and bool(rest) and all(map(is_number, rest))
        for top, *rest in _columns(lines)
    )


def _starts_with_data(lines: list[Line]) -> bool:
    """Say whether the first line is like those below it, so that the header must be above."""
    alike = any(is_number(top) or top in rest for top, *rest in _columns(lines))
    return alike and not lines[0].cells[0].startswith("#") and not _is_titles(lines)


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
