"""One path of the centre for all tests of a column, where the centre has many members.

A tested taxon pulls the centre towards itself, and the other members respond in the same way
whichever taxon pulls. So the path is followed once in each direction, pulled by an anchor, and
each test joins it where its own taxon stops resisting. See "Null fits" in ``docs/method.rst``.
"""

from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices
from .null_newton import NullNewton
from .null_path import WAYPOINT_TOL, Pace, disturbed, strides
from .null_problem import STATIONARITY_TOL, NullFit, NullProblem
from .profiles import Profiles

# The first stop, in gammas, is short enough for the response to be linear.
FIRST_SHIFT = 0.004
# Each stop is this much farther out than the last, with more between where taxa jump.
GROWTH = 1.3
# Enough to pass any finite fold change.
MAX_LEGS = 60
# One jump in this many members hardly moves the statistic.
MEMBERS_FOR_EACH_JUMP = 200
# Legs are short already, so each needs few strides.
FINEST_STRIDE = 1 / 8
# Bounds the last solve, which usually takes five.
MAX_ITERATIONS = 100


class _Stop(NamedTuple):
    """A point on the path, with the members that jumped since the last."""

    shift: float
    force: float
    multiplier: Array
    B: Array
    jumped: Indices


class _Ray:
    """The stops in one direction. They are added on demand, in a fixed order."""

    def __init__(self, anchored: NullProblem, sign: float) -> None:
        self._problem, self._sign, self._fit = anchored, sign, anchored.unconstrained
        self._anchor, self._legs = anchored.origin.B.shape[1] - 1, 0
        self._pace = Pace(
            max(1, int(anchored.members.sum()) // MEMBERS_FOR_EACH_JUMP), FINEST_STRIDE
        )
        self._offsets = self._offsets_of(self._fit)
        self._start = self._offsets[:, -1]
        self.stops = [self._stop(self._fit)]
        self.shifts, self.forces = np.zeros(1), np.zeros(1)

    def extend(self) -> bool:
        """Go one leg farther, unless the path has ended."""
        if self._legs == MAX_LEGS:
            return False
        shift = FIRST_SHIFT * self._problem.separable[0].gamma * GROWTH**self._legs
        value = self._start - self._sign * shift
        fits = list(
            strides(self._problem, self._anchor, value, self._pace, self._fit, WAYPOINT_TOL)
        )
        if not fits[-1].converged:
            self._legs = MAX_LEGS
            return False
        self._fit, self._legs = fits[-1], self._legs + 1
        self.stops += [self._stop(fit) for fit in fits]
        self.shifts, self.forces = np.array([stop[:2] for stop in self.stops]).T
        return True

    def _offsets_of(self, fit: NullFit) -> Array:
        row = fit.point.B[-1:]
        return row - self._problem.separable[0].centre(row[0])

    def _stop(self, fit: NullFit) -> _Stop:
        problem, B = self._problem, fit.point.B
        before, self._offsets = self._offsets, self._offsets_of(fit)
        slope = problem.separable[0].psi(self._offsets[0])[1] @ problem.members[0]
        jumped = disturbed(problem, fit.multiplier, before, self._offsets, sweeps=False)
        shift = float(abs(self._offsets[0, -1] - self._start[0]))
        return _Stop(
            shift, float(abs(fit.multiplier[0]) * slope),
            fit.multiplier, B[:, :-1] - (B - problem.origin.B)[:, -1:], np.flatnonzero(jumped),
        )  # fmt: skip


class SharedPath:
    """Nearest null fits of one tested row under a smoothed median. No test affects another."""

    def __init__(self, problem: NullProblem) -> None:
        self._problem = problem
        self._profiles = Profiles.of(problem)
        self._centre = problem.separable[0].centre(problem.origin.B[-1])
        anchored = problem.anchored()
        self._rays = {sign: _Ray(anchored, sign) for sign in (-1.0, 1.0)}

    def null_fit(self, taxon: int, value: Array) -> NullFit:
        """Join the path, and finish with Newton's method."""
        problem, origin = self._problem, self._problem.origin
        gap = float(origin.B[-1, taxon] - value[0] - self._centre)
        sign = 1.0 if gap > 0 else -1.0
        joined = self._join(self._rays[sign], taxon, sign, abs(gap))
        if joined is not None:
            B, shift, multiplier = joined
            move = sign * shift - gap
            B[:, taxon] = origin.B[:, taxon] + move * problem.origin_curvature.response[0, :, taxon]
            newton = NullNewton(problem, taxon, value)
            B = newton.restore(B, problem.origin_curvature, multiplier)
            start = newton.settled(B, origin, np.array([taxon]))
            return newton.solve(start, multiplier, STATIONARITY_TOL, MAX_ITERATIONS)
        return problem.unconstrained

    def _join(
        self, ray: _Ray, taxon: int, sign: float, distance: float
    ) -> tuple[Array, float, Array] | None:
        """Interpolate the first point where the path's force exceeds the taxon's resistance."""
        while True:
            spare = -sign * self._profiles.resistance(taxon, sign * (ray.shifts - distance))
            spare -= ray.forces
            if (spare[1:] <= 0).any():
                break
            if not ray.extend():
                return None
        k = 1 + int((spare[1:] <= 0).argmax())
        before, after = ray.stops[k - 1], ray.stops[k]
        share = float(spare[k - 1] / (spare[k - 1] - spare[k]))
        B = before.B + share * (after.B - before.B)
        # Halfway between two basins is a ridge, so each member that jumps goes all the way or not.
        B[:, after.jumped] = before.B[:, after.jumped]
        stiffness = self._profiles.stiffness[after.jumped] * self._problem.tie_break[after.jumped]
        gone = after.jumped[np.argsort(stiffness)[: int(share * len(stiffness))]]
        B[:, gone] = after.B[:, gone]
        return (
            B,
            before.shift + share * (after.shift - before.shift),
            before.multiplier + share * (after.multiplier - before.multiplier),
        )
