import pickle
import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy.stats import false_discovery_control

from emu_stats import (
    Custom,
    DataWarning,
    InputError,
    Mean,
    Reference,
    SmoothedMedian,
    TaxonTests,
    differential_abundance,
    simulate_power,
)
from emu_stats.permutation import pool

from .. import oracle
from ..studies import fit
from .test_shift import balanced


def replicates(seed, x, changed=0, J=120, fold=12):
    """Samples as alike as replicates. The first taxa change with ``x``, up and down in turn."""
    rng, x = np.random.default_rng([5, seed]), np.asarray(x, float)
    truth = np.log(fold) * (np.arange(J) < changed) * np.resize([1, -1], J)
    levels = np.where(np.arange(J) < changed, 4, rng.normal(3, 1.5, J))
    eta = levels + rng.normal(size=(len(x), J)) * rng.uniform(0.2, 0.6, J)
    eta += np.outer(x - x.mean(), truth) + rng.normal(0, 0.15, (len(x), 1))
    return pd.DataFrame(1 * (np.arange(J) == J - 1) + rng.poisson(np.exp(eta))), truth


def study(seed, x, changed=0, J=120, **columns):
    counts, truth = replicates(seed, x, changed, J)
    return counts.loc[:, counts.any()], pd.DataFrame({"x": x, **columns}), truth[counts.any()]


THREE = np.repeat([0, 1], 3)


@pytest.mark.parametrize("centre", ["load", "mean", "reference"])
@pytest.mark.filterwarnings("ignore:.*(invalid value|divide by zero):RuntimeWarning")
def test_the_statistic_against_a_plain_loop(centre):
    counts, samples = balanced(30)
    weights = {"load": None, "mean": np.full(8, 1 / 8), "reference": np.eye(8)[7]}[centre]
    results = fit(
        counts, samples, "~ group + x", Reference("t7") if centre == "reference" else Mean()
    )
    Y, Q, column = results.model.endog, results.model.exog[:, [0, 2]], results.model.exog[:, 1]
    if weights is None:
        depths = np.log(Y.sum(axis=1) / samples["cells"].to_numpy())
    else:
        depths = oracle.effective_depths(Y, Q, column, lambda b: weights @ b)
    W, R = oracle.capped_residuals(Y, depths, Q, column)
    expected = oracle.moderated_statistics(W, R, oracle.residual(column, Q)[:, None], Q, weights)
    tests = results.shift_test("group", load="cells" if weights is None else None, pool=True)
    assert_allclose(tests.table["statistic"][:7], expected[:7], atol=1e-4)


def test_a_joint_statistic_is_the_quadratic_form():
    counts, samples = balanced(30)
    # With equal totals, the grid of depths is the same for any hypothesis.
    counts["rest"] = 2 * counts.sum(axis=1).max() - counts.sum(axis=1)
    results, ones = fit(counts, samples, "~ site"), np.ones((30, 1))
    Y, A = results.model.endog, oracle.residual(results.model.exog[:, 1:], ones)
    W, R = oracle.grid_residuals(Y, *[np.log(Y.sum(axis=1))] * 2, ones)
    found = results.shift_test("site", load="equal", pool=True).table["statistic"]
    assert_allclose(found[:8], oracle.moderated_statistics(W, R, A, ones)[:8], atol=1e-4)


def test_the_pool_against_full_enumeration():
    counts, samples, _ = study(1, THREE, J=30)
    counts = counts.loc[:, counts.all()]
    Y, ones = counts.to_numpy(float), np.ones((6, 1))
    W, R = oracle.capped_residuals(Y, np.log(Y.sum(axis=1)), ones, 1.0 * THREE)
    sizes = [
        np.abs(oracle.moderated_statistics(W, R, np.isin(range(6), k)[:, None] - 0.5, ones))
        for k in combinations(range(6), 3)
    ]
    others = np.ravel(sizes[1:-1])
    beyond = (others >= sizes[0][:, None]).sum(axis=1)
    table = fit(counts, samples, "~ x").shift_test("x", load="equal", pool=True).table
    # The guard on counting noise lowers some, and a bin's width is worth a permutation or two.
    plain, step = np.isclose(table["statistic"].abs(), sizes[0], atol=1e-4), 1 / (1 + len(others))
    assert plain.mean() > 0.8
    assert_allclose(table["pvalue"][plain], ((1 + beyond) * step)[plain], atol=2.5 * step)
    shares = np.minimum(1, 1.15 * (1 + beyond + 0.08 * np.sqrt(18 * beyond)) * step)
    assert_allclose(table["pooled_pvalue"][plain], shares[plain], atol=3 * step)
    corrected = false_discovery_control(table["pooled_pvalue"])
    assert_allclose(table["qvalue"], np.maximum(corrected, table["pvalue"]))


@pytest.fixture(scope="module")
def three():
    counts, samples, truth = study(0, THREE, 20)
    results = fit(counts, samples, "~ x")
    return counts, samples, truth, results, results.shift_test("x", pool=True)


