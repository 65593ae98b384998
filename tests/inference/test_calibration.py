import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import InputError, load
from emu_stats.inference.relabelling import Relabeller
from emu_stats.results import analysis_of

from ..studies import fit, small_study, sparse_study


def designs(results, hypothesis, count=40):
    analysis, rng = analysis_of(results), np.random.default_rng(0)
    relabeller = Relabeller(analysis.estimand(analysis.hypothesis(hypothesis)))
    return np.array([relabeller.draw(rng).matrix for _ in range(count)])


@pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
@pytest.mark.parametrize(
    ("term", "seeds", "n", "J"), [("group", 24, 60, 200), ("site", 5, 60, 110)]
)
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
    wald = results.check_calibration("group", method="wald", replicates=10)
    assert "does not hold" in str(wald)
    assert (wald.table["discoveries"] > 0).mean() > 0.8
    for method in ("score", "permutation"):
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


def test_relabelling_keeps_the_values_and_their_relation_to_a_batch():
    counts, samples = small_study(n=200)
    case = (samples["group"] == "b").to_numpy()
    samples["batch"] = (case ^ (np.random.default_rng(0).random(200) < 0.2)) * 1
    X = designs(fit(counts, samples, "~ group + batch"), "group")
    assert (np.sort(X[:, :, 1]) == np.sort(case)).all()
    assert_allclose((X[:, :, 1] == X[:, :, 2]).mean(), (case == samples["batch"]).mean(), atol=0.04)
    residual = case - samples.assign(case=case).groupby("batch")["case"].transform("mean")
    assert abs((X[:, :, 1] @ residual).mean()) < 0.05 * (residual @ residual)


def test_relabelling_respects_clusters_and_rebuilds_interactions(counts, samples):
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
