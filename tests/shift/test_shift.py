from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import DataWarning, InputError, TaxonTests, compare_fits, load

from .. import oracle
from ..studies import fit, small_study, sparse_study, time_series


def balanced(n, J=8):
    """A study whose depths are too alike between the groups for any thinning."""
    rng = np.random.default_rng(n)
    samples = small_study(n=n)[1].assign(cells=rng.lognormal(20, 0.2, n))
    means = np.exp(rng.normal(2, 0.8, (n, J)) + rng.normal(0, 0.4, (n, 1)) + np.linspace(-1, 2, J))
    return pd.DataFrame(rng.poisson(means), samples.index).add_prefix("t"), samples


def test_pvalues_against_full_enumeration():
    counts, samples = balanced(10)
    Y, column = counts.to_numpy(float), (samples["group"] == "b").to_numpy(float)
    W, R = oracle.capped_residuals(Y, np.log(Y.sum(axis=1)), np.ones((10, 1)), column)
    others = [
        np.isin(range(10), k) - 0.5 for k in combinations(range(10), 5) if k != (1, 3, 5, 7, 9)
    ]
    T = np.array([oracle.moderated_statistics(W, R, x[:, None], np.ones((10, 1))) for x in others])
    bandwidths = 0.002 + 0.3 * (R**4).sum(axis=1) / (R**2).sum(axis=1) ** 2
    excess = (
        T - oracle.moderated_statistics(W, R, column[:, None] - 0.5, np.ones((10, 1)))
    ) / bandwidths
    above = np.clip(0.5 + excess, 0, 1).sum(axis=0)
    tests = fit(counts, samples, "~ group").shift_test("group", load="equal", pool=False)
    expected = np.minimum(1, 2 * (1 + np.minimum(above, 251 - above)) / 252)
    assert_allclose(tests.pvalues, expected, atol=3e-4)


@pytest.fixture(scope="module")
def known():
    """Five taxa rise fourfold against the rest, while the whole community falls to a third."""
    rng = np.random.default_rng(0)
    samples = pd.DataFrame({"group": np.repeat(["a", "b"], 150)}).rename("s{}".format)
    treated = (samples[["group"]] == "b").to_numpy()
    cells = rng.lognormal(np.linspace(2, 0, 60), 1, (300, 60)) * (rng.random((300, 60)) < 0.85)
    cells *= np.where(treated, np.where(np.arange(60) < 5, 4, 1) / 3, 1)
    samples["cells"] = 1e8 * cells.sum(axis=1)
    reads = rng.poisson(rng.lognormal(8, 0.5, (300, 1)) * cells / cells.sum(axis=1, keepdims=True))
    return fit(pd.DataFrame(reads, samples.index), samples, "~ group"), samples


@pytest.mark.parametrize(
    ("basis", "unchanged", "words"),
    [
        (None, 1, "relative to the smoothed median"),
        ("cells", 1 / 3, "in absolute terms, by the measured load 'cells'"),
        ("equal", 1 / (1 + 3 * 0.18), "as a share of the reads"),
    ],
)
def test_estimates_recover_a_multiplied_distribution(known, basis, unchanged, words):
    tests = known[0].shift_test("group", load=basis, permutations=999, correction=None)
    found = tests.table["estimate"].to_numpy()
    assert_allclose(
        [found[:5].mean(), found[5:].mean()], np.log([4 * unchanged, unchanged]), atol=0.15
    )
    for text in (tests.summary().as_csv(), tests.methods(), tests.describe(0)):
        assert "typical" in text
        assert words in text.lower()
        assert "mean true abundance" not in text


def test_the_statistic_is_about_0_at_the_estimate(known):
    results, options = known[0], {"intervals": False, "permutations": 99, "correction": None}
    for taxon in (0, 30, 59):
        estimate = results.shift_test("group", [taxon], **options).table["estimate"].item()
        at_it = results.shift_test("group", [taxon], value=estimate, **options)
        assert abs(at_it.table["statistic"].item()) < 0.05


