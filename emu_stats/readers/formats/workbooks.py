"""The cells of one worksheet, read sparsely so that a distant cell costs nothing."""

import io
import re
from bisect import bisect
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

from ...exceptions import Advice, InputError, examples, in_python, optional_import, unknown_name
from ..text.grid import Line
from ..text.numbers import Stored

# Rows of merged headings stand within this many of the top.
_HEADING_ROWS = 10

_Cells = dict[int, dict[int, str]]


def sheet_lines(content: bytes, sheet: str | None, max_cells: int) -> list[Line]:
    """Read the one worksheet that has content, or the named one."""
    openpyxl = optional_import("openpyxl", "excel", "Reading .xlsx")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    if sheet is None:
        filled = [
            title
            for title, page in pages.items()
            if page.sheet_state == "visible" and any(len(row) > 1 for _, row in _rows(page, []))
        ]
        if len(filled) > 1:
            raise InputError(
                f"It has several sheets, {examples(filled)}. Choose one with "
                + Advice("sheet=.", "--counts-sheet or --samples-sheet.")
            )
        sheet = filled[0] if filled else next(iter(pages))
    if sheet not in pages:
        raise unknown_name("sheet", sheet, pages)
    merges: list[Any] = []
    cells: _Cells = {}
    columns: set[int] = set()
    for number, row in _rows(pages[sheet], merges):
        for column in (k for k, text in row.items() if text is None):
            raise InputError(
                f"The cell {openpyxl.utils.get_column_letter(column)}{number} holds a formula "
                "with no stored value. Open the workbook in a spreadsheet program and save it, "
                "or paste the values."
            )
        cells[number] = row
        columns.update(row)
        if len(cells) * len(columns) > max_cells:
            raise InputError(
                "The sheet has more cells than the size limit allows"
                + in_python("; see max_bytes")
                + "."
            )
    order = sorted(columns)
    _unmerge(cells, order, merges)
    return [Line(number, [row.get(k, "") for k in order]) for number, row in sorted(cells.items())]


def _rows(page: Any, merges: list[Any]) -> Iterator[tuple[int, dict[int, Any]]]:
    """Yield each row's filled cells, None for a formula without a value; then fill ``merges``."""
    # openpyxl's own iteration pads rows to the sheet's width, and hides the merged cells.
    reader = optional_import("openpyxl.worksheet._reader", "excel", "Reading .xlsx")
    book = page.parent

    class Parser(reader.WorkSheetParser):  # type: ignore[name-defined]
        def parse_cell(self, element: Any) -> dict[str, Any]:
            cell = super().parse_cell(element)
            formula = element.find(reader.FORMULA_TAG) is not None
            return cell | {
                "unsaved": formula and cell["value"] is None and element.get("t") != "str"
            }

    padded = {k for k, style in enumerate(book._cell_styles) if _zeros(book, style)}
    with page._get_source() as source:
        parser = Parser(
            source, page._shared_strings, data_only=True, epoch=book.epoch,
            date_formats=book._date_formats, timedelta_formats=book._timedelta_formats,
        )  # fmt: skip
        for number, row in parser.parse():
            found = {}
            for cell in row:
                style = cell["style_id"]
                width = _zeros(book, book._cell_styles[style]) if style in padded else 0
                if (text := _cell_text(cell["value"], width)) or cell["unsaved"]:
                    found[cell["column"]] = text or None
            if found:
                yield number, found
        merges += parser.merged_cells.mergeCell if parser.merged_cells else []


def _zeros(book: Any, style: Any) -> int:
    """Return the width to which a number format such as 000 pads, or 0."""
    custom = style.numFmtId - 164
    spelt = book._number_formats[custom] if 0 <= custom < len(book._number_formats) else ""
    return len(spelt) if re.fullmatch("00+", spelt) else 0


def _cell_text(value: object, width: int) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(f"{int(value):0{width}d}" if value == int(value) else repr(value))
    return "" if value is None else str(value).strip().removesuffix(" 00:00:00")


def _unmerge(cells: _Cells, columns: list[int], merges: list[Any]) -> None:
    """Repeat merged values down, and fold rows of merged headings into the names below them."""
    numbers = sorted(cells)
    banners: _Cells = {}
    for merge in merges:
        if (value := cells.get(merge.min_row, {}).get(merge.min_col)) is None:
            continue
        for number in numbers[bisect(numbers, merge.min_row) : bisect(numbers, merge.max_row)]:
            cells[number][merge.min_col] = value
        across = columns[bisect(columns, merge.min_col - 1) : bisect(columns, merge.max_col)]
        if len(across) > 1 and merge.min_row in numbers[:_HEADING_ROWS]:
            banners.setdefault(merge.min_row, {}).update(dict.fromkeys(across, value))
    for number, following in pairwise(numbers[: _HEADING_ROWS + 1]):
        if number not in banners and len(cells[number]) >= max(2, 0.6 * len(columns)):
            break  # This is the header, and any merged cells below it are data.
        if number not in banners or len(banners[number]) == len(columns):
            continue
        above, below = cells[number] | banners[number], cells[following]
        alone = [k for k in cells[number] if k not in banners[number] and k != columns[0]]
        if any(isinstance(below.get(k), Stored) for k in alone):
            continue  # The row below holds data, so this is the header itself.
        names = above | below
        if len(set(names.values())) < len(names):
            names |= {k: f"{above[k]} {below[k]}" for k in banners[number] if k in below}
        cells[following] = names
        del cells[number]