def test_three_against_three_needs_the_pool(three):
    *_, truth, results, tests = three
    found = (tests.qvalues <= 0.1).to_numpy()
    assert found[truth != 0].sum() >= 18
    assert found[truth == 0].sum() <= 5
    assert (tests.qvalues >= tests.pvalues).all()
    with pytest.warns(DataWarning, match="only 20 permutations.*pooled"):
        assert results.shift_test("x", pool=False, intervals=False).qvalues.min() > 0.1
    assert "too few permutations to give each taxon its own p-value" in tests.summary().as_csv()
    assert "Pooling assumes" in tests.summary().as_csv()
    assert all(name in tests.methods() for name in ("Smyth", "Tusher"))


def test_a_design_that_the_correction_defeats_names_pooling():
    with pytest.warns(DataWarning, match="no p-value below 0.029.*pooled shift test"):
        fit(*study(0, np.repeat([0, 1], 4))[:2], "~ x").shift_test("x", pool=False, intervals=False)


def test_intervals_invert_the_pooled_pvalue(three):
    *_, truth, results, tests = three
    table = tests.table
    assert ((table["lower"] > 0) | (table["upper"] < 0)).equals(table["pvalue"] <= 0.05)
    assert ((table["lower"] <= truth) & (truth <= table["upper"])).mean() > 0.9
    for taxon in (0, 1, table["prevalence"][20:].idxmax()):
        for end in table.loc[taxon, ["lower", "upper"]]:
            at_end = results.shift_test("x", [taxon], value=end, pool=True, intervals=False)
            assert_allclose(at_end.pvalues, 0.05, atol=0.01)


@pytest.mark.parametrize("size", [3, 8])
def test_slices_orders_and_threads_change_nothing(size):
    counts, samples, _ = study(2, np.repeat([0, 1], size), 20)
    results = fit(counts, samples, "~ x")
    whole = results.shift_test("x", pool=True, n_jobs=2).table
    parts = [results.shift_test("x", counts.columns[k::3], pool=True, n_jobs=1) for k in range(3)]
    assert_frame_equal(
        TaxonTests.combine(pickle.loads(pickle.dumps(parts))).table, whole, rtol=1e-6
    )
    shuffled = fit(counts.sample(frac=1, axis=1, random_state=0), samples[::-1], "~ x")
    assert_frame_equal(shuffled.shift_test("x", pool=True).table.loc[whole.index], whole, rtol=1e-5)
    assert (whole["permutations"].max() == 12869) == (size == 8)


def test_pooled_and_plain_slices_do_not_combine():
    results = fit(*study(2, np.repeat([0, 1], 8), J=12)[:2], "~ x")
    with pytest.raises(InputError, match="differ"):
        TaxonTests.combine([results.shift_test("x", [k], pool=bool(k)) for k in (0, 1)])


