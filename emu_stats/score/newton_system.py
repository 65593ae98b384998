"""Linear solves at a null fit: taxon by taxon, and then for the sample effects.

See "Null fits" in ``docs/method.rst``.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..arrays import Array, row_products
from ..glm.likelihood import (
    SchurInverse,
    coupling,
    invert_complement,
    shift_directions,
    unwhiten,
    whiten,
)

# Speed: up to this many operations, forming the Schur complement beats conjugate gradients.
DIRECT_WORK = 3e6
# Accuracy: preconditioned from the full fit, a sound system takes a handful.
MAX_CG_STEPS = 200
# Speed: a block made convex keeps this share of its curvature, so a step can cross a ridge quickly.
LEAST_CURVATURE = 0.1


class NotPositiveDefinite(np.linalg.LinAlgError):
    """The Newton system has a direction of negative curvature."""


def prefers_iteration(u: int, p: int, J: int) -> bool:
    """Say whether the sample effects are solved by conjugate gradients."""
    return u > p and u * u * (p * J + u) > DIRECT_WORK


class Curvature:
    """The Hessian of the loss at means ``mu`` (u, J), with the last q rows of ``B`` tested."""

    def __init__(
        self,
        X: Array,
        mu: Array,
        N: Array,
        W: Array,
        q: int,
        preconditioner: SchurInverse | None,
        coupled: bool,
    ) -> None:
        self.X, self.mu, self.N, self.W, self.q = X, mu, N, W, q
        self._preconditioner = preconditioner
        # With a coefficient for each row, the blocks absorb the sample effects.
        self._coupled = coupled and X.shape[0] > X.shape[1]

    @cached_property
    def tested_factor(self) -> Array:
        """``P`` (q, q, J), where ``P_j' P_j`` is the profile curvature of the tested rows."""
        corner = self.W[-self.q :, -self.q :]
        if self.q == 1:
            return 1 / corner
        return np.linalg.inv(corner.transpose(2, 1, 0)).transpose(1, 2, 0)

    @cached_property
    def stiffness(self) -> Array:
        """The curvature (q, J) of each tested coefficient, with the nuisance profiled."""
        return (self.tested_factor**2).sum(axis=0)

    @cached_property
    def response(self) -> Array:
        """How ``B`` follows a unit change in one tested coefficient, as (q, p, J)."""
        return np.einsum("akj,arj->rkj", self.W[-self.q :], self.tested_factor)

    def solve(
        self, R: Array, rtol: float, atol: float, restrict: Callable[[Array], Array] | None = None
    ) -> tuple[Array, Array]:
        """Solve for a whitened right-hand side (p, J) whose unwhitened rows sum to 0.

        ``restrict`` stands in for the inverse of the whitened blocks, which is
        otherwise the identity. The tolerances bound the error of the iteration.
        Returns the whitened solution, and ``R`` with the sample effects' part added.
        """
        apply = restrict or (lambda R: R)
        u = len(self.X)
        if not self._coupled:
            return apply(R), R
        if self._preconditioner is None:
            Z = self._coupling
            flat, restricted = Z.reshape(u, -1), apply(Z).reshape(u, -1)
            effects = invert_complement(flat @ restricted.T, 1e-6)[0] @ (restricted @ R.ravel())
            R = R + (effects @ flat).reshape(R.shape)
            return apply(R), R
        return self._conjugate_gradients(R, rtol, atol, apply, self._preconditioner)

    @cached_property
    def _coupling(self) -> Array:
        return coupling(self.X, self.mu, self.N, self.W, shift_directions(self.X, self.N))

    def _conjugate_gradients(
        self,
        R: Array,
        rtol: float,
        atol: float,
        apply: Callable[[Array], Array],
        precondition: SchurInverse,
    ) -> tuple[Array, Array]:
        X = self.X / np.sqrt(self.N)[:, None]
        shifts = precondition.shifts

        def project(v: Array) -> Array:
            return v - shifts @ (v @ shifts)

        def to_samples(w: Array) -> Array:
            return project(row_products(X, self.mu, unwhiten(self.W, w)))

        solution = apply(R)
        energy = abs(float(np.vdot(solution, R)))
        residual = to_samples(solution)
        direction = project(precondition(residual))
        error = float(residual @ direction)
        for _ in range(MAX_CG_STEPS):
            if error <= rtol**2 * energy + atol**2:
                return solution, R
            pushed = whiten(self.W, (X.T * direction) @ self.mu)
            moved = apply(pushed)
            curvature = float(direction @ direction - np.vdot(pushed, moved))
            if not curvature > 0:
                raise NotPositiveDefinite
            length = error / curvature
            R, solution = R + length * pushed, solution + length * moved
            energy += length * error
            residual = residual - length * (direction - to_samples(moved))
            conditioned = project(precondition(residual))
            error, previous = float(residual @ conditioned), error
            direction = conditioned + error / previous * direction
        raise NotPositiveDefinite


