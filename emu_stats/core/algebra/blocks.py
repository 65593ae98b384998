"""The p x p blocks ``A_j = X' diag(mu_j) X``, handled as vectors across taxa.

Blocks are stored as (p, p, J), so that each operation runs along the long axis.

See "The fit" in ``docs/method.rst``.
"""

from functools import cache

import numpy as np

from .arrays import Array, Indices

# Rounding: a pivot below this share of its diagonal entry is rounding error.
PIVOT_FLOOR = 1e-15
# Rounding: the least ridge that keeps a few digits of a singular block.
RIDGE = 1e-13


@cache
def _pair_layout(p: int) -> tuple[Indices, Indices, Indices]:
    first, second = np.triu_indices(p)
    position = np.empty((p, p), dtype=np.intp)
    position[first, second] = position[second, first] = np.arange(len(first))
    return first, second, position


class Pairs:
    """Products of the columns of ``X`` (u, p), which make blocks one matrix product."""

    def __init__(self, X: Array) -> None:
        # A view would be laid out anew in a worker, and round differently there.
        self.X = np.ascontiguousarray(X)
        self._first, self._second, self._position = _pair_layout(X.shape[1])
        self._products = X.T[self._first] * X.T[self._second]

    def blocks(self, weights: Array) -> Array:
        """Return ``X' diag(weights_j) X`` as (p, p, J), from weights (u, J)."""
        return (self._products @ weights)[self._position]

    def stacked(self, weights: Array) -> Array:
        """Return the `blocks` as (J, p, p), as NumPy's solvers take them."""
        return np.take(weights.T @ self._products.T, self._position, axis=1)

    def quadratic(self, blocks: Array) -> Array:
        """Return ``x_i' M_j x_i`` as (u, J), from symmetric blocks (p, p, J)."""
        times = np.where(self._first == self._second, 1.0, 2.0)
        return self._products.T @ (blocks[self._first, self._second] * times[:, None])


def inverse_cholesky(A: Array) -> Array:
    """Return lower triangular ``W`` (p, p, J) with ``W_j' W_j = A_j^-1``.

    A block that is singular to working precision, as under separation, gets a ridge.
    """
    W = _factor(A)
    # Two columns cannot pass rounding error on to a third.
    if len(A) > 2:
        inflation = np.einsum("abj,abj->bj", W, W) * np.einsum("aaj->aj", A)
        singular = np.flatnonzero(~(inflation.max(axis=0) < 1 / RIDGE))
        if len(singular):
            W[:, :, singular] = _factor(
                A[:, :, singular] * (1 + RIDGE * np.eye(len(A))[:, :, None])
            )
    return W


def _factor(A: Array) -> Array:
    W = np.zeros_like(A)
    for k in range(len(A)):
        pivot = A[k, k]
        floor = PIVOT_FLOOR * np.abs(pivot) + 1e-100
        if k:
            row = whiten(W[:k, :k], A[k, :k])
            pivot = pivot - np.einsum("aj,aj->j", row, row)
        W[k, k] = 1 / np.sqrt(np.maximum(pivot, floor))
        if k:
            row *= -W[k, k]
            np.einsum("abj,aj->bj", W[:k, :k], row, out=W[k, :k])
    return W


def whiten(W: Array, R: Array) -> Array:
    """Return ``W_j r_j`` for ``R`` (..., p, J)."""
    return np.einsum("abj,...bj->...aj", W, R)


def unwhiten(W: Array, R: Array) -> Array:
    """Return ``W_j' r_j`` for ``R`` (..., p, J)."""
    return whiten(W.transpose(1, 0, 2), R)


def gram(W: Array) -> Array:
    """Return ``W_j' W_j`` as (p, p, J)."""
    transposed = W.transpose(1, 0, 2)
    return whiten(transposed, transposed)


def log_determinants(W: Array) -> Array:
    """Return ``logdet A_j`` as (J,), from the inverse Cholesky factors."""
    return -2 * np.log(np.einsum("aaj->aj", W)).sum(axis=0)


def whitened_rows(X: Array, W: Array) -> Array:
    """Return ``W_j x_i`` as (u, p, J)."""
    p, _, J = W.shape
    return (X @ W.transpose(1, 0, 2).reshape(p, p * J)).reshape(len(X), p, J)
