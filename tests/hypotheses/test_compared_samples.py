import numpy as np
import patsy
import pytest
from statsmodels.stats.multitest import multipletests

from emu_stats import EmuModel

from ..studies import fit, reference_case, small_study


@pytest.fixture
def absent():
    """t1 is absent from the gut, t2 from gut and mouth, and t3 from group b."""
    counts, samples = small_study(n=30, zeros=0)
    counts.loc[samples["site"] == "gut", "t1"] = 0
    counts.loc[samples["site"] != "skin", "t2"] = 0
    counts.loc[samples["group"] == "b", "t3"] = 0
    # Unbalanced, so that no other factor drops out of a contrast by symmetry.
    return counts.iloc[1:-2], samples.iloc[1:-2]


def flags(tests):
    return {taxon: flag for taxon, flag in tests.table["flag"].items() if flag}


CODINGS = ["site", "C(site, Treatment('skin'))", "C(site, Sum)", "C(site, Poly)", "0 + site"]


@pytest.mark.parametrize("with_formula", [True, False])
@pytest.mark.parametrize("rest", ["", " + group + x"])
@pytest.mark.parametrize("coding", CODINGS)
def test_flags_follow_the_comparison_under_any_coding(absent, coding, rest, with_formula):
    counts, samples = absent
    design = patsy.dmatrix(coding + rest, samples)
    results = (
        fit(counts, samples, coding + rest, accept="order")
        if with_formula
        else EmuModel(counts, design).fit()
    )
    new = {"site": ["gut", "mouth", "skin"], "group": ["a"] * 3, "x": [0] * 3}
    gut, mouth, skin = np.asarray(patsy.dmatrix(design.design_info, new))
    assert flags(results.wald_test(mouth - gut)) == {"t1": "separated", "t2": "zero_comparison"}
    assert flags(results.wald_test(skin - mouth)) == {"t2": "separated"}
    joint = results.wald_test([mouth - gut, skin - gut])
    assert flags(joint) == {"t1": "separated", "t2": "separated"}
    if rest:
        assert flags(results.wald_test("group[T.b]")) == {"t3": "separated"}
        assert flags(results.wald_test("x")) == {}


def test_flags_in_interactions(absent):
    counts, samples = absent
    results = fit(counts, samples, "~ site * group")
    expected = {"t1": "zero_comparison", "t2": "zero_comparison", "t3": "separated"}
    assert flags(results.wald_test("group")) == expected
    slopes = fit(counts, samples, "~ group * x")
    assert flags(slopes.wald_test("x")) == {}
    assert flags(slopes.wald_test("group:x")) == {"t3": "separated"}
    assert flags(slopes.wald_test("x + group[T.b]:x")) == {"t3": "zero_comparison"}


def test_a_taxon_seen_only_at_the_end_of_a_covariate(counts, samples):
    counts["t1"] = 1 * (samples["x"] == samples["x"].max())
    counts["t2"] = 1 * (samples["x"].rank() == 10)
    assert flags(fit(counts, samples, "~ x").wald_test("x")) == {"t1": "separated"}


def test_zeros_against_zeros_get_no_pvalue_and_a_reason():
    results = reference_case("zero_comparison")[0]
    tests = results.score_test("site[T.mouth]")
    assert tests.table.loc["taxon_06", ["pvalue", "qvalue"]].isna().all()
    assert np.isnan(results.pvalues.loc["site[T.mouth]", "taxon_06"])
    others = tests.table.drop("taxon_06")
    assert np.allclose(others["qvalue"], multipletests(others["pvalue"], method="fdr_bh")[1])
    assert "absent from all the compared groups" in " ".join(tests.summary().as_text().split())
    assert results.score_conf_int("site[T.mouth]", "taxon_06").iloc[0].tolist() == [-np.inf, np.inf]
