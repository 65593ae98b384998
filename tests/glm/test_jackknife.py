import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from emu_stats import (
    Custom,
    DataWarning,
    EmuModel,
    InputError,
    Reference,
    SmoothedMedian,
    TaxonTests,
    compare_fits,
    load,
    simulate_power,
)
from emu_stats.cli import main
from emu_stats.glm.jackknife import Jackknife

from .. import oracle
from ..studies import small_study, sparse_study

CENTRES = {
    "smoothed_median": oracle.smoothed_median,
    "mean": np.mean,
    Reference("t0"): lambda b: b[0],
}


def jackknifed(counts, samples, formula, constraint="smoothed_median", **options):
    model = EmuModel.from_formula(formula, samples, counts=counts, **options)
    return model.fit(constraint, cov_type="HC3")


def skewed_study(n=24, J=14):
    """Each taxon but the first two has one sample with a good part of its reads."""
    counts, samples = small_study(n=n, J=J, zeros=0.2)
    counts[["t0", "t1"]] = 40 * counts[["t0", "t1"]] + 2000
    for j in range(2, J):
        counts.iloc[j * 5 % n, j] += counts.iloc[:, j].sum()
    return counts, samples


def by_whole_refits(results, A, constraint, clusters=None):
    X, Y, B = results.model.exog, results.model.endog, results.params.to_numpy()
    return oracle.jackknife_moves(X, Y, B, np.atleast_2d(A), CENTRES[constraint], clusters)


@pytest.mark.parametrize(
    ("formula", "groups", "constraint", "tolerance"),
    [
        ("~ group", None, "smoothed_median", 0.02),
        ("~ group", None, Reference("t0"), 0.02),
        ("~ group + x", None, "mean", 0.06),
        ("~ group + x", "cage", "smoothed_median", 0.1),
    ],
)
def test_errors_against_whole_refits(formula, groups, constraint, tolerance):
    counts, samples = skewed_study()
    results = jackknifed(counts, samples, formula, constraint, groups=groups)
    A = np.eye(len(results.params))[1:]
    moves = by_whole_refits(results, A, constraint, groups and samples[groups])
    poisson = results.get_robustcov_results("naive").bse.iloc[1:]
    expected = np.maximum(np.linalg.norm(moves, axis=0), poisson)
    assert_allclose(results.bse.iloc[1:], expected, rtol=tolerance, atol=1e-9)
    # On this table the paper's errors are far from them.
    assert (results.get_robustcov_results("robust").bse.iloc[1:] / expected).min(axis=None) < 0.6


def test_a_unit_that_takes_its_own_coefficient_with_it():
    counts, samples = skewed_study(n=12, J=8)
    results = jackknifed(counts, samples, "~ group + C(cage)", "mean", groups="cage")
    moves = by_whole_refits(results, np.eye(7)[1], "mean", samples["cage"])
    assert_allclose(results.bse.iloc[1], np.linalg.norm(moves[:, 0], axis=0), rtol=0.1)
    assert results.bse.iloc[2:].isna().all(axis=None)


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
@pytest.mark.parametrize("groups", [None, "subject"])
def test_degrees_of_freedom_against_a_plain_loop(groups):
    counts, samples = sparse_study(n=30, J=60)
    results = jackknifed(counts, samples, "~ group + x", groups=groups)
    treated, clusters = (samples["group"] == "b").to_numpy(), groups and samples[groups]
    table = results.wald_test("group").table
    moves = results.get_influence().dfbetas("group") * table["se"]
    expected = [
        oracle.jackknife_df(
            moves[[k]].to_numpy(), counts[k].to_numpy(), [treated, ~treated], clusters
        )
        for k in counts
    ]
    assert_allclose(table["df_denom"], expected, rtol=1e-6)
    assert_allclose(results.df_resid_inference.iloc[1], expected, rtol=1e-6)
    t = stats.t(expected, table["estimate"], table["se"])
    assert_allclose(table[["lower", "upper"]].T, t.interval(0.95), rtol=1e-6)
    assert_allclose(table["pvalue"], 2 * np.minimum(t.cdf(0), t.sf(0)), rtol=1e-6)
    assert_allclose(results.conf_int(0.2).loc["group[T.b]"].T, t.interval(0.8), rtol=1e-6)
    assert_allclose(results.pvalues.iloc[1], table["pvalue"])
    assert_allclose(results.tvalues.iloc[1] ** 2, table["statistic"])


