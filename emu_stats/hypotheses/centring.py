"""Centring functions ``g``, with ``g(b + a) = g(b) + a``.

The paper's identifiability constraint, by default its pseudo-Huber centre.
See "Definitions" in ``docs/method.rst``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..arrays import Array, Indices

# Rounding: over this many gammas psi is linear to rounding error, so one Newton step is exact.
LINEAR_REACH = 1e-7
# Accuracy: bisection alone would finish in about 50.
MAX_ROOT_STEPS = 100


class Centring(Protocol):
    """A centre of one row of coefficients, and its gradient. A guess only saves time."""

    def centre(self, b: Array, guess: float | None = None) -> float:
        """Return ``g(b)`` for ``b`` (J,)."""

    def gradient(self, b: Array, guess: float | None = None) -> Array:
        """Return the gradient (J,), which sums to 1."""


@dataclass(frozen=True)
class SeparableCentring:
    """The root ``c`` of ``sum_m psi(b_m - c)`` over the reference taxa.

    ``psi(t) = t / sqrt(1 + (t / gamma)^2)``. An infinite ``gamma`` gives the
    mean, and a single reference taxon gives a reference taxon.
    """

    reference_taxa: Indices | slice
    gamma: float = np.inf

    def psi(self, t: Array) -> tuple[Array, Array]:
        """Return ``psi(t)`` and its derivative."""
        square = t * t
        square *= self.gamma**-2
        square += 1
        np.reciprocal(square, out=square)
        weight = np.sqrt(square)
        return t * weight, square * weight

    def psi_curvature(self, t: Array, slope: Array) -> Array:
        """Return the second derivative of ``psi``, given the first."""
        return -3 * t * slope / (self.gamma**2 + t * t)

    def centre(self, b: Array, guess: float | None = None) -> float:
        """Return ``g(b)`` for ``b`` (J,)."""
        values = b[self.reference_taxa]
        if np.isinf(self.gamma):
            return float(values.mean())
        middle = float(np.median(values) if guess is None else guess)
        return middle - self.root(values - middle, np.ones_like(values))

    def gradient(self, b: Array, guess: float | None = None) -> Array:
        """Return the gradient (J,), which sums to 1."""
        slope = self.psi(b[self.reference_taxa] - self.centre(b, guess))[1]
        gradient = np.zeros_like(b)
        gradient[self.reference_taxa] = slope / slope.sum()
        return gradient

    def root(self, t: Array, direction: Array, rest: float = 0.0) -> float:
        """Solve ``rest + sum psi(t + theta direction) = 0`` for theta, given a direction >= 0."""
        theta, low, high = 0.0, -np.inf, np.inf
        largest = float(direction.max())
        reach = self.gamma / largest
        for _ in range(200):
            psi, slope = self.psi(t + theta * direction if theta else t)
            gap = rest + float(psi.sum())
            if gap > 0:
                high = theta
            else:
                low = theta
            step = -gap / max(float(slope @ direction), 1e-300)
            if not abs(step) * largest > LINEAR_REACH * self.gamma:
                return theta + step
            if abs(step) > reach:
                step, reach = np.copysign(reach, step), 3 * reach
            proposal = theta + step if low < theta + step < high else (low + high) / 2
            if proposal in (low, high):
                break
            theta = proposal
        return theta


@dataclass(frozen=True)
class GeneralCentring:
    """Any smooth centre, differentiated numerically unless a derivative is given."""

    function: Callable[[Array], float]
    derivative: Callable[[Array], Array] | None = None

    def centre(self, b: Array, guess: float | None = None) -> float:
        """Return ``g(b)`` for ``b`` (J,)."""
        return float(self.function(b.copy()))

    def gradient(self, b: Array, guess: float | None = None) -> Array:
        """Return the gradient (J,), which sums to 1."""
        if self.derivative is None:
            gradient = self.numerical_gradient(b)
        else:
            gradient = np.asarray(self.derivative(b.copy()), dtype=float)
        return gradient / gradient.sum()

    def numerical_gradient(self, b: Array) -> Array:
        """Return central differences, with a step that follows the spread of ``b``."""
        spread = float(np.median(np.abs(b - np.median(b))))
        h = 1e-5 * (min(spread, 1.0) or 1.0)
        gradient, moved = np.empty_like(b), b.copy()
        for j, value in enumerate(b):
            moved[j] = value + h
            above = self.centre(moved)
            moved[j] = value - h
            gradient[j] = (above - self.centre(moved)) / (2 * h)
            moved[j] = value
        return gradient


def smoothed_medians(b: Array, gamma: float) -> tuple[Array, Array]:
    """Return the centre (B,) of each column of ``b`` (M, B), and its gradient (M, B)."""
    centring = SeparableCentring(slice(None), gamma)
    # With a permutation in each row, the sort is quick, and finished rows can drop out.
    values = np.ascontiguousarray(b.T)
    ranked = np.sort(values, axis=1)
    centre, low, high = ranked[:, len(b) // 2].copy(), ranked[:, 0].copy(), ranked[:, -1].copy()
    live = np.arange(len(values))
    for _ in range(MAX_ROOT_STEPS):
        psi, slope = centring.psi(values[live] - centre[live, None])
        balance, now = psi.sum(axis=1), centre[live]
        step = balance / (slope.sum(axis=1) + 1e-300)
        low[live[balance > 0]], high[live[balance < 0]] = now[balance > 0], now[balance < 0]
        inside = (low[live] <= now + step) & (now + step <= high[live])
        centre[live] = np.where(inside, now + step, (low[live] + high[live]) / 2)
        # Newton's next step would be about the square of this one.
        if not len(live := live[np.abs(step) > np.sqrt(LINEAR_REACH) / 10 * gamma]):
            break
    slope = centring.psi(b - centre)[1]
    return centre, slope / (slope.sum(axis=0) + 1e-300)
