"""The penalized fit, by iteratively reweighted least squares.

It maximises the paper's Firth-penalized profile likelihood, and so reaches the fixed point of its
Algorithm 3. Each round computes the leverages and a Newton step for the sample effects. With both
frozen, every taxon then solves its own problem. See "The fit" in ``docs/method.rst``.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..arrays import Array, Mask, row_products
from .coordinate import solve_coordinate
from .likelihood import Basis, Information, Likelihood, Pairs, Point, profile, unwhiten, whiten
from .taxon_fits import BACKTRACK, INNER_SHARE, Solution, fit_firth, fit_poisson, has_converged

# Speed: rounds kept for extrapolation; older ones add only ill-conditioning.
ANDERSON_MEMORY = 6
# Speed: in standard errors. A start need only be near enough for the leverages to make sense.
START_TOL, LOOSEST_INNER_TOL = 0.3, 0.03
# Speed: a healthy round cuts the error tenfold. Slower ones are extrapolated, and stalled ones also
# try a plain scoring step.
SLOW, STALLED = 0.1, 0.5
# Speed: beyond this change in a log sample effect, its Newton step is not to be trusted.
MAX_EFFECT_STEP = 2


class _Iterate(NamedTuple):
    point: Point
    information: Information
    objective: float


def saturated_solution(X: Array, Y: Array) -> Solution:
    """Return the closed form for a square design: half a count more in every cell."""
    return Solution(np.linalg.solve(X, np.log(Y + 0.5)), np.ones_like(Y), True, 0)


def starting_values(pairs: Pairs, Y: Array) -> Array:
    """Fit, roughly, the counts with the penalty's total spread evenly over the cells."""
    X = pairs.X
    u, p = X.shape
    padded = Y + p / (2 * u)
    constant = np.linalg.lstsq(X, np.ones(u), rcond=None)[0]
    B = np.outer(constant, np.log(padded.sum(axis=0) / padded.sum()))
    return fit_poisson(
        pairs, np.log(padded.sum(axis=1))[:, None], X.T @ padded, B=B, tol=START_TOL, maxiter=30
    )


def solve_irls(
    pairs: Pairs, Y: Array, B: Array, *, penalize: bool, tol: float, maxiter: int
) -> Solution:
    """Maximise the likelihood of ``Y`` (u, J) from ``B``.

    ``tol`` bounds each coefficient's scoring step, in model-based standard errors.
    """
    X = pairs.X
    likelihood = Likelihood(X, Y, B)
    N = likelihood.N

    def evaluate(B: Array) -> _Iterate | None:
        point = likelihood.at(B)
        if not np.isfinite(point.loss):
            return None
        try:
            information = Information(pairs, point.mu)
        except np.linalg.LinAlgError:
            return None
        return _Iterate(point, information, -point.loss + penalize * information.logdet / 2)

    def search(point: Point, step: Array, floor: float, tries: int) -> _Iterate | None:
        trials = (evaluate(point.B + BACKTRACK**k * step) for k in range(tries))
        return next((trial for trial in trials if trial and trial.objective >= floor), None)

    current = evaluate(B)
    if current is None:
        return Solution(B, np.zeros_like(Y), False, 0)
    history: list[tuple[Array, Array]] = []
    previous_size = np.inf
    small = penalize and Y.size <= MAX_CELLS
    for iteration in range(maxiter + 1):
        assert current is not None
        point, information, objective = current
        leverages: Array = np.zeros(Y.shape)
        inflation, T = np.ones_like(N), likelihood.T
        gradient = -likelihood.gradient(point)
        if penalize:
            leverages, shared = information.leverages()
            leverages += shared
            inflation += leverages.sum(axis=1) / (2 * N)
            T = T + X.T @ shared / 2
            gradient += X.T @ leverages / 2 - (X.T * (inflation - 1)) @ point.mu
            del shared
        whitened = information.solve_whitened(whiten(information.W, gradient))
        scoring = unwhiten(information.W, whitened)
        size = float(np.abs(whitened).max())
        converged = has_converged(size, previous_size, tol)
        # The rounds slow down when taxa are few, or when single taxa own whole samples.
        slow = iteration > 1 and size > SLOW * previous_size
        if converged or iteration == maxiter or not np.isfinite(size) or (small and slow):
            break
        # Frees the (u, p, J) coupling before the next one is built.
        current = None
        del information

        dz = -row_products(X, point.mu, scoring) / (N * inflation)
        z = point.z + dz / max(1.0, np.abs(dz).max() / MAX_EFFECT_STEP)
        inner_tol = min(LOOSEST_INNER_TOL, size * INNER_SHARE)
        if penalize:
            B = fit_firth(pairs, z[:, None], inflation, T=T, B=point.B, tol=inner_tol, maxiter=100)
        else:
            B = fit_poisson(pairs, z[:, None], T, B=point.B, tol=inner_tol, maxiter=5)
        step = B - point.B

        history = [*history[-ANDERSON_MEMORY:], (point.B + step, step)]
        floor = objective - likelihood.noise(point) - 1e-9 * (1 + 1e-3 * B.size)
        candidates = [search(point, step, floor, 3)]
        if slow:
            candidates.insert(0, search(point, _anderson(history) - point.B, floor, 1))
        if (slow and size > STALLED * previous_size) or not any(candidates):
            candidates.append(search(point, scoring, floor, 25))
        found = [candidate for candidate in candidates if candidate is not None]
        if not found:
            break
        # Within rounding error of the best, the first candidate is the one to trust.
        best = max(candidate.objective for candidate in found) - (objective - floor)
        current = next(candidate for candidate in found if candidate.objective >= best)
        previous_size = size
        del candidates, found
    if small and not converged and iteration < maxiter:
        return solve_dense(X, Y, point.B, tol=tol, first=iteration, maxiter=maxiter)
    return Solution(point.B, leverages, converged, iteration)


