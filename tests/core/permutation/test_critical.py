from itertools import chain, repeat
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import optimize

from emu_stats import Reference
from emu_stats.core.means import sketch as sketches
from emu_stats.core.permutation import critical as module
from emu_stats.core.permutation.critical import SKETCH_ERROR, critical, sketched_criticals
from emu_stats.core.permutation.sampler import BLOCK, Sampler
from emu_stats.inference.methods.permutation import PermutationTest

from ..test_guards import fitted, parts, table

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
DESIGNS = pytest.mark.parametrize("design", ["plain", "pairs", "clusters"])


def test_a_critical_value_has_the_pvalue_alpha():
    rng = np.random.default_rng(0)
    T, bandwidths = rng.normal(size=(20, 999)), rng.uniform(0.01, 0.5, 20)
    for row, bandwidth, found in zip(T, bandwidths, critical(T, bandwidths, 0.05), strict=True):

        def excess(value, row=row, bandwidth=bandwidth):
            return 2 * (1 + np.clip(0.5 + (row - value) / bandwidth, 0, 1).sum()) / 1000 - 0.05

        # Where the p-value is flat at alpha, any such value will do.
        root = optimize.brentq(excess, 0, 9)
        assert abs(found - root) <= bandwidth / 256 or abs(excess(found)) < 1e-5


class Sketch:
    """Known statistics, of which the sketch has the given errors."""

    def __init__(self, T, errors):
        self.T, self.errors, self.bandwidths = T, errors, np.full(len(T), 0.3)

    sketcher = None

    def sketched(self, sketcher, taxa, signs, in_tail):
        T = signs[:, None] * (self.T + self.errors)[taxa]
        # Like a screen, it overstates whatever is not in the tail, as far as it may.
        spared = ~in_tail(T, self.bandwidths[taxa]) & np.isfinite(T)
        largest = np.where(spared, T, -np.inf).reshape(len(T), -1, BLOCK).max(axis=2)
        return np.where(spared, largest.repeat(BLOCK, axis=1), T)

    def one_each(self, prepared, taxa, places):
        return self.T[taxa, places]

    def criticals(self, counts=(1,)):
        """Return those from the sketch and the true ones, each of both sides."""
        taxa = np.arange(len(self.T))
        sampler = SimpleNamespace(
            comparison=SimpleNamespace(x=range(99)),
            keeps=lambda _: True,
            kept=lambda _: [],
            converted=lambda *_: None,
        )
        sides = (-1.0) ** taxa
        found = sketched_criticals(sampler, self, taxa, sides, alpha=0.05, counts=counts)
        return found[0], critical(sides[:, None] * self.T[:, :BLOCK], self.bandwidths, 0.05)


def test_no_error_within_the_bound_changes_a_critical_value():
    rng = np.random.default_rng(0)
    T = rng.normal(size=(6000, BLOCK))
    T[:1000, 1::2] = T[:1000, ::2] + 1e-6
    found, expected = Sketch(T, 0.99 * SKETCH_ERROR * rng.uniform(-1, 1, T.shape)).criticals()
    given = np.isfinite(found)
    assert_array_equal(found[given], expected[given])
    assert given[1000:].mean() > 0.95


def test_the_first_block_has_a_tail_of_its_own():
    T = np.random.default_rng(0).normal(size=(20, 8 * BLOCK))
    T[:, BLOCK:] *= 2
    found, expected = Sketch(T, 0).criticals(counts=[1, 8])
    given = np.isfinite(found)
    assert_array_equal(found[given], expected[given])
    assert given.mean() > 0.8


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


@pytest.fixture(params=["in full", "screened"])
def way(request, monkeypatch):
    if request.param == "screened":
        monkeypatch.setattr(sketches, "SCREENED_COLUMNS", 0)
        monkeypatch.setattr(sketches, "SCREENED_ELEMENTS", 0)


def sampled(results):
    comparison, factory, statistic = parts(PermutationTest(), results)
    return Sampler(comparison, factory, 0, 2 * BLOCK, False), statistic, np.arange(30)


@np.errstate(all="ignore")
def sketch_of(sampler, statistic, tail_from, sign=1):
    """Sketch two blocks. The tail starts at each of these values in turn, and stays at the last."""
    starts, taxa = chain(tail_from, repeat(tail_from[-1])), np.arange(30)
    sketcher = statistic.sketcher(sampler.kept(2))
    return statistic.sketched(
        sketcher, taxa, np.full(30, sign), lambda T, _: np.greater(T, next(starts))
    )


