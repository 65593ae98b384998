import csv
import io
import re
import shutil
import subprocess
from html.parser import HTMLParser

import numpy as np
import pytest
from statsmodels.iolib.summary import Summary

from emu_stats import InputError, Reference, compare_fits
from emu_stats.report import text

from ..studies import AWKWARD_NAMES, fit, quietly, small_study


def words(summary):
    return " ".join(summary.as_text().split())


def table_rows(summary):
    return [row for row in csv.reader(io.StringIO(summary.as_csv())) if len(row) > 2]


@pytest.fixture(scope="module")
def awkward():
    counts, samples = small_study(J=10)
    counts.columns = AWKWARD_NAMES
    samples["group"] = samples["group"].replace("b", "b<i>_50%")
    counts.loc[samples["group"] == "a", AWKWARD_NAMES[0]] = 0
    results = fit(counts, samples, "~ group + site")
    other = results.with_constraint(Reference("50%_#1"))
    tests = [each.wald_test("group") for each in (results, other, results.with_constraint("mean"))]
    return [
        results.summary(),
        other.score_test("group").summary(exp=True),
        results.wald_test("site").summary(),
        results.wald_test_pairwise("site").summary(),
        compare_fits(dict(zip(["=one", "two_%", "three"], tests, strict=True))),
    ]


def test_the_summary_says_what_the_numbers_mean(counts, samples):
    summary = fit(counts, samples, groups="cage").summary()
    assert isinstance(summary, Summary)
    for phrase in (
        "Formula: ~ group + x",
        "24 used, 0 dropped",
        "Clusters: 12 (cage)",
        "relative to the smoothed median over all taxa",
        "jackknife (HC3) over clusters",
    ):
        assert phrase in words(summary)


def test_printed_numbers_are_the_tables_numbers(clean):
    tests = clean.score_test("group", guard=False)
    expected = tests.table.sort_values("pvalue")
    header, *rows = table_rows(tests.summary(exp=True))
    assert header[:4] == ["taxon", "fold change", "2.5%", "97.5%"]
    assert [row[0] for row in rows] == list(expected.index)
    printed = np.array([row[1:] for row in rows], dtype=float)
    assert np.allclose(printed[:, :3], np.exp(expected[["estimate", "lower", "upper"]]), rtol=5e-3)
    assert np.allclose(printed[:, 4:6], expected[["pvalue", "qvalue"]], rtol=0.05)
    assert "Benjamini-Hochberg" in words(tests.summary())
    table = re.compile('<table class="simpletable" id.*</table>', re.DOTALL)
    assert "fold change" in table.findall(tests._repr_html_())[0]


def test_long_tables_are_cut_and_say_so():
    counts, samples = small_study(J=845)
    results = fit(counts.add_prefix("A very long name " * 9), samples, "~ group")
    lines = results.summary().as_text().splitlines()
    assert len(lines) < 70
    assert max(map(len, lines)) <= 120
    assert "815 rows left out" in words(results.summary())
    assert len(table_rows(results.summary(top=None))) == 846
    tests = results.wald_test("group")
    passed = (tests.table["qvalue"] <= 0.05).sum()
    assert len(table_rows(tests.summary(fdr=0.05))) - 1 == passed > 30
    assert len(table_rows(results.summary(fdr=0.05))) - 1 == passed
    assert "Showing 0 of 845" in words(tests.summary(fdr=1e-250))
    with pytest.raises(InputError, match="top must be"):
        tests.summary(top=0)


@pytest.mark.parametrize(
    ("write", "value", "expected"),
    [
        (text.pvalue, 1.1e-6, "1.1e-06"),
        (text.pvalue, 4.9e-4, "4.9e-04"),
        (text.pvalue, 0.0, "<1e-300"),
        (text.pvalue, np.nan, ""),
        (text.number, -2e-5, "-2.00e-05"),
        (text.fold, np.log(999.7), "1.00e+03"),
        (text.fold, 5000.0, "exp(5000)"),
    ],
)
def test_numbers(write, value, expected):
    assert write(value) == expected


