"""The robust score statistic, at the best null fit that can be found."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from .arrays import Array, row_products
from .blocks import unwhiten, whiten
from .likelihood import Point
from .null_lagrangian import solve_lagrangian
from .null_problem import FEASIBILITY_TOL, NullFit, NullProblem
from .null_search import NullSearch

SOLVERS = ("newton", "augmented_lagrangian")
# A robust variance below this share of the model-based one is rounding error.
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
        self._solvers: list[Callable[[int, Array], NullFit]] = [partial(solve_lagrangian, problem)]
        if solver == "newton" and problem.separable:
            self._solvers.insert(0, NullSearch(problem).best)

    @np.errstate(all="ignore")
    def test(self, taxon: int, value: Array) -> Score:
        """Test that the taxon's centred contrasts equal ``value`` (q,)."""
        fit = self.null_fit(taxon, value)
        if fit is not None:
            try:
                return Score(self._statistic(fit.point, taxon, value), max(fit.point.loss, 0.0))
            except np.linalg.LinAlgError:
                pass
        return Score(np.nan, np.nan)

    @np.errstate(all="ignore")
    def null_fit(self, taxon: int, value: Array) -> NullFit | None:
        """Return a feasible, stationary null fit from the first solver that finds one."""
        for solver in self._solvers:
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
        solved = np.array([curvature.solve(normal, 1e-7, 0.0)[0] for normal in normals])
        naive = np.tensordot(normals, solved, ((1, 2), (1, 2)))
        rows = problem.X[problem.row_of]
        contributions = []
        for V in unwhiten(curvature.W, solved):
            fitted = row_products(problem.X, point.mu, V)[problem.row_of] * problem.share
            by_sample = row_products(rows, problem.Ya, V) - fitted
            contributions.append(np.bincount(problem.clusters, by_sample))
        u = np.linalg.solve(np.linalg.cholesky(naive), np.array(contributions))
        # The quadratic form is the squared projection of the constant on the rows of u.
        _, spread, directions = np.linalg.svd(u, full_matrices=False)
        along = directions[spread**2 > NEGLIGIBLE_VARIANCE].sum(axis=1)
        m = u.shape[1]
        return m / (m - 1) * float(along @ along)
