"""Confidence intervals by inverting the score test.

See "Score intervals" in ``docs/method.rst``.
"""

from collections.abc import Callable

import numpy as np

from .statistic import ScoreTester, largest_statistic

# Statistic: the search stops at this log fold change across the covariate's range, about 10^17.
FARTHEST = 40.0
# Accuracy: steps grow slowly, so that a narrow region of rejection is not stepped over.
STEP_GROWTH = 1.35
# Speed: enough for the root finder to restart within its bracket.
KEPT_FITS = 12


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
        excess = _excess(tester, taxon, estimate, sign, critical)
        try:
            ends.append(estimate + sign * _first_crossing(excess, first, farthest, -critical))
        except _FailedFit:
            ends.append(np.nan)
    return ends[0], ends[1]


def _excess(
    tester: ScoreTester, taxon: int, estimate: float, sign: float, critical: float
) -> Callable[[float], float]:
    """Return the statistic's excess over ``critical``, by distance from the estimate."""
    passed = {0.0: tester.problem.unconstrained}

    def excess(distance: float) -> float:
        value = np.array([estimate + sign * distance])
        nearest = max(known for known in passed if known <= distance)
        fit = tester.null_fit(taxon, value, passed[nearest])
        statistic = tester.score(fit, taxon, value).statistic
        if fit is None or np.isnan(statistic):
            raise _FailedFit
        passed[distance] = fit
        # Each holds a table of means, and the search never turns far back.
        if len(passed) > KEPT_FITS:
            del passed[list(passed)[1]]
        return statistic - critical

    return excess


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
        before, last, distance = last, distance, max(distance * STEP_GROWTH, distance + first / 2)
    return np.inf
