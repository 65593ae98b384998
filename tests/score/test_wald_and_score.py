import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.stats.multitest import multipletests
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from emu_stats import InputError, Mean, Reference, SmoothedMedian, TaxonTests
from emu_stats.score.statistic import ScoreTester

from .. import oracle
from ..studies import arrays, fit, paper_fit, small_study, sparse_study

SMOOTH = [
    (Mean(), np.mean),
    (Reference("t0"), lambda b: b[0]),
    (SmoothedMedian(1.0), lambda b: oracle.smoothed_median(b, 1.0)),
]
HYPOTHESES = [
    ("site[T.skin]", [[0, 0, 1, 0]], 0.4),
    ("site[T.skin] - site[T.mouth]", [[0, -1, 1, 0]], 0),
    ("site", [[0, 1, 0, 0], [0, 0, 1, 0]], 0),
    (np.array([[0, 1, 1, 0], [0, 0, 0, 2]]), [[0, 1, 1, 0], [0, 0, 0, 2]], np.array([0.2, -0.3])),
]


@pytest.mark.parametrize("groups", [None, "cage"])
@pytest.mark.parametrize(("constraint", "g"), SMOOTH)
@pytest.mark.parametrize(("hypothesis", "A", "value"), HYPOTHESES)
def test_every_hypothesis_against_the_oracle(
    counts, samples, hypothesis, A, value, constraint, g, groups
):
    results = paper_fit(counts, samples, "~ site + x", constraint, groups=groups)
    X, Ya, B = arrays(results)
    A, clusters = np.array(A), None if groups is None else samples["cage"].to_numpy()
    B0, drop = oracle.null_fit(X, Ya, B, A, 2, g, value)
    statistic = oracle.score_statistic(X, Ya, B0, A, 2, g, clusters)
    for solver in ("newton", "augmented_lagrangian"):
        row = results.score_test(
            hypothesis, "t2", value=value, solver=solver, guard=False
        ).table.iloc[0]
        assert_allclose([row["loglike_drop"], row["statistic"]], [drop, statistic], rtol=1e-4)
        assert_allclose(row["pvalue"], stats.chi2.sf(row["statistic"], len(A)))
    covariance = oracle.robust_covariance(X, Ya, B, A, 2, g, clusters)
    gap = oracle.centred(B, A, 2, g) - value
    row = results.wald_test(hypothesis, "t2", value=value).table.iloc[0]
    assert_allclose(row["statistic"], gap @ np.linalg.solve(covariance, gap), rtol=1e-6)
    assert row["df"] == len(A)
    assert np.isnan(row["estimate"]) == (len(A) > 1)


def test_a_contrast_equals_a_change_of_baseline(counts, samples, sites):
    recoded = fit(counts, samples, "~ C(site, Treatment('mouth')) + x")
    expected = recoded.score_test("C(site, Treatment('mouth'))[T.skin]").table
    assert_frame_equal(sites.score_test("site[T.skin] - site[T.mouth]").table, expected, atol=1e-6)
    cell_means = fit(counts, samples, "~ 0 + site + x")
    assert_frame_equal(cell_means.score_test("site[skin] = site[mouth]").table, expected, atol=1e-6)


@pytest.mark.parametrize("coding", ["site", "C(site, Sum)", "C(site, Helmert)", "0 + site"])
def test_pairwise_comparisons_are_corrected_together(counts, samples, sites, coding):
    results = fit(counts, samples, f"~ {coding} + x")
    for kind in ("score", "wald"):
        table = getattr(results, f"{kind}_test_pairwise")("site").table
        assert list(table.index.unique(0)) == ["mouth - gut", "skin - gut", "skin - mouth"]
        single = getattr(sites, f"{kind}_test")("site[T.skin] - site[T.mouth]").table
        assert_allclose(table.loc["skin - mouth", "pvalue"], single["pvalue"], rtol=1e-5)
        assert_allclose(table["qvalue"], multipletests(table["pvalue"], method="fdr_bh")[1])


@pytest.mark.parametrize(
    ("name", "df"), [("site", 2), ("x", 3), ("bs(x,df=3)", 3), ("site:group", 2), ("group", 1)]
)
def test_terms_are_found_by_their_variables(name, df):
    results = paper_fit(*small_study(n=36), "~ group * C(site, Sum) + bs(x, df=3)")
    assert results.score_test(name, "t1").table["df"].item() == df


@pytest.mark.parametrize(
    ("hypothesis", "message"),
    [
        ("Intercept", "confounded with each taxon's unknown detection effect"),
        ("Intercept + x", "confounded"),
        ("sight", "nearest names are 'site'"),
        ("site[T.skin] - site[T.moth]", r"nearest names.*site\[T.mouth\]"),
        ("x * x", "multiply one variable by another"),
        ("x, 2 * x", "redundant"),
        ([1, 0], "4 design columns"),
        ([0, 0, 0, 0], "zero"),
        (None, "A hypothesis is"),
    ],
)
def test_bad_hypotheses(sites, hypothesis, message):
    with pytest.raises(InputError, match=message):
        sites.score_test(hypothesis)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"taxa": ["t22"]}, "Unknown taxon 't22'. The nearest names are 't2'"),
        ({"taxa": [0]}, "Unknown taxon"),
        ({"taxa": []}, "empty"),
        ({"value": [1, 2]}, "value must be"),
        ({"solver": "fast"}, "solver must be"),
        ({"correction": "BH!"}, "correction must be"),
        ({"n_jobs": 0}, "n_jobs"),
    ],
)
def test_bad_options(sites, options, message):
    with pytest.raises(InputError, match=message):
        sites.score_test("x", **options)


