import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.stats.multitest import multipletests

from emu_stats import (
    DataWarning,
    EmuModel,
    aggregate_taxa,
    read_counts,
    read_samples,
    read_taxonomy,
)
from emu_stats.score import small_taxa

from . import oracle
from .benchmarks.workloads import WIRBEL_FORMULA
from .benchmarks.workloads import wirbel as read_wirbel
from .studies import CASES, arrays, fit, paper_fit, reference_case


def compare(results, expected, **options):
    parts = {
        term: results.score_test(term, rows.index.get_level_values(1), n_jobs=1, **options).table
        for term, rows in expected.groupby("term")
    }
    found = pd.concat(parts).loc[expected.index]
    assert found["converged"].all()
    excess = found["loglike_drop"] - expected["loglike_drop"]
    same = excess.abs() <= 1e-4 * expected["loglike_drop"] + 1e-8
    error = (found["statistic"] - expected["score_stat"]).abs() / expected["score_stat"].clip(1)
    assert error[same].max() < 1e-3
    return same


def test_there_are_thirteen_cases():
    assert len(CASES) == 13


@pytest.mark.parametrize("method", ["newton", "coordinate"])
@pytest.mark.parametrize("name", CASES)
def test_estimates_and_errors(name, method):
    results, expected = reference_case(name, method)
    found = results.summary_frame().loc[expected.index]
    assert results.converged
    assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], atol=1e-4)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.slow
def test_null_fits_are_the_recorded_ones_or_lie_on_the_dense_path(name):
    results, expected = reference_case(name)
    X, Ya, B = arrays(results)
    expected = expected.dropna(subset="score_stat")
    same, several = compare(results, expected), expected["several_optima"].astype(bool)
    # The recorded fit is the lowest that was found, which need not be the nearest.
    for term, taxon in [*expected.index[~same & ~several], *expected.index[several][::4]]:
        centre, taxa = results.constraints[term], results.params.columns
        members = None if centre.taxa is None else taxa.get_indexer(centre.taxa)
        row, j = results.params.index.get_loc(term), taxa.get_loc(taxon)
        drop = oracle.nearest_null_fit(X, Ya, B, [row], j, centre.gamma, members)[1]
        found = results.score_test(term, taxon).table["loglike_drop"].item()
        assert_allclose(found, drop, rtol=1e-4, err_msg=f"{term}, {taxon}")


@pytest.mark.parametrize("name", CASES)
def test_augmented_lagrangian_reaches_unique_optima(name):
    results, expected = reference_case(name)
    unique = expected.dropna(subset="score_stat").query("several_optima == False")
    same = compare(results, unique.iloc[::3], solver="augmented_lagrangian")
    assert same.all()


@pytest.fixture
def wirbel():
    folder = Path(os.environ.get("EMU_STATS_DATA", "")) / "wirbel"
    if "EMU_STATS_DATA" not in os.environ:
        pytest.skip("set EMU_STATS_DATA to the folder that holds wirbel/")
    published = pd.read_csv(folder / "published.csv", index_col=0)
    counts, samples, _ = read_wirbel()
    return counts, samples, published


def discovered(published):
    return multipletests(published["score_pvalue"], 0.1, "fdr_bh")[0]


@pytest.mark.slow
def test_the_published_analysis(wirbel, monkeypatch):
    counts, samples, published = wirbel
    results = paper_fit(counts, samples, WIRBEL_FORMULA, accept=["scale"])
    table = results.score_test("Group", guard=False).table.loc[published.index]
    assert_allclose(table["estimate"], published["estimate"], atol=1e-3)
    assert_allclose(table["se"], published["se"], rtol=5e-3)
    assert table["converged"].sum() == 845
    found = discovered(published)
    assert found.sum() == 30
    assert (table["qvalue"] <= 0.1).tolist() == found.tolist()
    monkeypatch.setattr(small_taxa, "SMALL_SHARE", 0)
    whole = results.score_test("Group", guard=False).table.loc[published.index]
    assert_allclose(whole.iloc[400][["statistic", "loglike_drop"]].tolist(), [0.6090, 29.86], 1e-3)
    errors = (table["statistic"] - whole["statistic"]).abs() / whole["statistic"].clip(1)
    assert errors.quantile(0.95) < 0.02
    assert errors[whole["qvalue"] <= 0.2].max() < 0.05


