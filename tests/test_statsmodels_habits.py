import inspect
import re

import numpy as np
import pytest
from pandas.testing import assert_frame_equal, assert_series_equal

import emu_stats
from emu_stats import EmuModel, EmuResults, InputError, load

from .studies import fit


def test_each_term_is_tested_and_corrected_alone(sites):
    terms = sites.wald_test_terms()
    assert list(terms.table.index.unique("term")) == ["site", "x"]
    for term in ("site", "x"):
        assert_frame_equal(terms.table.loc[term], sites.wald_test(term).table)
    assert "on 1, 2 df" in repr(terms.summary())


def test_degrees_of_freedom_residuals_and_columns(sites, counts):
    assert (sites.df_model, sites.df_resid) == (3, 20)
    np.testing.assert_allclose(sites.resid + sites.fittedvalues, counts, atol=1e-9)
    tests = sites.wald_test("x")
    assert_frame_equal(tests.summary_frame(), tests.table)
    assert_series_equal(tests.pvalues, tests.table["pvalue"])
    assert_series_equal(tests.qvalues, tests.table["qvalue"])


def test_cluster_covariance_equals_groups(clean, counts, samples, tmp_path):
    expected = fit(counts, samples, groups="cage", cov_type="robust")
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
        clean.model.fit(**{"cov_type": "robust", **options})


@pytest.mark.parametrize(
    ("name", "advice"), [("t_test", "wald_test"), ("f_test", "joint"), ("aic", "cannot compare")]
)
def test_what_has_no_meaning_here_says_what_to_use(clean, name, advice):
    with pytest.raises(AttributeError, match=advice):
        getattr(clean, name)


def test_statsmodels_spellings(clean, samples, tmp_path):
    for theirs, ours in (("HC0", "robust"), ("nonrobust", "naive")):
        assert_frame_equal(clean.model.fit(cov_type=theirs).bse, clean.model.fit(cov_type=ours).bse)
    assert_frame_equal(clean.predict(exog=samples), clean.predict(samples))
    clean.save(tmp_path / "fit")
    assert_frame_equal(EmuResults.load(tmp_path / "fit").params, clean.params)
    assert "<table" in clean._repr_html_()
    assert str(clean.summary(title="Table 1")).split()[:2] == ["Table", "1"]


def test_the_caution_on_wald_tests_comes_first_and_names_the_call(paper):
    lines = str(paper.summary()).splitlines()
    at = next(k for k, line in enumerate(lines) if "Wald p-values are too small" in line)
    assert 'cov_type="HC3"' in lines[at + 1]
    assert lines[at + 2].startswith("====")
    assert not any(line.startswith("taxon ") for line in lines[:at])


@pytest.mark.parametrize(
    ("name", "advice"),
    [("weights", "groups="), ("offset", "load="), ("exposure", "load="), ("disp", "Leave it out"),
     ("use_t", "HC3")],
)  # fmt: skip
def test_arguments_with_no_meaning_here_say_what_to_do(clean, counts, samples, name, advice):
    with pytest.raises(TypeError, match=advice):
        EmuModel.from_formula("~ group", samples, counts=counts, **{name: 1})
    with pytest.raises(InputError, match=advice):
        clean.model.fit(**{name: 1})


def test_counts_passed_third(counts, samples):
    with pytest.raises(InputError, match="third argument is subset"):
        EmuModel.from_formula("~ group", samples, counts)


def test_intervals_are_of_the_level_that_was_run(clean):
    with pytest.raises(InputError, match="again with alpha="):
        clean.shift_test("group", alpha=0.1).conf_int(0.05)
    with pytest.raises(InputError, match="intervals=False"):
        clean.shift_test("group", intervals=False).conf_int()


def public_functions():
    for name in emu_stats.__all__:
        if not inspect.isclass(each := getattr(emu_stats, name)):
            yield each
        elif not issubclass(each, Exception):
            found = inspect.getmembers(each, inspect.isroutine)
            yield from (method for key, method in found if not key.startswith("_"))


@pytest.mark.parametrize("function", [*public_functions()], ids=lambda each: each.__qualname__)
def test_each_public_function_explains_its_own_typed_arguments(function):
    text = inspect.getdoc(function)
    assert not re.search(r"(?m)^ *(As in `|\{\w[\w, ]*\}$)", text)
    for name, parameter in inspect.signature(function).parameters.items():
        assert name == "self" or re.search(rf"(?m)^(\w+, )*{name}\b", text), name
        assert str(parameter.annotation) not in ("Any", "typing.Any"), name
