import tracemalloc

import openpyxl
import pytest

from emu_stats import InputError, read_counts, read_samples

from ..studies import DATA


@pytest.fixture
def workbook(tmp_path):
    def write(rows, change=lambda sheet: None):
        book = openpyxl.Workbook()
        for row in rows:
            book.active.append(row)
        change(book.active)
        book.save(tmp_path / "book.xlsx")
        return tmp_path / "book.xlsx"

    return write


TABLE = [["sample", "x", "y"], ["a", 1, 2], ["b", 3, 4]]


def test_a_decimal_comma_in_text_leaves_true_numbers_alone():
    found = read_samples(DATA / "layouts" / "mixed_decimals.xlsx")
    assert found["ph"].tolist() == [7.125, 6.255, 6.875]
    assert found["dose"].tolist() == [1.5, 2.5, 2.5]


def test_a_distant_formatted_cell_costs_nothing(workbook):
    def far(sheet):
        sheet.cell(30_000, 3_000).number_format = "0.00"

    path = workbook(TABLE, far)
    tracemalloc.start()
    counts = read_counts(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert counts.to_numpy().tolist() == [[1, 2], [3, 4]]
    # Padding the rows would take 700 MB.
    assert peak < 100e6


def test_merged_headings_fold_into_the_names(workbook):
    def merge(sheet):
        for cells in ("A1:A2", "B1:C1", "D1:E1"):
            sheet.merge_cells(cells)

    top = ["taxon", "case", None, "control", None]
    numbers = [["x", 1, 2, 3, 4], ["y", 5, 6, 7, 8]]
    distinct = read_counts(workbook([top, [None, "a", "b", "c", "d"], *numbers], merge))
    assert distinct["x"].to_dict() == {"a": 1, "b": 2, "c": 3, "d": 4}
    repeated = read_counts(workbook([top, [None, "r1", "r2", "r1", "r2"], *numbers], merge))
    assert list(repeated.index) == ["case r1", "case r2", "control r1", "control r2"]


def test_a_merged_value_holds_for_each_of_its_rows(workbook):
    rows = [["sample", "arm"], ["a", "drug"], ["b", None], ["c", "placebo"]]
    found = read_samples(workbook(rows, lambda sheet: sheet.merge_cells("B2:B3")))
    assert found["arm"].tolist() == ["drug", "drug", "placebo"]


@pytest.mark.parametrize("reader", [read_counts, read_samples])
def test_a_formula_without_a_value_is_named(reader, workbook):
    with pytest.raises(InputError, match="C4 holds a formula"):
        reader(workbook([*TABLE, ["c", 5, "=B4*2"]]))


@pytest.mark.parametrize("row", [2, 3])
def test_a_merged_cell_among_the_data_is_no_heading(row, workbook):
    rows = [["sample", "diet", "weight", "length"], *([f"s{k}", "chow", k, k] for k in range(4))]
    rows[row - 1][2:], rows[row][1] = ["NA", None], None
    found = read_samples(workbook(rows, lambda sheet: sheet.merge_cells(f"C{row}:D{row}")))
    assert list(found.index) == ["s0", "s1", "s2", "s3"]
    assert found["diet"].isna().tolist() == [k == row - 1 for k in range(4)]
