import pickle
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import InputError, Mean, Reference, TaxonTests, differential_abundance
from emu_stats.shift import community as composition

from .. import oracle
from ..studies import fit, small_study, sparse_study, time_series
from .test_pooling import replicates

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")


def analyse(counts, samples, formula="~ group", **options):
    options = {"intervals": False, "permutations": 255, **options}
    return differential_abundance(formula, samples, counts=counts, **options)


def places(tests):
    return tests._about.discoveries[0].ordination.coordinates


def explained(points, labels):
    """The share of the points' variation that lies between the labels."""
    return (
        1
        - (oracle.residual(points, pd.get_dummies(labels).to_numpy(float)) ** 2).sum()
        / (points**2).sum()
    )


def test_the_pvalue_against_full_enumeration():
    x = np.repeat([0, 1], 4)
    counts = replicates(3, x, changed=2, J=30, fold=3)[0]
    counts = counts.loc[:, counts.all()]
    counts["rest"] = 2 * counts.sum(axis=1).max() - counts.sum(axis=1)
    Y, ones = counts.to_numpy(float), np.ones((8, 1))
    W, R = oracle.grid_residuals(Y, *[np.log(Y.sum(axis=1))] * 2, ones)
    splits = [np.isin(range(8), k)[:, None] - 0.5 for k in combinations(range(8), 4)]
    ratios, shares = np.transpose([oracle.pseudo_f(W, R, A, ones, False) for A in splits])
    (row,) = analyse(counts, pd.DataFrame({"x": x}), "~ x", load="equal").community.itertuples()
    assert_allclose([row.statistic, row.r_squared], [ratios[0], shares[0]], rtol=1e-3)
    assert row.pvalue == np.mean(ratios >= ratios[0] * (1 - 1e-9)) > 2 / 70
    assert_allclose([row.permutations, row.r_squared_by_chance], [69, 1 / 7])


def test_the_shift_that_all_taxa_share_is_taken_out():
    rng = np.random.default_rng(0)
    W, R = rng.uniform(1, 2, 20), rng.normal(size=(20, 9))
    squares = (R**2).sum(axis=1)
    roots = np.sqrt(np.sqrt(squares) / (squares + 0.3))
    expected = oracle.residual(R * roots[:, None], (W * roots)[:, None])
    assert_allclose(composition.composition(R, W, np.ones(20), True), expected, atol=1e-6)
    counts, samples = small_study(n=40, J=30)
    counts.loc[samples["group"] == "b", "t0"] *= 2
    results = fit(counts, samples, constraint=Mean())
    usual, moved = (
        each.shift_test("group", "t1", pool=True, intervals=False).community["r_squared"]
        for each in (results, results.with_constraint(Reference("t0")))
    )
    assert_allclose(moved, usual, rtol=0.2)


def test_every_permuted_test_gives_the_same_row():
    counts, samples = small_study(n=40, J=12)
    results, options = fit(counts, samples), {"intervals": False, "rng": 3}
    expected = results.shift_test("group", pool=True, **options).community
    assert expected.loc["group[T.b]", "permutations"] == 1024
    slices = [results.shift_test("group", counts.columns[k::2], **options) for k in (0, 1)]
    combined = TaxonTests.combine(pickle.loads(pickle.dumps(each)) for each in slices)
    shuffled = fit(counts.iloc[::-1, ::-1], samples).shift_test("group", pool=True, **options)
    for tests in (results.permutation_test("group", "t1", **options), combined, shuffled):
        assert_frame_equal(tests.community, expected, rtol=1e-5)
    with pytest.raises(
        InputError, match="needs permutations, and the jackknife Wald test has none"
    ):
        _ = results.wald_test("group").community


def test_three_against_three_cannot_go_below_a_tenth():
    x = np.repeat([0, 1], 3)
    tests = analyse(replicates(0, x, changed=40)[0], pd.DataFrame({"x": x}), "~ x")
    assert tests.community["pvalue"].item() == 0.1
    assert "p = 0.100, the least that this design allows" in str(tests)


def test_nor_does_rounding_take_it_below_a_tenth_when_the_groups_explain_nearly_all():
    x, rng = np.repeat([0, 1], 3), np.random.default_rng(0)
    for _ in range(20):
        counts = pd.DataFrame(rng.poisson(1e6 * np.exp(np.outer(x, rng.normal(size=30)))))
        assert analyse(counts, pd.DataFrame({"x": x}), "~ x").community["pvalue"].item() == 0.1


def test_a_design_without_replicates_has_a_blank_row(counts, samples):
    results = fit(counts, samples, "~ group", groups="group")
    assert results.permutation_test("group").community["pvalue"].isna().all()


def test_null_studies_with_a_shallow_group_or_clusters():
    shallow, clustered = [], []
    for seed in range(16):
        counts, samples = sparse_study(seed, n=30, J=80)
        kept = np.where(samples["group"] == "a", 0.15, 1)[:, None]
        counts[:] = np.random.default_rng(seed).binomial(counts, kept)
        shallow.append(analyse(counts, samples).community["pvalue"].item())
        tests = analyse(*time_series(seed, 12, 30), "~ arm", groups="subject")
        clustered.append(tests.community["pvalue"].item())
    assert np.mean(shallow) > 0.3 < np.mean(clustered)


def test_beside_main_effects_only_common_taxa_count(monkeypatch):
    counts, samples = sparse_study(n=80)
    samples["z"] = np.arange(80) % 2
    seen = []
    monkeypatch.setattr(
        "emu_stats.shift.community.composition",
        lambda R, W, emphasis, relative: seen.append(emphasis) or R,
    )
    analyse(counts, samples, "~ group * z", test="group:z")
    prevalence = (counts > 0).mean().to_numpy()
    assert not seen[0][prevalence < 0.3].any()
    assert seen[0][prevalence > 0.5].all()


def test_depth_and_covariates_make_no_clusters_and_a_change_does():
    counts, samples = sparse_study(n=60)
    rng, batch = np.random.default_rng(0), np.arange(60) % 2
    changed = np.where(rng.random(counts.shape[1]) < 0.5, 0.03, 1)
    cases = (samples["group"] == "a").to_numpy()[:, None]
    kept = np.where(cases, 0.1, 1) * changed ** batch[:, None]
    counts[:], samples["batch"] = rng.binomial(counts * 5, kept), batch
    points = places(analyse(counts, samples, "~ group + batch"))
    assert explained(points, samples["group"]) < 0.08 > explained(points, batch)
    assert explained(places(analyse(counts, samples, "~ batch"))[:, :1], batch) > 0.7


def test_iteration_finds_the_same_axes_and_a_cap_the_weightiest_taxa(monkeypatch):
    counts, samples = small_study(n=30, J=40)
    expected = places(analyse(counts, samples))
    monkeypatch.setattr(composition, "DENSE_SAMPLES", 10)
    assert_allclose(places(analyse(counts, samples)), expected, atol=1e-6)
    monkeypatch.setattr(composition, "WEIGHTIEST", 2)
    R = np.outer([1, 4, 2, 3], [1, -1])
    Z = composition.composition(R, np.ones(4), np.ones(4), False)
    assert_allclose(Z[:, 0] ** 4 * 2, [16, 9], rtol=0.04)


def test_a_pairs_level_is_taken_out_and_an_arms_is_not():
    counts, samples = time_series(0)
    within = places(analyse(counts, samples, "~ late", groups="subject"))
    crossed = places(analyse(counts, samples, "~ arm * late", test="arm:late", groups="subject"))
    assert explained(within, samples["subject"]) < 0.01
    assert explained(crossed, samples["subject"]) > 0.5
