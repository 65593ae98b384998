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
    order = [cell.value for cell in book["Results"]["A"][1:]]
    assert order == list(tests.pvalues.sort_values().index)
    assert {cell.data_type for sheet in book for row in sheet for cell in row} <= {"s", "n", "b"}
    sheets = pd.read_excel(tmp_path / "book.xlsx", None)
    numbers = tests.table.select_dtypes("number").loc[order]
    np.testing.assert_allclose(sheets["Results"][list(numbers)], numbers)
    assert set(sheets["Results"]) <= set(sheets["Key"]["column"])
    assert not sheets["Key"]["meaning"].str.contains("wald").any()
    assert tests.methods() in sheets["Methods"]["text"].tolist()
    assert sheets["Dropped"].to_numpy().tolist() == [["taxon", "=gone", "never seen"]]


def test_joint_and_pairwise_tests(sites, tmp_path):
    for tests in (sites.score_test("site"), sites.wald_test_pairwise("site")):
        tests.to_excel(tmp_path / "book.xlsx")
        sheets = pd.read_excel(tmp_path / "book.xlsx", None)
        np.testing.assert_allclose(sheets["Results"]["qvalue"], tests.qvalues.sort_values())
        assert set(sheets["Results"]) <= set(sheets["Key"]["column"])


def test_a_row_stands_alone(counts, samples, tmp_path):
    samples["group"] = samples["group"].map({"a": "control", "b": "treated"})
    counts.loc[samples["group"] == "control", "t1"] = 0
    tests = fit(counts, samples).shift_test("group")
    tests.to_excel(tmp_path / "book.xlsx")
    rows = pd.read_excel(tmp_path / "book.xlsx", index_col=0).loc[counts.columns]
    folds = rows[["fold_change", "fold_lower", "fold_upper"]].astype(float)
    np.testing.assert_allclose(folds, np.exp(tests.table[["estimate", "lower", "upper"]]))
    assert set(rows["comparison"]) == {"treated against control"}
    assert (
        rows["direction"]
        == np.where(rows["estimate"] > 0, "higher in treated", "higher in control")
    ).all()
    assert rows["measure"].str.startswith("typical fold change, relative to").all()
    for group, own in counts.div(counts.sum(axis=1), axis=0).groupby(samples["group"]):
        np.testing.assert_allclose(rows[f"prevalence_{group}"], (own > 0).mean())
        np.testing.assert_allclose(rows[f"median_share_{group}"], own.median())
    sheet = openpyxl.load_workbook(tmp_path / "book.xlsx")["Results"]
    shown = [k.value for k in sheet[1] if not sheet.column_dimensions[k.column_letter].hidden]
    assert shown == [
        "taxon", "direction", "fold_change", "fold_lower", "fold_upper", "pvalue", "qvalue", "flag",
        "prevalence",
    ]  # fmt: skip
    assert [cell.value for cell in sheet[1]][:4] == ["taxon", "comparison", *shown[1:3]]
    formats = {row[0].value: row[3].number_format for row in sheet.iter_rows(min_row=2)}
    assert [taxon for taxon, each in formats.items() if each == '"only in treated"'] == ["t1"]
