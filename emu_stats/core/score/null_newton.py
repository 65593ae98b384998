"""Newton's method for a local null fit, returning to the null after each step.

See "Null fits" in ``docs/method.rst``.
"""

import numpy as np

from ..algebra.arrays import Array, Indices
from ..algebra.blocks import unwhiten, whiten
from ..algebra.centring import LINEAR_REACH, SeparableCentring
from ..algebra.likelihood import Point
from ..fit.stopping import ARMIJO, BACKTRACK, MAX_BACKTRACKS, has_converged
from ..fit.taxon_fits import fit_poisson
from .newton_system import ConstrainedBlocks, Curvature, NotPositiveDefinite
from .null_problem import STATIONARITY_TOL, NullFit, NullProblem

# Speed: beyond this change in a log mean, a taxon's nuisance no longer follows it linearly.
SETTLE_DISTANCE = 0.1
# Speed: settling only has to bring a start within reach of Newton's method.
SETTLE_TOL, SETTLE_ITERATIONS = 0.1, 30
# Speed: an inexact step this good gains over two digits, about what reused blocks allow anyway.
STEP_RTOL = 3e-3
# Speed: the multiplier moves at least this share of its step. If it waited for a short step in B,
# the stale curvature that made the step short would stay.
LEAST_MULTIPLIER_STEP = 0.3
# Speed: with many rows the blocks are dear, and are kept until a log mean may have moved this much.
MANY_ROWS, REFRESH_DISTANCE = 50, 0.03


class NullNewton:
    """Local null fits for one taxon, under separable centrings."""

    def __init__(self, problem: NullProblem, taxon: int, value: Array) -> None:
        self.problem, self.taxon, self.value = problem, taxon, value
        self._centrings: list[SeparableCentring] = problem.separable
        # The taxa that can move the centre.
        self._free = problem.in_reference.copy()
        self._free[:, taxon] = 0

    def offsets(self, B: Array) -> Array:
        """Return the tested rows (q, J) of a feasible ``B``, relative to their centres."""
        tested = B[-self.problem.q :]
        return tested - (tested[:, self.taxon] - self.value)[:, None]

    def predict(self, fit: NullFit) -> tuple[Array, Array]:
        """Move a fit of a nearby null to this one, and guess its multipliers."""
        problem, base, q = self.problem, fit.point, self.problem.q
        curvature = problem.origin_curvature if base is problem.origin else problem.curvature(base)
        B = self.restore(base.B.copy(), curvature, fit.multiplier)
        pull = (B - base.B)[-q:, self.taxon] * curvature.stiffness[:, self.taxon]
        slopes = [g.psi(t)[1] for g, t in zip(self._centrings, self.offsets(B), strict=True)]
        return B, fit.multiplier + pull / (slopes * self._free).sum(axis=1)

    def settled(self, B: Array, near: Point, taxa: Indices | None = None) -> Point:
        """Evaluate ``B``, first refitting the nuisance of those ``taxa`` that have moved far."""
        problem, q = self.problem, self.problem.q
        taxa = np.arange(B.shape[1]) if taxa is None else taxa
        moves = problem.likelihood.reach[-q:] @ np.abs(B[-q:, taxa] - near.B[-q:, taxa])
        return problem.likelihood.at(self._settle(B, near, taxa[moves > SETTLE_DISTANCE]))

    def solve(self, point: Point, multiplier: Array, tol: float, maxiter: int) -> NullFit:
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
            if has_converged(size, previous, tol):
                return NullFit(point, next_multiplier, True)
            slope = float(np.vdot(step, gradient))
            step = unwhiten(curvature.W, step)
            length = 1.0
            for _ in range(MAX_BACKTRACKS):
                B = self.restore(point.B + length * step, curvature, multiplier)
                trial = likelihood.at(B)
                if trial.loss <= point.loss + ARMIJO * length * slope + noise:
                    break
                length *= BACKTRACK
            else:
                break
            point, previous = trial, size
            multiplier = multiplier + max(length, LEAST_MULTIPLIER_STEP) * (
                next_multiplier - multiplier
            )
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
                step, force = curvature.solve(-gradient, STEP_RTOL, STATIONARITY_TOL / 3, blocks)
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
            stiffness = curvature.stiffness[r] * self.problem.tie_break
            move = slope / (stiffness + np.abs(multiplier[r] * g.psi_curvature(t, slope)))
            move[j] = -slope.sum() / stiffness[j]
            direction = move - move[j]
            theta = -float(psi[g.reference_taxa].sum()) / float(slope @ direction)
            # A step this short is exact to rounding, so it needs no search.
            if not abs(theta) * direction.max() < LINEAR_REACH * g.gamma:
                theta = g.root(t[g.reference_taxa], direction[g.reference_taxa])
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
            B[:-q, taxa] = fit_poisson(
                pairs, offset, T, B=start, tol=SETTLE_TOL, maxiter=SETTLE_ITERATIONS
            )
        return B