def _anderson(history: list[tuple[Array, Array]]) -> Array:
    """Extrapolate the rounds, which converge only linearly when taxa are few."""
    images = np.array([image for image, _ in history])
    steps = np.array([step.ravel() for _, step in history])
    weights = np.linalg.lstsq(np.diff(steps, axis=0).T, steps[-1], rcond=1e-10)[0]
    return images[-1] - np.tensordot(weights, np.diff(images, axis=0), 1)


SOLVERS = {"newton": (solve_irls, 200), "coordinate": (solve_coordinate, 2000)}
# Rounding: added to the counts of a separated taxon in an unpenalized fit. Its estimate is still
# reported as infinite, but its block stays invertible, so that the other taxa can be tested.
TRACE = 1e-6


@dataclass(frozen=True)
class Estimate:
    """An uncentred estimate.

    Attributes
    ----------
    B : (p, J)
        Coefficients of the caller's design, up to a shift of each row.
    Ya : (n, J)
        The counts of which ``B`` is the plain maximum likelihood estimate.
    diverging : (J,)
        The taxa whose unpenalized estimate is infinite.
    """

    B: Array
    Ya: Array
    converged: bool
    iterations: int
    diverging: Mask


@np.errstate(all="ignore")
def estimate(
    design: Array,
    Y: Array,
    *,
    penalize: bool = True,
    method: str = "newton",
    start: Array | None = None,
    tol: float = 1e-7,
    maxiter: int | None = None,
) -> Estimate:
    """Fit counts ``Y`` (n, J) on a design (n, p) of full rank that spans the constant."""
    basis = Basis.of(design)
    pairs, pooled = Pairs(basis.X), basis.pool(Y)
    solver, default_maxiter = SOLVERS[method]
    limit = default_maxiter if maxiter is None else maxiter

    def solve(counts: Array, tol: float) -> Solution:
        B = starting_values(pairs, counts) if start is None else basis.R @ start
        return solver(pairs, counts, B, penalize=penalize, tol=tol, maxiter=limit)

    if penalize:
        closed_form = basis.saturated and method == "newton"
        solution = saturated_solution(basis.X, pooled) if closed_form else solve(pooled, tol)
        Ya, diverging = _augment(basis, Y, solution), np.zeros(Y.shape[1], dtype=bool)
    else:
        # The unpenalized estimate ignores the scale of the counts; its tolerances should too.
        unit = min(1.0, pooled.mean())
        diverging = separated_alone(pairs, pooled)
        Ya = Y + unit * TRACE * diverging
        pooled = basis.pool(Ya) / unit
        # Receding means shrink as tol squared, and the blocks cannot resolve less than 1e-12.
        solution = solve(pooled, tol if pooled.all() else max(tol, 1e-6))
        diverging |= separated_together(pairs, pooled, solution.B)
    B = np.linalg.solve(basis.R, solution.B)
    converged = solution.converged and not diverging.any()
    return Estimate(B, Ya, bool(converged), solution.iterations, diverging)


