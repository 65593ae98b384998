"""Newton's method for a local null fit, returning to the null after each step."""

import numpy as np

from .arrays import Array, Indices
from .blocks import unwhiten, whiten
from .centring import SeparableCentring
from .likelihood import Point
from .newton_system import ConstrainedBlocks, Curvature, NotPositiveDefinite
from .null_problem import STATIONARITY_TOL, NullFit, NullProblem
from .solution import has_converged
from .taxon_fits import fit_poisson

MAX_ITERATIONS = 100
MAX_STRIDES = 40
# With many rows the blocks are dear, and are kept until a log mean may have moved this much.
MANY_ROWS = 50
REFRESH_DISTANCE = 0.03


class NullNewton:
    """Local null fits for one taxon, under separable centrings."""

    def __init__(self, problem: NullProblem, taxon: int, value: Array) -> None:
        self.problem, self.taxon, self.value = problem, taxon, value
        self._centrings: list[SeparableCentring] = problem.separable
        # The taxa that can move the centre.
        self._free = np.zeros((problem.q, problem.origin.B.shape[1]))
        for r, g in enumerate(self._centrings):
            self._free[r, g.members] = 1
        self._free[:, taxon] = 0

    def offsets(self, B: Array) -> Array:
        """Return the tested rows (q, J) of a feasible ``B``, relative to their centres."""
        tested = B[-self.problem.q :]
        return tested - (tested[:, self.taxon] - self.value)[:, None]

    def start(self, base: Point, tested: Array) -> Point:
        """Move from ``base`` to a feasible point near the tested rows (q, J)."""
        problem, q = self.problem, self.problem.q
        curvature = problem.origin_curvature
        B = base.B + np.einsum("rkj,rj->kj", curvature.response, tested - base.B[-q:])
        B = self.restore(B, curvature, np.zeros(q))
        moves = problem.likelihood.reach[-q:] @ np.abs(B[-q:] - base.B[-q:])
        return problem.likelihood.at(self._settle(B, base, np.flatnonzero(moves > 0.1)), base)

    def solve(self, point: Point, multiplier: Array, maxiter: int = MAX_ITERATIONS) -> NullFit:
        """Descend from a feasible point to a local optimum."""
        likelihood, previous = self.problem.likelihood, np.inf
        if not np.isfinite(point.loss):
            return NullFit(point, multiplier, False)
        noise, cheap = likelihood.noise(point), len(point.z) < MANY_ROWS
        curvature, factored_at = self.problem.curvature(point), point.B
        for _ in range(maxiter):
            if point.B is not factored_at and (
                cheap or likelihood.distance(point.B, factored_at) > REFRESH_DISTANCE
            ):
                curvature, factored_at = self.problem.curvature(point), point.B
            gradient = whiten(curvature.W, likelihood.gradient(point))
            try:
                step, next_multiplier = self._step(point, curvature, gradient, multiplier)
            except np.linalg.LinAlgError:
                break
            size = float(np.abs(step).max())
            if has_converged(size, previous, STATIONARITY_TOL):
                return NullFit(point, next_multiplier, True)
            slope = float(np.vdot(step, gradient))
            step = unwhiten(curvature.W, step)
            length = 1.0
            for _ in range(30):
                B = self.restore(point.B + length * step, curvature, multiplier)
                trial = likelihood.at(B, point)
                if trial.loss <= point.loss + 1e-4 * length * slope + noise:
                    break
                length *= 0.35
            else:
                break
            point, previous = trial, size
            multiplier = multiplier + max(length, 0.3) * (next_multiplier - multiplier)
        return NullFit(point, multiplier, False)

    def _step(
        self, point: Point, curvature: Curvature, gradient: Array, multiplier: Array
    ) -> tuple[Array, Array]:
        """Return the whitened Newton step and its multipliers."""
        slope, bend = np.empty_like(self._free), np.empty_like(self._free)
        for r, (g, t) in enumerate(zip(self._centrings, self.offsets(point.B), strict=True)):
            slope[r] = g.psi(t)[1] * self._free[r]
            bend[r] = multiplier[r] * g.psi_curvature(t, slope[r])
        for convex, kept in ((False, bend), (True, bend), (True, np.abs(bend))):
            try:
                blocks = ConstrainedBlocks(curvature, self.taxon, slope, kept, convex)
                step, force = curvature.solve(-gradient, 3e-3, STATIONARITY_TOL / 3, blocks)
            except np.linalg.LinAlgError:
                continue
            return step, blocks.multiplier(force)
        raise NotPositiveDefinite

    def restore(self, B: Array, curvature: Curvature, multiplier: Array) -> Array:
        """Return to the null, moving the softest taxa the most."""
        j = self.taxon
        for r, (g, t) in enumerate(zip(self._centrings, self.offsets(B), strict=True)):
            psi, slope = g.psi(t)
            slope *= self._free[r]
            stiffness = curvature.stiffness[r]
            move = slope / (stiffness + np.abs(multiplier[r] * g.psi_curvature(t, slope)))
            move[j] = -slope.sum() / stiffness[j]
            direction = move - move[j]
            theta = -float(psi[g.members].sum()) / float(slope @ direction)
            # A step this short is exact to rounding, so it needs no search.
            if not abs(theta) * direction.max() < 1e-7 * g.gamma:
                theta = g.root(t[g.members], direction[g.members])
            B += curvature.response[r] * (theta * move)
        return B

    def _settle(self, B: Array, near: Point, taxa: Indices) -> Array:
        """Refit the nuisance coefficients of the listed taxa, the sample effects frozen."""
        if len(taxa):
            problem, q = self.problem, self.problem.q
            offset = problem.X[:, -q:] @ B[-q:, taxa] + near.z[:, None]
            T = problem.likelihood.T[:-q, taxa]
            pairs = problem.nuisance_pairs
            # Matching each total first makes even a huge move safe to exponentiate.
            eta = pairs.X @ B[:-q, taxa] + offset
            top = eta.max(axis=0)
            excess = top + np.log(np.exp(eta - top).sum(axis=0) / (problem.constant @ T))
            start = B[:-q, taxa] - np.outer(problem.constant, excess)
            B[:-q, taxa] = fit_poisson(pairs, offset, T, start, 0.1, 30)
        return B


def follow_null(problem: NullProblem, taxon: int, value: Array) -> NullFit:
    """Slide the null value from the estimate to ``value``, refitting on the way.

    This is slower than a direct start, but never leaves the region where Newton's
    method is reliable.
    """
    q, fit = problem.q, NullFit(problem.origin, np.zeros(problem.q), False)
    distance = problem.gaps(fit.point.B, taxon, value)
    left, stride = 1.0, 0.2
    for _ in range(MAX_STRIDES):
        stride = min(stride, left)
        newton = NullNewton(problem, taxon, value + (left - stride) * distance)
        B = newton.restore(fit.point.B.copy(), problem.curvature(fit.point), fit.multiplier)
        start = problem.likelihood.at(B, fit.point)
        settled = newton.start(fit.point, B[-q:])
        reached = newton.solve(settled if settled.loss < start.loss else start, fit.multiplier, 40)
        if not reached.converged:
            stride /= 8
        elif stride == left:
            return reached
        else:
            fit, left, stride = reached, left - stride, 2 * stride
    return fit._replace(converged=False)
