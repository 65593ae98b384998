import numpy as np
import openpyxl
import pandas as pd
import pytest

from emu_stats import DataWarning

from ..studies import fit

NAMES = ["=1+2", "001", "SEPT2", "#N/A", "1e5", "-2+3"]


def test_names_stay_text_and_numbers_stay_numbers(counts, samples, tmp_path):
    samples["group"] = samples["group"].replace("b", "=b()")
    with pytest.warns(DataWarning, match="never seen"):
        results = fit(counts.set_axis(NAMES, axis=1).assign(**{"=gone": 0}), samples)
    tests = results.permutation_test("group")
    tests.to_excel(tmp_path / "book.xlsx")
    book = openpyxl.load_workbook(tmp_path / "book.xlsx")
    assert book.sheetnames == ["Results", "Key", "Methods", "Dropped"]
    assert [cell.value for cell in book["Results"]["A"][1:]] == NAMES
    assert {cell.data_type for sheet in book for row in sheet for cell in row} <= {"s", "n"}
    sheets = pd.read_excel(tmp_path / "book.xlsx", None)
    numbers = tests.table.select_dtypes("number")
    np.testing.assert_allclose(sheets["Results"][list(numbers)], numbers)
    assert set(sheets["Results"]) <= set(sheets["Key"]["column"])
    assert not sheets["Key"]["meaning"].str.contains("wald").any()
    assert tests.methods() in sheets["Methods"]["text"].tolist()
    assert sheets["Dropped"].to_numpy().tolist() == [["taxon", "=gone", "never seen"]]


def test_joint_and_pairwise_tests(sites, tmp_path):
    for tests in (sites.score_test("site"), sites.wald_test_pairwise("site")):
        tests.to_excel(tmp_path / "book.xlsx")
        sheets = pd.read_excel(tmp_path / "book.xlsx", None)
        np.testing.assert_allclose(sheets["Results"]["qvalue"], tests.qvalues)
        assert set(sheets["Results"]) <= set(sheets["Key"]["column"])
