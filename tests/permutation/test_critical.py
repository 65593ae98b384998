import numpy as np
from scipy import optimize

from emu_stats.permutation.intervals import critical_values


def test_a_critical_value_has_the_pvalue_alpha():
    rng = np.random.default_rng(0)
    T, bandwidths = rng.normal(size=(20, 999)), rng.uniform(0.01, 0.5, 20)
    for row, bandwidth, found in zip(
        T, bandwidths, critical_values(T, bandwidths, 0.05), strict=True
    ):

        def excess(value, row=row, bandwidth=bandwidth):
            return 2 * (1 + np.clip(0.5 + (row - value) / bandwidth, 0, 1).sum()) / 1000 - 0.05

        # Where the p-value is flat at alpha, any such value will do.
        root = optimize.brentq(excess, 0, 9)
        assert abs(found - root) <= bandwidth / 256 or abs(excess(found)) < 1e-5
