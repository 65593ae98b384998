"""Interactions beside main effects. The truth is on the log scale, and known by construction."""

import numpy as np
import pandas as pd
import patsy
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from emu_stats import EmuModel, TaxonTests

from ..studies import fit

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
QUICK = {"permutations": 999, "n_jobs": 1}


def cells(replicates, **levels):
    index = pd.MultiIndex.from_product([*levels.values(), range(replicates)], names=[*levels, "k"])
    return index.to_frame(index=False)


def counts_for(samples, effect, seed=0, changed=8):
    """Forty steady taxa, after some whose log abundance follows an expression."""
    rng = np.random.default_rng(seed)
    eta = rng.normal(4, 0.5, changed + 40) + rng.normal(0, 0.4, (len(samples), changed + 40))
    eta[:, :changed] += samples.eval(effect).to_numpy(float)[:, None]
    return pd.DataFrame(rng.poisson(np.exp(eta + rng.normal(0, 0.2, (len(samples), 1)))))


COURSE = cells(10, x=(0, 1), day=(0, 4, 7, 10)).eval("mouse = 10 * x + k")
DESIGNS = {
    "two factors": (cells(25, x=(0, 1), z=(0, 1)), "~ x * z", "x:z", "1 - 2.5 * x - 3.5 * z", {}),
    "loads": (
        cells(25, x=(0, 1), z=(0, 1)), "~ x * z", "x:z", "1 - 2.5 * x - 3.5 * z", {"load": "equal"},
    ),
    "three factors": (
        cells(25, x=(0, 1), z=(0, 1), w=(0, 1)), "~ x * z * w", "x:z:w",
        "2 - 2 * x - 2 * z - 2.5 * w", {},
    ),
    "joint": (
        cells(15, x=(0, 1), z=range(5)), "~ x * C(z)", "x:z", "1 - 2.5 * x - 1.2 * z", {},
    ),
    "slopes": (COURSE, "~ x * day", "x:day", "3 - 3 * x - 0.9 * day", {}),
    "slopes, with a level for each mouse": (
        COURSE, "~ C(mouse) + day + x:day", "x:day", "3 - 3 * x - 0.9 * day", {},
    ),
    "spline": (
        COURSE, "~ x * cr(day, df=2, constraints='center')", "x:day", "3 - 3 * x - 0.9 * day", {},
    ),
    "late exposure": (cells(2, t=range(100)).eval("x = t >= 75"), "~ x + t", "x", "-t / 16", {}),
    "one cell of two batches": (
        cells(50, z=(0, 1), w=(0, 1)).eval("x = z * w * k > 10"), "~ x + z + w", "x",
        "-1 - 2 * z - 2 * w", {},
    ),
    "last day": (
        COURSE, "~ x * day", "x", "2 - 0.5 * day + 0.4 * x * (10 - day)", {"at": {"day": 10}},
    ),
    "two numbers": (
        cells(6, x=range(5), z=range(5)), "~ x * z", "x:z", "2 - 0.8 * x - 0.9 * z", {},
    ),
    "curve": (cells(20, x=range(-3, 4)), "~ x + I(x**2)", "I(x**2)", "-2.5 - 0.9 * x", {}),
}  # fmt: skip


@pytest.mark.parametrize("design", DESIGNS)
def test_a_fold_change_that_is_the_same_everywhere_is_no_interaction(design):
    samples, formula, hypothesis, effect, options = DESIGNS[design]
    counts = counts_for(samples, effect, changed=2 if "load" in options else 8)
    results = fit(counts, samples, formula, groups="mouse" if "mouse" in samples else None)
    taxa = range(2 if "load" in options else 8)
    found = results.shift_test(hypothesis, taxa, intervals=False, **QUICK, **options).pvalues
    assert found.median() > 0.1


def test_a_bare_matrix_is_mended_too():
    samples, formula, _, effect, _ = DESIGNS["slopes"]
    X = patsy.dmatrix(formula, samples, return_type="dataframe")
    results = EmuModel(counts_for(samples, effect), X, samples["mouse"]).fit()
    assert results.shift_test("x:day", range(8), **QUICK).pvalues.median() > 0.1