class ConstrainedBlocks:
    """The inverse of the Lagrangian's blocks, along the linearised null.

    The tested rows move by a common shift plus offsets from the centre. The
    offsets are 0 for the tested taxon and orthogonal to ``slope``. Shift and
    multiplier form a 2q x 2q border, whose inertia tells whether the curvature
    is positive along the null. With ``convex``, it is made so.

    Parameters
    ----------
    slope, bend : (q, J)
        ``psi'``, and the multiplier times ``psi''``; 0 outside the centre's reference taxa.
    """

    def __init__(
        self, curvature: Curvature, taxon: int, slope: Array, bend: Array, convex: bool
    ) -> None:
        q = self._q = curvature.q
        U, P = curvature.W[-q:, -q:], curvature.tested_factor
        self._rotation = None
        if q == 1:
            added = U[0] ** 2 * bend
        else:
            values, vectors = np.linalg.eigh(np.einsum("arj,rj,brj->jab", U, bend, U))
            added, self._rotation = values.T, vectors.transpose(2, 1, 0)
            U, P = (np.einsum("abj,brj->arj", self._rotation, M) for M in (U, P))
        if convex:
            added = np.maximum(added, LEAST_CURVATURE - 1)
        inverse = 1 / (1 + added)
        held = added * inverse
        inverse[:, taxon], held[:, taxon] = 0, 1
        P = P.transpose(1, 0, 2)
        normal = (U * slope).transpose(1, 0, 2)
        self._inverse = inverse
        self._border = np.concatenate([P * held, normal * -inverse]).reshape(2 * q, -1)
        corner = self._border @ np.concatenate([P, normal]).reshape(2 * q, -1).T
        corner[:q, q:] = corner[q:, :q].T
        scale = np.sqrt(np.abs(corner.diagonal())) + 1e-300
        values, vectors = np.linalg.eigh(corner / scale / scale[:, None])
        if np.count_nonzero(values < 0) + np.count_nonzero(inverse < 0) != q:
            raise NotPositiveDefinite
        vectors /= scale[:, None]
        self._corner_inverse = (vectors / values) @ vectors.T

    def __call__(self, R: Array) -> Array:
        """Apply to whitened right-hand sides (..., p, J)."""
        tested = self._tested(R)
        result = (self._solve_border(tested) @ self._border).reshape(tested.shape)
        result += self._inverse * tested
        if self._rotation is not None:
            result = unwhiten(self._rotation, result)
        return np.concatenate([R[..., : -self._q, :], result], axis=-2)

    def multiplier(self, R: Array) -> Array:
        """Return the multipliers (q,) that go with the solution for ``R`` (p, J)."""
        return self._solve_border(self._tested(R))[self._q :]

    def _tested(self, R: Array) -> Array:
        tested = R[..., -self._q :, :]
        return tested if self._rotation is None else whiten(self._rotation, tested)

    def _solve_border(self, tested: Array) -> Array:
        return tested.reshape(*tested.shape[:-2], -1) @ self._border.T @ self._corner_inverse