def _augment(basis: Basis, Y: Array, solution: Solution) -> Array:
    """Add half of each cell's leverage, shared out from the pooled rows."""
    N = Y.sum(axis=1)
    share = N / basis.pool(N)[basis.row_of]
    P = profile(basis.X, solution.B, np.ones(len(basis.X)))[1]
    Ya = (solution.leverages - P)[basis.row_of]
    Ya *= share[:, None]
    Ya += P[basis.row_of]
    Ya /= 2
    Ya += Y
    return Ya


def separated_alone(pairs: Pairs, Y: Array) -> Mask:
    """Find the taxa (J,) that can lower the means of their zeros and leave their counts' alone."""
    present = Y > 0
    values = np.linalg.eigvalsh(pairs.blocks(present.astype(float)).transpose(2, 0, 1))
    separated = values[:, 0] < 1e-10 * values[:, -1]
    patterns, pattern_of = np.unique(present[:, separated].T, axis=0, return_inverse=True)
    verdicts = np.array([_recedes(pairs.X, seen) for seen in patterns], dtype=bool)
    separated[separated] = verdicts[pattern_of.ravel()]
    return separated


def _recedes(X: Array, seen: Mask) -> bool:
    falls = X[~seen] @ linalg.null_space(np.linalg.qr(X[seen]).R, rcond=1e-10)
    if not falls.size:
        return False
    limits = np.repeat([0.0, 1.0], len(falls))
    best = optimize.linprog(
        -falls.sum(axis=0), np.vstack([-falls, falls]), limits, bounds=(None, None)
    )
    return bool(best.success and best.fun < -0.5)


def separated_together(pairs: Pairs, Y: Array, B: Array) -> Mask:
    """Find the taxa (J,) that separate only together, by sharing out whole samples.

    After the fit, their zeros have vanishing means that the other cells do not
    determine. Such a cell keeps a high leverage however little weight it gets.
    """
    vanished = (Y == 0) & (profile(pairs.X, B, Y.sum(axis=1))[1] < 1e-7)
    if not vanished.any():
        return np.zeros(Y.shape[1], dtype=bool)
    leverages = np.add(*Information(pairs, np.where(vanished, 1e-9, 1.0)).leverages())
    return (leverages * vanished).sum(axis=0) > 1e-3


# Speed: the hat matrix has a row for each cell, and costs their cube.
MAX_CELLS = 900
# Rounding: a pivot below this share of the largest is rounding error, which flatters the penalty.
SMALLEST_PIVOT = 1e-12
# Accuracy: a restart goes straight to the counts, or by way of padded ones, which have no
# separation.
RESTART_PADDINGS = ((), (1.0, 0.1, 1e-2, 1e-3, 1e-4))


