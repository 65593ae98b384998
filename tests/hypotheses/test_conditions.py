"""A test at given values must equal the plain test of a model that starts from those values."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from emu_stats import DataWarning, EmuModel, InputError, load

from ..studies import fit, small_study

COLUMNS = ["estimate", "se", "pvalue"]


@pytest.fixture(scope="module")
def study():
    counts, samples = small_study(n=48)
    samples["day"] = np.tile(np.repeat([0, 3, 7, 14], 2), 6)
    return counts, samples


@pytest.mark.parametrize("test", ["wald_test", "score_test", "permutation_test"])
@pytest.mark.parametrize(
    ("formula", "at", "shifted"),
    [
        ("~ group * day + x", {"day": 7}, "~ group * I(day - 7) + x"),
        ("~ group * day", {"day": 5.5}, "~ group * I(day - 5.5)"),
        ("~ group * site", {"site": "skin"}, "~ group * C(site, Treatment('skin'))"),
        ("~ group * C(day, Sum)", {"day": 3}, "~ group * C(day, Treatment(3))"),
        ("~ group * np.log1p(day)", {"day": 5}, "~ group * I(np.log1p(day) - np.log(6))"),
        ("~ group * bs(day, df=2, degree=2)", {"day": 5}, "~ group * (I(day-5) + I((day-5)**2))"),
        ("~ group * (x + day)", {"day": 7, "x": 1}, "~ group * (I(x - 1) + I(day - 7))"),
        ("~ group + group:day", {"day": 5}, "~ group + group:I(day - 5)"),
    ],
)
def test_at_equals_a_shifted_model(study, test, formula, at, shifted):
    found = getattr(fit(*study, formula), test)("group", at=at).table
    expected = getattr(fit(*study, shifted), test)("group").table
    assert_allclose(found[COLUMNS], expected[COLUMNS], rtol=1e-3)


def test_slopes_joint_tests_pairs_and_intervals(study):
    results, shifted = fit(*study, "~ site * day"), fit(*study, "~ site * I(day - 7)")
    for call in ("wald_test", "wald_test_pairwise", "permutation_test_pairwise"):
        found = getattr(results, call)("site", at={"day": 7}).table
        expected = getattr(shifted, call)("site").table
        assert found.index.equals(expected.index)
        assert_allclose(found[COLUMNS], expected[COLUMNS], rtol=1e-3)
    found = results.score_conf_int("site[T.skin]", "t1", at={"day": 7})
    assert_allclose(found, shifted.score_conf_int("site[T.skin]", "t1"), rtol=1e-3)
    slope = results.wald_test("day", at={"site": "skin"}).table
    assert_allclose(slope[COLUMNS], results.wald_test("day + site[T.skin]:day").table[COLUMNS])


def test_a_loaded_fit_needs_no_formula(study, tmp_path):
    results = fit(*study, "~ group * bs(day, df=2, degree=2)")
    results.save(tmp_path / "fit")
    found = load(tmp_path / "fit").wald_test("group", at={"day": 7}).table
    assert_allclose(found[COLUMNS], results.wald_test("group", at={"day": 7}).table[COLUMNS])
    with pytest.raises(InputError, match="values that some sample has"):
        load(tmp_path / "fit").wald_test("group", at={"day": 5})


@pytest.mark.parametrize(
    ("formula", "where"),
    [
        ("~ group * day", "day is 0"),
        ("~ group * site", "site is gut"),
        ("~ group * C(site, Sum)", "site is averaged over its levels"),
        ("~ group * center(day)", "day is at its mean"),
        ("~ group * I(day - 7)", "day is 7"),
        ("~ group * bs(I(day + 2), df=3)", "day is 0"),
    ],
)
def test_summaries_say_where_a_main_effect_holds(study, formula, where):
    results = fit(*study, formula)
    for summary in (results.summary(), results.wald_test("group").summary()):
        assert f"applies only where {where}." in summary.as_html()
    assert f"(where {where})" in results.describe("group", "t1")


def test_no_condition_is_claimed_where_there_is_none(study):
    results = fit(*study, "~ group * day + x")
    for term in ("x", "group:day", "group[T.b] + 7 * group[T.b]:day"):
        assert ", where" not in results.wald_test(term).summary().as_csv()
    chosen = results.wald_test("group", at={"day": 7}).summary().as_csv()
    assert ", where day is 7" in chosen
    assert "applies only" not in chosen


@pytest.mark.parametrize(
    ("formula", "at", "message"),
    [
        ("~ group + day", {"day": 7}, "does not interact"),
        ("~ group * day", {"group": "a"}, "does not interact"),
        ("~ group * day", {"dya": 7}, "nearest names are 'day'"),
        ("~ group * day", {"day": [3, 3]}, "only once"),
        ("~ group * day", {"day": "late"}, "finite number"),
        ("~ group * day", 7, "must map"),
        ("~ group * site", {"site": "nose"}, "'gut', 'mouth', 'skin'"),
        ("~ group * C(day)", {"day": 5}, "not a level"),
        ("~ group * I(day.rank())", {"day": 5}, "cannot be evaluated"),
    ],
)
def test_refusals(study, formula, at, message):
    with pytest.raises(InputError, match=message):
        fit(*study, formula).wald_test("group", at=at)


def test_extrapolation_warns_and_a_matrix_has_no_variables(study):
    results = fit(*study, "~ group * day")
    with pytest.warns(DataWarning, match="outside the samples' range, 0 to 14"):
        results.wald_test("group", at={"day": 70})
    with pytest.raises(InputError, match="from_formula"):
        EmuModel(results.model.endog, results.model.exog).fit().wald_test("x1", at={"x2": 7})
