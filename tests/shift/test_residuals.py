import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from emu_stats.arrays import Groups, span
from emu_stats.permutation.depth_caps import detection_probability, thinned
from emu_stats.shift.residuals import RarefactionGrid, summed_detection
from emu_stats.study.limits import least_kept
from emu_stats.study.scale import as_reads

from .. import oracle
from ..studies import sparse_study


@pytest.mark.parametrize("least", [1, 2, 4])
def test_a_detection_probability_is_the_average_of_real_rarefactions(least):
    reads, rng = np.array([0, 1, 2, 5, 12, 40, 300, 19_640]), np.random.default_rng(0)
    for depth in (100, 2000, 15_000):
        rarefied = rng.multivariate_hypergeometric(reads, depth, size=20_000)
        chances, _ = detection_probability(reads * 1.0, np.full(8, depth / reads.sum()), least)
        assert_allclose(chances, (rarefied >= least).mean(axis=0), atol=0.012)


def test_the_mean_detection_probability_does_not_depend_on_the_depth():
    y = np.arange(400.0)
    for depth in (1500, 9000, 80_000):
        chances, _ = detection_probability(y, np.full(400, 1000 / depth))
        assert_allclose(stats.poisson.pmf(y, depth / 700) @ chances, 1 - np.exp(-1000 / 700))


@pytest.mark.parametrize("least", [1, 2, 3])
def test_the_series_for_the_lowest_depths(least):
    y, shares = np.array([1.0, 2, 3, 9, 150, 1e6]), 0.7 / 4.0 ** np.arange(40)[:, None]
    total = lambda scale: stats.binom.sf(least - 1, y, scale * shares).sum(axis=0)  # noqa: E731
    g, slope = summed_detection(y, np.full(6, 0.7), least)
    assert_allclose(g, total(1), atol=2e-5)
    assert_allclose(slope, (total(np.exp(1e-5)) - total(np.exp(-1e-5))) / 2e-5, atol=1e-4)


@pytest.mark.parametrize("blocks", [1, 3, 20])
def test_the_residuals_against_a_plain_loop(blocks):
    counts, samples = sparse_study(n=40, J=30)
    Y, codes = counts.to_numpy(float), np.arange(40) % blocks
    depths, groups = np.log(Y.sum(axis=1)), Groups(codes)
    design = np.column_stack([oracle.indicators(codes, 40), samples["x"]])
    x = oracle.residual(np.arange(40.0), design)
    grid = RarefactionGrid(depths, groups, span(groups.within(design)), 1, x[:, None])
    expected = oracle.grid_residuals(Y, depths, depths, design, x)
    assert_allclose(grid.residuals(Y, depths[:, None]), expected, atol=1e-4)


def test_reads_are_recovered_from_any_scale():
    Y = sparse_study(n=30)[0].to_numpy(float)
    assert as_reads(Y)[1] is None
    for scale in (1 / Y.sum(axis=1), 1e11 / Y.sum(axis=1), np.full(30, 1000)):
        scaled = Y * scale[:, None]
        assert_array_equal(as_reads(scaled)[0], Y)


def test_thinning_keeps_its_share_and_what_a_denoiser_would():
    Y = sparse_study(n=30)[0].to_numpy(float)
    denoised, kept, order = Y * (Y > 1), np.resize([0.25, 1], 30), np.arange(Y.shape[1])
    assert (least_kept(Y), least_kept(denoised)) == (1, 2)
    left = thinned(Y, kept, 1, order, 0)
    assert_array_equal(left[1::2], Y[1::2])
    assert_allclose(left[::2].sum() / Y[::2].sum(), 0.25, atol=0.01)
    assert_array_equal(thinned(Y[:, ::-1], kept, 1, order[::-1], 0)[:, ::-1], left)
    assert not (thinned(denoised, kept, 2, order, 0) == 1).any()