def test_a_null_value_in_the_text(sites):
    assert_frame_equal(sites.wald_test("x = 0.5").table, sites.wald_test("x", value=0.5).table)
    at_estimate = sites.score_test("x", "t1", value=sites.params.loc["x", "t1"]).table
    assert_allclose(at_estimate[["statistic", "loglike_drop"]], 0, atol=1e-9)


def test_too_few_clusters(counts, samples):
    with pytest.raises(InputError, match="at least 3 clusters"):
        paper_fit(counts, samples, "~ site", groups="group").score_test("site")
    tests = fit(counts, samples, "~ site", groups=np.arange(24) % 4).score_test("site")
    assert tests.pvalues.min() > 0.05


def test_clusters_that_are_the_groups_give_no_wald_pvalue(counts, samples):
    table = paper_fit(counts, samples, "~ group", groups="group").wald_test("group").table
    assert set(table["flag"]) == {"no_variance"}
    assert table["pvalue"].isna().all()


def test_a_failed_null_fit_touches_only_its_taxon(clean, monkeypatch):
    expected, real = clean.score_test("group").table, ScoreTester.null_fit
    monkeypatch.setattr(ScoreTester, "null_fit", lambda s, j, *a: None if j < 2 else real(s, j, *a))
    with pytest.warns(ConvergenceWarning, match="2 taxa") as caught:
        tests = clean.score_test("group", n_jobs=1)
    assert len(caught) == 1
    assert tests.table["flag"].tolist() == ["not_converged"] * 2 + [""] * 4
    assert tests.table["qvalue"].isna().tolist() == (~tests.table["converged"]).tolist()
    assert_allclose(tests.table["pvalue"][2:], expected["pvalue"][2:])
    assert "not_converged:" in tests.summary().as_text()
    with pytest.warns(ConvergenceWarning, match="end is NaN"):
        assert clean.score_conf_int("group", "t0").isna().all(axis=None)


@pytest.mark.parametrize(("constraint", "alpha"), [("mean", 0.05), (SmoothedMedian(0.5), 0.2)])
def test_score_intervals_invert_the_test(clean, constraint, alpha):
    results = clean.with_constraint(constraint)
    for taxon, (lower, upper) in results.score_conf_int(
        "group", ["t1", "t4"], alpha, guard=False
    ).iterrows():
        values = np.linspace(lower, upper, 7)
        p = [
            results.score_test("group", taxon, value=v, guard=False).table["pvalue"].item()
            for v in values
        ]
        assert_allclose([p[0], p[-1]], alpha, rtol=1e-5)
        assert min(p[1:-1]) > alpha
        assert lower < results.params.loc["group[T.b]", taxon] < upper


def test_a_score_interval_is_infinite_where_the_test_never_rejects(counts, samples):
    counts["t2"] = 0
    counts.loc[["s-00", "s-01"], "t2"] = 9
    results = paper_fit(counts, samples, "~ group", "mean")
    lower, upper = results.score_conf_int("group", "t2", alpha=1e-7).iloc[0]
    assert (lower, upper) == (-np.inf, np.inf)
    counts.loc[samples["group"] == "a", "t2"] = 0
    results = paper_fit(counts, samples, "~ group", "mean")
    assert results.score_conf_int("group", "t2", alpha=1e-4)["upper"].item() == np.inf
    assert results.score_test("group", "t2", value=30).table["pvalue"].item() > 1e-4
    with pytest.raises(InputError, match="one coefficient or contrast"):
        paper_fit(counts, samples, "~ site").score_conf_int("site")


def test_slices_combine_into_the_whole(sites):
    taxa = sites.model.endog_names
    for run in (sites.score_test, sites.wald_test_pairwise):
        parts = [run("site", taxa[k::2]) for k in (1, 0)]
        assert_frame_equal(TaxonTests.combine(parts).table, run("site").table, check_exact=True)


def test_unlike_slices_are_refused(counts, samples, clean):
    first = clean.score_test("group", "t0")
    others = {
        "overlap": first,
        "kind of test": clean.wald_test("group", "t1"),
        "hypothesis": clean.score_test("group", "t1", value=1),
        "constraint": clean.with_constraint("mean").score_test("group", "t1"),
        "data": paper_fit(counts + 1, samples).score_test("group", "t1"),
    }
    for message, other in others.items():
        with pytest.raises(InputError, match=message):
            TaxonTests.combine([first, other])


@pytest.mark.parametrize("kind", [Mean, SmoothedMedian])
def test_min_prevalence_is_the_set_of_common_taxa(kind):
    counts, samples = sparse_study(0, 40, 30)
    common = counts.columns[(counts > 0).mean() >= 0.5]
    assert 2 < len(common) < counts.shape[1]
    results = paper_fit(counts, samples, "~ group", kind(min_prevalence=0.5))
    assert_frame_equal(results.params, results.with_constraint(kind(taxa=common)).params)
    assert "seen in at least 50% of samples" in results.summary().as_csv()
    with pytest.raises(InputError, match="Lower the constraint's min_prevalence"):
        results.with_constraint(kind(taxa=counts.columns.difference(common), min_prevalence=0.5))
    with pytest.raises(InputError, match="share from 0 to 1"):
        kind(min_prevalence=30)
