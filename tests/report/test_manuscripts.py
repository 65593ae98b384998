"""Tables, methods and figures, as a reviewer reads them."""

import re

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import false_discovery_control

from emu_stats import InputError, Mean, compare_fits, differential_abundance
from emu_stats.report import spreadsheets, text

from ..studies import fit, quietly, small_study, sparse_study


def analyse(counts, samples, formula="~ group", **options):
    with quietly():
        return differential_abundance(formula, samples, counts=counts, **options)


def cells(html):
    table = re.search('<table class="simpletable" id.*?</table>', html, re.DOTALL)[0]
    return [re.findall("<t[hd][^>]*>(.*?)</t", row) for row in re.findall("<tr>.*", table)]


@pytest.fixture(scope="module")
def study():
    counts, samples = small_study(n=60, J=120, zeros=0.05)
    counts.loc[samples["group"] == "a", "t7"] = 0
    return counts, samples


@pytest.fixture(scope="module")
def tests(study):
    return analyse(*study)


def test_a_reviewer_can_recompute_the_qvalues(tests):
    for account in (tests.methods(), " ".join(tests.summary().as_text().split())):
        assert re.search(r"Benjamini-Hochberg[^.]*\(pooled_pvalue\)", account)
    adjusted = false_discovery_control(tests.table["pooled_pvalue"])
    assert_allclose(tests.qvalues, np.maximum(adjusted, tests.pvalues))


@pytest.mark.parametrize("correction", ["bonferroni", None])
def test_no_false_discovery_rate_is_claimed_without_its_correction(study, correction):
    methods = analyse(*study, correction=correction, intervals=False).methods()
    assert not re.search("(?i)false discovery|FDR", methods)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"formula": "~ group * site + bs(x, df=3)", "groups": "cage", "min_prevalence": 0.93},
        {"formula": "~ site + x", "compare": "pairwise", "min_depth": 2000, "subset": "x > -1"},
        {"formula": "~ x", "screen": ["group", "site"], "load": "equal"},
    ],
)
def test_the_methods_are_short_and_start_with_the_test(study, options):
    counts = study[0].copy()
    counts.loc[study[1]["group"] == "b", "t1"] *= 3000
    body, references = re.split("References?: ", analyse(counts, study[1], **options).methods())
    assert len(body.split()) <= 200
    assert "pooled shift test" in body.split(". ")[0]
    assert f"NumPy {np.__version__}" in body
    assert "gamma" not in body
    for author in ("Smyth", "Tusher", "Anderson"):
        assert (author in body) == (author in references)


def test_chosen_columns_with_each_groups_prevalence_and_share(study, tests):
    summary = tests.summary(top=8, exp=True)
    header, *rows = cells(summary.as_html(columns=["qvalue", "group_prevalence", "median_share"]))
    groups = ["prev. group a", "prev. group b", "share group a", "share group b"]
    assert header[:6] == ["taxon", "q-value", *groups]
    shares = study[0].div(study[0].sum(axis=1), axis=0)[study[1]["group"] == "b"]
    for taxon, _, _, prevalence, _, share, *_ in rows:
        assert abs(float(prevalence) - (shares[taxon] > 0).mean()) < 0.006
        assert_allclose(float(share[:-1]) / 100, shares[taxon].median(), rtol=0.05)
    assert "p-value &" not in summary.as_latex(columns=["estimate", "qvalue"])
    with pytest.raises(InputError, match="nearest names are 'qvalue'"):
        summary.as_latex(columns=["qvalu"])


def test_the_models_summary_takes_the_same(study):
    summary = fit(*study, "~ group").get_robustcov_results("HC3").summary(top=3)
    header = cells(summary.as_html(columns=["estimate", "prevalence_group_a"]))[0]
    assert header[:3] == ["taxon", "estimate", "prev. group a"]


def test_a_note_needs_a_row_and_a_column_that_are_shown(tests):
    assert tests.table.loc["t7", "flag"] == "separated"
    assert "separated:" in tests.summary(top=None).as_latex()
    others = tests.__deepcopy__({})
    others.table = others.table.drop("t7")
    assert "separated" not in others.summary(top=None).as_latex()
    summary = tests.summary(top=5)
    assert "prev. is" in summary.as_html()
    assert "prev. is" not in summary.as_html(columns=["estimate"])
    for bare in (summary.as_html(notes=False), summary.as_latex(notes=False)):
        assert not re.search("Estimates are|Formula", bare)
        assert "Showing 5 of 120" in bare