def test_estimates_and_intervals_recover_the_truth():
    results = fit(counts_for(COURSE, "5 - 3 * x - 0.9 * day"), COURSE, "~ x * day", groups="mouse")
    table = results.shift_test("x", range(8), at={"day": 10}, **QUICK).table
    assert_allclose(table["estimate"].mean(), -3, atol=0.4)
    assert ((table["lower"] < -3) & (table["upper"] > -3) & (table["upper"] < 0)).sum() >= 7
    samples = cells(25, x=(0, 1), z=(0, 1))
    counts = counts_for(samples, "1 - 2.5 * x - 3.5 * z + 2 * x * z")
    table = fit(counts, samples, "~ x * z").shift_test("x:z", range(8), **QUICK).table
    assert_allclose(table["estimate"].mean(), 2, atol=0.25)
    assert (table["lower"] > 0).all()


def test_pairwise_tests_at_a_value():
    samples = cells(6, x=("a", "b", "c"), day=(0, 4, 7, 10)).eval("b = x == 'b'")
    counts = counts_for(samples, "2 - 0.5 * day + 0.4 * b * (10 - day)")
    tests = fit(counts, samples, "~ x * day").shift_test_pairwise(
        "x", range(8), at={"day": 10}, intervals=False, **QUICK
    )
    assert tests.table["estimate"].groupby(level=0).mean().abs().max() < 0.3


def test_empty_cells_are_flagged_and_bound_only_what_they_can():
    samples = cells(6, x=(0, 1), z=(0, 1))
    counts = counts_for(samples, "0 * x")
    for taxon, empty in enumerate(["x == 1", "x + z < 2", "x + z == 2", "x + z == 1 and x == 1"]):
        counts.loc[samples.eval(empty), taxon] = 0
    tests = fit(counts, samples, "~ x * z").shift_test("x:z", **QUICK)
    table = tests.table
    assert list(table["flag"][:5]) == [*["undetermined"] * 2, *["separated"] * 2, ""]
    assert table["estimate"][:2].isna().all()
    assert list(table["pvalue"][:2]) == [1, 1]
    assert list(np.isinf(table["lower"][:4])) == [True, True, True, False]
    assert list(np.isinf(table["upper"][:4])) == [True, True, False, True]
    assert "any size" in tests.describe(0)
    assert "undetermined" in str(tests.summary())
    assert "holds back" not in str(tests.summary())


def test_the_order_of_terms_and_slices_change_nothing():
    samples, _, _, effect, _ = DESIGNS["two factors"]
    counts, columns = counts_for(samples, effect), ["estimate", "statistic"]
    results = fit(counts, samples, "~ x * z")
    whole = results.shift_test("x:z", **QUICK).table
    parts = [results.shift_test("x:z", counts.columns[k::2], **QUICK) for k in range(2)]
    assert_frame_equal(TaxonTests.combine(parts).table, whole, rtol=1e-6)
    swapped = fit(counts, samples, "~ z * x").shift_test("x:z", **QUICK).table
    assert_allclose(swapped[columns], whole[columns], atol=1e-3)


@pytest.mark.parametrize("categories", range(2, 11))
def test_few_categories_share_a_change_in_their_ratio(categories):
    """Half of the categories rise fourfold against the rest, so neither half is the reference."""
    rng, group = np.random.default_rng(categories), np.repeat([0, 1], 30)
    half = categories // 2
    eta = 6 + rng.normal(0, 0.2, (60, categories))
    eta[:, :half] += np.log(4) * group[:, None]
    results = fit(pd.DataFrame(rng.poisson(np.exp(eta))), pd.DataFrame({"x": group}), "~ x")
    table = results.shift_test("x", **QUICK).table
    assert (table["upper"] - table["lower"]).min() > 0.05
    assert_allclose(
        table["estimate"][:half].mean() - table["estimate"][half:].mean(), np.log(4), atol=0.15
    )
    assert_allclose(table["estimate"], results.params.loc["x"], atol=0.25)
