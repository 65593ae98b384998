"""The robust score statistic, at the nearest null fit.

The paper's statistic, with its factor m / (m - 1). See "Definitions" in ``docs/method.rst``.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, row_products
from ..algebra.blocks import unwhiten, whiten
from ..algebra.likelihood import Point
from .null_lagrangian import solve_lagrangian
from .null_path import EXACT, Pace, slide
from .null_problem import FEASIBILITY_TOL, NullFit, NullProblem
from .shared_path import SharedPath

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
        reference_taxa = int(problem.in_reference.sum(axis=1).min())
        if self._newton and reference_taxa > MANY_REFERENCE_TAXA:
            self._pace = Pace(reference_taxa // MANY_REFERENCE_TAXA, COARSE_STRIDE)
            if problem.q == 1 and np.isfinite(problem.separable[0].gamma):
                self._shared = SharedPath(problem)

    def test(self, taxon: int, value: Array) -> Score:
        """Test that the taxon's centred contrasts equal ``value`` (q,)."""
        return self.score(self.null_fit(taxon, value), taxon, value)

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
        if self._shared is not None:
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