TWELVE = np.arange(12)
DESIGNS = {
    "covariate": ("~ x + z", "x", np.repeat([0, 1], 4), {"z": np.arange(8) % 2}, {}),
    "strata": ("~ x", "x", np.repeat([0, 1], 4), {"z": np.arange(8) % 2}, {"strata": "z"}),
    "pairs": ("~ x", "x", np.arange(10) % 2, {"unit": np.arange(10) // 2}, {}),
    "cages": ("~ x", "x", TWELVE // 6, {"unit": TWELVE // 2}, {}),
    "crossover": ("~ x", "x", np.arange(24) // 2 % 2, {"unit": np.arange(24) // 4}, {}),
    "doses": ("~ x", "x", np.linspace(0, 1, 9), {}, {}),
    "joint": ("~ C(g)", "g", TWELVE // 6, {"g": TWELVE // 3}, {}),
    "interaction": (
        "~ a * b", "a:b", TWELVE // 9, {"a": TWELVE // 6, "b": TWELVE // 3 % 2}, {},
    ),
    "arms by time": (
        "~ a * t", "a:t", np.arange(24) // 12 * (np.arange(24) % 3) / 2,
        {"a": np.arange(24) // 12, "t": np.arange(24) % 3 / 2, "unit": np.arange(24) // 3}, {},
    ),
}  # fmt: skip


@pytest.mark.parametrize("design", DESIGNS)
def test_every_design_finds_changes_and_few_others(design):
    formula, term, x, columns, options = DESIGNS[design]
    false = true = 0
    for seed in range(4):
        counts, samples, truth = study(seed, x, 20, **columns)
        results = fit(counts, samples, formula, groups="unit" if "unit" in columns else None)
        found = results.shift_test(term, pool=True, intervals=False, **options).qvalues <= 0.1
        false, true = false + found[truth == 0].sum(), true + found[truth != 0].sum()
    assert true >= 50
    assert false <= 0.2 * (true + false)


def test_pairwise_tests_loads_and_constraints(three):
    counts, samples, truth = study(3, np.arange(9) // 6, 20, g=np.arange(9) // 3)
    table = fit(counts, samples, "~ C(g)").shift_test_pairwise("g", pool=True).table
    found = (table["qvalue"] <= 0.1).groupby(level=0).sum()
    assert found["1 - 0"] <= 5 < 15 <= found[["2 - 0", "2 - 1"]].min()
    counts, _, truth, results, _ = three
    steady = counts.iloc[:, 20:].min().idxmax()
    options = [{"load": counts.sum(axis=1)}, {}, {}, {}]
    for constraint, own in zip(
        ["mean", Mean(), Reference(steady), Custom(np.mean)], options, strict=True
    ):
        table = results.with_constraint(constraint).shift_test("x", pool=True, **own).table
        assert_allclose((table["estimate"] * np.sign(truth))[:20].mean(), np.log(12), atol=0.2)


def test_null_studies_keep_their_level():
    tables = [
        fit(*study(seed, THREE)[:2], "~ x").shift_test("x", pool=True, intervals=False).table
        for seed in range(10, 50)
    ]
    assert sum(table["qvalue"].min() <= 0.1 for table in tables) <= 7
    assert 0.035 < (pd.concat(tables)["pvalue"] <= 0.05).mean() < 0.065


def test_a_small_noisy_group_is_given_its_own_variance():
    x, rng, shares = np.repeat([0, 1], [9, 3]), np.random.default_rng(0), []
    for _ in range(6):
        eta = 5 + rng.normal(size=(12, 100)) * np.where(x, 0.9, 0.3)[:, None]
        results = fit(pd.DataFrame(rng.poisson(np.exp(eta))), pd.DataFrame({"x": x}), "~ x")
        shares.append((results.shift_test("x", pool=True, intervals=False).pvalues <= 0.05).mean())
    # One variance for both groups would reject a fifth.
    assert np.mean(shares) < 0.1


@pytest.mark.parametrize(
    ("size", "constant", "off"), [(3, "PLAINLY_CHANGED", 0), (8, "ENOUGH_PERMUTATIONS", 10**6)]
)
def test_many_changes_do_not_hide_one_another(monkeypatch, size, constant, off):
    counts = replicates(0, np.repeat([0, 1], size), 50, fold=4)[0]
    results = fit(counts.loc[:, counts.any()], pd.DataFrame({"x": np.repeat([0, 1], size)}), "~ x")
    usual = results.shift_test("x", pool=True, intervals=False).table["pooled_pvalue"]
    monkeypatch.setattr(pool, constant, off)
    without = results.shift_test("x", pool=True, intervals=False).table["pooled_pvalue"]
    assert (usual / without)[:50].median() < 0.9 or (usual - without).sum() < -1


@pytest.mark.filterwarnings("ignore:One group in the comparison")
def test_the_limits_are_stated():
    with pytest.warns(DataWarning, match="only 3 ways.*one study in 3"):
        fit(*study(0, [0, 0, 1, 1])[:2], "~ x").shift_test("x", pool=True)
    cages = study(0, TWELVE // 6, unit=TWELVE // 3, arm=TWELVE // 6)[:2]
    with pytest.warns(DataWarning, match="only 3 ways"):
        fit(*cages, "~ x", groups="unit").shift_test("x", pool=True)
    with pytest.raises(InputError, match="no replicates"):
        fit(*cages, "~ x", groups="arm").shift_test("x", pool=True)
    with pytest.warns(DataWarning, match="5 taxa.*pool is small"):
        fit(*study(0, THREE, J=5)[:2], "~ x").shift_test("x", pool=True)
    with (
        pytest.warns(DataWarning, match="Most of the common taxa"),
        pytest.warns(DataWarning, match="reference itself moved"),
    ):
        fit(*study(0, THREE, 90)[:2], "~ x", SmoothedMedian()).shift_test("x", pool=True)


def test_calibration_and_power_can_pool(three):
    assert "pooled shift test holds" in three[3].check_calibration("x", pool=True).verdict
    with pytest.raises(InputError, match="Only the shift test can be pooled"):
        three[3].check_calibration("x", method="wald", pool=True)
    options = {"settings": {"n_taxa": 40, "distribution": "poisson"}, "replicates": 8, "rng": 0}
    pooled, plain = (simulate_power(6, 3, method="shift", pool=k, **options) for k in (True, False))
    assert plain["power"].item() == 0
    assert pooled["power"].item() > 0.7


@pytest.mark.parametrize(("gap", "warned"), [(8, False), (100, True)])
def test_a_very_wide_gap_in_depth_is_warned_of(gap, warned):
    rng, x = np.random.default_rng(0), np.arange(8) % 2
    counts = rng.poisson(np.outer(np.where(x, gap, 1), np.geomspace(0.02, 50, 80)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        tests = differential_abundance("~ x", pd.DataFrame({"x": x}), counts=counts)
    said = "times as deep as the other"
    assert any(said in str(each.message) for each in caught) == warned
    assert (said in " ".join(str(tests.summary()).split())) == warned
