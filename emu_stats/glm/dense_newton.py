"""Exact Newton for the penalized fit of a small table on which the block rounds stall.

Where single taxa own whole deep samples, the Schur complement is a difference of
nearly equal numbers and the leverages lose their digits. A QR factorisation of
the centred design has no such difference, but is affordable only on few cells.

See "The fit" in ``docs/method.rst``.
"""

import numpy as np

from ..arrays import Array, Mask
from .taxon_fits import Solution, has_converged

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
