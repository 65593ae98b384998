"""Far null values, which decide whether an end is infinite."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import stats

from emu_stats.permutation.intervals import TIGHT, Estimates, ends_by_permutation
from emu_stats.permutation.sampler import BLOCK, Sampler

from ..shift.test_guards import fitted, parts, table

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")
QUANTILES = stats.norm.ppf((np.arange(BLOCK) + 0.5) / BLOCK)


class Falling:
    """Statistics that rise by 1/2 for each unit of the null value, but are ``far`` out there.

    The permutations give normal quantiles. At a far value, those after the first block are scaled.
    """

    joint = False

    def __init__(self, far, later_scale):
        self.far, self.later_scale, self.blocks, self.far_blocks = far, later_scale, 0, set()

    def prepare(self, x):
        self.blocks += 1
        return self.blocks

    def at(self, taxa, values):
        out = np.abs(values[0]) > 14

        def permuted(prepared, rows):
            self.far_blocks.update(prepared if out[rows].any() else ())
            later = np.where(out[rows, None], self.later_scale, np.ones((len(rows), 1)))
            yield slice(None), np.hstack([QUANTILES * later ** (k > 1) for k in prepared])

        return SimpleNamespace(
            observed=-np.where(out, self.far * np.sign(values), values / 2),
            bandwidths=np.full(len(taxa), 0.05),
            least_spreads=np.zeros(len(taxa)),
            permuted=permuted,
        )


@pytest.mark.parametrize(
    ("far", "later_scale", "infinite", "blocks"),
    [
        (0.7, 0.01, True, 8),
        (1.0, 0.01, False, 8),
        (1.0, 1, True, 8),
        (2.1, 1, False, 8),
        (2.1, 2, True, 8),
        (2.5, 1, False, 1),
    ],
)
def test_a_far_value_gets_more_permutations_only_if_in_doubt(far, later_scale, infinite, blocks):
    """Of 256 quantiles, 62 exceed 0.7 and 41 exceed 1. The tail of 2,048 permutations holds 50."""
    comparison = parts("shift", fitted(table(np.ones(40), J=4), x=np.arange(40) % 2))[0]
    factory, start = Falling(far, later_scale), Estimates(np.zeros(1), np.full(1, 2.0))
    sampler = Sampler(comparison, factory, 0, 4096, False)
    ends = ends_by_permutation(sampler, 0.05, start, np.full(1, np.nan), TIGHT, np.arange(1))
    assert_array_equal(np.isinf(ends), infinite)
    assert len(factory.far_blocks) == blocks
