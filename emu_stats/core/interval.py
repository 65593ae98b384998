"""Confidence intervals by inverting the score test."""

from collections.abc import Callable

import numpy as np

from .score import ScoreTester, largest_statistic

# The search stops at this log fold change across the covariate's range, about 10^17.
FARTHEST = 40.0
GROWTH = 1.35


class _FailedFit(ArithmeticError):
    pass


def score_interval(
    tester: ScoreTester, critical: float, start: tuple[int, float, float]
) -> tuple[float, float]:
    """Return the connected set around an estimate where the statistic is below ``critical``.

    ``start`` holds the taxon, its estimate and its standard error. An end is
    infinite where the test never rejects, and NaN where a null fit failed.
    """
    taxon, estimate, se = start
    problem = tester.problem
    if largest_statistic(int(problem.clusters.max()) + 1) <= critical:
        return -np.inf, np.inf
    farthest = abs(estimate) + FARTHEST / float(np.ptp(problem.X[:, -1]))
    first = float(np.clip(se * np.sqrt(critical) / 2, 1e-6 * farthest, farthest / 20))
    ends = []
    for sign in (-1.0, 1.0):

        def excess(distance: float, sign: float = sign) -> float:
            statistic = tester.test(taxon, np.array([estimate + sign * distance])).statistic
            if np.isnan(statistic):
                raise _FailedFit
            return statistic - critical

        try:
            ends.append(estimate + sign * _first_crossing(excess, first, farthest, -critical))
        except _FailedFit:
            ends.append(np.nan)
    return ends[0], ends[1]


def _first_crossing(
    excess: Callable[[float], float], first: float, farthest: float, at_zero: float
) -> float:
    # Imported here so that the workers of a plain score test need not load SciPy.
    from scipy.optimize import brentq, minimize_scalar

    known = {0.0: at_zero}

    def cached(distance: float) -> float:
        if distance not in known:
            known[distance] = excess(distance)
        return known[distance]

    before, last, distance = 0.0, 0.0, first
    while last < farthest:
        if cached(distance) > 0:
            return float(brentq(cached, last, distance, xtol=1e-7 * first))
        # The statistic can rise and fall again, so a peak near the cut is looked at closely.
        if known[last] > max(known[before] + 1e-3, known[distance] + 1e-3, 0.15 * at_zero):
            peak = minimize_scalar(
                lambda d: -cached(d), bounds=(before, distance), options={"xatol": last / 100}
            ).x
            if cached(peak) > 0:
                return float(brentq(cached, before, peak, xtol=1e-7 * first))
        before, last, distance = last, distance, max(distance * GROWTH, distance + first / 2)
    return np.inf
