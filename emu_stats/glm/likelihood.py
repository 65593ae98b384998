"""The likelihood with the sample effects profiled out, and its information, block by block.

Blocks are stored as (p, p, J), so that each operation runs along the long axis. With ``W_j`` the
inverse Cholesky factor of ``A_j`` and ``Z`` (u, pJ) holding ``mu_ij W_j x_i / sqrt(N_i)``, the
whitened information is ``1 - Z'Z`` and the scaled Schur complement of the sample effects is
``1 - ZZ'``. Both are singular only along the shifts ``B + alpha 1'``. Those are projected out of
``Z``, and the smaller of the two matrices is inverted. See "The fit" in ``docs/method.rst``.
"""

from dataclasses import dataclass
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Groups, Indices, chunks

# Rounding: a covariate this many median deviations out is an outlier; skewed ones stay well within
# it.
OUTLIER_SPREADS = 30


@dataclass(frozen=True)
class Basis:
    """The design as the solvers see it.

    Attributes
    ----------
    X : (u, p)
        The distinct rows of the design, orthonormalised.
    row_of : (n,)
        The row of ``X`` for each sample.
    R : (p, p)
        The caller's design is ``X[row_of] @ R``, so solvers work on ``R @ B``.
    """

    X: Array
    row_of: Indices
    R: Array

    @classmethod
    def of(cls, design: Array) -> "Basis":
        """Pool and orthonormalise a design (n, p) of full column rank."""
        distinct, row_of = np.unique(design, axis=0, return_inverse=True)
        weights = _outlier_weights(distinct)[:, None]
        Q, R = np.linalg.qr(distinct * weights)
        return cls(Q / weights, row_of.reshape(-1), R)

    @property
    def saturated(self) -> bool:
        """Whether each distinct row has a coefficient of its own."""
        return self.X.shape[0] == self.X.shape[1]

    def pool(self, values: Array) -> Array:
        """Sum values (n, ...) over the samples that share a row."""
        return Groups(self.row_of).sums(values)

    def contrasts(self, A: Array) -> Array:
        """Express contrasts (q, p) of the caller's coefficients in this basis."""
        return np.linalg.solve(self.R.T, A.T).T


def _outlier_weights(design: Array) -> Array:
    # Centring on a mean that one outlier sets would make the column collinear
    # with the intercept for every taxon that is absent from that sample.
    distance = np.abs(design - np.median(design, axis=0))
    spread = np.median(distance, axis=0)
    continuous = spread > 1e-12 * distance.max(axis=0)
    excess = distance[:, continuous] / (OUTLIER_SPREADS * spread[continuous])
    return 1 / excess.max(axis=1, initial=1.0)


class Point(NamedTuple):
    """Coefficients (p, J) with their sample effects (u,), means (u, J) and loss."""

    B: Array
    z: Array
    mu: Array
    loss: float


def profile(X: Array, B: Array, N: Array) -> tuple[Array, Array]:
    """Return the sample effects and the means whose rows sum to ``N``."""
    mu = X @ B
    z = -mu.max(axis=1)
    mu += z[:, None]
    np.exp(mu, out=mu)
    scale = N / (mu @ np.ones(mu.shape[1]))
    mu *= scale[:, None]
    return z + np.log(scale), mu


class Likelihood:
    """Minus the log-likelihood of counts ``Y`` (u, J), measured from ``origin`` (p, J)."""

    def __init__(self, X: Array, Y: Array, origin: Array) -> None:
        self.X = X
        self.N = Y.sum(axis=1)
        self.T = X.T @ Y
        self.reach = np.abs(X).max(axis=0)
        self.origin = Point(origin, *profile(X, origin, self.N), 0.0)

    def at(self, B: Array) -> Point:
        """Evaluate at ``B``."""
        z, mu = profile(self.X, B, self.N)
        loss = -np.vdot(self.T, B - self.origin.B) - self.N @ (z - self.origin.z)
        return Point(B, z, mu, float(loss))

    def distance(self, B: Array, other: Array) -> float:
        """Bound the largest difference between two linear predictors."""
        return float((self.reach @ np.abs(B - other)).max())

    def gradient(self, point: Point) -> Array:
        """Return the gradient (p, J) of the loss."""
        return self.X.T @ point.mu - self.T

    def noise(self, point: Point) -> float:
        """Bound the rounding error of ``point.loss``."""
        size = np.vdot(np.abs(self.T), np.abs(point.B)) + self.N @ (1 + np.abs(point.z))
        return 4e-15 * float(size)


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


def shift_directions(X: Array, N: Array) -> Array:
    """Return an orthonormal basis (u, p) of the scaled sample effects that ``B`` can absorb."""
    return np.linalg.qr(np.sqrt(N)[:, None] * X)[0]


def coupling(X: Array, mu: Array, N: Array, W: Array, shifts: Array) -> Array:
    """Return ``Z`` as (u, p, J), orthogonal to ``shifts``."""
    Z: Array = np.empty((len(X), *W.shape[1:]))
    rows_of = X / np.sqrt(N)[:, None]
    for taxa in chunks(mu.shape[1], 8 * X.size):
        part = whitened_rows(rows_of, W[:, :, taxa])
        part *= mu[:, None, taxa]
        flat = part.reshape(len(X), -1)
        flat -= shifts @ (shifts.T @ flat)
        Z[:, :, taxa] = part
    return Z


