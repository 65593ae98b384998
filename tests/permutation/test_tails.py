import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from emu_stats.permutation.pvalues import exponential_tail

from .. import oracle
from ..studies import fit, quietly, small_study


def test_the_tail_against_its_formula():
    T = np.random.default_rng(0).normal(size=(3, 2048))
    expected = [oracle.extrapolated_pvalue(row, 5.0, df=1e9) for row in T]
    assert_allclose(2 * exponential_tail(T, np.full((3, 1), 5.0))[:, 0], expected)


def test_the_tail_of_a_normal_statistic_errs_on_the_large_side():
    T, sizes = np.random.default_rng(1).normal(size=(200, 2048)), stats.norm.isf([1e-5, 1e-6])
    found = exponential_tail(T, np.tile(sizes, (200, 1)))
    assert (np.median(found, axis=0) > [1e-5, 1e-6]).all()


def strong(n):
    counts, samples = small_study(n=n, J=30, zeros=0)
    counts.loc[samples["group"] == "b", ["t3", "t4"]] *= [20, 60]
    return fit(counts, samples, "~ group")


@pytest.mark.parametrize("options", [{}, {"pool": True}], ids=["shift", "pooled"])
def test_strong_evidence_has_no_ceiling_and_is_marked(options):
    with quietly():
        tests = strong(80).shift_test("group", intervals=False, **options)
    table = tests.table
    beyond = table[table["extrapolated"]]
    assert {"t3", "t4"} <= set(beyond.index)
    assert (beyond["pvalue"] < 2 / (1 + beyond["permutations"])).all()
    assert beyond.loc["t4", "qvalue"] < 1e-4
    assert beyond["pvalue"].is_unique
    others = table.drop(beyond.index)
    assert (others["pvalue"] >= 1.99 / (1 + others["permutations"])).all()
    assert "~" in tests.summary().as_text()
    assert "by extrapolation" in tests.describe("t4")
    assert "extrapolated" in tests.methods()


def test_where_all_permutations_are_used_the_exact_bound_stays():
    with quietly():
        table = strong(12).shift_test("group").table
    assert not table["extrapolated"].any()
    assert_allclose(table["pvalue"].min(), 2 / 924)
