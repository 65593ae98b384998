import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import InputError, load
from emu_stats.analysis.calibration import NullDesigns
from emu_stats.permutation.exchange import strata_of

from ..studies import asked, fit, small_study, sparse_study, time_series


def designs(results, hypothesis, count=40, strata=None):
    question, rng = asked(results, hypothesis), np.random.default_rng(0)
    designs = NullDesigns(question, strata_of(question.study, strata))
    return np.array([designs.draw(rng).matrix for _ in range(count)])


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
@pytest.mark.parametrize(
    ("term", "seeds", "n", "J"), [("group", 24, 60, 200), ("site", 5, 60, 110)]
)
@pytest.mark.slow
def test_sparse_null_studies_give_few_false_discoveries(term, seeds, n, J):
    tables = [
        fit(*sparse_study(seed, n, J), f"~ {term}").score_test(term, n_jobs=1).table
        for seed in range(seeds)
    ]
    assert sum((table["qvalue"] <= 0.1).any() for table in tables) <= np.ceil(0.1 * seeds)
    assert np.mean([(table["pvalue"] < 0.001).mean() for table in tables]) < 0.002


def test_the_verdict_tells_a_valid_test_from_an_invalid_one():
    counts, samples = sparse_study(0, 40, 100)
    counts.iloc[20:, :30] *= 20
    results = fit(counts, samples, "~ group")
    wald = results.get_robustcov_results("robust").check_calibration(
        "group", method="wald", replicates=10
    )
    assert "does not hold" in str(wald)
    assert (wald.table["discoveries"] > 0).mean() > 0.8
    for method in (None, "score", "permutation"):
        check = results.check_calibration("group", method=method, replicates=10)
        assert "holds on this table" in check.verdict
        assert check.table["below_0.05"].mean() < 0.06


def test_replicates_are_seeded_whatever_the_workers(clean, tmp_path):
    check = clean.check_calibration("x", replicates=4, n_jobs=1)
    clean.save(tmp_path / "fit")
    again = load(tmp_path / "fit").check_calibration("x", replicates=4, n_jobs=2)
    assert_frame_equal(again.table, check.table)
    pytest.importorskip("matplotlib")
    lines = [
        each.plot().axes[0].lines
        for each in (check, again, clean.check_calibration("x", replicates=4, rng=1))
    ]
    assert_allclose(lines[0][4].get_ydata(), lines[1][4].get_ydata())
    assert not np.allclose(lines[0][4].get_ydata(), lines[2][4].get_ydata())
    with pytest.raises(InputError, match="method must be"):
        clean.check_calibration("x", method="t")


def test_permutation_keeps_the_values_and_their_relation_to_a_batch():
    counts, samples = small_study(n=200)
    case = (samples["group"] == "b").to_numpy()
    samples["batch"] = (case ^ (np.random.default_rng(0).random(200) < 0.2)) * 1
    X = designs(fit(counts, samples, "~ group + batch"), "group")
    assert (np.sort(X[:, :, 1]) == np.sort(case)).all()
    assert_allclose((X[:, :, 1] == X[:, :, 2]).mean(), (case == samples["batch"]).mean(), atol=0.04)
    residual = case - samples.assign(case=case).groupby("batch")["case"].transform("mean")
    assert abs((X[:, :, 1] @ residual).mean()) < 0.05 * (residual @ residual)


def test_permutation_respects_clusters_and_rebuilds_interactions(counts, samples):
    results = fit(counts, samples, "~ site * group + x", groups="cage")
    within = designs(results, "group")[:, :, 3]
    assert (within[:, ::2] + within[:, 1::2] == 1).all()
    assert within.std(axis=0).min() > 0
    for X in designs(results, "site:group", 5):
        site = np.array(["gut", "mouth", "skin"])[(X[:, 1] + 2 * X[:, 2]).astype(int)]
        assert (site[::2] == site[1::2]).all()
        assert (site != samples["site"]).any()
        assert_allclose(
            X, patsy.dmatrix("~ site * group + x", pd.DataFrame(samples).assign(site=site))
        )


def test_null_copies_keep_a_time_series_in_order_unless_it_is_a_stratum():
    counts, samples = time_series(0)
    results = fit(counts, samples, "~ exposed + t", groups="subject")
    exposed, t = results.model.exog[:, 1:].T.reshape(2, 16, 10)
    copies = designs(results, "exposed")[:, :, 1].reshape(-1, 16, 10)
    assert ((copies == exposed).all(axis=2) | (copies == 1 - exposed).all(axis=2)).all()
    assert (copies != exposed).any()
    alone = fit(counts, samples, "~ t", groups="subject")
    times = designs(alone, "t")[:, :, 1].reshape(-1, 16, 10)
    backwards = np.isclose(times, t[:, ::-1]).all(axis=2)
    assert (backwards | np.isclose(times, t).all(axis=2)).all()
    assert 0.4 < backwards.mean() < 0.6
    shuffled = designs(results, "exposed", strata="subject")[:, :, 1].reshape(-1, 16, 10)
    assert (shuffled.sum(axis=2) == exposed.sum(axis=1)).all()
    assert np.abs(np.diff(shuffled)).sum(axis=2).max() > 1


@pytest.mark.filterwarnings("ignore:Dropped")
def test_null_copies_keep_each_arms_follow_up():
    counts, samples = time_series(0)
    results = fit(counts, samples.query("arm == 0 or t < 0.4"), "~ arm * t", groups="subject")
    X = designs(results, "arm:t")
    assert (X[:, :, 1] == results.model.exog[:, 1]).all()
    assert_allclose(X[:, :, 3], X[:, :, 1] * X[:, :, 2], atol=1e-9)
    assert X[:, :, 2].std(axis=0).max() > 0.3


def test_strata_and_mixed_hypotheses_can_be_checked(counts, samples):
    results = fit(counts, samples, "~ site + group", groups="cage")
    X = designs(fit(counts, samples, "~ x"), "x", strata="site")[:, :, 1].reshape(-1, 3, 8)
    assert_allclose(
        np.sort(X), np.broadcast_to(np.sort(samples["x"].values.reshape(3, 8)), X.shape)
    )
    for options in ({"hypothesis": ["site", "group"]}, {"hypothesis": "group", "strata": "site"}):
        assert (results.check_calibration(replicates=2, **options).table["tested"] == 6).all()


@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_the_summary_says_that_the_fit_did_not_converge(clean):
    check = clean.model.fit(maxiter=0).check_calibration("group", replicates=2, n_jobs=1)
    assert "did not converge" in str(check.summary())
