import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from emu_stats.arrays import Groups, span
from emu_stats.means.null_means import LEAST_MEAN, Regression


@pytest.mark.parametrize("levels", [1, 4])
@pytest.mark.parametrize("covariates", [0, 3])
def test_means_are_those_of_statsmodels_even_from_a_start_that_is_far_off(levels, covariates):
    rng, blocks = np.random.default_rng(0), Groups(np.arange(60) % levels)
    X = span(blocks.within(np.c_[np.arange(60) < 5, rng.normal(size=(60, 2))]))[:, :covariates]
    y, weights = rng.poisson(20, (5, 60)).astype(float), rng.uniform(0.1, 1, (5, 60))
    # A full Newton step from here would raise these log means by millions.
    start = np.where(np.arange(60) < 5, np.geomspace(1, 1e-8, 5)[:, None], 1)
    found = Regression(blocks, X).fit(y, start, weights)
    design = np.c_[np.eye(levels)[blocks.codes], X]
    for means, counts, exposure, own in zip(found, y, start, weights, strict=True):
        model = sm.GLM(counts, design, sm.families.Poisson(), exposure=exposure, var_weights=own)
        assert_allclose(means, model.fit(tol=1e-12).mu, rtol=1e-6)


@pytest.mark.parametrize("levels", [1, 2])
def test_a_mean_that_underflows_stays_positive(levels):
    blocks, x = Groups(np.arange(20) % levels), np.r_[np.arange(18) // 2, 1e4, 1e4]
    y = np.exp(10 - x)[None]
    found = Regression(blocks, span(blocks.within(x[:, None]))).fit(y, 0 * y + 1, 0 * y + 0.5)
    assert_allclose(found, np.maximum(y, LEAST_MEAN), rtol=1e-4)


def test_a_mean_that_has_underflowed_still_rises_with_its_group():
    blocks, group = Groups(np.zeros(20, dtype=int)), np.arange(20) < 5
    start, y = np.where(group, 1e-8, 1)[None], np.ones((1, 20))
    start[0, 0] = 0
    found = Regression(blocks, span(blocks.within(1.0 * group[:, None]))).fit(y, start, y)
    assert 1e4 * LEAST_MEAN < found[0, 0] < 1e9 * LEAST_MEAN