def test_names_stay_text_in_html(awkward):
    for summary in awkward:
        parser, tags, titles = HTMLParser(), set(), set()
        parser.handle_starttag = lambda tag, attributes, tags=tags, titles=titles: (
            tags.add(tag),
            titles.add(dict(attributes).get("title")),
        )
        parser.feed(summary.as_html())
        assert tags <= {"div", "table", "caption", "tr", "th", "td", "p", "ol", "li"}
        assert titles >= set(AWKWARD_NAMES)


def test_names_stay_text_in_spreadsheets(awkward):
    for summary in awkward:
        cells = [cell for row in csv.reader(io.StringIO(summary.as_csv())) for cell in row]
        assert {cell.removeprefix("'") for cell in cells} >= set(AWKWARD_NAMES)
        risky = [cell for cell in cells if cell.startswith(tuple("=+-@"))]
        assert [cell for cell in risky if not re.fullmatch(r"-[\d.]+(e[-+]\d+)?", cell)] == []


def test_names_are_escaped_in_latex(awkward):
    for summary in awkward:
        latex = summary.as_latex()
        assert latex.isascii()
        assert r"\toprule" in latex
        assert r"\textless{}b\textgreater{}\&" in latex
        assert not re.search(r"(?<!\\)[%#_]", latex)


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles_and_fits_the_page(awkward, tmp_path):
    body = "\n\\clearpage\n".join(summary.as_latex() for summary in awkward)
    source = (
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{body}\end{{document}}"
    )
    (tmp_path / "tables.tex").write_text(source)
    command = ["pdflatex", "-halt-on-error", "-no-shell-escape", "tables.tex"]
    log = subprocess.check_output(command, cwd=tmp_path, stdin=subprocess.DEVNULL, text=True)
    assert "Overfull" not in log


def test_the_tables_of_a_summary_escape_too(awkward):
    for table in (table for summary in awkward for table in summary.tables):
        assert not re.search("<[bi]>", table.as_html())
        assert not re.search(r"(?<!\\)[%#_]", table.as_latex_tabular().replace("%\\caption", ""))
        assert not any(row[0].startswith("=") for row in csv.reader(table.as_csv().splitlines()))
    assert '"\'-2+3"' in awkward[0].tables[1].as_csv()
    assert "&lt;b&gt;&amp;" in awkward[0].tables[1].as_html()
    assert r"\textless{}b\textgreater{}\&" in awkward[0].tables[1].as_latex_tabular()


def test_manuscript_tables_have_a_caption_a_label_and_no_advice(sites):
    summary = sites.get_robustcov_results("robust").wald_test("site[T.skin]").summary(top=2)
    for advice in ("top=None", "HC3"):
        assert advice in summary.as_text()
        assert advice in summary._repr_html_()
        assert advice not in summary.as_html() + summary.as_latex().replace("\\_", "_")
    assert r"\caption{skin against gut: Wald tests.}\label{tab:emu-skin-" in summary.as_latex()
    assert r"\caption{50\% done}\label{tab:one}" in summary.as_latex("50% done", "tab:one")
    assert 'id="one">\n<caption>a &amp; b</caption>' in summary.as_html("a & b", "one")
    labels = re.findall(r"\\label\{(.*?)\}", sites.summary().as_latex(label="tab:all"))
    assert labels == ["tab:all-1", "tab:all-2", "tab:all-3"]
    with pytest.raises(InputError, match="label may hold"):
        summary.as_latex(label="a}b")


def test_side_by_side(counts, samples, clean):
    fewer = fit(counts.drop(columns="t5"), samples, constraint="mean")
    rows = {row[0]: row for row in table_rows(compare_fits({"all": clean, "few": fewer}, "group"))}
    assert rows["t1"][1] == f"{clean.params.iloc[1, 1]:.3f}"
    assert rows["t1"][5] == f"{fewer.params.iloc[1, 1]:.3f}"
    assert rows["t5"][5:] == [""] * 4
    with pytest.raises(InputError, match="hypothesis="):
        compare_fits([clean])


