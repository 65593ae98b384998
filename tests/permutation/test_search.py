import numpy as np
from numpy.testing import assert_allclose

from emu_stats.permutation.intervals import Search


def test_roots_of_curves_that_level_off():
    rng = np.random.default_rng(0)
    roots = rng.uniform(-1, 3, 500)
    slopes = rng.uniform(1, 5, 500)
    heights = rng.uniform(0.5, 2, 500)
    search = Search(np.full(500, 1.4), np.full(500, 0.7), 15)

    def curve(rows, points):
        beyond = points - roots[rows]
        return heights[rows] * np.tanh(slopes[rows] * beyond) + 0.3 * beyond

    search.run(np.arange(500), curve, 0.02)
    assert_allclose(search.roots, roots, atol=0.05)


def test_a_curve_that_never_crosses_has_no_root():
    search = Search(np.ones(2), np.ones(2), 15)
    search.run(np.arange(2), lambda rows, points: np.tanh(points) + np.array([-2, 2])[rows], 0.02)
    assert search.roots.tolist() == [np.inf, -np.inf]
