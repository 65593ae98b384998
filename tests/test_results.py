import copy
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

from emu_stats import Custom, EmuModel, InputError, SmoothedMedian
from emu_stats.glm import centred_fit as coefficients

from . import oracle
from .studies import arrays, paper_fit, small_study


def centre_rows(B):
    return np.array([row - oracle.smoothed_median(row) for row in B]).ravel()


@pytest.mark.parametrize("groups", [None, "cage"])
@pytest.mark.parametrize(("formula", "J"), [("~ group + x", 3), ("~ x", 14), ("~ group + site", 5)])
def test_covariances_match_the_dense_definitions(formula, J, groups):
    counts, samples = small_study(J=J)
    results = paper_fit(counts, samples, formula, groups=groups)
    X, Ya, B = arrays(results)
    clusters = None if groups is None else samples["cage"].to_numpy()
    A, g = np.eye(len(B)), oracle.smoothed_median
    u = np.stack([oracle.contributions(X, Ya, B, A, j, g, clusters) for j in range(J)], axis=2)
    u = u.reshape(len(u), -1)
    F = oracle.gradient(centre_rows, B)
    naive = results.model.fit(SmoothedMedian(gamma=0.1), cov_type="naive")
    for found, expected in (
        (results, u.T @ u),
        (naive, F.T @ oracle.inverse_information(X, Ya, B) @ F),
    ):
        assert_allclose(found.cov_params(), expected, atol=1e-7)
        assert_allclose(found.bse.to_numpy().ravel() ** 2, expected.diagonal(), atol=1e-7)
        part = found.cov_params(found.model.exog_names[1], ["t2", "t0"])
        assert_allclose(part, found.cov_params().loc[part.index, part.columns])


def test_wald_quantities_follow_from_estimates_and_errors(paper, counts):
    z = paper.params / paper.bse
    assert_frame_equal(paper.tvalues, z)
    assert_allclose(paper.pvalues, 2 * stats.norm.sf(z.abs()))
    upper = paper.params + stats.norm.ppf(0.95) * paper.bse
    assert_allclose(paper.conf_int(0.1)["upper"], upper.to_numpy().ravel())
    frame = paper.summary_frame(alpha=0.1)
    assert list(frame) == ["estimate", "se", "lower", "upper", "z", "pvalue", "prevalence", "flag"]
    assert frame.index.names == ["term", "taxon"]
    assert list(frame.index.unique("term")) == ["group[T.b]", "x"]
    assert_allclose(frame.loc["x", "upper"], upper.loc["x"])
    assert_allclose(frame.loc["x", "prevalence"], (counts > 0).mean())
    assert_allclose(paper.summary_frame("Intercept")["estimate"], paper.params.iloc[0])


def test_fitted_quantities(clean, counts):
    X, _, B = arrays(clean)
    mu = oracle.means(X, counts.to_numpy(), B)
    assert_allclose(clean.fittedvalues, mu)
    assert_allclose(np.exp(clean.sample_effects.to_numpy()[:, None] + X @ B), mu)
    assert_allclose(clean.resid_pearson, (counts - mu) / np.sqrt(mu))
    assert_allclose(clean.llf, oracle.loglike(X, counts.to_numpy(), B))
    assert_allclose(clean.predict(), mu / mu.sum(axis=1, keepdims=True))
    assert clean.nobs == 24


def test_predict_remembers_splines_and_levels(counts, samples):
    results = paper_fit(counts, samples, "~ site + bs(x, df=3)")
    new = samples.iloc[[20, 3]].astype({"site": "category"})
    assert_frame_equal(results.predict(new), results.predict().iloc[[20, 3]])
    with pytest.raises(InputError, match="nose"):
        results.predict(new.assign(site="nose"))
    with pytest.raises(InputError, match="missing"):
        results.predict(new.assign(x=np.nan))


def test_results_cannot_be_changed(counts, samples):
    results = paper_fit(counts, samples)
    before = results.summary().as_text()
    counts.iloc[:] = 1
    for frame in (results.params, results.bse, results.augmented_counts):
        frame.iloc[:] = 0.0
    with pytest.raises(AttributeError):
        results.params = None
    with pytest.raises(ValueError, match="read-only"):
        results.model.endog[0, 0] = 1
    assert results.summary().as_text() == before
    assert results.augmented_counts.min(axis=None) > 0


def test_a_huge_covariance_is_refused(monkeypatch):
    monkeypatch.setattr(coefficients, "MAX_COVARIANCE_BYTES", 1e8)
    results = paper_fit(*small_study(n=8, J=3000), "~ group")
    with pytest.raises(InputError, match="terms= and taxa="):
        results.cov_params()
    assert results.cov_params("group", ["t1"]).shape == (1, 1)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_models_results_and_tests_can_be_copied(counts, samples, clone):
    results = paper_fit(counts, samples, "~ site + center(x)", Custom(lambda b: b.mean()))
    tests = results.score_test("site", ["t1"])
    assert_frame_equal(clone(tests).table, tests.table)
    assert clone(results).summary().as_html() == results.summary().as_html()
    assert_frame_equal(clone(results).score_test("site", ["t1"]).table, tests.table)
    assert_frame_equal(clone(results).predict(samples[:3]), results.predict(samples[:3]))
    assert_frame_equal(clone(results.model).fit("mean").params, results.params)


def test_an_unpickled_formula_with_a_local_function_says_what_predict_needs(counts, samples):
    def double(x):
        return 2 * x

    results = EmuModel.from_formula("~ double(x)", samples, counts=counts).fit()
    restored = pickle.loads(pickle.dumps(results))
    with pytest.raises(InputError, match="design matrix"):
        restored.predict(samples)
    design = pd.DataFrame({"Intercept": 1, "double(x)": double(samples["x"])})
    assert_frame_equal(restored.predict(design), copy.deepcopy(results).predict(samples))