@pytest.mark.parametrize("whole", [1, 100, 300])
def test_real_proportions_give_their_reads_back(wirbel, whole):
    counts, samples, _ = wirbel
    shares = whole * counts.div(counts.sum(axis=1), axis=0)
    model = EmuModel.from_formula(WIRBEL_FORMULA, samples, counts=shares)
    assert_allclose(np.median(model.endog.sum(axis=1) / counts.sum(axis=1)), 1, rtol=0.01)


@pytest.mark.parametrize(("method", "least"), [("permutation_test", 100), ("shift_test", 150)])
def test_the_permutation_tests_confirm_the_published_discoveries(wirbel, method, least):
    counts, samples, published = wirbel
    found = getattr(fit(counts, samples, WIRBEL_FORMULA), method)("Group", intervals=False).qvalues
    paper = published.index[discovered(published)]
    assert (found <= 0.1).sum() >= least
    assert (found[paper] <= 0.1).sum() >= 20


def test_the_jackknife_confirms_most_of_the_published_discoveries(wirbel):
    counts, samples, published = wirbel
    results = fit(counts, samples, WIRBEL_FORMULA)
    found = results.wald_test("Group").qvalues <= 0.1
    paper = published.index[discovered(published)]
    assert found[paper].sum() >= 20
    assert found.sum() < 2 * len(paper)


def study(name):
    folder = Path(os.environ.get("EMU_STATS_DATA", "")) / name
    if not folder.is_dir():
        pytest.skip(f"set EMU_STATS_DATA to the folder that holds {name}/")
    return folder, read_counts(folder / "counts.csv"), read_samples(folder / "samples.csv")


def test_the_shift_test_finds_the_genus_fusobacterium_in_stool():
    folder, counts, samples = study("wirbel")
    genera = aggregate_taxa(counts, "genus", read_taxonomy(folder / "taxonomy.csv"))
    row = fit(genera, samples, WIRBEL_FORMULA).shift_test("Group").table.loc["Fusobacterium"]
    assert row["qvalue"] < 0.01 < row["lower"]


@pytest.mark.parametrize("method", ["permutation_test", "shift_test"])
@pytest.mark.filterwarnings("ignore:Most of the common taxa")
def test_fusobacterium_is_higher_in_the_tumours_of_the_kostic_study(method):
    _, counts, samples = study("kostic")
    with pytest.warns(DataWarning, match="Dropped"):
        results = fit(aggregate_taxa(counts, "genus"), samples, "~ tissue", groups="subject")
    row = getattr(results, method)("tissue").table.loc["Fusobacterium"]
    assert row["qvalue"] < 0.05 < row["lower"]


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
def test_absolute_changes_follow_the_measured_abundances_of_the_barlow_study():
    _, counts, samples = study("barlow")
    samples = samples[samples["day"] > 0]
    counts = counts.loc[samples.index]
    common = counts.loc[:, counts.all()].mul(samples["load"] / counts.sum(axis=1), axis=0)
    measured = np.log(common).groupby(samples["diet"]).mean().diff().iloc[1]
    table = fit(counts, samples, "~ diet", groups="mouse").shift_test("diet", load="load").table
    assert (table["estimate"] - measured).abs().median() < 0.1
    assert table["estimate"].corr(measured) > 0.99


@pytest.mark.parametrize("name", sorted(set(CASES) - {"coverage_values"}))
def test_no_check_alters_the_counts_of_a_sound_study(name):
    results, _ = reference_case(name)
    model = results.model
    checked = EmuModel(model.endog, model.exog).fit(penalize=True)
    as_they_stand = EmuModel(model.endog, model.exog, accept="scale").fit(penalize=True)
    assert_allclose(checked.params, as_they_stand.params)