def test_a_fit_that_did_not_converge_says_so_even_without_notes(clean):
    with pytest.warns(Warning, match="converge"):
        results = clean.model.fit(maxiter=1)
    assert "did not converge" in results.summary().as_latex(notes=False)


def test_thirty_long_names_stay_in_one_table(study):
    names = {k: f"Peptostreptococcus species{k[1:]}x [ref_mOTU_v2_{k[1:]}]" for k in study[0]}
    summary = analyse(study[0].rename(columns=names), study[1]).summary(top=30, exp=True)
    assert summary.as_latex().count(r"\begin{tabular}") == 1


def test_a_slight_fold_change_is_not_printed_as_none():
    folds = [text.fold(np.log(k)) for k in (1.001, 0.99996, 1.014, 1, 1.5)]
    assert folds == ["1.0010", "0.999960", "1.014", "1.00", "1.50"]


def test_analyses_side_by_side_state_only_what_differs(clean):
    both = {"median": clean, "mean": clean.with_constraint(Mean())}
    printed = " ".join(compare_fits(both, "group").as_text().split())
    assert printed.count("24 used") == printed.count("jackknife intervals") == 1
    assert "(2) mean: Reference: the mean log fold change over all taxa ==" in printed


def test_printing_shows_thirty_discoveries_and_counts_the_rest(tests):
    found = int((tests.qvalues <= 0.1).sum())
    assert found > 40
    assert len(re.findall(r"(?m)^t\d+ ", str(tests))) == 30
    assert f"and {found - 30} more discoveries" in str(tests)


def test_a_taxon_with_one_child_takes_its_result(study):
    lineages = {k: f"p__P{j % 9};g__Genus{j}" for j, k in enumerate(study[0])}
    tests = analyse(*study, taxonomy=lineages | {"t7": "p__Alone;g__Only"}, rank="all")
    assert "Alone" not in tests.table.index
    assert tests.describe("Alone").startswith(tests.describe("Only").replace("Only", "Alone")[:250])
    texts = tests.plot_tree(top=None).axes[0].texts
    rows = {each.get_text(): each.get_position()[1] for each in texts}
    beside = [
        [k.get_text() for k in texts if k.get_position()[1] == rows[n]] for n in ("Alone", "Only")
    ]
    assert beside[0][:2] == beside[1][:2] != ["Alone"]
    assert re.search("Reference: .*at the rank of genus", " ".join(str(tests.summary()).split()))


def test_the_abundances_are_what_the_figure_draws(study, tests):
    reads = tests.abundances
    assert reads.shape == study[0].shape
    points = tests.plot_taxon("t3").axes[0].collections[0].get_offsets()[:, 1]
    assert_allclose(np.sort(points), np.sort(reads.loc[reads["t3"] > 0, "t3"]))
    deeper = study[0].mul(np.r_[10, np.ones(59)], axis=0)
    assert_allclose(analyse(deeper, study[1]).abundances.iloc[0], reads.iloc[0], rtol=0.15)


def test_every_name_that_starts_with_a_genus_is_in_italics(study):
    names = {"t1": "Parvimonas micra", "t2": "Clostridium sp. CAG:58", "t3": "unknown Firmicutes"}
    tests = analyse(study[0].rename(columns=names), study[1])
    labels = tests.plot_forest(taxa=list(names.values())).axes[0].get_yticklabels()
    assert [each.get_fontstyle() for each in labels[::-1]] == ["italic", "italic", "normal"]


def test_endless_intervals_are_left_out_of_the_prevalence_plot():
    tests = analyse(*sparse_study(n=20))
    assert np.isinf(tests.table.query("qvalue > 0.1")[["lower", "upper"]]).any(axis=None)
    ax = tests.plot_prevalence(fdr=1e-6).axes[0]
    assert not [each for each in ax.collections if each.get_gid() == "open end"]


def test_a_workbook_has_no_more_number_formats_than_excel_allows(tmp_path, monkeypatch):
    assert spreadsheets.MOST_MASKS + len(spreadsheets.KEY) < 206
    monkeypatch.setattr(spreadsheets, "MOST_MASKS", 4)
    counts, samples = small_study(n=12, J=8, zeros=0)
    counts.iloc[:6, 1] = 0
    variables = {f"v{k}": np.repeat([f"low{k}", f"high{k}"], 6) for k in range(6)}
    screen = pd.DataFrame(variables, samples.index)
    analyse(counts, samples, "~ 1", screen=screen, intervals=False).to_excel(tmp_path / "a.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx")["Results"]
    formats = {cell.number_format for row in sheet for cell in row}
    assert not any("only in" in each for each in formats)
    assert '"absent on one side"' in formats