def _invert_lower(L: Array) -> Array:
    # SciPy has this, but its wheel brings a second BLAS, whose threads fight NumPy's.
    half = len(L) // 2
    if half < 32:
        return np.linalg.inv(L)
    inverse = np.zeros_like(L)
    top = inverse[:half, :half] = _invert_lower(L[:half, :half])
    bottom = inverse[half:, half:] = _invert_lower(L[half:, half:])
    inverse[half:, :half] = -bottom @ L[half:, :half] @ top
    return inverse


def invert_complement(product: Array, max_ridge: float) -> tuple[Array, float]:
    """Return the inverse and the log-determinant of ``1 - product``."""
    # Under separation an eigenvalue tends to 0, and rounding can take it below.
    for ridge in (0.0, 1e-13, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2):
        if ridge > max_ridge:
            break
        matrix = -product
        matrix.flat[:: len(matrix) + 1] += 1 + ridge
        try:
            factor = np.linalg.cholesky(matrix)
        except np.linalg.LinAlgError:
            continue
        logdet = 2 * float(np.log(np.diag(factor)).sum())
        factor = _invert_lower(factor)
        return factor.T @ factor, logdet
    raise np.linalg.LinAlgError("the information is not positive definite")


class Information:
    """The information about ``B`` at means ``mu`` (u, J)."""

    def __init__(self, pairs: Pairs, mu: Array) -> None:
        self.pairs = pairs
        self.mu = mu
        self.N = mu.sum(axis=1)
        self.W = inverse_cholesky(pairs.blocks(mu))
        self._shifts = shift_directions(pairs.X, self.N)
        Z = coupling(pairs.X, mu, self.N, self.W, self._shifts)
        Z = self._Z = Z.reshape(len(mu), -1)
        self._by_sample = Z.shape[0] <= Z.shape[1]
        self._inverse, self._logdet = invert_complement(
            Z @ Z.T if self._by_sample else Z.T @ Z, 1e-2
        )

    @property
    def logdet(self) -> float:
        """The log-determinant, with any one taxon's coefficients held fixed."""
        X = self.pairs.X
        shifts = np.linalg.slogdet(X.T @ (self.N[:, None] * X))[1]
        return float(log_determinants(self.W).sum() + self._logdet - shifts)

    def solve_whitened(self, R: Array) -> Array:
        """Solve for whitened right-hand sides (..., p, J)."""
        flat = R.reshape(-1, self._Z.shape[1])
        if self._by_sample:
            return R + ((flat @ self._Z.T) @ self._inverse @ self._Z).reshape(R.shape)
        return (flat @ self._inverse).reshape(R.shape)

    def solve(self, R: Array) -> Array:
        """Apply a generalised inverse to ``R`` (..., p, J)."""
        return unwhiten(self.W, self.solve_whitened(whiten(self.W, R)))

    def sample_moves(self, R: Array) -> Array:
        """Return how far the sample effects fall (k, u), up to a shift, with `solve`'s moves."""
        flat = whiten(self.W, R).reshape(len(R), -1)
        moves = (
            flat @ self._Z.T @ self._inverse
            if self._by_sample
            else flat @ self._inverse @ self._Z.T
        )
        return moves / np.sqrt(self.N)

    def schur_inverse(self) -> "SchurInverse":
        """Return the inverse Schur complement, without the rest of this object."""
        return SchurInverse(self._shifts, self._inverse, None if self._by_sample else self._Z)

    @property
    def inverse_blocks(self) -> Array:
        """The diagonal blocks (p, p, J) of the generalised inverse."""
        return gram(self.W) + self._through_samples[0]

    def leverages(self) -> tuple[Array, Array]:
        """Return the leverages (u, J) in two parts that add up.

        The first is each taxon's own, with the sample effects known. The second
        comes from estimating them.
        """
        extra, rest = self._through_samples
        own = self.mu * self.pairs.quadratic(gram(self.W))
        return own, self.mu * np.maximum(self.pairs.quadratic(extra) + rest, 0)

    @cached_property
    def _through_samples(self) -> tuple[Array, Array]:
        """Expand ``c_ij = v' S^+ v`` as ``x_i' E_j x_i + rest_ij``; return both."""
        (u, J), p = self.mu.shape, len(self.W)
        X = self.pairs.X / np.sqrt(self.N)[:, None]
        Z = self._Z
        F = self._inverse @ Z if self._by_sample else Z @ self._inverse
        diagonal = 1 + np.vecdot(F, Z) - (self._shifts**2).sum(axis=1)
        F = F.reshape(u, p, J)
        rest, moments = np.empty((u, J)), np.empty((p, p, J))
        for taxa in chunks(J, 8 * u * p):
            part = F[:, :, taxa].copy()
            rest[:, taxa] = np.einsum(
                "iaj,iaj->ij", whitened_rows(-2 * X, self.W[:, :, taxa]), part
            )
            part *= self.mu[:, None, taxa]
            moments[:, :, taxa] = np.tensordot(X, part, (0, 0))
        rest += (diagonal / self.N)[:, None]
        half = unwhiten(self.W, moments).transpose(1, 0, 2)
        extra = unwhiten(self.W, whiten(self.W, half))
        return (extra + extra.transpose(1, 0, 2)) / 2, rest


class SchurInverse:
    """``(1 - ZZ')^-1``, stored on whichever side is smaller."""

    def __init__(self, shifts: Array, inverse: Array, Z: Array | None) -> None:
        self.shifts = shifts
        self._inverse = inverse
        self._Z = Z

    def __call__(self, vector: Array) -> Array:
        """Apply to a vector (u,)."""
        if self._Z is None:
            return self._inverse @ vector
        return vector + self._Z @ (self._inverse @ (vector @ self._Z))
