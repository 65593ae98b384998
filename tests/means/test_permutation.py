from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import (
    Custom,
    DataWarning,
    EmuModel,
    InputError,
    Mean,
    Reference,
    SmoothedMedian,
    TaxonTests,
    compare_fits,
    load,
    simulate_power,
)

from .. import oracle
from ..studies import DATA, fit, scheme, small_study, sparse_study


def nulls_of(results, tested, g, blocks=None, groups=None):
    X, Y = results.model.exog, results.model.endog
    Q = np.delete(X, tested, axis=1)
    errors = results.get_robustcov_results("robust").bse
    wald = results.params.iloc[tested].to_numpy(), errors.iloc[tested].to_numpy()
    totals = oracle.steady_totals(Y, X[:, tested], *wald, oracle.units(groups, len(Y)).shape[1])
    offsets = oracle.centred_offsets(Q, X[:, tested], Y, totals, g, blocks)
    return Q, [oracle.weighted_null(Q, y, offsets, blocks) for y in results.model.endog.T]


@pytest.mark.parametrize(
    "groups", [None, np.arange(24) // 2, np.arange(24) // 3, np.arange(24) // 4]
)
@pytest.mark.parametrize(
    ("constraint", "g"),
    [
        (SmoothedMedian(0.1), oracle.smoothed_median),
        (Mean(), np.mean),
        (Reference("t0"), lambda b: b[0]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*(invalid value|divide by zero):RuntimeWarning")
def test_the_statistic_against_a_plain_loop(constraint, g, groups):
    counts, samples = small_study(3)
    samples["z"] = np.random.default_rng(0).normal(size=24)
    results = fit(counts, samples, "~ group + x + z", constraint, groups=groups)
    tests, z = results.permutation_test("z", correction=None), samples["z"].to_numpy()
    blocks = None if "labels shuffled among whole clusters" in scheme(tests) else groups
    (Q, nulls), added = nulls_of(results, 3, g, blocks, groups), 0
    if "reversed" in scheme(tests):
        x = oracle.residual(z, np.hstack([Q, oracle.indicators(blocks, 24)]))
        x = oracle.residual(x, oracle.indicators(groups, 24))
        added = oracle.missing_variances(x, np.array([R for _, R, _ in nulls]), groups)
    expected = oracle.permutation_statistics(Q, z, nulls, g, groups, blocks, added)
    expected *= oracle.shortfalls(Q, z, nulls, groups, blocks)
    assert_allclose(tests.table["statistic"][1:], expected[1:], atol=1e-4)


def test_pvalues_against_full_enumeration():
    counts, samples = small_study(1, n=9, J=5)
    results = fit(counts, samples, "~ group")
    tests = results.permutation_test("group")
    Q, nulls = nulls_of(results, 1, oracle.smoothed_median)
    permutations = [np.isin(range(9), chosen) * 1.0 for chosen in combinations(range(9), 4)]
    T = np.array(
        [oracle.permutation_statistics(Q, x, nulls, oracle.smoothed_median) for x in permutations]
    )
    observed = [(x == results.model.exog[:, 1]).all() for x in permutations].index(True)
    above = np.clip(0.5 + (np.delete(T, observed, axis=0) - T[observed]) / 0.3, 0, 1).sum(axis=0)
    expected = np.minimum(1, 2 * (1 + np.minimum(above, 125 - above)) / 126)
    assert_allclose(tests.table["pvalue"], expected, atol=3e-4)
    assert set(tests.table["permutations"]) == {125}
    assert "smallest possible p-value is 0.016" in tests.summary().as_csv()
    assert_frame_equal(results.permutation_test("group", rng=5).table, tests.table)


def test_three_against_three_says_that_nothing_can_be_found():
    with pytest.warns(DataWarning, match="only 20 permutations.*smallest possible is 0.1"):
        fit(*small_study(n=6), "~ group").permutation_test("group")


@pytest.fixture(scope="module")
def sparse():
    counts, samples = sparse_study(0, 60, 250)
    counts.iloc[30:, :40] *= 30
    return counts, samples, fit(counts, samples, "~ group + x")


def test_the_same_seed_gives_the_same_pvalues(sparse):
    counts, samples, results = sparse
    whole = results.permutation_test("group", n_jobs=2).table
    parts = [results.permutation_test("group", counts.columns[k::3], n_jobs=1) for k in range(3)]
    assert_frame_equal(TaxonTests.combine(parts).table, whole, check_exact=True)
    shuffled = fit(counts.sample(frac=1, axis=1, random_state=0), samples[::-1], "~ x + group")
    again = shuffled.permutation_test("group").table.loc[whole.index]
    assert again["pvalue"].tolist() == whole["pvalue"].tolist()
    other = results.permutation_test("group", counts.columns[1::3], rng=1)
    assert not np.allclose(other.table["pvalue"], parts[1].table["pvalue"])
    with pytest.raises(InputError, match="settings"):
        TaxonTests.combine([parts[0], other])


def test_the_default_centre_is_the_common_taxa_and_a_chosen_one_is_obeyed(sparse):
    *_, results = sparse
    tests = results.permutation_test("group")
    common = results.with_constraint(SmoothedMedian(min_prevalence=0.3))
    assert_allclose(tests.table["estimate"], common.params.loc["group[T.b]"])
    assert_frame_equal(common.permutation_test("group").table, tests.table)
    assert "relative to the common taxa" in tests.summary().as_csv()
    for chosen in (Mean(), SmoothedMedian(min_prevalence=0)):
        other = results.with_constraint(chosen)
        table = other.permutation_test("group", "t50").table
        assert_allclose(table["estimate"], other.params.loc["group[T.b]", "t50"])


def test_a_lone_signal_among_a_thousand_passes():
    rng = np.random.default_rng(0)
    samples = pd.DataFrame({"x": np.repeat([0, 1], 20)})
    counts = rng.negative_binomial(3, 0.1, (40, 1000))
    counts[20:, 7] *= 10
    results = EmuModel.from_formula("~ x", samples, counts=counts).fit()
    table = results.permutation_test("x").table
    assert table.index[table["qvalue"] <= 0.05].tolist() == [7]
    assert table["pvalue"].min() > 0
    assert table["permutations"].median() == 256
    assert 0.025 < (table["pvalue"] < 0.05).mean() < 0.07
    with pytest.warns(DataWarning, match="number of permutations holds back"):
        few = results.permutation_test("x", permutations=999)
    assert few.table["pvalue"].min() == 2 / 1000
    assert "holds back" in few.summary().as_csv()


@pytest.mark.parametrize("constraint", ["smoothed_median", "mean", Reference(0), Custom(np.mean)])
def test_a_true_null_value_is_kept_beside_large_one_sided_effects(constraint):
    rng, x = np.random.default_rng(1), np.repeat([0, 1], [60, 30])
    effects = np.r_[np.zeros(14), 3, 3, 3, 3, 3, 1]
    counts = rng.poisson(200 * np.exp(np.outer(x, effects) + rng.normal(size=(90, 1))))
    results = EmuModel.from_formula("~ x", pd.DataFrame({"x": x}), counts=counts).fit(constraint)
    centre = results.constraints["x"]
    truth = 1 - (
        oracle.smoothed_median(effects)
        if constraint == "smoothed_median"
        else 0.8 * (centre != Reference(0))
    )
    p = [
        results.permutation_test("x", 19, value=truth + d).table["pvalue"].item() for d in (0, 0.1)
    ]
    assert p[0] > 0.05
    assert p[1] < 0.001


def test_a_contrast_equals_a_change_of_baseline_and_a_pairwise_row(counts, samples, sites):
    expected = sites.permutation_test("site[T.skin] - site[T.mouth]")
    recoded = fit(counts, samples, "~ C(site, Treatment('mouth')) + x")
    for table in (
        recoded.permutation_test("C(site, Treatment('mouth'))[T.skin]").table,
        sites.permutation_test_pairwise("site").table.loc["skin - mouth"],
    ):
        assert_allclose(table["pvalue"], expected.table["pvalue"], rtol=1e-9)
    assert "kept apart from the rest" in scheme(expected)


def repeated_measures(seed, subjects=24, J=40):
    """Subjects and days have effects, and in the first taxon so has treatment by day."""
    rng = np.random.default_rng(seed)
    subject, day = np.divmod(np.arange(3 * subjects), 3)
    arm = subject < subjects // 3
    eta = 3 + rng.normal(size=(subjects, J))[subject] + np.outer(day, rng.normal(0, 0.5, J))
    eta[:, 0] += 2.5 * arm * day
    samples = pd.DataFrame({"subject": subject, "day": day, "arm": np.where(arm, "b", "a")})
    samples["mixed"] = rng.normal(size=subjects)[subject] + 0.3 * rng.normal(size=len(day))
    counts = pd.DataFrame(rng.poisson(np.exp(eta + rng.normal(0, 0.4, eta.shape))))
    kept = rng.random(len(day)) > 0.1
    return counts[kept], samples[kept]


@pytest.mark.parametrize(
    ("formula", "hypothesis", "words"),
    [
        ("~ arm + day", "arm", "whole clusters"),
        ("~ arm * day", "arm:day", "whole clusters"),
        ("~ arm * C(day)", "arm:day", "whole clusters"),
        ("~ arm * day", "arm", "whole clusters"),
        ("~ mixed + day", "mixed", "labels shuffled among whole clusters, and kept or reversed"),
    ],
)
@pytest.mark.filterwarnings("ignore:.*varies both within clusters")
def test_repeated_measures_keep_their_level(formula, hypothesis, words):
    runs = [fit(*repeated_measures(seed), formula, groups="subject") for seed in range(8)]
    tests = [each.permutation_test(hypothesis, permutations=3000, correction=None) for each in runs]
    assert words in scheme(tests[0])
    pvalues = np.array([each.table["pvalue"] for each in tests])
    assert 0.01 < (pvalues[:, 1:] < 0.05).mean() < 0.085
    if hypothesis == "arm:day":
        assert np.median(pvalues[:, 0]) < 0.05


def test_pairs_are_exchanged_within(counts, samples):
    for formula, groups in (
        ("~ group", "cage"),
        ("~ group + C(cage)", "cage"),
        ("~ group + C(cage)", None),
    ):
        tests = fit(counts, samples, formula, groups=groups).permutation_test("group")
        assert scheme(tests) == "labels swapped within each of 12 clusters (cage)"
        assert set(tests.table["permutations"]) == {2**12 - 1}


def test_strata_hold_a_batch_fixed(samples):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(
        {"batch": np.repeat([0, 1], 30), "x": np.r_[np.arange(30) < 4, np.arange(30) > 3]}
    )
    counts = rng.poisson(np.exp(4 + np.outer(data["batch"], rng.normal(size=60))))
    results = EmuModel.from_formula("~ x", data, counts=counts).fit()
    tests = results.permutation_test("x", strata="batch")
    assert (results.permutation_test("x").table["pvalue"] < 0.05).mean() > 0.7
    assert (tests.table["pvalue"] < 0.05).mean() < 0.1
    assert "within strata of batch" in scheme(tests)
    assert_frame_equal(
        results.permutation_test("x", strata=data["batch"].to_numpy()).table, tests.table
    )


def test_evidence_against_the_estimate_is_flagged():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.repeat([0, 1], 40)})
    counts = rng.poisson(50, (80, 30))
    counts[:, 0] = np.where(data["x"] == 1, 400, 100)
    counts[0] *= 1000
    counts[0, 0] *= 6
    table = EmuModel.from_formula("~ x", data, counts=counts).fit().permutation_test("x").table
    assert table.loc[0, "estimate"] < 0 < table.loc[0, "statistic"]
    assert table.loc[0, "flag"] == "opposite_sign"


@pytest.mark.parametrize(
    ("hypothesis", "options", "message"),
    [
        ("group", {"strata": "group"}, "does not vary within the strata"),
        ("site", {"strata": "group"}, "span several strata"),
        (["site", "group"], {}, "Test the parts separately"),
        ("group", {"strata": "nope"}, "Unknown column for strata"),
        ("group", {"strata": [np.nan] + [1] * 23}, "strata is missing for 1 sample"),
        ("group", {"permutations": 0}, "permutations must be"),
        ("group", {"rng": -1}, "rng must be"),
    ],
)
def test_refusals(counts, samples, hypothesis, options, message):
    with pytest.raises(InputError, match=message):
        fit(counts, samples, "~ group + site", groups="cage").permutation_test(
            hypothesis, **options
        )


@pytest.mark.parametrize("method", ["shift", "permutation"])
def test_loaded_fits_comparisons_and_power(method, clean, tmp_path):
    clean.save(tmp_path / "fit")
    tests = clean.permutation_test("x", strata="group")
    assert_frame_equal(
        load(tmp_path / "fit").permutation_test("x", strata="group").table, tests.table
    )
    assert getattr(load(DATA / "version_1.emu"), f"{method}_test")("group").pvalues.notna().all()
    assert f"{method} test" in compare_fits([clean], "x", method=method).as_csv()
    settings = {"n_taxa": 10, "distribution": "poisson"}
    power = simulate_power(20, [0, 2], settings=settings, method=method, replicates=20, rng=0)
    assert power["power"].iloc[0] <= 0.2
    assert power["power"].iloc[1] == 1


def thinned(counts, rows, share, seed):
    kept = np.where(np.asarray(rows)[:, None], share, 1)
    return pd.DataFrame(np.random.default_rng(seed).binomial(counts, kept), *counts.axes)


def small_deep_group(seed):
    counts, samples = sparse_study(seed, 140, first=20)
    return fit(thinned(counts, samples["group"] == "b", 0.1, seed), samples, "~ group"), "group"


def pairs_of_unequal_depth(seed):
    counts, samples = sparse_study(seed)
    counts = counts.iloc[:30].to_numpy()[np.arange(60) % 30] + 0 * counts
    counts = thinned(thinned(counts, [True] * 60, 0.5, seed), samples["group"] == "b", 0.1, seed)
    return fit(counts, samples, "~ group", groups="subject"), "group"


def treatment_by_time(seed):
    counts, samples = sparse_study(seed)
    samples["arm"] = samples["subject"] % 2
    return fit(counts, samples, "~ group * arm", groups="subject"), "group:arm"


def treatment_by_time_with_a_shallow_visit(seed):
    counts, samples = sparse_study(seed)
    samples["arm"] = samples["subject"] % 2
    counts = thinned(counts, (samples["group"] == "b") & (samples["arm"] == 1), 0.1, seed)
    return fit(counts, samples, "~ group * arm", groups="subject"), "group:arm"


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
@pytest.mark.parametrize(
    "design",
    [
        small_deep_group,
        pairs_of_unequal_depth,
        treatment_by_time,
        treatment_by_time_with_a_shallow_visit,
    ],
)
def test_rare_taxa_give_no_tiny_pvalues_where_permutation_cannot_imitate_them(design):
    runs = [results.permutation_test(term) for results, term in map(design, range(6))]
    pvalues = pd.concat([each.pvalues for each in runs]).dropna()
    assert len(pvalues) > 500
    assert (pvalues < 0.002).sum() <= 4


def test_arms_that_meet_on_one_day_are_not_found_to_differ_there():
    subject, day = np.divmod(np.arange(90), 3)
    samples = pd.DataFrame({"subject": subject, "day": day, "arm": subject % 2})
    rng = np.random.default_rng(0)
    eta = 4 + rng.normal(0, 0.3, (30, 60))[subject]
    eta[:, :20] += np.outer(samples["arm"] * (day - 2), np.resize([-0.7, 0.7], 20))
    results = fit(rng.poisson(np.exp(eta)), samples, "~ arm * day", groups="subject")
    last, first = (results.permutation_test("arm", at={"day": k}).pvalues[:20] for k in (2, 0))
    assert (last < 0.05).sum() <= 3
    assert first.max() < 0.01


def test_unchanged_taxa_stay_null_when_the_largest_bloom():
    medians = []
    for seed in range(4):
        rng, x = np.random.default_rng(seed), np.repeat([0, 1], 70)
        # As in vaginal samples, one taxon either dominates or is nearly absent.
        dominated = rng.random((140, 1)) < 0.7
        means = rng.lognormal(0, 1.5, 60) * rng.lognormal(0, 0.5, (140, 60))
        means *= np.where(dominated, 0.3, 5)
        means[:, 0] = np.where(dominated[:, 0], 300, 3) * 10**x
        results = fit(rng.poisson(means), pd.DataFrame({"x": x}), "~ x")
        medians.append(results.permutation_test("x").table["statistic"][1:].median())
    assert np.abs(medians).mean() < 0.15


def test_a_thousandfold_rise_in_cells_per_gram_is_found():
    found = []
    for seed in range(10):
        counts, samples = sparse_study(seed, 30, 80)
        cells = 1e11 * counts.div(counts.sum(axis=1), axis=0)
        taxon = (counts > 0).sum().idxmax()
        cells[taxon] *= np.where(samples["group"] == "b", 1000, 1)
        found.append(fit(cells, samples, "~ group").permutation_test("group").qvalues[taxon])
    assert np.median(found) <= 0.1


def test_a_smallest_pvalue_that_cannot_survive_the_correction_is_explained():
    rng = np.random.default_rng(0)
    samples = pd.DataFrame({"x": [0, 1] * 12, "pair": np.arange(24) // 2})
    counts = rng.negative_binomial(3, 0.1, (24, 300))
    counts[:, 0] = 5000 * samples["x"]
    results = fit(counts, samples, "~ x", groups="pair")
    with pytest.warns(DataWarning, match="no p-value below 0.00049.* 300 tests raises to q = 0.15"):
        tests = results.permutation_test("x")
    assert "however large the change" in tests.summary().as_csv()
    assert results.permutation_test("x", correction=None).pvalues[0] < 0.001
    counts[:, :9] = counts[:, [0]]
    assert fit(counts, samples, "~ x", groups="pair").permutation_test("x").qvalues[0] < 0.05


def test_memory_is_checked_before_the_work(clean, monkeypatch):
    monkeypatch.setattr("emu_stats.memory.available_bytes", lambda: 1e6)
    with pytest.raises(InputError, match="test of 24 samples and 6 taxa needs about"):
        clean.permutation_test("group")