def test_a_joint_test_is_hotellings_whatever_the_baseline():
    counts, samples = skewed_study(n=30, J=8)
    results = jackknifed(counts, samples, "~ site", "mean")
    table, moves = results.wald_test("site").table, by_whole_refits(results, np.eye(3)[1:], "mean")
    sides = [(samples["site"] == level).to_numpy() for level in ("gut", "mouth", "skin")]
    for j, taxon in list(enumerate(counts))[2:]:
        b, own = results.params[taxon].to_numpy()[1:], moves[:, :, j]
        df = oracle.jackknife_df(own, counts[taxon].to_numpy(), sides)
        ratio = b @ np.linalg.solve(own.T @ own, b) / 2 * df / (df + 1)
        assert_allclose(
            table.loc[taxon, ["statistic", "df_denom"]].tolist(), [ratio, df], rtol=0.05
        )
    assert_allclose(table["pvalue"], stats.f.sf(table["statistic"], 2, table["df_denom"]))
    recoded = jackknifed(counts, samples, "~ C(site, Treatment('skin'))", "mean").wald_test("site")
    assert_allclose(recoded.pvalues, table["pvalue"], rtol=1e-4)


def test_contrasts_pairs_and_at_are_the_coefficients_of_a_recoded_design():
    counts, samples = skewed_study(n=30)
    columns = ["estimate", "se", "pvalue", "df_denom"]
    pairs = jackknifed(counts, samples, "~ site + x").wald_test_pairwise("site").table
    recoded = jackknifed(counts, samples, "~ C(site, Treatment('mouth')) + x").summary_frame()
    expected = recoded.loc["C(site, Treatment('mouth'))[T.skin]"]
    assert_allclose(pairs.loc["skin - mouth"][columns], expected[columns], rtol=1e-3, atol=1e-5)
    at = jackknifed(counts, samples, "~ group * x").wald_test("group", at={"x": 0.5}).table
    moved = jackknifed(counts, samples, "~ group * I(x - 0.5)").summary_frame().loc["group[T.b]"]
    assert_allclose(at[columns], moved[columns], rtol=1e-3, atol=1e-5)


def test_a_taxon_that_one_side_lacks_keeps_its_poisson_error():
    counts, samples = small_study(J=12)
    counts["t3"] = np.where(samples["group"] == "a", 5, 0)
    row = jackknifed(counts, samples, "~ group").wald_test("group").table.loc["t3"]
    assert_allclose(row["se"], np.sqrt(1 / 0.5 + 1 / 60.5), rtol=0.05)
    assert (row["df_denom"], row["flag"]) == (2, "separated")


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
def test_null_studies_keep_their_level_where_the_papers_test_does_not():
    found = []
    for seed in range(12):
        results = jackknifed(*sparse_study(seed, n=40), "~ group")
        paper = results.get_robustcov_results("robust")
        found.append([(r.wald_test("group").qvalues <= 0.1).any() for r in (results, paper)])
    assert np.sum(found, axis=0)[0] <= 2
    assert np.sum(found, axis=0)[1] == 12


def test_errors_allow_for_a_reference_that_the_penalty_has_moved():
    rng = np.random.default_rng(0)
    samples = pd.DataFrame({"group": np.repeat(["a", "b"], [80, 20])})
    depth = np.where(samples["group"] == "a", 1, 0.1)[:, None]
    means = np.repeat([200, 0.03], [25, 100]) * depth
    counts = pd.DataFrame(rng.poisson(means * rng.gamma(3, 1 / 3, means.shape)))
    counts = counts.loc[:, counts.any()]
    results = jackknifed(counts, samples, "~ group")
    with pytest.warns(DataWarning, match="errors were widened"):
        table = results.wald_test("group").table.iloc[:25]
    covered = (table["lower"] < 0) & (table["upper"] > 0)
    assert table["estimate"].median() < -1.5
    assert covered.mean() > 0.7
    common = results.with_constraint(SmoothedMedian(min_prevalence=0.3)).wald_test("group").table
    assert common["se"].iloc[:25].max() < 0.25
    assert_allclose(np.diag(results.cov_params("group")), results.bse.iloc[1] ** 2)


