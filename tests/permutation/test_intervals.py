"""The intervals that invert the shift and the permutation test."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

from emu_stats import InputError, Mean, Reference

from ..studies import fit, small_study, sparse_study, time_series

pytestmark = [
    pytest.mark.parametrize("method", ["shift_test", "permutation_test"]),
    pytest.mark.filterwarnings("ignore::emu_stats.DataWarning"),
]


@pytest.fixture(scope="module")
def sparse():
    counts, samples = sparse_study(2, 60, 100)
    counts.iloc[30:, :15] *= 20
    return counts, samples


@pytest.mark.parametrize(
    ("formula", "hypothesis", "model", "options"),
    [
        ("~ group + x", "group", {}, {}),
        ("~ group", "group", {"groups": "subject"}, {"value": 1.0}),
        ("~ group + x", "x", {"constraint": Mean(min_prevalence=0.5)}, {"alpha": 0.2}),
        ("~ group * x", "group", {}, {"at": {"x": 0.5}}),
        ("~ site + group", "site[T.skin] - site[T.mouth]", {}, {"strata": "group"}),
    ],
)
def test_an_interval_excludes_the_null_exactly_when_p_is_small(
    sparse, method, formula, hypothesis, model, options
):
    table = getattr(fit(*sparse, formula, **model), method)(hypothesis, **options).table
    table, value = table.dropna(subset="pvalue"), options.get("value", 0)
    excluded = (table["lower"] > value) | (table["upper"] < value)
    assert excluded.any()
    assert (excluded == (table["pvalue"] <= options.get("alpha", 0.05))).all()
    # An end that disagrees with its p-value is moved to just beside the null, which forces the
    # above. Only chance near the level may call for that.
    moved = ((table[["lower", "upper"]] - value).abs().min(axis=1) < 1.1e-3) & (table["se"] > 0)
    near = (table["pvalue"] / options.get("alpha", 0.05)).between(0.5, 2)
    assert not (moved & ~near).any()
    assert moved.mean() < 0.1
    outside = ~table["estimate"].between(table["lower"], table["upper"])
    assert set(table["flag"][outside]) <= {"outside_interval", "opposite_sign"}
    assert "outside_interval" not in set(table["flag"][~outside])


@pytest.mark.parametrize("hypothesis", ["group", "x"])
def test_the_test_changes_its_verdict_within_3_percent_of_each_end(method, hypothesis):
    test = getattr(fit(*small_study(n=60), constraint=Reference("t0")), method)
    test = partial(test, pool=False) if method == "shift_test" else test
    table = test(hypothesis, alpha=0.1).table
    assert table.loc["t0", ["lower", "upper"]].tolist() == [0, 0]
    for taxon, lower, upper in table[["lower", "upper"]][1:4].itertuples():
        step = 0.03 * (upper - lower)
        values = lower - step, lower + step, upper - step, upper + step
        found = [
            test(hypothesis, taxon, value=v, alpha=0.1, intervals=False).pvalues.item()
            for v in values
        ]
        assert [p <= 0.1 for p in found] == [True, False, False, True]


def test_coverage_of_known_changes(method):
    covered = []
    for seed in range(5):
        counts, samples = sparse_study(seed, 60, 120)
        changed = counts.columns[counts.mean() < 5][::4]
        counts.loc[samples["group"] == "a", changed] = np.random.default_rng(seed).binomial(
            counts.loc[samples["group"] == "a", changed], 0.25
        )
        table = getattr(fit(counts, samples, "~ group"), method)("group").table
        truth = np.log(4) * table.index.isin(changed)
        covered += list((table["lower"] <= truth) & (truth <= table["upper"]))
    assert 0.93 <= np.mean(covered) < 0.995


def test_a_taxon_absent_from_one_group_is_bounded_on_one_side(sparse, method):
    counts, samples = sparse
    counts = counts.assign(new=np.r_[np.zeros(30), np.arange(30) % 4 * 9], once=np.eye(60)[40] * 3)
    table = getattr(fit(counts, samples, "~ group"), method)("group", ["new", "once"]).table
    assert np.isposinf(table["upper"]).all()
    assert np.isfinite(table["estimate"]).all()
    assert table["lower"]["new"] > 1 > 0 > table["lower"]["once"]


def test_a_taxon_seen_in_two_clusters_is_not_bounded(method):
    counts, samples = time_series(0)
    counts["rare"] = 20 * samples["subject"].isin([0, 1])
    table = getattr(fit(counts, samples, "~ arm", groups="subject"), method)("arm", "rare").table
    assert table[["lower", "upper"]].to_numpy().tolist() == [[-np.inf, np.inf]]


def test_no_gap_is_bridged_across_a_rejected_null(method):
    # Far below 0, the one huge treated sample decides the mean's statistic, which is accepted.
    counts, samples = sparse_study(0, 200, 60)
    rng, treated = np.random.default_rng(0), (samples["group"] == "b").to_numpy()
    level = rng.lognormal(-8, 2, 200) * np.where(treated, 30, 1) * (rng.random(200) < 0.5)
    counts["new"] = rng.poisson(level * counts.sum(axis=1))
    test = getattr(fit(counts, samples, "~ group + x + site"), method)
    lower = test("group", "new").table["lower"].item()
    assert lower > 0.5
    assert test("group", "new", value=lower + 0.3).pvalues.item() > 0.05


def test_levels_and_skipping(clean, method):
    test = getattr(clean, method)
    usual, narrow, bare = test("group"), test("group", alpha=0.2), test("group", intervals=False)
    assert (narrow.table["lower"] > usual.table["lower"]).all()
    assert "10%" in narrow.summary().as_text()
    assert "80% interval" in narrow.describe("t1")
    assert bare.table[["lower", "upper"]].isna().all(axis=None)
    assert "2.5%" not in bare.summary().as_text()
    pd.testing.assert_series_equal(bare.pvalues, usual.pvalues)
    with pytest.raises(InputError, match="alpha"):
        test("group", alpha=5)
