"""The pooled test's products in single precision."""

import numpy as np
import pandas as pd
import pytest
from emu_stats.core.shift.moderation import coarsened
from numpy.testing import assert_allclose, assert_array_equal

from emu_stats.core.permutation import permutations
from emu_stats.core.permutation.sampler import Sampler
from emu_stats.inference.methods.shift import ShiftTest

from ..test_guards import fitted, parts, permuted, table

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")


@pytest.mark.parametrize("size", [3, 64, 4851])
def test_coarsened_vectors_stay_close_and_multiply_exactly(size):
    rng = np.random.default_rng(size)
    # Equal entries all round the same way, and these lengths pass through a power of two.
    even = np.outer(np.linspace(0.95, 1.05, 200), np.full(size, size**-0.5))
    uneven = rng.normal(size=(200, size)) ** 3 * np.geomspace(1e-3, 1e3, 200)[:, None]
    vectors = np.vstack([even, uneven, np.zeros(size)])
    coarse = coarsened(vectors.astype(np.float32))
    assert_array_equal(coarse @ coarse.T, coarse.astype(float) @ coarse.T.astype(float))
    assert (np.abs(coarse - vectors).max(axis=1) <= np.linalg.norm(vectors, axis=1) / 4000).all()


def mixed_study(x):
    counts = table(np.exp(np.sin(range(len(x))) / 2), J=60, spread=1.5, mean=2)
    for k in range(1, 6):
        counts[-k] = np.isin(range(len(x)), range(7, 7 + k)) * k
    return fitted(counts, x=x)


@pytest.mark.parametrize("n", [60, 2000])
@pytest.mark.parametrize("kind", ["halves", "one in five", "skewed"])
def test_coarse_products_move_no_statistic_by_much(monkeypatch, n, kind):
    k = np.arange(n)
    x = {"halves": k % 2, "one in five": k % 5 // 4, "skewed": np.exp(2 * np.sin(k))}[kind]
    results = mixed_study(x)
    coarse = permuted(ShiftTest(pool=True), results)
    monkeypatch.setattr(permutations, "NEVER_REPEATED", np.inf)
    exact = permuted(ShiftTest(pool=True), results)
    # A step of 2^-11 in each of two unit vectors gives a standard error of 2e-4 in their product.
    assert 1e-5 < (coarse - exact).std() / np.sqrt(n) < 3e-4
    assert_allclose(coarse.std(axis=1), exact.std(axis=1), rtol=0.005)


def test_a_taxon_has_the_same_statistics_alone_as_among_others():
    comparison, factory, statistic = parts(ShiftTest(pool=True), mixed_study(np.sin(range(200))))
    sampler, taxa = Sampler(comparison, factory, 0, 256, False), np.arange(65)
    alone = [sampler.first(statistic, 1, taxa[[j]])[0] for j in taxa]
    assert_array_equal(alone, sampler.first(statistic, 1, taxa))


def test_the_observed_split_ties_with_itself_under_other_names():
    x, rng = np.arange(9) // 3, np.random.default_rng(0)
    means = np.full((9, 60), 200.0)
    means[:, :12] *= 4.0 ** np.outer(x - 1, np.resize([1, -1], 12))
    results = fitted(pd.DataFrame(rng.poisson(means)), "~ C(x)", x=x)
    # Three groups of three can be labelled in 1,680 ways, six for each split.
    assert_allclose(results.shift_test("x", pool=True).pvalues[:12], 6 / 1680)
