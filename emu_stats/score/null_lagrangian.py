"""The paper's Algorithm 4: null fits by an augmented Lagrangian, for any centring."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array
from ..glm.likelihood import Point, unwhiten, whiten
from ..glm.taxon_fits import ARMIJO
from .null_problem import FEASIBILITY_TOL, STATIONARITY_TOL, NullFit, NullProblem

# Speed: the paper's rule: multiply rho by TAU unless the gap shrank by KAPPA. Its KAPPA of 0.8
# takes over twice as long to reach our tolerance.
KAPPA, TAU = 0.4, 2.0
# Rounding: relative to the curvature along the constraint, so that rho cannot overflow.
FIRST_RHO, MAX_RHO = 10.0, 1e10
# Accuracy: bounds on the loops, far above what a converging fit needs.
MAX_ROUNDS, MAX_STEPS_PER_ROUND, MAX_STEPS = 120, 100, 3000
# Speed: secant pairs kept: about as many as there are stiff directions that the blocks miss.
MEMORY = 20


def solve_lagrangian(problem: NullProblem, taxon: int, value: Array) -> NullFit:
    """Find a local null fit, starting from the estimate."""
    point = problem.origin
    normals = whiten(problem.origin_curvature.W, problem.jacobian(point.B, taxon, value))
    scale = 1 / (normals**2).sum(axis=(1, 2))
    rho, multiplier = FIRST_RHO * scale, np.zeros(problem.q)
    gap = problem.gaps(point.B, taxon, value)
    steps = 0
    for _ in range(MAX_ROUNDS):
        distance = float(np.abs(gap * np.sqrt(scale)).max())
        tol = max(STATIONARITY_TOL / 2, min(1e-2, 1e-2 * distance))
        point, size, used = _minimise(
            problem, taxon, value, point=point, multiplier=multiplier, rho=rho, tol=tol
        )
        gap, previous = problem.gaps(point.B, taxon, value), gap
        multiplier = multiplier + rho * gap
        steps += used
        feasible = np.abs(gap) < np.minimum(FEASIBILITY_TOL, STATIONARITY_TOL / np.sqrt(scale))
        if feasible.all() and size < STATIONARITY_TOL:
            return NullFit(point, multiplier, True)
        if steps > MAX_STEPS or not np.isfinite(size):
            break
        slow = ~feasible & (np.abs(gap) > KAPPA * np.abs(previous))
        rho = np.minimum(np.where(slow, TAU * rho, rho), MAX_RHO * scale)
    return NullFit(point, multiplier, False)


def _minimise(
    problem: NullProblem,
    taxon: int,
    value: Array,
    point: Point,
    multiplier: Array,
    rho: Array,
    tol: float,
) -> tuple[Point, float, int]:
    """Minimise the augmented Lagrangian; return the point, its last step size and the steps.

    The paper's Hessian leaves out the curvature of ``g`` and the coupling through
    the sample effects. Secant (L-BFGS) corrections supply both.
    """
    likelihood = problem.likelihood

    def merit(point: Point) -> tuple[float, Array]:
        gap = problem.gaps(point.B, taxon, value)
        return point.loss + float(gap @ (multiplier + rho * gap / 2)), multiplier + rho * gap

    def derivatives(point: Point, force: Array) -> tuple[Array, Array]:
        F = problem.jacobian(point.B, taxon, value)
        return F, likelihood.gradient(point) + np.tensordot(force, F, 1)

    current, force = merit(point)
    F, gradient = derivatives(point, force)
    noise = likelihood.noise(point)
    secants: list[tuple[Array, Array]] = []
    used = 0
    while used < MAX_STEPS_PER_ROUND:
        used += 1
        inverse = _sherman_morrison(problem.curvature(point).W, F, rho)
        step = -_with_secants(inverse, secants, gradient)
        slope = float(np.vdot(step, gradient))
        size = float(np.sqrt(max(-slope, float(np.vdot(gradient, inverse(gradient))), 0)))
        if not size > tol * 1e-3:
            break
        length = min(1.0, 5 / np.abs(problem.X @ step).max()) if size > 0.1 else 1.0
        for _ in range(40):
            trial = likelihood.at(point.B + length * step)
            reached, force = merit(trial) if np.isfinite(trial.loss) else (np.inf, force)
            if reached <= current + ARMIJO * length * slope + noise:
                F, arriving = derivatives(trial, force)
                # Where rounding hides the change in merit, only the slope shows an overshoot.
                if reached < current - noise or np.vdot(step, arriving) < -0.9 * slope:
                    break
            length /= 2
        else:
            break
        if np.vdot(step, arriving - gradient) > 0:
            secants = [*secants[-MEMORY:], (length * step, arriving - gradient)]
        point, current, gradient = trial, reached, arriving
        if size < tol:
            break
    return point, size, used


def _sherman_morrison(W: Array, F: Array, rho: Array) -> Callable[[Array], Array]:
    """Return the inverse of the blocks plus ``sum_r rho_r F_r F_r'``."""
    normals = whiten(W, F).reshape(len(F), -1)
    weighted = np.linalg.solve(np.diag(1 / rho) + normals @ normals.T, normals)

    def inverse(R: Array) -> Array:
        flat = whiten(W, R).ravel()
        return unwhiten(W, (flat - (normals @ flat) @ weighted).reshape(R.shape))

    return inverse


def _with_secants(
    inverse: Callable[[Array], Array], secants: list[tuple[Array, Array]], R: Array
) -> Array:
    weights = []
    for step, change in reversed(secants):
        weights.append(np.vdot(step, R) / np.vdot(step, change))
        R = R - weights[-1] * change
    R = inverse(R)
    for (step, change), weight in zip(secants, reversed(weights), strict=True):
        R += (weight - np.vdot(change, R) / np.vdot(step, change)) * step
    return R
