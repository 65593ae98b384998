"""Newton's method for each taxon's own Poisson regression, and the rules for stopping.

It takes the place of the paper's Algorithm 2. See "The fit" in ``docs/method.rst``.
"""

from collections.abc import Callable
from functools import cache
from itertools import combinations_with_replacement, permutations
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices, chunks
from .likelihood import (
    Pairs,
    gram,
    inverse_cholesky,
    log_determinants,
    unwhiten,
    whiten,
    whitened_rows,
)

# Speed: a step must gain this share of what its slope promises: the usual Armijo condition.
ARMIJO = 1e-4
# Speed: overshoots are exponential, so a rejected step is cut by more than half.
BACKTRACK = 0.35
# Rounding: by then a step is below rounding error.
MAX_BACKTRACKS = 30
# Speed: an inner solve stops at this share of the outer error, which the next round changes anyway.
INNER_SHARE = 1 / 30
# Rounding: below this many model-based standard errors, a step that stops shrinking is rounding
# error.
ROUNDING_FLOOR = 1e-5


class Solution(NamedTuple):
    """Coefficients (p, J), pooled leverages (u, J), 0 if unpenalized, and how the run ended."""

    B: Array
    leverages: Array
    converged: bool
    iterations: int


def has_converged(size: float, previous: float, tol: float) -> bool:
    """Judge the largest scoring step, in model-based standard errors, against the last one."""
    return size < tol or previous <= size < ROUNDING_FLOOR


# Speed: overshoots are exponential, so a rejected step is cut by more than half.
SHRINK = 0.3
# Speed: the least curvature assumed in any direction, as a share of the Poisson curvature.
CURVATURE_FLOOR = 0.01

# Maps coefficients (p, k) of the listed taxa to objectives (k,) and arrays (..., k) to keep.
_Objective = Callable[[Array, Indices], tuple[Array, ...]]
_Direction = Callable[..., tuple[Array, Array]]


def fit_poisson(pairs: Pairs, offset: Array, T: Array, B: Array, tol: float, maxiter: int) -> Array:
    """Maximise ``T_j' b - sum_i exp(offset_ij + x_i' b)`` for each taxon.

    ``offset`` is (u, 1) or (u, J). ``T`` and the start ``B`` are (p, J).
    """
    X = pairs.X

    def objective(B: Array, taxa: Indices) -> tuple[Array, Array]:
        mu = X @ B
        mu += offset if offset.shape[1] == 1 else offset[:, taxa]
        np.exp(mu, out=mu)
        return (T[:, taxa] * B).sum(axis=0) - mu.sum(axis=0), mu

    def direction(taxa: Indices, mu: Array) -> tuple[Array, Array]:
        W = inverse_cholesky(pairs.blocks(mu))
        gradient = whiten(W, T[:, taxa] - X.T @ mu)
        step = unwhiten(W, gradient)
        # Far below its counts, a taxon's Newton step overshoots exponentially.
        rise = np.maximum((X @ step).max(axis=0), 2.0)
        length = (2 + np.log(rise / 2)) / rise
        return step * length, (gradient**2).sum(axis=0) * length

    return _ascend(objective, direction, B, T=T, elements_each=len(X), tol=tol, maxiter=maxiter)


def fit_firth(
    pairs: Pairs, z: Array, inflation: Array, T: Array, B: Array, tol: float, maxiter: int
) -> Array:
    """Maximise ``T_j' b - inflation' mu_j + logdet(A_j) / 2`` for each taxon.

    ``z`` is (u, 1) or (u, J). ``inflation``, the augmented totals over the observed ones, is (u,).
    """
    X = pairs.X
    u, p = X.shape

    def objective(B: Array, taxa: Indices) -> tuple[Array, Array, Array]:
        mu = X @ B
        mu += z if z.shape[1] == 1 else z[:, taxa]
        np.exp(mu, out=mu)
        W = inverse_cholesky(pairs.blocks(mu))
        return (T[:, taxa] * B).sum(axis=0) - inflation @ mu + log_determinants(W) / 2, mu, W

    def direction(taxa: Indices, mu: Array, W: Array) -> tuple[Array, Array]:
        weights = mu * (inflation[:, None] - pairs.quadratic(gram(W)) / 2)
        gradient = whiten(W, T[:, taxa] - X.T @ weights)
        curvature: Array = pairs.blocks(weights) + _penalty_curvature(X, mu, W) / 2
        curvature = whiten(W, whiten(W, curvature).transpose(1, 0, 2))
        step = _solve_floored(curvature, gradient)
        radius = np.maximum(1.0, 2 * np.linalg.norm(gradient, axis=0))
        step *= radius / np.maximum(radius, np.linalg.norm(step, axis=0))
        return unwhiten(W, step), (gradient * step).sum(axis=0)

    size = max(u * p, u * u if _few_rows(u, p) else p**3)
    return _ascend(objective, direction, B, T=T, elements_each=size, tol=tol, maxiter=maxiter)