@DESIGNS
def test_the_permutation_tests_sketch_is_close_or_blank(design, way):
    sampler, statistic, taxa = sampled(study(design))
    T, prepared = sampler.first(statistic, 2, taxa), sampler.kept(2)
    sketch = sketch_of(sampler, statistic, [-np.inf])
    given = np.isfinite(sketch).all(axis=1)
    assert given[10:].all()
    assert_allclose(sketch[given], T[given], rtol=0, atol=SKETCH_ERROR)
    places = 17 * taxa
    assert_allclose(statistic.one_each(prepared, taxa, places), T[taxa, places], atol=1e-7)
    found = sketched_criticals(sampler, statistic, taxa, np.ones(30), alpha=0.05, counts=[1, 2])
    assert np.isfinite(found[:, 10:]).mean() > 0.8


def test_a_twin_of_the_reference_has_no_sketch(way):
    counts, x = table(np.ones(48), spread=1.0, mean=1000), np.arange(48) % 2
    counts[1] = counts[0] + x
    sketch = sketch_of(*sampled(fitted(counts, constraint=Reference(0), x=x))[:2], [-np.inf])
    assert np.isnan(sketch[1]).any()
    assert np.isfinite(sketch[2:]).all()


@DESIGNS
@pytest.mark.parametrize("sign", [-1, 1])
@pytest.mark.parametrize("way", ["screened"], indirect=True)
def test_a_screen_starts_from_close_upper_bounds(design, sign, way):
    sampler, statistic, taxa = sampled(study(design))
    T, bounds = (
        sign * sampler.first(statistic, 2, taxa),
        sketch_of(sampler, statistic, [np.inf], sign),
    )
    assert not (bounds < T - SKETCH_ERROR).any()
    assert 1 < np.median((bounds / T)[10:][T[10:] > 1]) < 1.3


@pytest.mark.parametrize("way", ["screened"], indirect=True)
def test_a_screen_follows_the_tail_however_wrong_its_guess(way):
    sampler, statistic, taxa = sampled(study("plain"))
    T, sketch = sampler.first(statistic, 2, taxa), sketch_of(sampler, statistic, [np.inf, 2, 1])
    assert_allclose(np.maximum(sketch[10:], 1), np.maximum(T[10:], 1), rtol=0, atol=SKETCH_ERROR)


def test_rounding_never_shortens_a_length_under_a_singular_meat():
    rng = np.random.default_rng(0)
    root, h = rng.normal(size=(20, 8)), rng.normal(size=(8, 20, 50))
    along = np.einsum("ja,ajb->jb", root, h) / (root * root).sum(axis=1)[:, None]
    h -= 0.9999 * root.T[:, :, None] * along
    meat = root[:, :, None] * root[:, None]
    found = sketches._lengths(meat.astype(np.float32), h.astype(np.float32))
    assert (found >= np.abs(np.einsum("ja,ajb->jb", root, h))).all()


def test_a_wide_design_is_screened_and_most_permutations_are_spared(monkeypatch):
    rng, worked_out = np.random.default_rng(0), []
    columns = dict(zip("abcdefghij", rng.normal(size=(10, 500)), strict=True))
    counts, formula = table(rng.uniform(0.3, 3, 500), J=8, spread=1.0), "~" + "+".join(columns)
    comparison, factory, statistic = parts(
        PermutationTest(), fitted(counts, formula, **columns), "a"
    )
    sampler, taxa = Sampler(comparison, factory, 0, 8 * BLOCK, False), np.arange(8)
    adjustments = sketches.Screen._adjustments

    def counting(self, rows, h, taxa, places):
        worked_out.extend(places)
        return adjustments(self, rows, h, taxa, places)

    monkeypatch.setattr(sketches.Screen, "_adjustments", counting)
    found = sketched_criticals(sampler, statistic, taxa, np.ones(8), alpha=0.05, counts=[1, 8])
    T = sampler.first(statistic, 8, taxa)
    expected = np.array([critical(T[:, : k * BLOCK], statistic.bandwidths, 0.05) for k in (1, 8)])
    given = np.isfinite(found)
    assert given.mean() > 0.7
    assert_allclose(found[given], expected[given], rtol=1e-9)
    assert 0.025 < len(worked_out) / T.size < 0.15


def test_permutations_are_converted_once():
    sampler, statistic, _ = sampled(study("plain"))
    first, second, again = (sampler.converted(k, statistic.sketcher) for k in (1, 2, 1))
    assert first is again is not second


@DESIGNS
def test_the_intervals_are_those_of_double_precision(design, way, monkeypatch):
    results = study(design)
    found = results.permutation_test("x", permutations=999).table
    monkeypatch.setattr(module, "FEW_FOR_A_SKETCH", np.inf)
    expected = results.permutation_test("x", permutations=999).table
    assert_frame_equal(found, expected, rtol=1e-9, atol=0)
