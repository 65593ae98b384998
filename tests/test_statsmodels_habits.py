import numpy as np
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

from emu_stats import InputError, load

from .studies import fit


def test_each_term_is_tested_and_corrected_alone(sites):
    terms = sites.wald_test_terms()
    assert list(terms.table.index.unique("term")) == ["site", "x"]
    for term in ("site", "x"):
        assert_frame_equal(terms.table.loc[term], sites.wald_test(term).table)
    assert "on 1, 2 df" in repr(terms)


def test_degrees_of_freedom_residuals_and_columns(sites, counts):
    assert (sites.df_model, sites.df_resid) == (3, 20)
    np.testing.assert_allclose(sites.resid + sites.fittedvalues, counts, atol=1e-9)
    tests = sites.wald_test("x")
    assert_frame_equal(tests.summary_frame(), tests.table)
    assert_series_equal(tests.pvalues, tests.table["pvalue"])
    assert_series_equal(tests.qvalues, tests.table["qvalue"])


def test_cluster_covariance_equals_groups(clean, counts, samples, tmp_path):
    expected = fit(counts, samples, groups="cage")
    for groups in ("cage", samples["cage"][::-1], samples["cage"].to_numpy()):
        results = clean.model.fit(cov_type="cluster", cov_kwds={"groups": groups})
        assert_frame_equal(results.bse, expected.bse)
    results.save(tmp_path / "fit")
    assert_frame_equal(load(tmp_path / "fit").score_test("x").table, expected.score_test("x").table)
    assert not clean.model.fit().bse.equals(expected.bse)
    with pytest.raises(InputError, match="Give them once"):
        expected.model.fit(cov_type="cluster", cov_kwds={"groups": "site"})


def test_clusters_of_text_keep_their_name(counts, samples):
    results = fit(counts, samples.assign(cage="c" + samples["cage"].astype(str)), groups="cage")
    assert '"Clusters","12 (cage)"' in results.summary().as_csv()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cov_type": "cluster"}, "needs cov_kwds"),
        ({"cov_kwds": {"groups": "cage"}}, "cov_type='cluster'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": "cage", "lags": 2}}, "takes only 'groups'"),
        ({"cov_type": "cluster", "cov_kwds": {"groups": [None, *range(23)]}}, "missing.*'s-00'"),
    ],
)
def test_cov_kwds_are_checked(clean, options, message):
    with pytest.raises(InputError, match=message):
        clean.model.fit(**options)


@pytest.mark.parametrize(
    ("name", "advice"), [("t_test", "wald_test"), ("f_test", "joint"), ("aic", "cannot compare")]
)
def test_what_has_no_meaning_here_says_what_to_use(clean, name, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(clean, name)
