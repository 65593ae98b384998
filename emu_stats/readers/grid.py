"""Cells of text, from delimited files and worksheets, cut down to one table."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import NamedTuple

from ..exceptions import InputError, examples, optional_import, unknown_name, warn

# In order of preference, where several split the lines equally well.
_DELIMITERS = "\t;,| "
SAMPLE_HEADER = re.compile(r"#?(sample[ _.-]?(id|name)?s?|id)", re.IGNORECASE)
TAXON_HEADER = re.compile(
    r"#?((otu|asv|feature|taxon)[ _.-]?(id)?|taxa|taxonomy|clade_name|species)|#name", re.IGNORECASE
)
TOTAL = re.compile(r"(grand )?(totals?|sum):?", re.IGNORECASE)


class Line(NamedTuple):
    """A row's number in the file, and its trimmed cells."""

    number: int
    cells: list[str]


class Grid(NamedTuple):
    """A header and rows of equal width, with QIIME's column types if there were any."""

    header: list[str]
    rows: list[Line]
    delimiter: str | None
    types: list[str] | None

    def label_position(self, name: str | None = None) -> int:
        """Find the column that labels the rows: by name, by a usual name, or the first."""
        header = self.header
        if name is not None:
            if name not in header:
                raise unknown_name("column", name, header)
            return header.index(name)
        # R and pandas write row numbers in an unnamed first column.
        numbered = all(cells[0].isdecimal() for _, cells in self.rows)
        if _is_known_header(header[0]) or not (header[0] or numbered):
            return 0
        for k, title in enumerate(header):
            usual = _is_known_header(title) and title.lower() not in ("id", "species", "taxonomy")
            if usual and len({cells[k] for _, cells in self.rows}) == len(self.rows):
                return k
        return 0


def text_grid(text: str) -> Grid:
    """Split delimited text."""
    skipped = 0
    if hint := re.match(r'"?sep=(.)"?[^\w\r\n]*(\r\n|\r|\n)', text):
        delimiter, text, skipped = hint[1], text[hint.end() :], 1
    else:
        delimiter = max(_DELIMITERS, key=lambda candidate: _consistency(text, candidate))
    lines = [Line(number + skipped, cells) for number, cells in _split(text, delimiter)]
    return _cut(lines, delimiter)


def sheet_grid(content: bytes, sheet: str | None, max_cells: int) -> Grid:
    """Read the one worksheet that has content, or the named one."""
    openpyxl = optional_import("openpyxl", "excel", "Reading .xlsx")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    for page in pages.values():
        page.reset_dimensions()
    if sheet is None:
        filled = [
            title
            for title, page in pages.items()
            if page.sheet_state == "visible" and any(_is_tabular(row) for row in page.values)
        ]
        if len(filled) > 1:
            raise InputError(f"It has several sheets, {examples(filled)}. Choose one with sheet=.")
        sheet = filled[0] if filled else next(iter(pages))
    if sheet not in pages:
        raise unknown_name("sheet", sheet, pages)
    lines = []
    for number, row in enumerate(pages[sheet].iter_rows(), 1):
        if (max_cells := max_cells - len(row)) < 0:
            raise InputError("The sheet has more cells than the size limit allows; see max_bytes.")
        lines.append(Line(number, [_cell_text(cell.value, cell.number_format) for cell in row]))
    width = max((len(line.cells) for line in lines), default=0)
    return _cut([Line(n, cells + [""] * (width - len(cells))) for n, cells in lines], None)


def _is_tabular(row: tuple[object, ...]) -> bool:
    return sum(cell is not None for cell in row) > 1


def _cell_text(value: object, number_format: str | None) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, int) and re.fullmatch("00+", number_format or ""):
        return f"{value:0{len(str(number_format))}d}"
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")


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
        lines = [
            cells for _, cells in islice(_split(text[:2_000_000], delimiter), 200) if any(cells)
        ]
    except InputError:
        return 0
    widths = [len(cells) for cells in lines if not cells[0].startswith("#")]
    width, count = Counter(reversed(widths)).most_common(1)[0] if widths else (0, 0)
    if width < 2:
        return 0
    short_header = 0.9 * (widths[0] == width - 1 and (width > 2 or text.startswith('"')))
    # A header that starts with '#' vouches for its delimiter, and spaces occur in any text.
    vouched = any(cells[0].startswith("#") and len(cells) == width for cells in lines)
    return (count + short_header) / len(widths) + 0.01 * vouched - 0.3 * (delimiter == " ")


def _is_known_header(cell: str) -> bool:
    return bool(SAMPLE_HEADER.fullmatch(cell) or TAXON_HEADER.fullmatch(cell))


def _cut(lines: list[Line], delimiter: str | None) -> Grid:
    """Find the header under any titles and comments, and the rows below it."""
    lines = [line for line in lines if any(line.cells)]
    sizes = Counter(len(cells) for _, cells in lines[::-1] if not cells[0].startswith("#"))
    width = sizes.most_common(1)[0][0] if sizes else 0
    if len(lines) < 2 or width < 2:
        raise InputError("It holds no table: that takes a header, a row and two columns.")
    first = _header_position(lines, width)
    header, rows, types = lines[first].cells, [], None
    if len(header) == width - 1 and any(cells[-1] for _, cells in lines[first + 1 :]):
        header = ["", *header]
    # The widest row decides, since trailing empty cells are often left out.
    width = max(width, len(header))
    qiime = header[0].startswith("#") or any(line.cells[0] == "#q2:types" for line in lines)
    for number, cells in lines[first + 1 :]:
        padded = cells + [""] * (width - len(cells))
        if cells[0] == "#q2:types":
            types = [cell.lower() for cell in padded]
        elif cells[0].startswith("#") and _is_known_header(cells[0]):
            continue  # MetaPhlAn 2 names the samples a second time.
        elif cells[0].startswith("#") and (qiime or len(cells) != width or not any(cells[1:])):
            if len(cells) == width and all(cells) and not cells[0].startswith("#q2:"):
                warn(f"Line {number} starts with '#' and was skipped as a comment: {cells[0]!r}.")
        elif any(cells[width:]) or (
            len(cells) < len(header) and any(header[len(cells) :]) and not qiime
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
        header, types = [header[k] for k in used], types and [types[k] for k in used]
        rows = [Line(number, [cells[k] for k in used]) for number, cells in rows]
    return Grid(header, rows, delimiter, types)


def _header_position(lines: list[Line], width: int) -> int:
    filled = max(sum(map(bool, cells)) for _, cells in lines[:50] if not cells[0].startswith("#"))
    for position, (number, cells) in enumerate(lines[:-1]):
        count, below = sum(map(bool, cells)), lines[position + 1]
        if _is_known_header(cells[0]) and count > 1:
            return position
        if cells[0].startswith("#"):
            fits = count == filled and not cells[0].startswith("# ")
        elif count == 1 and cells[0]:
            fits = len(cells) == width - 1 == 1 and below.number == number + 1
        else:
            fits = count >= filled - 1 or count > 0.7 * filled
        if fits and not (_is_known_header(below.cells[0]) and sum(map(bool, below.cells)) >= count):
            return position
    raise InputError("No header was found. Put the column names in the first row.")
