from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import optimize

from emu_stats.core.relabelling import critical as module
from emu_stats.core.relabelling.critical import SKETCH_ERROR, critical, sketched_criticals
from emu_stats.core.relabelling.sampler import BLOCK, Sampler
from emu_stats.inference.methods.permutation import PermutationTest

from ..test_guards import fitted, parts, table

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")


def test_a_critical_value_has_the_pvalue_alpha():
    rng = np.random.default_rng(0)
    T, ramps = rng.normal(size=(20, 999)), rng.uniform(0.01, 0.5, 20)
    for row, ramp, found in zip(T, ramps, critical(T, ramps, 0.05), strict=True):

        def excess(value, row=row, ramp=ramp):
            return 2 * (1 + np.clip(0.5 + (row - value) / ramp, 0, 1).sum()) / 1000 - 0.05

        # Where the p-value is flat at alpha, any such value will do.
        root = optimize.brentq(excess, 0, 9)
        assert abs(found - root) <= ramp / 256 or abs(excess(found)) < 1e-5


class Sketch:
    """Known statistics, of which the sketch has the given errors."""

    def __init__(self, T, errors):
        self.T, self.errors, self.ramps = T, errors, np.full(len(T), 0.3)

    def sketched(self, prepared, taxa):
        yield slice(None), (self.T + self.errors)[taxa]

    def one_each(self, prepared, taxa, places):
        return self.T[taxa, places]

    def criticals(self):
        """Return those from the sketch and the true ones, each of both sides."""
        taxa = np.arange(len(self.T))
        sampler = SimpleNamespace(
            comparison=SimpleNamespace(x=range(99)), keeps=lambda _: True, kept=lambda _: []
        )
        sides = (-1.0) ** taxa
        (found,) = sketched_criticals(sampler, self, taxa, sides, alpha=0.05, counts=[1])
        return found, critical(sides[:, None] * self.T, self.ramps, 0.05)


def test_no_error_within_the_bound_changes_a_critical_value():
    rng = np.random.default_rng(0)
    T = rng.normal(size=(6000, BLOCK))
    T[:1000, 1::2] = T[:1000, ::2] + 1e-6
    found, expected = Sketch(T, 0.99 * SKETCH_ERROR * rng.uniform(-1, 1, T.shape)).criticals()
    given = np.isfinite(found)
    assert_array_equal(found[given], expected[given])
    assert given[1000:].mean() > 0.95


def test_a_sketch_that_is_far_off_or_blank_is_not_used():
    rng = np.random.default_rng(0)
    T = rng.normal(size=(30, BLOCK))
    errors = rng.choice([-0.01, 0.01], T.shape)
    errors[:5], errors[5:10] = np.nan, np.inf
    errors[10:20] = np.where(np.arange(BLOCK) == 3, np.inf, 0)
    assert np.isnan(Sketch(T, errors).criticals()[0]).all()


def study(design):
    """Some taxa are seen in a few samples only, which a covariate then all but separates."""
    rng, n = np.random.default_rng(1), 48
    counts = table(rng.uniform(0.3, 3, n), J=30, spread=1.0)
    counts.iloc[:, :10] *= rng.random((n, 10)) < 0.04
    counts += 50 * np.eye(n, 30, dtype=int) * (np.arange(30) < 10)
    subject = np.arange(n) // 2
    x = subject % 2 if design == "clusters" else np.arange(n) % 2
    groups = None if design == "plain" else pd.Series(subject)
    z, w = rng.normal(size=(2, n))
    return fitted(counts, "~ x + z + w", groups=groups, x=x, z=z, w=w)


@pytest.mark.parametrize("design", ["plain", "pairs", "clusters"])
def test_the_permutation_tests_sketch_is_close_or_blank(design):
    comparison, family, statistic = parts(PermutationTest(), study(design))
    sampler, taxa = Sampler(comparison, family, 0, 2 * BLOCK, False), np.arange(30)
    T, prepared = sampler.first(statistic, 2, taxa), sampler.kept(2)
    sketch = np.vstack([each for _, each in statistic.sketched(prepared, taxa)])
    given = np.isfinite(sketch).all(axis=1)
    assert given[10:].all()
    assert_allclose(sketch[given], T[given], rtol=0, atol=SKETCH_ERROR)
    places = 17 * taxa
    assert_allclose(statistic.one_each(prepared, taxa, places), T[taxa, places], atol=1e-7)
    found = sketched_criticals(sampler, statistic, taxa, np.ones(30), alpha=0.05, counts=[1, 2])
    assert np.isfinite(found[:, 10:]).mean() > 0.8


@pytest.mark.parametrize("design", ["plain", "pairs", "clusters"])
def test_the_intervals_are_those_of_double_precision(design, monkeypatch):
    results = study(design)
    found = results.permutation_test("x", permutations=999).table
    monkeypatch.setattr(module, "FEW_FOR_A_SKETCH", np.inf)
    expected = results.permutation_test("x", permutations=999).table
    assert_frame_equal(found, expected, rtol=1e-9, atol=0)
