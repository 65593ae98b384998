"""What the reference did, and what a sample's total and a read are."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import (
    DataWarning,
    EmuModel,
    InputError,
    aggregate_taxa,
    differential_abundance,
    example_study,
    load,
)

from ..studies import fit, quietly

N, J = 24, 40
TREATED = np.arange(N) % 2 == 1


def sequenced(cells, depths, seed=0):
    rng = np.random.default_rng(seed)
    shares = cells / cells.sum(axis=1, keepdims=True)
    counts = pd.DataFrame(rng.multinomial(np.broadcast_to(depths, len(cells)), shares))
    labels = [f"s{i}" for i in range(len(cells))]
    samples = pd.DataFrame({"period": np.where(np.arange(len(cells)) % 2, "treated", "before")})
    return counts.add_prefix("t").set_axis(labels), samples.set_axis(labels)


def community(seed=0, n=N, taxa=J, noise=0.3):
    rng = np.random.default_rng([3, seed])
    return np.exp(rng.normal(size=taxa) / 2 + noise * rng.normal(size=(n, taxa)))


def analyse(study, **options):
    with quietly():
        return differential_abundance("~ period", study[1], counts=study[0], **options)


@pytest.fixture(scope="module")
def antibiotic():
    """All fall fortyfold, but for t0, which blooms, and t1, which falls only fivefold."""
    cells = community()
    cells[TREATED] *= np.r_[40, 1 / 5, np.full(J - 2, 1 / 40)]
    return cells, sequenced(cells, 50_000)


@pytest.fixture(scope="module")
def moved(antibiotic):
    counts, samples = antibiotic[1]
    with pytest.warns(DataWarning) as raised:
        tests = differential_abundance("~ period", samples, counts=counts)
    return tests, " ".join(str(each.message) for each in raised)


def test_the_references_share_is_the_true_one(antibiotic, moved):
    shares = antibiotic[0][:, 2:].sum(axis=1) / antibiotic[0].sum(axis=1)
    truth = np.log(shares[TREATED]).mean() - np.log(shares[~TREATED]).mean()
    (row,) = moved[0].reference.to_dict("records")
    assert row["moved"]
    assert row["lower"] < truth < row["upper"]
    assert abs(row["share_estimate"] - truth) < 0.2
    assert row["taxa"] == moved[0].table["in_reference"].sum() < J


def test_shares_are_the_tests_with_equal_loads(antibiotic, moved):
    equal = analyse(antibiotic[1], load="equal").table
    assert_frame_equal(moved[0].shares.table, equal)
    assert_allclose(moved[0].table["share_estimate"], equal["estimate"], atol=1e-3)


def test_every_account_leads_with_it(moved, tmp_path):
    tests, warnings = moved
    tests.to_html(tmp_path / "report.html")
    headline = (tmp_path / "report.html").read_text("utf-8").split('"finding">')[1]
    printed = " ".join(str(tests).split())
    for account in (printed, headline, tests.methods(), tests.describe("t1"), warnings):
        assert "itself moved: its share of the reads fell" in account[:200]
        assert "loads or spike-ins" in account
    assert "1 taxon rose and 39 fell" in printed
    assert "share_fell" in next(line for line in str(tests).splitlines() if line.startswith("t1 "))
    assert "the other direction" in tests.describe("t1")
    assert "thinned" in tests.methods()


def test_a_reference_that_moved_is_not_taken_for_a_gap_in_sequencing(moved):
    assert "sequence the shallow" not in moved[1]
    assert "not from sequencing" in " ".join(moved[0].summary().as_text().split())


def test_the_papers_fit_says_so_too(antibiotic):
    summary = fit(*antibiotic[1], "~ period").summary()
    assert "The reference itself moved" in summary.as_text()


@pytest.mark.parametrize("gap", [1, 30])
def test_depth_alone_moves_nothing(gap):
    depths = np.where(TREATED, 2000 * gap, 2000)
    for seed in range(5):
        study = sequenced(community(seed, noise=1), depths, seed)
        assert not analyse(study, intervals=False).reference["moved"].item()


def test_the_seed_reaches_the_thinning():
    study = sequenced(community(), np.where(TREATED, 20_000, 1000))
    first, again, other = (analyse(study, rng=k, intervals=False).params for k in (1, 1, 2))
    assert first.equals(again)
    assert 1e-3 < (first - other).abs().max() < 1


@pytest.fixture(scope="module")
def pathogen():
    """It takes three quarters of the cells in some samples, and no other taxon changes."""
    cells = np.column_stack([community(n=32, taxa=30), np.zeros(32)])
    cells[1:16:2, -1] = 3 * cells[1:16:2].sum(axis=1)
    counts, samples = sequenced(cells, 100_000)
    samples["period"] = np.where(cells[:, -1] > 0, "treated", "before")
    return counts, samples.assign(cells=cells.sum(axis=1))


@pytest.mark.parametrize(("total", "expected"), [("cells", 0), ("equal", np.log(1 / 4))])
def test_a_load_is_shared_with_the_taxa_that_a_filter_dropped(pathogen, total, expected, tmp_path):
    tests = analyse(pathogen, load=total, min_prevalence=0.3, intervals=False)
    assert len(tests.table) == 30
    assert abs(tests.params.median() - expected) < 0.1
    tests.model.fit().save(tmp_path / "fit")
    given = pathogen[1]["cells"] if total == "cells" else total
    with quietly():
        again = load(tmp_path / "fit").shift_test("period", load=given, pool=True, intervals=False)
    assert_allclose(again.params, tests.params, atol=1e-3)


def test_and_with_those_that_have_no_name_at_a_rank(pathogen):
    lineages = {f"t{j}": f"f__F;g__G{j}" for j in range(30)} | {"t30": "f__F"}
    with quietly():
        genera = aggregate_taxa(pathogen[0], "genus", lineages, unnamed="drop")
    assert abs(analyse((genera, pathogen[1]), load="cells").params.median()) < 0.1


def test_exported_shares_are_of_all_the_reads(pathogen, tmp_path):
    analyse(pathogen, min_prevalence=0.3, intervals=False).to_csv(tmp_path / "out.csv")
    found = pd.read_csv(tmp_path / "out.csv", index_col=0)["median_share_treated"]
    shares = pathogen[0].div(pathogen[0].sum(axis=1), axis=0)[pathogen[1]["period"] == "treated"]
    assert_allclose(found, shares.median()[found.index])


def test_detection_limits_are_found_allowed_for_and_stated():
    discoveries = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        cells = np.exp(1.5 * rng.normal(size=150) + rng.normal(size=(40, 150)))
        counts, samples = sequenced(cells, np.where(np.arange(40) % 2, 200_000, 40_000), seed)
        tests = analyse((counts.where(counts >= 150, 0), samples), intervals=False)
        discoveries.append((tests.qvalues <= 0.1).sum())
        assert "detection limits" in tests.summary().as_text()
    assert sum(discoveries) <= 2
    assert "detection limit" not in analyse((counts, samples), intervals=False).summary().as_text()


def test_exact_proportions_with_their_depths_give_the_counts_result():
    cells = community(taxa=60, noise=2.5)
    counts, samples = sequenced(cells, np.random.default_rng(0).integers(500, 5000, N))
    depths = counts.sum(axis=1)
    proportions = analyse((counts.div(depths, axis=0), samples), depth=depths).table
    columns = ["estimate", "pvalue", "qvalue"]
    assert_allclose(proportions[columns], analyse((counts, samples)).table[columns], atol=1e-6)


def test_raw_counts_with_a_wide_gap_are_reads_and_the_gap_is_named():
    counts, samples = sequenced(community(), np.where(TREATED, 90_000, 3000))
    results = fit(counts, samples, "~ period")
    with pytest.warns(DataWarning, match="sequenced about 30 times as deep"):
        tests = results.shift_test("period", pool=True, intervals=False)
    assert "not in reads" not in tests.summary().as_text()


def test_the_end_of_a_search_is_no_estimate():
    rng, day = np.random.default_rng(0), np.tile(np.arange(10) * 10, 8)
    counts, samples = sequenced(community(n=80, taxa=30), 5000)
    samples = samples.assign(day=day + rng.random(80), arm=np.repeat([*"ab"] * 4, 10))
    counts.loc[(samples["arm"] == "a") & (samples["day"] < 75), "t0"] = 0
    with quietly():
        tests = differential_abundance(
            "~ arm * bs(day, df=3)", samples, counts=counts, at={"day": 10}, intervals=False
        )
    assert tests.table.loc["t0", "flag"] == "separated"
    assert "e+" not in tests.describe("t0")


def test_copies_keep_the_counts_and_a_pickle_keeps_the_shares(moved):
    tests = moved[0]
    assert_frame_equal(copy.deepcopy(tests).abundances, tests.abundances)
    back = pickle.loads(pickle.dumps(tests))
    assert str(back) == str(tests)
    with pytest.raises(InputError, match="pickled"):
        _ = back.model


def test_other_tests_have_no_table_of_shares(counts, samples):
    tests = EmuModel.from_formula("~ group", samples, counts=counts).fit().wald_test("group")
    with pytest.raises(InputError, match="comes from a shift test"):
        _ = tests.shares


@pytest.mark.filterwarnings("ignore:Dropped")
def test_under_a_steady_reference_a_share_changes_as_it_does_with_equal_loads():
    counts, samples, _ = example_study()
    tests = differential_abundance("~ status + age", samples, counts=counts, intervals=False)
    table, equal = tests.table, tests.shares.table
    assert not tests.reference["moved"].item()
    errors = (table["share_estimate"] - equal["estimate"]) / equal["se"]
    assert errors.abs().max() < 0.5
    assert abs(errors.median()) < abs(
        ((table["estimate"] - equal["estimate"]) / equal["se"]).median()
    )