def test_a_level_with_one_sample_has_no_error_and_spoils_no_other():
    counts, samples = small_study()
    samples.loc["s-00", "site"] = "nose"
    results = jackknifed(counts, samples, "~ site", "mean")
    frame = results.summary_frame()
    lone = frame.loc["site[T.nose]"]
    assert lone[["se", "lower", "upper", "pvalue", "df_denom"]].isna().all(axis=None)
    assert set(lone["flag"]) == {"unreplicated"}
    assert "without the sample 's-00'" in " ".join(results.summary().as_text().split())
    rest = jackknifed(counts.iloc[1:], samples.iloc[1:], "~ site", "mean").summary_frame()
    columns = ["se", "df_denom"]
    assert_allclose(
        frame.loc["site[T.skin]"][columns], rest.loc["site[T.skin]"][columns], rtol=1e-3
    )
    with pytest.warns(DataWarning, match="cannot be estimated without"):
        assert results.wald_test("site").pvalues.isna().all()
    with pytest.warns(DataWarning, match="single sample|cannot be estimated without"):
        assert results.score_test("site[T.nose]").table["lower"].isna().all()


def test_an_unpenalized_fit_has_finite_errors_for_a_taxon_that_one_sample_holds():
    counts, samples = small_study(J=12)
    counts["t3"] = np.where(samples["group"] == "a", 30, 0)
    counts.loc["s-01", "t3"] = 50
    model = EmuModel.from_formula("~ group", samples, counts=counts)
    plain, penalized = (model.fit(penalize=k, cov_type="HC3").bse.iloc[1] for k in (False, True))
    assert_allclose(plain, penalized, rtol=0.05)


def test_the_work_is_done_once_and_only_when_needed(counts, samples, monkeypatch):
    made, make = [], Jackknife.__init__
    monkeypatch.setattr(Jackknife, "__init__", lambda *given: made.append(make(*given)))
    results = jackknifed(counts, samples, "~ group + x")
    results.shift_test("group", intervals=False, permutations=99, pool=True)
    assert not made
    for each in (results, results.with_constraint("mean"), results.get_robustcov_results("HC3")):
        each.summary()
        each.get_influence().dfbetas("x")
    assert len(made) == 1


def test_switching_saving_and_statsmodels_names(clean, counts, samples, tmp_path):
    model, clean = clean.model, clean.get_robustcov_results("robust")
    expected = model.fit("mean", cov_type="HC3")
    clean.with_constraint("mean").save(tmp_path / "plain")
    expected.save(tmp_path / "jackknife")
    for results in (
        clean.get_robustcov_results("HC3").with_constraint("mean"),
        load(tmp_path / "plain").get_robustcov_results("HC3"),
        load(tmp_path / "jackknife"),
        pickle.loads(pickle.dumps(expected)),
        expected.with_constraint(Custom(np.mean)),
    ):
        assert (results.cov_type, results.use_t) == ("HC3", True)
        assert_frame_equal(results.summary_frame(), expected.summary_frame())
    assert_frame_equal(expected.params, clean.with_constraint("mean").params)
    assert not clean.use_t
    assert np.isinf(clean.df_resid_inference).all(axis=None)
    clustered = jackknifed(counts, samples, "~ group + x", groups="cage").bse
    for name in ("cluster-crv3", "cluster-jk", "HC3"):
        assert_frame_equal(model.fit(cov_type=name, cov_kwds={"groups": "cage"}).bse, clustered)
    assert_frame_equal(clean.get_robustcov_results("cluster-jk", groups="cage").bse, clustered)
    with pytest.raises(InputError, match="needs cov_kwds"):
        clean.get_robustcov_results("cluster-jk")
    with pytest.raises(InputError, match="cov_type must be one of"):
        clean.get_robustcov_results("HC1")


