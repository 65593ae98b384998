"""Averages over a factor, thresholds, curves, and a null value for each taxon."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats
from statsmodels.iolib.summary2 import summary_col

from emu_stats import InputError, Reference, differential_abundance
from emu_stats.report.text import latin_words

from ..studies import fit, small_study

TESTS = pytest.mark.parametrize("method", ["wald", "score", "permutation", "shift"])
SITES = ["gut", "mouth", "skin"]


def design_rows(formula, samples, **values):
    return np.asarray(patsy.dmatrix(patsy.dmatrix(formula, samples).design_info, values))


@pytest.fixture(scope="module")
def study():
    return small_study(n=60, J=10)


@TESTS
@pytest.mark.parametrize("coding", ["site", "C(site, Sum)"])
def test_an_average_is_the_contrast_of_averaged_rows(method, coding, study):
    formula = f"~ group * {coding} + group * x"
    rows = [
        design_rows(formula, study[1], group=[k] * 3, site=SITES, x=[0.5] * 3).mean(axis=0)
        for k in "ab"
    ]
    test = getattr(fit(*study, formula), f"{method}_test")
    found = test("group", average_over="site", at={"x": 0.5})
    assert_allclose(
        found.params, test(rows[1] - rows[0]).params, atol=0.1 if method == "shift" else 1e-8
    )
    assert "site is averaged over its levels" in found.null
    one_call = differential_abundance(
        formula, study[1], counts=study[0], method=method, average_over="site", at={"x": 0.5}
    )
    assert_allclose(one_call.pvalues, found.pvalues, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"average_over": "x"}, "is a number"),
        ({"average_over": "sight"}, "nearest"),
        ({"average_over": "site", "at": {"site": "gut"}}, "both"),
        ({"min_fold_change": 0.5}, "at least 1"),
        ({"min_fold_change": 2, "value": 1}, "one of them"),
    ],
)
def test_refusals(options, cause, study):
    with pytest.raises(InputError, match=cause):
        fit(*study, "~ group * (site + x)").wald_test("group", **options)


def test_the_cells_of_an_interaction_in_pairs(study):
    results = fit(*study, "~ group * site + x")
    table = results.wald_test_pairwise("group:site").table
    assert len(table.index.unique(0)) == 15
    rows = design_rows(
        "~ group * site + x", study[1], group=["a", "b"], site=["mouth", "skin"], x=[0, 0]
    )
    assert_allclose(
        table.loc["b:skin - a:mouth", "pvalue"], results.wald_test(rows[1] - rows[0]).pvalues
    )
    found = differential_abundance(
        "~ group * site + x",
        study[1],
        counts=study[0],
        test="group:site",
        compare="pairwise",
        method="wald",
    )
    assert_frame_equal(found.table, table)


@TESTS
def test_a_threshold_finds_only_the_changes_beyond_it(method):
    rng, x = np.random.default_rng(0), np.arange(60) % 2
    folds = np.r_[8, 1 / 8, 1.6, 1 / 1.6, np.ones(36)]
    counts = pd.DataFrame(rng.poisson(200 * folds ** x[:, None] * rng.lognormal(0, 0.3, (60, 40))))
    test = getattr(fit(counts, pd.DataFrame({"x": x}), "~ x"), f"{method}_test")
    tests = test("x", min_fold_change=2)
    assert list(tests.table.query("qvalue <= 0.1").index) == [0, 1]
    assert (test("x").qvalues[:4] <= 0.1).all()
    assert (tests.pvalues[2:] == 1).all()
    assert_allclose(tests.pvalues[1], test("x", [1], value=-np.log(2)).pvalues, rtol=0.5)
    assert "between 0.500 and 2.00" in tests.null
    assert "2-fold" in tests.methods()
    assert "2-fold" in tests.describe(0)


def test_the_wald_threshold_has_a_closed_form(study):
    table = fit(*study).wald_test("group", min_fold_change=1.2).table
    t = (table["estimate"].abs() - np.log(1.2)).clip(0) / table["se"]
    assert_allclose(table["pvalue"], 2 * stats.t.sf(t, table["df_denom"]))


@TESTS
def test_each_taxon_can_have_its_own_null(method, study):
    test = getattr(fit(*study), f"{method}_test")
    values = pd.Series({"t4": -0.5, "t1": 0.8, "elsewhere": 3, "t2": np.nan})
    tests = test("group", value=values)
    assert list(tests.pvalues.dropna().index) == ["t1", "t4"]
    for taxon in ("t1", "t4"):
        assert_allclose(
            tests.table.loc[taxon, "statistic"],
            test("group", taxon, value=values[taxon]).table["statistic"],
            rtol=1e-6,
        )
    assert "2.23" in tests.describe("t1")
    assert "no_null_value" in str(tests.summary())
    tests.plot_forest()
    with pytest.raises(InputError, match="any taxon"):
        test("group", value=pd.Series({"elsewhere": 1}))


def test_a_prediction_is_the_contrast_of_two_rows(study):
    results = fit(*study, "~ bs(x, df=3) + group")
    new = pd.DataFrame({"x": [-1.0, 0.0, 1.0], "group": "a"}, ["low", "middle", "high"])
    rows = design_rows("~ bs(x, df=3) + group", study[1], **new.to_dict("list"))
    for against, base in ((new.loc["middle"], rows[1]), (None, results.model.exog.mean(axis=0))):
        frame = results.get_prediction(new, against).summary_frame(alpha=0.1)
        ends = results.get_prediction(new, against).conf_int(0.1)
        assert_allclose(ends[["lower", "upper"]], frame.iloc[:, 2:])
        assert list(frame) == ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        assert_allclose(
            frame.loc["high"], results.wald_test(rows[2] - base, alpha=0.1).table.iloc[:, :4]
        )
    assert (
        not results.get_prediction(new, {"x": 0, "group": "a"})
        .summary_frame()
        .loc["middle"]
        .any(axis=None)
    )


def test_a_curve_is_drawn_with_its_band(study):
    results = fit(*study, "~ x", Reference("t0"))
    ax = results.plot_taxon("t3").axes[0]
    (band,) = [each for each in ax.collections if each.get_gid() == "band"]
    x, y = band.get_paths()[0].vertices.T
    row = results.get_prediction({"x": x.max()}).summary_frame().loc[(0, "t3")]
    assert_allclose(np.ptp(np.log(y[x == x.max()])), row["mean_ci_upper"] - row["mean_ci_lower"])


def test_habits(study):
    counts, samples = study
    results = fit(counts, samples, groups="cage", subset="cage > 1")
    model, tests = results.model, results.wald_test("group")
    assert (model.nobs, model.groups.tolist()) == (56, samples["cage"][4:].tolist())
    assert model.data.frame.index.equals(samples.index[4:])
    assert_allclose(tests.tvalues, results.tvalues.loc["group[T.b]"])
    assert f"({tests.bse['t1']:.4f})" in str(
        summary_col([tests, results.score_test("group")], model_names=["wald", "score"])
    )
    tests.table = tests.table.iloc[:0:-1]
    assert summary_col([tests]).tables[0].loc["t1"].item() == f"{tests.params['t1']:.4f}"
    influence = results.get_influence()
    assert_allclose(
        influence.summary_frame()["dfb_x"], np.sqrt((influence.dfbetas("x") ** 2).mean(axis=1))
    )
    assert "28 clusters" in repr(influence)
    assert_allclose(
        results.predict({"group": "b", "x": 1}), results.predict({"group": ["b"], "x": [1]})
    )


def test_figures_of_large_and_endless_changes(study):
    counts, samples = study[0].copy(), study[1]
    counts.loc[samples["site"] == "skin", "t1"] *= 10**4
    counts.loc[samples["site"] == "skin", "t2"] *= 10**3
    image = (
        fit(counts, samples, "~ site", Reference("t0"))
        .wald_test_pairwise("site")
        .plot_heatmap()
        .axes[0]
        .images[0]
    )
    assert image.get_clim()[1] > np.log(2000)
    tests = fit(*study).wald_test("group")
    tests.table.loc["t1", "upper"] = 13
    assert tests.plot_forest(taxa=["t1", "t2", "t3"]).axes[0].get_xlim()[1] < 4
    loaded = fit(*study).shift_test("group", load=np.linspace(1e9, 9e9, 60))
    assert "load" in loaded.plot_taxon("t1").axes[0].get_ylabel()


@pytest.mark.parametrize(
    ("name", "latin"),
    [
        ("Immune cells", False),
        ("Plasma cells", False),
        ("Classical monocytes", False),
        ("Escherichia coli", True),
        ("Bacteroides vulgatus", True),
        ("Odoribacter splanchnicus", True),
    ],
)
def test_only_latin_is_in_italics(name, latin):
    assert bool(latin_words(name, "", False)) == latin