class _State:
    """The penalized log-likelihood of ``Y`` (u, J) at ``B``, one taxon held fixed."""

    def __init__(self, X: Array, Y: Array, B: Array, free: Mask) -> None:
        (u, J), eta = Y.shape, X @ B
        top = np.arange(u), eta.argmax(axis=1)
        eta -= eta[top][:, None]
        rest = np.exp(eta)
        rest[top] = 0
        log_P = eta - np.log1p(rest.sum(axis=1, keepdims=True))
        self.B, self.P = B, np.exp(log_P)
        centred = np.eye(J) - self.P[:, None, :]
        centred[:, np.arange(J), np.arange(J)] = -np.expm1(log_P)
        # The derivative of each cell's log proportion.
        self.D = np.einsum("ia,ijk->ijak", X, centred[:, :, free]).reshape(u * J, -1)
        mu = Y.sum(axis=1, keepdims=True) * self.P
        self.Q, self.R = np.linalg.qr(self.D * np.sqrt(mu).reshape(-1, 1))
        self.leverages = self.P + (self.Q**2).sum(axis=1).reshape(u, J)
        pivots = np.abs(self.R.diagonal())
        self.objective = float(np.vdot(Y, log_P) + np.log(pivots).sum())
        self.resolved = bool(pivots.min() > SMALLEST_PIVOT * pivots.max())
        self.noise = 1e-10 + 1e-14 * float(np.vdot(np.abs(Y - mu) + 1, np.abs(X) @ np.abs(B)))


def solve_dense(X: Array, Y: Array, B: Array, tol: float, first: int, maxiter: int) -> Solution:
    """Continue from ``B``, reached after ``first`` iterations, or else start again from 0.

    Large counts can push a separated direction so far that the penalty's pull is
    lost in rounding. That cannot be so at 0, and no step is allowed to get there.

    Where single taxa own whole deep samples, the Schur complement is a difference of nearly equal
    numbers. A QR factorisation of the centred design keeps the digits, but suits only few cells.
    """
    solution = _newton(X, Y, B, tol=tol, first=first, maxiter=maxiter)
    if solution.converged:
        return solution
    for paddings in RESTART_PADDINGS:
        start = np.zeros_like(B)
        for padding in paddings:
            start = _newton(X, Y + padding, start, tol=1e-2, first=first, maxiter=maxiter).B
        again = _newton(X, Y, start, tol=tol, first=first, maxiter=maxiter)
        if again.converged:
            return again
    return solution


def _newton(X: Array, Y: Array, B: Array, tol: float, first: int, maxiter: int) -> Solution:
    held = Y.sum(axis=0).argmax()
    free = np.arange(Y.shape[1]) != held
    state = _State(X, Y, B - B[:, [held]], free)
    previous, damping = np.inf, 0.1
    for iteration in range(first, maxiter + 1):
        Ya = Y + state.leverages / 2
        score = Ya.ravel() @ state.D
        try:
            size = float(np.abs(np.linalg.solve(state.R.T, score)).max())
        except np.linalg.LinAlgError:
            size = np.inf
        if has_converged(size, previous, tol):
            return Solution(state.B, state.leverages, True, iteration)
        if iteration == maxiter:
            break
        floor = state.objective - state.noise
        step = np.zeros_like(B)
        try:
            step[:, free] = _damped_step(state, Ya, score, damping).reshape(len(B), -1)
        except np.linalg.LinAlgError:
            break
        for halvings in range(40):
            trial = _State(X, Y, state.B + 0.5**halvings * step, free)
            if trial.objective >= floor and (trial.resolved or not state.resolved):
                break
        else:
            break
        damping = min(1.0, damping * 10) if halvings else max(damping / 4, 1e-12)
        state, previous = trial, size
    return Solution(state.B, state.leverages, False, iteration)


def _damped_step(state: _State, Ya: Array, score: Array, damping: float) -> Array:
    """Take Newton's step, with curvature added where a mean has fallen far below its count."""
    u, J = Ya.shape
    fitted = Ya.sum(axis=1, keepdims=True) * state.P
    weights = np.maximum(fitted, damping * (Ya + 1e-3)).reshape(-1, 1)
    whitening = np.linalg.inv(np.linalg.qr(state.D * np.sqrt(weights), mode="r"))
    D = state.D @ whitening
    samples = np.repeat(np.eye(u), J, axis=0) * np.sqrt(state.P).reshape(-1, 1)
    hat = state.Q @ state.Q.T + samples @ samples.T
    penalty = D.T @ (hat * hat - np.diag(hat.diagonal())) @ D / 2
    values, vectors = np.linalg.eigh(np.eye(len(penalty)) + penalty)
    along = score @ whitening @ vectors / np.maximum(np.abs(values), 1e-2)
    return whitening @ (vectors @ along)