def test_the_covariance_is_the_products_of_the_moves(clean):
    results = clean.get_robustcov_results("HC3")
    covariance = results.cov_params(["group", "x"], ["t1", "t2"])
    influence, se = results.get_influence(), results.bse
    first = influence.dfbetas("group")["t1"] * se.loc["group[T.b]", "t1"]
    second = influence.dfbetas("x")["t2"] * se.loc["x", "t2"]
    assert_allclose(covariance.iloc[0, 3], first @ second)
    assert_allclose(np.diag(results.cov_params()), np.ravel(se) ** 2)


def test_other_tests_keep_their_pvalues_and_the_score_test_shows_its_intervals(clean):
    results, clean = clean, clean.get_robustcov_results("robust")
    for name in ("score_test", "permutation_test", "shift_test"):
        found, plain = (getattr(each, name)("group") for each in (results, clean))
        assert_allclose(found.pvalues, plain.pvalues)
        expected = results.wald_test("group") if name == "score_test" else plain
        assert_frame_equal(found.conf_int(), expected.conf_int())
    assert_allclose(results.score_conf_int("group", "t1"), clean.score_conf_int("group", "t1"))
    with pytest.raises(InputError, match="cannot be combined"):
        TaxonTests.combine([results.score_test("x", "t1"), clean.score_test("x", "t2")])


def test_no_output_warns_against_the_jackknife(clean, tmp_path):
    results = clean
    texts = [results.summary().as_text(), results.summary().as_latex()]
    texts.append(compare_fits([results], "group", method="wald").as_text())
    texts.append(results.check_calibration("group", method="wald", replicates=10).verdict)
    for tests in (results.wald_test("group"), results.score_test("group")):
        tests.to_html(tmp_path / "page.html")
        tests.to_csv(tmp_path / "table.csv")
        tests.to_excel(tmp_path / "table.xlsx")
        figure = tests.plot_forest(taxa=["t1"])
        drawn = [each.get_text() for each in figure.findobj(lambda k: hasattr(k, "get_text"))]
        texts += [tests.summary().as_text(), tests.describe("t1"), tests.methods(), " ".join(drawn)]
        texts += [(tmp_path / name).read_text() for name in ("page.html", "table.csv")]
        assert "MacKinnon" in tests.methods()
        assert "emu_stats' own" in tests.methods()
    for text in texts:
        assert "jackknife" in text.lower()
        assert not [k for k in ("too small", "too narrow", "cover only", "optimistic") if k in text]
    header = next(line for line in texts[0].splitlines() if line.startswith("taxon"))
    assert header.split()[5:9] == ["t", "df", "p-value", "q-value"]


def test_power_follows_the_covariance():
    def rejected(**options):
        settings = {"n_taxa": 20}
        table = simulate_power(
            8, 0, settings=settings, method="wald", replicates=60, rng=0, **options
        )
        return table["power"].item()

    with pytest.warns(DataWarning, match="no p-value"):
        assert rejected() < 0.08 < 0.2 < rejected(cov_type="robust")
    with pytest.raises(InputError, match="do not depend on cov_type"):
        simulate_power(8, 0, method="score", cov_type="HC3")


def test_the_command(counts, samples, clean, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    counts.to_csv("counts.csv")
    samples.to_csv("samples.csv")
    command = ["run", "counts.csv", "samples.csv", "--formula", "~ group + x", "--test", "group"]
    assert main([*command, "--method", "wald", "--output", "out.csv"]) == 0
    expected, table = clean.get_robustcov_results("HC3").wald_test("group"), pd.read_csv("out.csv")
    assert_allclose(table[["pvalue", "df_denom"]], expected.table[["pvalue", "df_denom"]])
    assert main([*command, "--cov-type", "robust", "--method", "shift"]) == 2
    assert "takes no --cov-type" in capsys.readouterr().err
