"""The default reference and the variance floor, against the oracle."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from emu_stats.permutation.scores import ReferenceTaxa
from emu_stats.shift.floors import Floors
from emu_stats.shift.reference import untrimmed

from .. import oracle
from ..shift.test_guards import fitted, parts, table

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
COLUMN = np.arange(24.0) % 2
Q, X = np.ones((24, 1)), COLUMN - 0.5


def one_way(risen):
    counts = table(np.exp(np.sin(range(24)) / 3), J=50, spread=0.7)
    counts.iloc[COLUMN == 1, :risen] *= 4
    Y = counts.to_numpy(float)
    depths = oracle.effective_depths(Y, Q, COLUMN)
    return fitted(counts, x=COLUMN), *oracle.capped_residuals(Y, depths, Q, COLUMN)


@pytest.mark.parametrize("risen", [5, 15])
def test_the_moderated_statistic_against_the_trimmed_median(risen):
    results, W, R = one_way(risen)
    b, errors = oracle.moderated_estimates(W, R, X, Q)
    kept = oracle.untrimmed(b, errors, beyond=2, rounds=3)
    change = oracle.smoothed_median(b[kept])
    expected = oracle.moderated_statistics(W, R, X[:, None], Q, change=change)
    found = results.shift_test("x", pool=True, intervals=False, permutations=99).table
    assert not kept[:risen].any()
    assert_array_equal(found["in_reference"], kept)
    assert_allclose(found["statistic"], expected, atol=2e-3)


def test_the_floor_from_counting():
    counts = table(np.exp(np.sin(range(24))), J=12, mean=0.7).assign(common=50)
    rarefaction = parts("shift", fitted(counts, x=COLUMN))[1].data.table
    comparison, depths = rarefaction.comparison, rarefaction.depths
    caps = oracle.depth_caps(depths, comparison.Q, comparison.columns[:, 0])
    expected = oracle.counting_variances(rarefaction.Y, depths, caps, comparison.x[:, 0])
    floors = Floors.of(rarefaction, rarefaction.residuals(np.arange(13)))
    assert_allclose(floors.counting[0], expected, rtol=1e-9)


def test_trimming_fades_out_as_the_taxa_agree_less():
    """Evenly spread changes have no typical one, and no small step may make the median jump."""
    rng, errors = np.random.default_rng(0), np.full((40, 1), 0.3)
    reference = ReferenceTaxa(np.arange(40), 0.1, np.full(40, 1 / 40), np.zeros(1))
    b = np.sort(rng.uniform(-1, 1, (40, 1)), axis=0)
    left_out = [
        40 - len(untrimmed(reference, width * b, errors)) for width in np.arange(1, 6, 0.05)
    ]
    assert max(left_out) >= 12
    assert left_out[-1] == 0
    assert np.abs(np.diff(left_out)).max() <= 6
