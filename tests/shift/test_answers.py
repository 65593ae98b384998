"""The choice between the answer against the typical taxon and the answer in shares."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import SmoothedMedian, TaxonTests, differential_abundance
from emu_stats.analysis import running

from ..studies import fit, sparse_study

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")


def upheaval(spread, n=24, J=40, fall=4.0):
    """The first taxon takes over. The others fall together, or each by its own amount."""
    rng, treated = np.random.default_rng(0), np.arange(n) % 2
    changes = np.r_[0, -fall + spread * np.linspace(-1, 1, J - 1)]
    means = np.exp(rng.normal(0, 0.3, (n, J)) + np.outer(treated, changes))
    counts = pd.DataFrame(rng.poisson(2e5 * means / means.sum(axis=1, keepdims=True))).add_prefix(
        "t"
    )
    return counts, pd.DataFrame(
        {"arm": np.where(treated, "drug", "control"), "cells": 1e9 * means.sum(axis=1)}
    )


def analyse(study, formula="~ arm", **options):
    return differential_abundance(formula, study[1], counts=study[0], **options)


@pytest.fixture(scope="module")
def overturned():
    return analyse(upheaval(3.5))


def test_where_no_taxon_is_typical_the_answer_is_in_shares(overturned):
    assert_frame_equal(overturned.table, analyse(upheaval(3.5), load="equal").table)
    assert_frame_equal(
        overturned.typical.table.drop(columns="relative_to"),
        analyse(upheaval(3.5), constraint=SmoothedMedian()).table.drop(columns="relative_to"),
    )
    assert set(overturned.table["relative_to"]) == {"shares"}
    assert set(overturned.typical.table["relative_to"]) == {"typical"}
    assert overturned.shares is overturned
    (row,) = overturned.reference.itertuples()
    # A fifth of an even spread over seven log units lies within twofold of its middle.
    assert (row.moved, pytest.approx(row.agreement, abs=0.06)) == (True, 2 * np.log(2) / 7)


def test_under_a_bloom_the_majority_stays_the_reference():
    tests = analyse(upheaval(0))
    assert set(tests.table["relative_to"]) == {"typical"}
    assert tests.reference["moved"].item()
    assert tests.qvalues.nsmallest(1).index[0] == "t0"
    assert (tests.qvalues <= 0.1).sum() < 4


@pytest.mark.parametrize(
    ("option", "name"),
    [({"constraint": "smoothed_median"}, "constraint"), ({"load": "cells"}, "load")],
)
def test_what_the_user_gave_is_never_overruled(option, name):
    assert set(analyse(upheaval(3.5), **option).table["relative_to"]) == {name}


def test_the_model_keeps_its_constraint_and_points_to_the_shift_test():
    results = fit(*upheaval(3.5), "~ arm")
    assert "answer in shares" in " ".join(str(results.summary()).split())
    assert set(results.shift_test("arm").table["relative_to"]) == {"shares"}


def test_every_output_says_so_once(overturned, tmp_path):
    overturned.to_html(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text("utf-8")
    for text in (
        str(overturned),
        str(overturned.summary()),
        overturned.methods(),
        overturned.describe("t3"),
        page.split("<h2>Methods")[0],
    ):
        assert " ".join(text.split()).count("No taxon is typical") == 1
    assert "share of the reads" in overturned.plot_forest().axes[0].get_xlabel().replace("\n", " ")


@pytest.mark.parametrize("spread", [0, 3.5])
def test_both_answers_are_written_in_full(spread, tmp_path):
    tests = analyse(upheaval(spread))
    other = tests.typical if spread else tests.shares
    tests.to_excel(tmp_path / "book.xlsx")
    sheet = pd.read_excel(tmp_path / "book.xlsx", "Other answer", index_col="taxon")
    assert_allclose(sheet.loc[other.table.index, "qvalue"], other.qvalues)
    tests.to_html(tmp_path / "page.html")
    section = (
        (tmp_path / "page.html")
        .read_text("utf-8")
        .split("The other answer")[1]
        .split("</section>")[0]
    )
    assert set(re.findall(r'title="(t\d+)"', section)) == set(
        other.table.query("qvalue <= 0.1").index
    )
    assert "Forest plot" in section
    tests.to_csv(tmp_path / "table.csv")
    disagree = (tests.typical.params * tests.shares.params < 0).to_numpy()
    assert disagree.any()
    assert (pd.read_csv(tmp_path / "table.csv")["mark"].notna() == disagree).mean() > 0.95


def test_plain_percentages_can_be_drawn():
    counts, samples = upheaval(0)
    ax = analyse((counts, samples)).plot_taxon("t5", percent=True).axes[0]
    drawn = np.concatenate(
        [each.get_offsets()[:, 1] for each in ax.collections if len(each.get_offsets()) == 24]
    )
    assert_allclose(drawn, 100 * counts["t5"] / counts.sum(axis=1))


def test_printing_and_pickling_run_nothing_again(monkeypatch):
    tests = analyse(upheaval(3.5))
    monkeypatch.setitem(running.TESTS, "shift", None)
    for each in (tests, pickle.loads(pickle.dumps(tests))):
        assert "t3" in str(each.summary(top=None)) + str(each) + str(each.typical)


def test_the_other_answer_is_of_what_was_asked():
    counts, samples = sparse_study(n=30, J=40)
    at, options = {"x": 0.5}, {"formula": "~ group * x", "intervals": False}
    expected = analyse((counts, samples), at=at, load="equal", **options).table
    tests = analyse((counts, samples), at=at, **options)
    results = fit(counts, samples, "~ group * x")
    later = results.shift_test("group", at=at, intervals=False)
    screened = analyse((counts, samples), "~ 1", screen=["x"])
    before = analyse((counts, samples), "~ 1", screen=["x"], load="equal").table
    at["x"], samples["group"], samples["x"] = -1, samples["group"].to_numpy()[::-1], 0.0
    counts.iloc[:10] *= 0
    assert_frame_equal(tests.shares.table, expected)
    assert_frame_equal(later.shares.table, expected)
    assert_frame_equal(screened.shares.table, before)


def test_slices_and_joint_tests_make_the_same_choice():
    counts, samples = upheaval(3.5)
    results = fit(counts, samples, "~ arm")
    slices = [results.shift_test("arm", counts.columns[k::2]) for k in (0, 1)]
    assert_frame_equal(TaxonTests.combine(slices).table, results.shift_test("arm").table)
    samples.loc[:10:2, "arm"] = "control too"
    assert set(analyse((counts, samples), compare="joint").table["relative_to"]) == {"shares"}
    each = analyse((counts, samples)).table["relative_to"].groupby(level=0, sort=False).first()
    assert each.tolist() == ["typical", "shares"]


def test_combined_slices_can_still_be_run_as_shares(clean):
    taxa = clean.model.endog_names
    slices = [clean.shift_test("group", taxa[k::2], intervals=False) for k in (0, 1)]
    expected = clean.shift_test("group", load="equal", intervals=False).table
    assert_frame_equal(TaxonTests.combine(slices).shares.table, expected)


def test_many_moved_references_are_counted_and_their_rows_marked(tmp_path):
    counts, samples = upheaval(0, n=48, fall=6.0)
    samples.loc[1::2, "arm"] = np.resize(["d1", "d2", "d3", "d4"], 24)
    counts.iloc[1::2, 1] *= 6
    tests = analyse((counts, samples), intervals=False)
    assert "moved in 1 more comparison" in " ".join(str(tests).split())
    tests.to_csv(tmp_path / "table.csv")
    marks = pd.read_csv(tmp_path / "table.csv").query("taxon == 't1'")["mark"]
    assert marks.tolist() == ["share_fell"] * 4


def test_a_clade_and_the_child_with_its_reads_agree():
    counts, samples = upheaval(0, fall=0)
    counts["t1"] *= np.where(samples["arm"] == "drug", 30, 1)
    # Most families hold one genus that fell, so their own median would differ from the genera's.
    counts.iloc[1::2, 2:8] //= 8
    counts["t39"] = 3
    families = [1, 0, *range(2, 8), *[1] * 31, 0]
    lineages = {f"t{j}": f"f__F{k};g__G{j}" for j, k in enumerate(families)}
    found = analyse((counts, samples), taxonomy=lineages, rank=["family", "genus"]).params
    assert_allclose(found[["F0", "G1"]], np.log(30), atol=0.35)
    assert_allclose(found["F0"], found["G1"], atol=0.02)


def test_a_clade_does_not_take_the_result_of_its_unclassified_part():
    counts, samples = upheaval(0, fall=0)
    counts["t0"] *= np.where(samples["arm"] == "drug", 30, 1)
    lineages = {f"t{j}": f"p__P{j % 2};f__F{j % 6};g__G{j}" for j in range(40)} | {
        "t0": "p__P0;f__;g__"
    }
    texts = (
        analyse((counts, samples), taxonomy=lineages, rank=["family", "genus"])
        .plot_tree()
        .axes[0]
        .texts
    )
    (row,) = [each.get_position()[1] for each in texts if each.get_text() == "P0"]
    assert [each.get_text() for each in texts if each.get_position()[1] == row] == ["P0"]


def test_a_reference_that_is_absent_has_no_fold_change():
    counts, samples = upheaval(0, fall=30)
    tests = analyse((counts, samples))
    for answer in (tests, tests.typical):
        printed = " ".join(f"{answer} {answer.summary()} {answer.methods()}".split())
        assert "nearly absent" in printed
        assert not re.search(r"[\d,]{8,}(\.\d)?-fold", printed)


def test_most_of_a_few_strains_changing_is_noticed():
    counts, samples = upheaval(3.5, J=13, fall=0)
    with pytest.warns(match="Most of the common taxa"):
        analyse((counts, samples), constraint=SmoothedMedian())


@pytest.mark.parametrize("method", ["shift", "wald", "permutation"])
@pytest.mark.parametrize(("least", "most", "uncut"), [(3, 12, 0), (5, 200, 0), (15, 60, 0.5)])
def test_limits_of_any_kind_make_no_false_discoveries(method, least, most, uncut):
    rng, x = np.random.default_rng(1), np.arange(120) % 2
    limits = np.exp(rng.uniform(np.log(least), np.log(most), 150))
    means = (
        limits
        * np.exp(rng.normal(0, 1, 150) + rng.normal(0, 0.7, (120, 150)))
        * np.where(x, 0.3, 1)[:, None]
    )
    counts = rng.poisson(means)
    counts[counts < limits * (np.arange(150) >= 150 * uncut)] = 0
    study = (pd.DataFrame(counts), pd.DataFrame({"x": x}))
    options = {"method": method, "intervals": False}
    tests = analyse(study, "~ x", **options)
    ignored = analyse(study, "~ x", accept="limits", **options)
    assert (tests.qvalues <= 0.1).sum() <= 3
    assert (tests.pvalues <= 0.05).mean() < 0.1 < (ignored.pvalues <= 0.05).mean()
    assert "detection limits" in " ".join(str(tests.summary()).split())
