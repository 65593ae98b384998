"""The paper's Algorithms 1 to 3: coordinate descent on repeatedly augmented counts."""

import numpy as np

from ..arrays import Array
from .likelihood import Information, Pairs, inverse_cholesky, profile, unwhiten, whiten
from .taxon_fits import ARMIJO, INNER_SHARE, Solution

# Speed: the paper caps each step, so that one bad step cannot overflow a mean.
MAX_STEP = 1.0
# Speed: the augmented counts soon go stale, so more sweeps on them are wasted.
SWEEPS_PER_AUGMENTATION = 50


def solve_coordinate(
    pairs: Pairs, Y: Array, B: Array, *, penalize: bool, tol: float, maxiter: int
) -> Solution:
    """Alternate maximum likelihood and augmentation (Algorithm 3).

    Convergence is judged as in `solve_irls`. The paper's rule, a small change
    between sweeps, also holds when progress is merely slow.
    """
    X, N = pairs.X, Y.sum(axis=1)
    for iteration in range(maxiter + 1):
        information = Information(pairs, profile(X, B, N)[1])
        leverages = np.add(*information.leverages()) if penalize else np.zeros_like(Y)
        Ya = Y + leverages / 2
        score = X.T @ (Ya - information.mu * (Ya.sum(axis=1) / N)[:, None])
        size = float(np.abs(information.solve_whitened(whiten(information.W, score))).max())
        if size < tol or iteration == maxiter or not np.isfinite(size):
            break
        B = _maximum_likelihood(pairs, Ya, B, size * INNER_SHARE)
    return Solution(B, leverages, size < tol, iteration)


def _maximum_likelihood(pairs: Pairs, Y: Array, B: Array, tol: float) -> Array:
    """Alternate the taxa and the sample effects (Algorithm 1).

    No taxon is pinned as a working reference. The estimate is the same, and a
    pinned taxon would have to drag all the others along, one sweep at a time.
    """
    N, T = Y.sum(axis=1), pairs.X.T @ Y
    for _ in range(SWEEPS_PER_AUGMENTATION):
        step, size = _scoring_step(pairs, T, profile(pairs.X, B, N)[1])
        B = B + step
        if size < tol:
            break
    return B


def _scoring_step(pairs: Pairs, T: Array, mu: Array) -> tuple[Array, float]:
    """Take a Fisher scoring step with an Armijo line search, for each taxon (Algorithm 2)."""
    X = pairs.X
    W = inverse_cholesky(pairs.blocks(mu))
    score = whiten(W, T - X.T @ mu)
    step = unwhiten(W, score)
    slope = (score**2).sum(axis=0)
    change = X @ step
    # The cap is in units of the orthonormal columns' root mean square.
    length = np.minimum(1.0, MAX_STEP * np.sqrt(len(X)) / np.abs(step).max(axis=0))
    for _ in range(40):
        moved = length * change
        gain = length * slope - np.nansum(mu * (np.expm1(moved) - moved), axis=0)
        short = ~(gain >= ARMIJO * length * slope)
        if not short.any():
            break
        length[short] /= 2
    return step * length, float(np.abs(score).max())