def _ascend(
    objective: _Objective,
    direction: _Direction,
    B: Array,
    T: Array,
    elements_each: int,
    tol: float,
    maxiter: int,
) -> Array:
    """Step until each taxon's Newton decrement is below ``tol``, with its own line search."""
    B = B.copy()
    for part in chunks(B.shape[1], elements_each):
        taxa = np.arange(part.start, part.stop)
        value, *state = objective(B[:, taxa], taxa)
        for _ in range(maxiter):
            step, slope = direction(taxa, *state)
            moving = slope > tol**2
            B[:, taxa] += np.where(slope <= tol**2, step, 0.0)
            if not moving.any():
                break
            taxa, step, slope, value = taxa[moving], step[:, moving], slope[moving], value[moving]
            start = B[:, taxa]
            floor = value - 1e-13 * np.abs(T[:, taxa] * start).sum(axis=0) - 1e-10
            value, *state = objective(start + step, taxa)
            short = np.flatnonzero(~(value >= floor + ARMIJO * slope))
            for _ in range(MAX_BACKTRACKS):
                if not len(short):
                    break
                step[:, short] *= SHRINK
                slope[short] *= SHRINK
                retried = objective(start[:, short] + step[:, short], taxa[short])
                for whole, piece in zip([value, *state], retried, strict=True):
                    whole[..., short] = piece
                short = short[~(value[short] >= floor[short] + ARMIJO * slope[short])]
            step[:, short] = 0
            B[:, taxa] = start + step
            if len(short):
                taxa, value, *state = (np.delete(a, short, -1) for a in (taxa, value, *state))
                if not len(taxa):
                    break
    return B


def _solve_floored(curvature: Array, gradient: Array) -> Array:
    """Solve each block, with eigenvalues made positive where the penalty is not concave."""
    V = inverse_cholesky(curvature)
    step = unwhiten(V, whiten(V, gradient))
    flat = ~((V**2).sum(axis=(0, 1)) < 1 / CURVATURE_FLOOR)
    flat &= np.isfinite(curvature).all(axis=(0, 1))
    if flat.any():
        values, vectors = np.linalg.eigh(curvature[:, :, flat].transpose(2, 0, 1))
        along = np.einsum("jab,aj->jb", vectors, gradient[:, flat])
        along /= np.maximum(np.abs(values), CURVATURE_FLOOR)
        step[:, flat] = np.einsum("jab,jb->aj", vectors, along)
    return step


def _few_rows(u: int, p: int) -> bool:
    return u <= max(24, p * p // 2)


def _penalty_curvature(X: Array, mu: Array, W: Array) -> Array:
    """Return ``X' (H_j * H_j) X`` as (p, p, J), where ``H_j`` is the taxon's hat matrix."""
    u, p = X.shape
    if _few_rows(u, p):
        rows = (whitened_rows(X, W) * np.sqrt(mu)[:, None, :]).transpose(2, 0, 1).copy()
        hat = rows @ rows.transpose(0, 2, 1)
        return (X.T @ ((hat * hat) @ X)).transpose(1, 2, 0)
    triples, position = _triple_layout(p)
    packed = np.zeros((mu.shape[1], len(triples)))
    for part in chunks(u, len(triples)):
        a, b, c = (X[part][:, column] for column in triples.T)
        packed += mu[part].T @ (a * b * c)
    moments = np.take(packed, position, axis=1).reshape(-1, p * p, p)
    left = (moments @ gram(W).transpose(2, 0, 1).copy()).reshape(-1, p, p, p)
    right = left.transpose(0, 3, 2, 1).reshape(-1, p * p, p)
    return (left.reshape(-1, p, p * p) @ right).transpose(1, 2, 0)


@cache
def _triple_layout(p: int) -> tuple[Indices, Indices]:
    triples = np.array(list(combinations_with_replacement(range(p), 3)))
    position = np.empty((p, p, p), dtype=np.intp)
    for order in permutations(range(3)):
        position[tuple(triples[:, order].T)] = np.arange(len(triples))
    return triples, position.ravel()
