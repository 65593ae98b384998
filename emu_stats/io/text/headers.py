"""The table within lines of cells: its header, under any titles and comments, and its rows."""

import re
from collections import Counter
from itertools import islice

from ...errors import InputError, examples, warn
from ...study.titles import TAXON_COUNT, is_id_title
from .grid import Grid, Line
from .numbers import MISSING, is_number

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
