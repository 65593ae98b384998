"""The robust score statistic at the nearest null fit, and the intervals that invert it.

The paper's statistic, with its factor m / (m - 1). See "Definitions" and "Score intervals" in
``docs/method.rst``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array, Indices, row_products
from ..glm.likelihood import Point, unwhiten, whiten
from ..parallel import Work, one_blas_thread
from .null_lagrangian import solve_lagrangian
from .null_newton import EXACT, Pace, slide
from .null_problem import FEASIBILITY_TOL, NullFit, NullProblem
from .shared_path import SharedPath
from .small_taxa import frozen_scores, small_taxa

NULL_SOLVERS = ("newton", "augmented_lagrangian")
# Accuracy: beyond this many reference taxa, no single one moves the centre enough to be followed
# exactly.
MANY_REFERENCE_TAXA = 64
# Accuracy: with many reference taxa some always jump, so the path is followed in at most a few
# strides.
COARSE_STRIDE = 1 / 4
# Accuracy: keeps the error of the statistic below that of the null fit.
SOLVE_RTOL = 1e-7
# Rounding: a robust variance below this share of the model-based one is rounding error.
NEGLIGIBLE_VARIANCE = 1e-11


class Score(NamedTuple):
    """A statistic and the drop in log-likelihood, both NaN if no null fit converged."""

    statistic: float
    drop: float


def largest_statistic(units: int) -> float:
    """Return the bound on the statistic for this many samples or clusters."""
    return units**2 / (units - 1)


class ScoreTester:
    """Score tests of one hypothesis. Each depends only on its own taxon and value."""

    @np.errstate(all="ignore")
    def __init__(self, problem: NullProblem, solver: str = "newton") -> None:
        self.problem = problem
        self._newton = solver == "newton" and bool(problem.separable)
        self._pace, self._shared = EXACT, None
        self.small = np.zeros(problem.Ya.shape[1], dtype=bool)
        reference_taxa = int(problem.in_reference.sum(axis=1).min())
        if self._newton and reference_taxa > MANY_REFERENCE_TAXA:
            self._pace = Pace(reference_taxa // MANY_REFERENCE_TAXA, COARSE_STRIDE)
        if self._newton and problem.q == 1:
            self.small = small_taxa(problem)
            # A whole null fit gains from the path only where many taxa can jump.
            self._starts_on_path = self._pace != EXACT and np.isfinite(problem.separable[0].gamma)
            if self._starts_on_path or self.small.any():
                self._shared = SharedPath(problem, scored=bool(self.small.any()))

    def test(self, taxon: int, value: Array) -> Score:
        """Test that the taxon's centred contrasts equal ``value`` (q,)."""
        return self.score(self.null_fit(taxon, value), taxon, value)

    def scores(self, taxa: Indices, values: Array, work: Work) -> Array:
        """Return the statistics and the drops (2, taxa), under null ``values`` (q, taxa)."""
        found, small = np.full((2, len(taxa)), np.nan), self.small[taxa]
        with one_blas_thread():
            found[:, small] = self.of_small(taxa[small], values[0, small])
        left = np.isnan(found[0])
        tasks = list(zip(taxa[left].tolist(), values.T[left], strict=True))
        found[:, left] = np.reshape(work.map(self._test_one, tasks, "Score tests"), (-1, 2)).T
        return found

    def of_small(self, taxa: Indices, values: Array) -> Array:
        """Return the same for small taxa, from a single contrast's ``values``, or NaN."""
        if self._shared is None:
            return np.full((2, len(taxa)), np.nan)
        return frozen_scores(self.problem, self._shared, taxa, values)

    def _test_one(self, task: tuple[int, Array]) -> Score:
        return self.test(*task)

    def ends(self, taxa: Indices, found: Any, critical: float, work: Work) -> Array:
        """Return the ends (2, taxa) of the intervals around the estimates that were ``found``."""
        starts = [(j, found.values[j], found.errors[j]) for j in taxa.tolist()]
        invert = partial(score_interval, self, critical)
        return np.reshape(work.map(invert, starts, "Score intervals"), (-1, 2)).T

    @np.errstate(all="ignore")
    def score(self, fit: NullFit | None, taxon: int, value: Array) -> Score:
        """Evaluate the statistic at a null fit."""
        if fit is not None:
            try:
                return Score(self._statistic(fit.point, taxon, value), max(fit.point.loss, 0.0))
            except np.linalg.LinAlgError:
                pass
        return Score(np.nan, np.nan)

    @np.errstate(all="ignore")
    def null_fit(self, taxon: int, value: Array, passed: NullFit | None = None) -> NullFit | None:
        """Return a feasible, stationary null fit from the first solver that finds one.

        ``passed`` is a null fit on the way from the estimate, and only saves time.
        """
        solvers: list[Callable[[int, Array], NullFit]] = []
        if self._shared is not None and self._starts_on_path:
            solvers.append(self._shared.null_fit)
        if self._newton:
            solvers.append(partial(slide, self.problem, pace=self._pace, fit=passed))
        solvers.append(partial(solve_lagrangian, self.problem))
        for solver in solvers:
            try:
                fit = solver(taxon, value)
            except np.linalg.LinAlgError:
                continue
            gaps = self.problem.gaps(fit.point.B, taxon, value) if fit.converged else np.inf
            if np.max(np.abs(gaps)) <= FEASIBILITY_TOL:
                return fit
        return None

    def _statistic(self, point: Point, taxon: int, value: Array) -> float:
        problem = self.problem
        curvature = problem.curvature(point)
        normals = whiten(curvature.W, problem.jacobian(point.B, taxon, value))
        solved = np.array([curvature.solve(normal, SOLVE_RTOL, 0.0)[0] for normal in normals])
        naive = np.tensordot(normals, solved, ((1, 2), (1, 2)))
        rows = problem.X[problem.row_of]
        contributions = []
        for V in unwhiten(curvature.W, solved):
            fitted = row_products(problem.X, point.mu, V)[problem.row_of] * problem.share
            by_sample = row_products(rows, problem.Ya, V) - fitted
            contributions.append(np.bincount(problem.clusters, by_sample))
        u = np.linalg.solve(np.linalg.cholesky(naive), np.array(contributions))
        axes, spread, _ = np.linalg.svd(u, full_matrices=False)
        variances = spread**2
        if problem.q > 1:
            # A taxon seen in one group has almost no residuals in the contrast of the others.
            variances = np.maximum(variances, 1.0)
        kept = variances > NEGLIGIBLE_VARIANCE
        along, m = (u.sum(axis=1) @ axes)[kept], u.shape[1]
        return m / (m - 1) * float(along @ (along / variances[kept]))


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
        quick = tester.of_small(np.array([taxon]), value)[0, 0] if tester.small[taxon] else np.nan
        if np.isfinite(quick):
            return float(quick) - critical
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