def test_a_sentence(sites):
    row = sites.wald_test("site[T.mouth] - site[T.skin]", "t1").table.iloc[0]
    size, lower, upper = (f"{np.exp(row[key]):#.3g}" for key in ("estimate", "lower", "upper"))
    assert sites.describe("site[T.mouth] - site[T.skin]", "t1") == (
        "Relative to the smoothed median over all taxa, the mean true abundance of "
        f"t1 is estimated to be {size} times as high when site is mouth as when it is skin, with "
        f"the other covariates held fixed (95% jackknife interval {lower} to {upper}; jackknife "
        f"Wald test "
        f"p = {text.pvalue(row['pvalue'])})."
    )


@pytest.mark.parametrize(
    ("formula", "hypothesis", "phrase"),
    [
        ("~ x", "x", "for each increase of 1 in x ("),
        ("~ x", "10 * x", "for each unit of 10 * x"),
        ("~ x + I(x**2)", "x", "for each unit of x"),
        ("~ C(group, Treatment('b'))", "group", "when group is a as when it is b"),
        ("~ C(group, Sum)", "group", "for each unit of C(group, Sum)[S.a]"),
        ("~ group * site", "group", "as when it is a (where site is gut)"),
        ("~ site", "site", "jointly on 2 degrees of freedom"),
    ],
)
def test_sentences_claim_only_what_the_coding_means(counts, samples, formula, hypothesis, phrase):
    assert phrase in fit(counts, samples, formula).describe(hypothesis, "t1")


@pytest.fixture(scope="module")
def tied():
    """Three taxa beyond every permutation, of which the clearest is in the middle."""
    counts, samples = small_study(n=60, J=30, zeros=0)
    counts.loc[samples["group"] == "b", ["t3", "t4", "t5"]] *= [30, 3000, 100]
    return fit(counts, samples)


@pytest.mark.parametrize("method", ["shift_test", "permutation_test"])
def test_ties_at_the_least_pvalue_are_bounds_in_the_order_of_their_margins(tied, method):
    with quietly():
        tests = getattr(tied, method)("group", permutations=1999)
    least = tests.table.query("pvalue == 0.001").sort_values("margin", ascending=False)
    header, *rows = tests.summary().tables[1].data
    assert {"t3", "t4", "t5"} <= set(least.index)
    assert [row[0] for row in rows[: len(least)]] == list(least.index)
    assert [row[header.index("p-value")] for row in rows].count("<0.0010") == len(least)
    assert not {"z", "se"} & set(header)
    assert "p < 0.0010, q" in tests.describe("t4")


def test_a_bound_is_rounded_up():
    assert [text.pvalue(p, True) for p in (1.94e-4, 2e-4, 0.0123)] == ["<2.0e-04"] * 2 + ["<0.013"]


def test_wald_intervals_never_go_without_their_warning(paper):
    wald, shift = paper.score_test("group"), paper.shift_test("group")
    for summary in (paper.summary(), wald.summary(), compare_fits([wald, shift])):
        for form in (summary.as_csv(), summary.as_html(), summary.as_latex()):
            assert "too narrow" in form
        assert "HC3" in summary.as_csv()
    assert "Wald" not in shift.summary().as_text() + shift.describe("t1") + shift.methods()


def test_an_end_that_the_data_cannot_set_is_printed_plainly(counts, samples):
    counts.loc[samples["group"] == "a", "t1"] = counts.loc[samples["group"] == "b", "t2"] = 0
    tests = fit(counts, samples).shift_test("group")
    rows = {row[0]: row for row in tests.summary(exp=True).tables[1].data}
    assert (rows["t1"][3], rows["t2"][2]) == ("inf", "0")
    assert "to infinity;" in tests.describe("t1")
    assert r"$-$$\infty$" in tests.summary().as_latex()
