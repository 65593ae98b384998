import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import DataWarning, EmuModel, InputError

from ..studies import fit


@pytest.mark.parametrize(
    ("column", "dtype"),
    [
        ("x", float),
        ("x", "Float64"),
        ("x", object),
        ("cage", "Int64"),
        ("group", "string"),
        ("group", "category"),
        ("group", object),
        ("dose", "Int64"),
        ("fed", "boolean"),
    ],
)
def test_missing_values_drop_the_sample_before_splines_are_learnt(counts, samples, column, dtype):
    samples = samples.assign(dose=np.arange(24) % 5, fed=np.arange(24) % 3 == 0, unused=np.nan)
    formula = "~ group + bs(x, df=3) + center(dose) + fed"
    expected = fit(counts[1:], samples[1:], formula, groups="cage")
    samples[column] = samples[column].astype(dtype).mask(samples.index == "s-00")
    with pytest.warns(DataWarning, match=rf"1 sample \(missing {column}\): 's-00'"):
        found = fit(counts, samples, formula, groups="cage")
    assert_frame_equal(found.summary_frame(), expected.summary_frame())
    assert "23 used, 1 dropped" in found.summary().as_text()
    with pytest.raises(InputError, match=f"Missing {column} for the samples 's-00'"):
        fit(counts, samples, formula, groups="cage", missing="raise")


def test_a_transformation_that_gives_nan_drops_its_samples(counts, samples):
    kept = samples["x"] > -1
    with pytest.warns(DataWarning, match="transformed covariate"):
        found = fit(counts, samples, "~ site + np.log(x + 1)")
    assert_frame_equal(
        found.params, fit(counts[kept], samples[kept], "~ site + np.log(x + 1)").params
    )


def test_names_from_the_callers_scope_lose_the_same_rows(counts, samples):
    kept = samples["site"] != "gut"
    expected = fit(counts[kept], samples[kept]).params
    array, series = samples["x"].to_numpy(), samples["x"][::-1]  # noqa: F841
    for name in ("array", "series", "samples.x"):
        model = EmuModel.from_formula(f"~ group + {name}", samples, kept, counts=counts)
        assert_allclose(model.fit().params, expected)


def test_unused_categories_are_not_levels(counts, samples):
    samples["site"] = samples["site"].astype("category")
    model = EmuModel.from_formula("~ site", samples, samples["site"] != "gut", counts=counts)
    assert model.exog_names == ["Intercept", "site[T.skin]"]
    assert model.dropped_samples.empty


def test_stray_spaces_in_levels(counts, samples, clean):
    samples.loc["s-01", "group"] = "b\u00a0"
    assert_frame_equal(fit(counts, samples).params, clean.params)
    for slip in ("B", "b.", "\uff42"):
        samples.loc["s-01", "group"] = slip
        with pytest.raises(InputError, match="looks like a slip"):
            fit(counts, samples)


def test_the_callers_variables_do_not_hide_patsys_functions(counts, samples, clean):
    C = I = counts  # noqa: E741, F841
    assert_allclose(EmuModel.from_formula("C ~ C(group) + I(x)", samples).fit().bse, clean.bse)


def test_columns_may_share_names_with_patsys_functions(counts, samples, clean):
    renamed = samples.rename(columns={"x": "C", "group": "body-site"})
    assert_allclose(
        fit(counts, renamed.assign(x=samples["x"]), '~ C(Q("body-site")) + x').bse, clean.bse
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("~ body-site", r'Q\("body-site"\)'),
        ("~ x + C(body-site)", r'Q\("body-site"\)'),
        ("~ days since", r'Q\("days since"\)'),
        ("~ class", r'Q\("class"\)'),
        ("~ x + (1|cage)", "groups='cage'"),
        ("~ x + (1 + x | cage)", "groups='cage'"),
        ("~ gruop", "nearest names are 'group'"),
        ("~ Q('gruop')", "nearest names are 'group'"),
        ("~ group + x + twice", "'twice' is aliased with 'x'"),
        ("~ site + C(cage)", r"rank deficient: 'C\(cage\).*aliased"),
        ("~ same", "'same' has only one level, 'yes'"),
        ("~ C(cage) * group", "24 columns but only 24 samples"),
        ("~ 0 + x", "no intercept in its span"),
        ("~ 0", "no intercept in its span"),
        ("~ age", "'age' looks numeric.*'thirty' in the samples 's-23'"),
        ("~ bs(age, df=3)", "'age' looks numeric"),
        ("~ weight", "numbers stored as text"),
        ("~ day", "dates"),
        ("~ np.log(cage)", "infinite for the samples 's-00', 's-01'"),
        ("~ group +", "cannot be used"),
    ],
)
def test_faults_are_explained(counts, samples, formula, message):
    samples = samples.assign(
        twice=2 * samples["x"],
        same="yes",
        age=[*map(str, range(30, 53)), "thirty"],
        weight=samples["x"].astype(str),
        day=pd.date_range("2020-01-01", periods=24),
        **dict.fromkeys(["body-site", "days since", "class"], samples["site"]),
    )
    with pytest.raises(InputError, match=message):
        fit(counts, samples, formula)


def test_an_intercept_alone(counts, samples):
    results = fit(counts, samples, "~ 1", "mean")
    totals = np.log(counts.sum() + 0.5)
    assert_allclose(results.params.iloc[0], totals - totals.mean())
    assert "involves the intercept" in results.summary().as_text()


@pytest.mark.parametrize("term", ["x", "center(x)", "bs(x, df=3)", "group:x"])
def test_an_infinite_covariate_is_named(term, counts, samples):
    samples.loc["s-03", "x"] = np.inf
    with pytest.raises(InputError, match=r"infinite.*'s-03'"):
        fit(counts, samples, f"~ {term}")


def test_an_unknown_level_lists_the_known_ones(counts, samples, sites):
    with pytest.raises(InputError, match="'gut', 'mouth', 'skin'"):
        fit(counts, samples, "~ C(site, Treatment('Skin'))")
    with pytest.raises(InputError, match=r"'gut', 'mouth', 'skin'.*'nose' is not one"):
        sites.wald_test("site[T.nose]")


def test_a_column_can_be_named_without_its_coding(counts, samples):
    results = fit(counts, samples, "~ C(site, Treatment('skin'))")
    gut, mouth = results.params.iloc[1:].to_numpy()
    np.testing.assert_allclose(results.wald_test("site[T.gut]").table["estimate"], gut)
    difference = results.wald_test("site[T.gut] - site[T.mouth]").table["estimate"]
    assert np.ptp(difference - (gut - mouth)) < 1e-9
