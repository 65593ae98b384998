"""The nearest null fit: slide the null value from the estimate, refitting by Newton's method.

Under the smoothed median the null problem has several local optima, because a rare taxon
can sit on either side of the centre. Only the optimum on this path gives a chi-squared
statistic. See "Null fits" in ``docs/method.rst``.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, Mask
from ..glm.likelihood import Point, unwhiten, whiten
from ..glm.taxon_fits import ARMIJO, BACKTRACK, MAX_BACKTRACKS, fit_poisson, has_converged
from ..hypotheses.centring import LINEAR_REACH, SeparableCentring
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


# Accuracy: stops on the way need only find their basin. In model-based standard errors.
WAYPOINT_TOL = 0.02
# Accuracy: the bend of psi is greatest at gamma / 2 from the centre, where it is MAX_BEND / gamma.
MAX_BEND = 0.86
# Accuracy: a taxon softens as it moves.
SOFTNESS_MARGIN = 4
# Accuracy: within a stride the force peaks where the centre crosses a gap between reference taxa,
# by far more than its ends show. So each reference taxon's distance from the centre may change only
# by this share.
PEAK_MARGIN, SWEEP = 100, 0.4
# Accuracy: a reference taxon that has lost this share of its stiffness to the force is about to
# jump.
BRINK, BRINK_SWEEP = 0.2, 0.05
# Accuracy: a stride this short that still fails will not be mended by a shorter one.
HOPELESS_STRIDE = 1e-7
# Accuracy: bounds on the loops, above what the finest pace needs.
MAX_STRIDES, ITERATIONS_FOR_EACH_STRIDE = 1000, 60


class Pace(NamedTuple):
    """How closely the path is followed.

    A stride in which more than ``jumps`` reference taxa change basin is halved, down to ``finest``.
    """

    jumps: int
    finest: float


# Accuracy: among few reference taxa, each one that crosses the centre moves the statistic.
EXACT = Pace(0, 1 / 512)


def slide(
    problem: NullProblem, taxon: int, value: Array, pace: Pace, fit: NullFit | None = None
) -> NullFit:
    """Follow the path to the null that ``value`` (q,) sets, from the estimate or from ``fit``."""
    fits = strides(
        problem, taxon, value, pace=pace, fit=fit or problem.unconstrained, tol=STATIONARITY_TOL
    )
    return deque(fits, maxlen=1)[0]


def strides(
    problem: NullProblem, taxon: int, value: Array, pace: Pace, fit: NullFit, tol: float
) -> Iterator[NullFit]:
    """Yield the fits on the way to ``value``. Only a last one that got there is converged."""
    distance = problem.gaps(fit.point.B, taxon, value)
    behind = NullNewton(problem, taxon, value + distance).offsets(fit.point.B)
    left = stride = 1.0

    def too_far(newton: NullNewton, B: Array, multiplier: Array) -> bool:
        if stride <= pace.finest:
            return False
        force = np.where(np.abs(multiplier) > np.abs(fit.multiplier), multiplier, fit.multiplier)
        moved = disturbed(problem, force, behind, newton.offsets(B), sweeps=pace.jumps == 0)
        return moved.sum() - moved[taxon] > pace.jumps

    for _ in range(MAX_STRIDES):
        stride = min(stride, left)
        last = stride == left
        newton = NullNewton(problem, taxon, value + (left - stride) * distance)
        B, multiplier = newton.predict(fit)
        if too_far(newton, B, multiplier):
            stride /= 2
            continue
        reached = newton.solve(
            newton.settled(B, fit.point),
            fit.multiplier,
            tol if last else WAYPOINT_TOL,
            ITERATIONS_FOR_EACH_STRIDE,
        )
        if not reached.converged:
            if (stride := stride / 4) < HOPELESS_STRIDE:
                break
        elif too_far(newton, reached.point.B, reached.multiplier):
            stride /= 2
        elif last:
            yield reached
            return
        else:
            yield reached._replace(converged=False)
            fit, behind = reached, newton.offsets(reached.point.B)
            left, stride = left - stride, 2 * stride
    yield fit._replace(converged=False)


def disturbed(
    problem: NullProblem, force: Array, before: Array, after: Array, sweeps: bool
) -> Mask:
    """Find the reference taxa (J,) that passed the ridge between two basins.

    ``before`` and ``after`` (q, J) are offsets from the centre. With ``sweeps``, those that
    the centre swept past also count, if any reference taxon is soft enough to have two basins.
    """
    found = np.zeros(before.shape[1], dtype=bool)
    for r, g in enumerate(problem.separable):
        bend = abs(force[r]) * MAX_BEND / g.gamma * problem.in_reference[r]
        bend /= problem.origin_curvature.stiffness[r]
        ridge = np.copysign(g.gamma / 2, force[r])
        if bend.max() * SOFTNESS_MARGIN > 1:
            found |= (bend * SOFTNESS_MARGIN > 1) & ((before[r] > ridge) != (after[r] > ridge))
        if sweeps and bend.max() * PEAK_MARGIN > 1:
            change = np.abs(np.arcsinh(after[r] / g.gamma) - np.arcsinh(before[r] / g.gamma))
            limit = np.full(len(change), SWEEP)
            for t in (before[r], after[r]):
                lost = -g.psi_curvature(t, g.psi(t)[1]) * force[r]
                limit[lost > BRINK * problem.origin_curvature.stiffness[r]] = BRINK_SWEEP
            found |= change * problem.in_reference[r] > limit
    return found