def test_a_taxon_that_becomes_common_is_found_though_its_mean_is_unchanged():
    counts, samples = sparse_study(1, n=100, J=80)
    rng, treated = np.random.default_rng(0), (samples["group"] == "b").to_numpy()
    shares = (np.arange(100) % 50 < np.where(treated, 35, 8)) * 0.003
    shares[:2] = (shares[treated].sum() - shares[2:50].sum()) / 2
    counts["new"] = rng.poisson(shares * counts.sum(axis=1))
    results = fit(counts, samples, "~ group")
    assert results.shift_test("group").qvalues["new"] < 0.05
    assert results.permutation_test("group", "new").pvalues["new"] > 0.1


@pytest.mark.parametrize("bad", [np.nan, 0, -3, np.inf, "many"])
def test_a_bad_load_is_refused_by_its_sample(clean, samples, bad):
    loads = pd.Series(1e9, samples.index, dtype=object)
    loads["s-05"] = bad
    with pytest.raises(InputError, match=r"load .*'s-05'"):
        clean.shift_test("group", load=loads)


def test_loads_match_by_label_and_have_no_unit(known):
    results, samples = known
    options = {"taxa": [0, 9], "permutations": 499, "correction": None}
    named = results.shift_test("group", load="cells", **options).table
    again = results.with_constraint("mean").shift_test(
        "group", load=samples["cells"][::-1] / 1e9, **options
    )
    assert_frame_equal(again.table, named, rtol=1e-5)
    with pytest.raises(InputError, match="Unknown column for load"):
        results.shift_test("group", load="cell")


@pytest.fixture(scope="module")
def sparse():
    counts, samples = sparse_study(0, 60, 250)
    counts.iloc[30:, :40] *= 30
    results = fit(counts, samples, "~ group + x")
    return counts, samples, results, results.shift_test("group", n_jobs=2).table


def test_slices_orders_and_loaded_fits_agree(sparse, tmp_path):
    counts, samples, results, whole = sparse
    results.save(tmp_path / "fit.emu")
    loaded = load(tmp_path / "fit.emu")
    parts = [loaded.shift_test("group", counts.columns[k::3], n_jobs=1) for k in range(3)]
    assert_frame_equal(TaxonTests.combine(parts).table, whole, rtol=1e-6)
    shuffled = fit(counts.sample(frac=1, axis=1, random_state=0), samples[::-1], "~ x + group")
    assert shuffled.shift_test("group").pvalues[whole.index].tolist() == whole["pvalue"].tolist()
    with pytest.raises(InputError, match="differ"):
        TaxonTests.combine([parts[0], loaded.shift_test("group", counts.columns[1], load="equal")])


def test_permutations_are_spent_near_the_threshold(sparse):
    results = sparse[2]
    whole = results.shift_test("group", pool=False, intervals=False).table
    near, far = whole.query("0.07 < qvalue < 0.12"), whole.query("pvalue > 0.5")
    assert near["permutations"].min() > 10_000 > 10 * far["permutations"].max()
    other = results.shift_test("group", pool=False, rng=1, intervals=False).qvalues
    assert ((other <= 0.1) != (whole["qvalue"] <= 0.1)).sum() <= 1


def test_a_rescaled_table_gives_the_same_pvalues(sparse):
    counts, samples, _, whole = sparse
    tests = fit(counts.div(counts.sum(axis=1), axis=0) * 1e6, samples).shift_test("group")
    assert_allclose(tests.table["statistic"], whole["statistic"], atol=1e-6)
    assert "not in reads" in tests.summary().as_csv()


