import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import sparse
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from emu_stats import DataWarning, EmuModel, InputError, Reference, memory

from .studies import fit, small_study


def test_three_ways_to_give_the_counts(counts, samples, clean):
    in_scope = EmuModel.from_formula("counts ~ group + x", samples)
    in_data = EmuModel.from_formula(" + ".join(counts) + " ~ group + x", samples.join(counts))
    for model in (in_scope, in_data):
        assert_frame_equal(model.fit().params, clean.params)
    assert in_scope.formula == "counts ~ group + x"
    assert in_scope.endog_names == list(counts)
    assert in_scope.exog_names == ["Intercept", "group[T.b]", "x"]


@pytest.mark.parametrize("kind", ["dataframe", "matrix", "array"])
def test_a_design_without_a_formula(counts, samples, clean, kind):
    design = patsy.dmatrix("group + x", samples, return_type=kind.replace("array", "matrix"))
    model = EmuModel(counts, np.array(design) if kind == "array" else design)
    assert model.exog_names == (
        ["const", "x1", "x2"] if kind == "array" else clean.model.exog_names
    )
    assert_allclose(model.fit().bse, clean.bse)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("formula", ["~ group + x", "~ group"])
@pytest.mark.slow
def test_order_of_samples_and_taxa_does_not_matter(seed, formula):
    counts, samples = small_study(seed, 12, 14, zeros=0.7)
    # Taxa with equal totals in each group tie as candidates to cross the centre.
    counts["t12"] = counts["t13"] = 0
    counts.iloc[[0, 3], 12] = counts.iloc[[4, 7], 13] = 1
    expected = fit(counts, samples, formula).score_test("group").table
    shuffled = counts.sample(frac=1, random_state=1).sample(frac=1, axis=1, random_state=2)
    found = fit(shuffled, samples.sample(frac=1, random_state=3), formula).score_test("group").table
    assert_frame_equal(found.loc[expected.index], expected, atol=1e-5)


@pytest.mark.parametrize("shift", [7, 1e6])
def test_shifting_a_covariate_changes_only_the_intercept(counts, samples, clean, shift):
    shifted = fit(counts, samples.assign(x=samples["x"] + shift))
    assert_frame_equal(shifted.summary_frame(), clean.summary_frame(), atol=1e-6)
    assert_frame_equal(shifted.score_test("x").table, clean.score_test("x").table, atol=1e-5)


@pytest.mark.parametrize("formula", ["~ group", "~ group + x"])
def test_unpenalized_separation_names_the_taxa(counts, samples, formula):
    counts.loc[samples["group"] == "b", "t2"] = counts.loc[samples["group"] == "a", "t4"] = 0
    model = EmuModel.from_formula(formula, samples, counts=counts)
    with pytest.warns(ConvergenceWarning, match="estimates: 't2', 't4'. Use"):
        results = model.fit(penalize=False)
    assert not results.converged
    assert "NOT CONVERGED" in results.summary().as_text()
    assert model.fit().converged


def test_many_separated_taxa_leave_finite_errors_and_no_pvalues():
    counts, samples = small_study(3, n=60, J=80, zeros=0.93)
    counts["t1"] += 5
    model = EmuModel.from_formula("~ site + group + bs(x, df=4)", samples, counts=counts)
    with pytest.warns(ConvergenceWarning, match="infinite estimates"):
        results = model.fit(Reference("t1"), penalize=False, cov_type="robust")
    assert np.isfinite(results.bse).all(axis=None)
    with pytest.warns(DataWarning, match="stand for infinity"):
        assert results.score_test("group", "t0").table["flag"].item() == "not_converged"


def test_taxa_that_separate_only_together(samples):
    counts = pd.DataFrame({"low": 7 * (samples["x"] < 0), "high": 9 * (samples["x"] >= 0)})
    with pytest.warns(ConvergenceWarning, match="estimates: 'low', 'high'"):
        EmuModel.from_formula("~ x", samples, counts=counts).fit(penalize=False)


def test_a_taxon_seen_once_in_the_middle_is_not_separated(counts, samples):
    counts["t3"] = 5 * (samples["x"].rank() == 12)
    assert EmuModel.from_formula("~ x", samples, counts=counts).fit(penalize=False).converged


def test_unpenalized_separation_along_a_covariate(counts, samples):
    counts["t3"] = 5 * (samples["x"] == samples["x"].max())
    with pytest.warns(ConvergenceWarning, match="estimates: 't3'. Use"):
        EmuModel.from_formula("~ x", samples, counts=counts).fit(penalize=False)


@pytest.mark.parametrize("method", ["newton", "coordinate"])
def test_a_fit_cut_short_says_so(clean, method):
    with pytest.warns(ConvergenceWarning, match="did not converge"):
        results = clean.model.fit(maxiter=1, method=method)
    assert not results.converged
    assert "did not converge" in results.describe("group", "t1")
    assert results.pvalues.isna().all(axis=None)
    for test in (results.wald_test, results.score_test, results.permutation_test):
        assert test("group").qvalues.isna().all()


def test_start_params(clean):
    restarted = clean.model.fit(start_params=clean.params.iloc[:, ::-1], maxiter=1)
    assert_allclose(restarted.params, clean.params, atol=1e-7)
    far = clean.model.fit(start_params=5 * np.cos(np.arange(18)).reshape(3, 6))
    assert_allclose(far.params, clean.params, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "HAC"}, "cov_type must be one of"),
        ({"method": "bfgs"}, "method must be one of"),
        ({"constraint": "median"}, "'smoothed_median', 'mean'"),
        ({"start_params": np.zeros(3)}, r"\(3, 6\)"),
        ({"tol": 0}, "tol"),
    ],
)
def test_bad_options(clean, options, message):
    with pytest.raises(InputError, match=message):
        clean.model.fit(**options)


def test_counts_given_twice_or_never(counts, samples):
    with pytest.raises(InputError, match="twice"):
        EmuModel.from_formula("counts ~ group", samples, counts=counts)
    with pytest.raises(InputError, match="No counts"):
        EmuModel.from_formula("~ group", samples)


def test_a_problem_too_large_for_memory_is_refused_before_densifying(monkeypatch):
    monkeypatch.setattr(memory, "available_bytes", lambda: 8e9)
    samples = pd.DataFrame({"x": np.arange(50_000.0)})
    with pytest.raises(InputError, match=r"about [\d,.]+ GB.*8.0 GB.*higher rank"):
        EmuModel.from_formula("~ x", samples, counts=sparse.eye(50_000, 400_000))
