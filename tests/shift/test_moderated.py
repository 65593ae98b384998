import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from emu_stats.permutation.sampler import Sampler

from ..shift.test_guards import fitted, parts, table

pytestmark = pytest.mark.filterwarnings("ignore::emu_stats.DataWarning")


def mixed_study(x):
    counts = table(np.exp(np.sin(range(len(x))) / 2), J=60, spread=1.5, mean=2)
    for k in range(1, 6):
        counts[-k] = np.isin(range(len(x)), range(7, 7 + k)) * k
    return fitted(counts, x=x)


def test_a_taxon_has_the_same_statistics_alone_as_among_others():
    comparison, factory, statistic = parts("shift", mixed_study(np.sin(range(200))))
    sampler, taxa = Sampler(comparison, factory, 0, 256, False), np.arange(65)
    alone = [sampler.first(statistic, 1, taxa[[j]])[0] for j in taxa]
    assert_allclose(alone, sampler.first(statistic, 1, taxa), atol=1e-12)


def test_the_observed_split_ties_with_itself_under_other_names():
    x, rng = np.arange(9) // 3, np.random.default_rng(0)
    means = np.full((9, 60), 200.0)
    means[:, :12] *= 4.0 ** np.outer(x - 1, np.resize([1, -1], 12))
    results = fitted(pd.DataFrame(rng.poisson(means)), "~ C(x)", x=x)
    # Three groups of three can be labelled in 1,680 ways, six for each split.
    assert_allclose(results.shift_test("x", pool=True).pvalues[:12], 6 / 1680)