def test_pairwise_and_joint_tests(sites):
    pairs = sites.shift_test_pairwise("site", load="equal").table
    alone = sites.shift_test("site[T.skin] - site[T.mouth]", load="equal").table
    columns = ["estimate", "statistic", "lower", "upper"]
    assert_allclose(pairs.loc["skin - mouth"][columns], alone[columns])
    joint = sites.shift_test("site").table
    assert joint[["estimate", "lower", "upper"]].isna().all(axis=None)
    assert joint["pvalue"].between(0, 1).all()


@pytest.mark.parametrize("design", ["deep group", "few against many", "crossover"])
@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
@pytest.mark.slow
def test_null_studies_keep_their_level(design):
    pvalues = []
    # Taxa of one study err together, so the share needs many studies to settle.
    for seed in range(24):
        if design == "crossover":
            results = fit(*time_series(seed), "~ treated + late", groups="subject")
        else:
            counts, samples = sparse_study(
                seed, 80, first=10 if design == "few against many" else 40
            )
            if design == "deep group":
                counts[:40] = np.random.default_rng(seed).binomial(counts[:40], 0.1)
            results = fit(counts, samples, "~ group")
        term = "treated" if design == "crossover" else "group"
        pvalues += list(
            results.shift_test(term, intervals=False, permutations=2000).pvalues.dropna()
        )
    assert 0.01 < np.mean(np.array(pvalues) <= 0.05) < 0.075
    assert np.mean(np.array(pvalues) <= 0.005) < 0.0125


def test_wherever_a_test_is_named(sparse):
    counts, _, results, whole = sparse
    assert "typical fold change" in compare_fits([results], "group", method="shift").as_csv()
    sentence = results.describe("group", whole["pvalue"].idxmax(), method="shift")
    assert f"shift test p = {whole['pvalue'].max():.3f}" in sentence
    assert (
        "shift test holds"
        in results.check_calibration("group", method="shift", replicates=10).verdict
    )
    with pytest.raises(InputError, match="wald test takes no load"):
        results.check_calibration("group", load="equal")
    with pytest.warns(DataWarning, match="only 20 permutations"):
        fit(counts[27:33].loc[:, counts[27:33].any()], sparse[1][27:33], "~ group").shift_test(
            "group", pool=False
        )


def test_memory_is_checked_before_the_work(clean, monkeypatch):
    monkeypatch.setattr("emu_stats.memory.available_bytes", lambda: 1e6)
    with pytest.raises(InputError, match="shift test of 24 samples"):
        clean.shift_test("group")


def test_a_taxon_that_thinning_empties_is_no_discovery():
    rng = np.random.default_rng(5)
    arm = np.repeat(["a", "b", "c"], [10, 20, 30])
    means = rng.gamma(0.5, 40, (60, 100)) * np.where(arm == "b", 0.1, 1)[:, None]
    single = np.eye(60, dtype=int)[:, 30:]
    counts = pd.DataFrame(np.hstack([rng.poisson(means), single]))
    tests = fit(counts, pd.DataFrame({"arm": arm}), "~ arm").shift_test("arm")
    assert "thinned" in str(tests.summary())
    # One read in one of thirty samples can be no evidence.
    assert tests.pvalues.iloc[100:].min() > 0.05


@pytest.mark.parametrize(("formula", "term"), [("~ x * site", "x:site"), ("~ x + site", "x")])
def test_one_shallow_cell_makes_no_discovery_of_a_single_read(formula, term):
    rng = np.random.default_rng(2)
    samples = pd.DataFrame({"x": np.arange(80) % 2, "site": np.arange(80) // 40})
    depths = rng.lognormal(0, 0.5, 80) * np.where(samples["x"] * samples["site"], 0.2, 1)
    common = rng.poisson(rng.gamma(2, 20, (80, 80)) * depths[:, None])
    counts = pd.DataFrame(np.hstack([common, np.eye(80, dtype=int)]))
    tests = fit(counts, samples, formula).shift_test(term, intervals=False)
    assert tests.pvalues.iloc[80:].min() > 0.01
