"""What a user gets without any option."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import (
    Custom,
    EmuModel,
    InputError,
    Mean,
    SmoothedMedian,
    TaxonTests,
    compare_fits,
    differential_abundance,
)
from emu_stats.errors import NotPermutableError
from emu_stats.glm import jackknife
from emu_stats.score import test as score_module

from .studies import fit, small_study, sparse_study


@pytest.fixture(scope="module")
def shallow():
    """Twelve shallow samples against 72, where nothing changes."""
    counts, samples = sparse_study(1, n=84, J=200, first=12)
    counts.iloc[:12] = np.random.default_rng(0).binomial(counts.iloc[:12], 0.1)
    return fit(counts.loc[:, counts.any()], samples, "~ group + site")


def test_a_fit_tells_one_story(clean):
    assert clean.cov_type == "HC3"
    sentence, pvalue = clean.describe("group", "t1"), clean.pvalues.loc["group[T.b]", "t1"]
    assert f"jackknife Wald test p = {pvalue:.3f}" in sentence
    assert "jackknife Wald test" in compare_fits([clean], "group").as_csv()
    assert "jackknife Wald test" in clean.check_calibration("group", replicates=2).verdict


@pytest.mark.parametrize("groups", ["subject", None])
def test_a_term_for_each_subject_is_a_quiet_nuisance(groups, counts, samples):
    samples = samples.rename(columns={"cage": "subject"})
    results = fit(counts, samples, "~ group + C(subject)", groups=groups)
    frame, printed = results.summary_frame(), " ".join(str(results.summary()).split())
    assert list(frame.index.unique("term")) == ["group[T.b]"]
    assert frame["pvalue"].notna().all()
    assert_frame_equal(
        frame, fit(counts, samples, "~ group + C(subject)", groups="subject").summary_frame()
    )
    assert "Clusters: 12 (subject)" in printed
    assert ("taken as clusters" in printed) == (groups is None)


def test_other_tests_do_not_pay_for_the_jackknife(counts, samples, monkeypatch):
    monkeypatch.delattr(jackknife.Jackknife, "__init__")
    results = fit(counts, samples, "~ group + site")
    for tests in (
        results.shift_test("group"),
        results.permutation_test("group"),
        results.score_test("site"),
    ):
        assert "Formula" in str(tests) + str(tests.summary())
    with pytest.raises(TypeError):
        results.summary()


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
@pytest.mark.parametrize("constraint", [None, Mean()])
@pytest.mark.parametrize("hypothesis", ["group", "site"])
def test_the_guard_is_a_third_of_the_permutation_pvalue(shallow, constraint, hypothesis):
    results = shallow.with_constraint(constraint)
    taxa = results.model.endog_names[:60]
    guarded, paper = (
        results.score_test(hypothesis, taxa, guard=k).table.dropna(subset="pvalue")
        for k in (True, False)
    )
    permuted = results.permutation_test(hypothesis, taxa, intervals=False).pvalues[paper.index]
    assert_allclose(guarded["statistic"], paper["statistic"])
    assert (guarded["guarded"] == (guarded["pvalue"] > paper["pvalue"])).all()
    expected = np.maximum(paper["pvalue"], permuted / 3)
    if constraint and hypothesis == "group":
        # The groups differ in depth, so rare taxa have moved the mean of all.
        jackknife = results.wald_test(hypothesis, taxa).pvalues[paper.index]
        assert (permuted >= jackknife).all()
        expected = np.maximum(expected, jackknife)
    assert_allclose(guarded["pvalue"], expected, rtol=0.1)
    assert not paper["guarded"].any()


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
def test_a_mean_that_rare_taxa_have_moved_widens_every_interval(shallow):
    results = shallow.with_constraint(Mean())
    taxa = results.model.endog_names[:4]
    jackknife = results.wald_test("group", taxa).table
    tests = results.permutation_test("group", taxa)
    for table in (tests.table, results.score_conf_int("group", taxa)):
        assert (table["lower"] <= jackknife["lower"]).all()
        assert (table["upper"] >= jackknife["upper"]).all()
    assert "below the jackknife's" in tests.methods()


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
def test_the_guard_stops_false_discoveries_and_says_so(shallow):
    tests = shallow.score_test("group")
    assert (
        (tests.qvalues <= 0.1).sum()
        == 0
        < (shallow.score_test("group", guard=False).qvalues <= 0.1).sum()
    )
    assert "guarded" in tests.summary(top=None).as_csv()
    assert "third of that of a permutation test" in tests.methods()
    assert "The intervals are the jackknife's" in " ".join(str(tests).split())
    taxa = shallow.model.endog_names
    assert_frame_equal(
        TaxonTests.combine(shallow.score_test("group", taxa[k::2]) for k in (0, 1)).table,
        tests.table,
    )
    lone = tests.table.query("guarded and pvalue > 0.1").index[:3]
    ends = shallow.score_conf_int("group", lone)
    assert ((ends["lower"] < 0) & (ends["upper"] > 0)).all()


def test_the_jackknife_stands_guard_too_where_one_group_is_noisier():
    rng, x = np.random.default_rng(0), np.repeat([0, 1], [45, 15])
    spreads = np.where(x, 1.5, 0.3)[:, None]
    means = np.exp(rng.normal(4, 1, 60) + spreads * rng.normal(size=(60, 60)) - spreads**2 / 2)
    results = fit(pd.DataFrame(rng.poisson(means)), pd.DataFrame({"x": x}), "~ x")
    tests, jackknife = results.score_test("x"), results.wald_test("x")
    assert (tests.pvalues >= jackknife.pvalues * (1 - 1e-12)).all()
    assert (results.score_test("x", guard=False).pvalues < jackknife.pvalues / 2).any()
    assert "below the jackknife's" in tests.methods()


def test_the_jackknife_stands_guard_where_nothing_can_be_shuffled(counts, samples):
    results = fit(counts, samples, "~ group + site", groups="cage")
    hypothesis = ["group[T.b]", "site[T.skin]"]
    tests, paper = results.score_test(hypothesis), results.score_test(hypothesis, guard=False)
    assert_allclose(
        tests.pvalues, np.maximum(paper.pvalues, results.wald_test(hypothesis).pvalues / 3)
    )
    assert "jackknife test" in tests.methods()


def test_score_intervals_take_in_the_jackknifes_where_nothing_can_be_shuffled(clean, monkeypatch):
    def refuse(*_):
        raise NotPermutableError

    monkeypatch.setattr(score_module, "accepted_ends", refuse)
    paper = clean.score_conf_int("group", "t5", 0.1, guard=False).iloc[0]
    wald = clean.wald_test("group", "t5", alpha=0.3).conf_int().iloc[0]
    widest = min(paper["lower"], wald["lower"]), max(paper["upper"], wald["upper"])
    assert widest != tuple(paper)
    assert_allclose(clean.score_conf_int("group", "t5", 0.1).iloc[0], widest)


def test_a_custom_constraint_is_guarded_too(clean):
    own, mean = (clean.with_constraint(k).score_test("group") for k in (Custom(np.mean), Mean()))
    assert_allclose(own.pvalues, mean.pvalues, rtol=1e-3)


@pytest.mark.parametrize("test", ["wald_test", "score_test", "permutation_test", "shift_test"])
@pytest.mark.parametrize(("formula", "term"), [("~ x + group", "x"), ("~ x * group", "x:group")])
def test_a_covariates_unit_changes_nothing(test, formula, term):
    counts, samples = small_study(n=40, J=12)
    years, days = (
        getattr(fit(counts, samples.assign(x=k * samples["x"]), formula), test)(term)
        for k in (1, 365)
    )
    assert_allclose(days.pvalues, years.pvalues, rtol=2e-3)
    assert_allclose(365 * days.params, years.params, atol=2e-3)


def test_groups_keep_the_papers_width(clean):
    paper = clean.with_constraint(SmoothedMedian(gamma=0.1)).params
    assert_allclose(clean.params.loc["group[T.b]"], paper.loc["group[T.b]"])
    assert not np.allclose(clean.params.loc["x"], paper.loc["x"])


@pytest.mark.parametrize("method", ["shift", "wald", "score", "permutation"])
def test_the_one_call_runs_any_test(method, counts, samples):
    results = EmuModel.from_formula("~ site + x", samples, counts=counts).fit()
    expected = getattr(results, f"{method}_test_pairwise")("site")
    found = differential_abundance(
        "~ site + x", samples, counts=counts, compare="pairwise", method=method
    )
    assert_frame_equal(found.table, expected.table)
    assert len(str(found).splitlines()) < 45
    screened = differential_abundance(
        "~ site", samples, counts=counts, screen=["x", "group"], method=method
    )
    assert_allclose(screened.params["x"], getattr(results, f"{method}_test")("x").params, atol=1e-6)
    lineages = {taxon: f"f__F{j // 2};g__G{j}" for j, taxon in enumerate(counts)}
    ranked = differential_abundance(
        "~ group", samples, counts=counts, taxonomy=lineages, rank="all", method=method
    )
    assert ranked.table["rank"].tolist() == ["family"] * 3 + ["genus"] * 6
    assert ranked.pvalues.notna().all()


@pytest.mark.parametrize(
    "option", [{"load": "equal"}, {"pool": False}, {"strata": "site"}, {"guard": False}]
)
def test_an_option_of_another_test_is_refused(option, counts, samples):
    with pytest.raises(InputError, match="wald test takes no"):
        differential_abundance("~ group", samples, counts=counts, method="wald", **option)
