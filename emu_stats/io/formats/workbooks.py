"""The cells of one worksheet, read sparsely so that a distant cell costs nothing."""

import io
import posixpath
import re
import zipfile
from bisect import bisect
from collections.abc import Iterator
from itertools import pairwise
from typing import Any
from xml.etree.ElementTree import fromstring, iterparse

from ...errors import InputError, examples, optional_import, unknown_name
from ..text.grid import Line
from ..text.numbers import Stored
from ..text.source import Limits, require_room

# Rows of merged headings stand within this many of the top.
_HEADING_ROWS = 10
_HIDDEN = re.compile(rb"[<:](mergeCell|f[ >/])")

_Cells = dict[int, dict[int, str]]


# For each kind of table, its reader and the usual titles of its sheet.
_SHEETS = {
    "counts": (
        "read_counts",
        r"(raw[ _])?(counts?|reads|abundances?)"
        r"|(otu|asv|feature|count)s?([ _]?(table|mat|matrix|counts))?",
    ),
    "covariates": (
        "read_samples",
        r"samples?([ _]?(data|sheet|info))?|meta([ _]?data)?|covariates|mapping|design",
    ),
    "taxonomy": ("read_taxonomy", r"tax(a|onomy)?([ _]?(table|mat))?|lineages?"),
}


def sheet_lines(content: bytes, sheet: str | None, limits: Limits, wanted: str) -> list[Line]:
    """Read the named worksheet, the one with content, or the one titled as what is ``wanted``."""
    openpyxl = optional_import("openpyxl", "excel", "Reading .xlsx")
    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    pages = {page.title: page for page in book.worksheets}
    if sheet is None:
        filled = [
            title
            for title, page in pages.items()
            if page.sheet_state == "visible" and any(len(row) > 1 for _, row in _rows(page, limits))
        ]
        reader, title = _SHEETS[wanted]
        titled = [name for name in filled if re.fullmatch(title, name.strip(), re.IGNORECASE)]
        if len(filled) > 1 and len(titled) != 1:
            raise InputError(
                f"It has several sheets, {examples(filled)}. Choose one, as with {reader}(path, "
                f"sheet={filled[0]!r})."
            )
        filled = titled or filled
        sheet = filled[0] if filled else next(iter(pages))
    if sheet not in pages:
        raise unknown_name("sheet", sheet, pages)
    cells: _Cells = {}
    columns: set[int] = set()
    for number, row in _rows(pages[sheet], limits):
        cells[number] = row
        columns.update(row)
        limits.check("cells", len(cells) * len(columns))
    require_room(100 * len(cells) * len(columns))
    order, merges = sorted(columns), _merges(zipfile.ZipFile(io.BytesIO(content)), sheet)
    _unmerge(cells, order, list(map(openpyxl.worksheet.cell_range.CellRange, merges)))
    return [Line(number, [row.get(k, "") for k in order]) for number, row in sorted(cells.items())]


def _rows(page: Any, limits: Limits) -> Iterator[tuple[int, dict[int, str]]]:
    """Yield each row's filled cells."""
    unescape = optional_import("openpyxl.utils.escape", "excel", "Reading .xlsx").unescape
    passed = 0
    # Otherwise every row is padded to the width of the widest.
    page.reset_dimensions()
    for number, row in enumerate(page.iter_rows(), 1):
        limits.check("rows", number)
        limits.check("cells", passed := passed + len(row))
        found = {}
        for k, cell in enumerate(row, 1):
            if isinstance(value := cell.value, str):
                found[k] = unescape(value).strip()
            elif value is not None:
                padded = re.fullmatch("00+", cell.number_format or "")
                found[k] = _cell_text(value, len(padded[0]) if padded else 0)
        if found := {k: text for k, text in found.items() if text}:
            yield number, found


def _merges(archive: zipfile.ZipFile, title: str) -> list[str]:
    """List a sheet's merged ranges, and refuse a formula with no value. openpyxl shows neither."""
    book = next(name for name in archive.namelist() if re.fullmatch(r"[^_]*workbook\d*\.xml", name))
    folder, name = posixpath.split(book)
    (sheet,) = [
        k for k in fromstring(archive.read(book)).iterfind(".//{*}sheet") if k.get("name") == title
    ]
    links = fromstring(archive.read(posixpath.join(folder, "_rels", f"{name}.rels")))
    own = {value for key, value in sheet.items() if key.endswith("}id")}
    target = next(link.get("Target", "") for link in links if link.get("Id") in own)
    content = archive.read(posixpath.normpath(posixpath.join(folder, target)).lstrip("/"))
    merges = []
    for _, element in iterparse(io.BytesIO(content)) if _HIDDEN.search(content) else ():
        kind = element.tag.rpartition("}")[2]
        formula = kind == "c" and element.find("{*}f") is not None and element.get("t") != "str"
        if formula and not element.findtext("{*}v"):
            raise InputError(
                f"The cell {element.get('r')} holds a formula with no stored value. Open the "
                "workbook in a spreadsheet program and save it, or paste the values."
            )
        if kind == "mergeCell":
            merges.append(element.get("ref", ""))
        elif kind == "row":
            element.clear()
    return merges


def _cell_text(value: object, width: int) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Stored(f"{int(value):0{width}d}" if value == int(value) else repr(value))
    return str(value).removesuffix(" 00:00:00")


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
