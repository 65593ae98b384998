"""One path of the centre for all tests of a column, where the centre has many reference taxa.

A tested taxon pulls the centre towards itself, and the other reference taxa respond in the same way
whichever taxon pulls. So the path is followed once in each direction, pulled by an anchor, and
each test joins it where its own taxon stops resisting. See "Null fits" in ``docs/method.rst``.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices
from .null_newton import NullNewton
from .null_path import WAYPOINT_TOL, Pace, disturbed, strides
from .null_problem import STATIONARITY_TOL, NullFit, NullProblem
from .profiles import Profiles

# Accuracy: the first stop, in gammas, is short enough for the response to be linear.
FIRST_SHIFT = 0.004
# Accuracy: each stop is this much farther out than the last, with more between where taxa jump.
STOP_GROWTH = 1.3
# Accuracy: enough to pass any finite fold change.
MAX_LEGS = 60
# Accuracy: one jump in this many reference taxa hardly moves the statistic.
TAXA_FOR_EACH_JUMP = 200
# Accuracy: legs are short already, so each needs few strides.
FINEST_STRIDE = 1 / 8
# Accuracy: bounds the last solve, which usually takes five.
LAST_ITERATIONS = 100


class _Stop(NamedTuple):
    """A point on the path, with the reference taxa that jumped since the last."""

    shift: float
    force: float
    multiplier: Array
    B: Array
    jumped: Indices


class _Ray(NamedTuple):
    """The stops in one direction, after some ``legs``, and the ``fit`` at the last of them.

    Threads share rays, so one never changes. A longer one begins with the same stops.
    """

    problem: NullProblem
    sign: float
    legs: int
    fit: NullFit
    stops: tuple[_Stop, ...]
    shifts: Array
    forces: Array

    @classmethod
    def starting(cls, anchored: NullProblem, sign: float) -> "_Ray":
        """Return the ray of no length."""
        fit = anchored.unconstrained
        return cls(
            problem=anchored,
            sign=sign,
            legs=0,
            fit=fit,
            stops=(_stop(anchored, fit, fit),),
            shifts=np.zeros(1),
            forces=np.zeros(1),
        )

    def extended(self) -> "_Ray":
        """Go one leg farther. If that fails, the path has ended."""
        problem = self.problem
        shift = FIRST_SHIFT * problem.separable[0].gamma * STOP_GROWTH**self.legs
        value = _offsets(problem, problem.unconstrained)[:, -1] - self.sign * shift
        pace = Pace(max(1, int(problem.in_reference.sum()) // TAXA_FOR_EACH_JUMP), FINEST_STRIDE)
        anchor = problem.origin.B.shape[1] - 1
        fits = list(strides(problem, anchor, value, pace=pace, fit=self.fit, tol=WAYPOINT_TOL))
        if not fits[-1].converged:
            return self._replace(legs=MAX_LEGS)
        stops = (*self.stops, *(_stop(problem, *each) for each in pairwise([self.fit, *fits])))
        shifts, forces = np.array([stop[:2] for stop in stops]).T
        return _Ray(
            problem=problem,
            sign=self.sign,
            legs=self.legs + 1,
            fit=fits[-1],
            stops=stops,
            shifts=shifts,
            forces=forces,
        )


def _offsets(problem: NullProblem, fit: NullFit) -> Array:
    row = fit.point.B[-1:]
    return row - problem.separable[0].centre(row[0])


def _stop(problem: NullProblem, previous: NullFit, fit: NullFit) -> _Stop:
    start, before, now = (_offsets(problem, k) for k in (problem.unconstrained, previous, fit))
    slope, B = problem.separable[0].psi(now[0])[1] @ problem.in_reference[0], fit.point.B
    return _Stop(
        shift=float(abs(now[0, -1] - start[0, -1])),
        force=float(abs(fit.multiplier[0]) * slope),
        multiplier=fit.multiplier,
        B=B[:, :-1] - (B - problem.origin.B)[:, -1:],
        jumped=np.flatnonzero(disturbed(problem, fit.multiplier, before, now, sweeps=False)),
    )


class SharedPath:
    """Nearest null fits of one tested row under a smoothed median. No test affects another."""

    def __init__(self, problem: NullProblem) -> None:
        self._problem = problem
        self._profiles = Profiles.of(problem)
        self._centre = problem.separable[0].centre(problem.origin.B[-1])
        anchored = problem.anchored()
        self._rays = {sign: _Ray.starting(anchored, sign) for sign in (-1.0, 1.0)}

    def null_fit(self, taxon: int, value: Array) -> NullFit:
        """Join the path, and finish with Newton's method."""
        problem, origin = self._problem, self._problem.origin
        gap = float(origin.B[-1, taxon] - value[0] - self._centre)
        sign = 1.0 if gap > 0 else -1.0
        joined = self._join(taxon, sign, abs(gap))
        if joined is not None:
            B, shift, multiplier = joined
            move = sign * shift - gap
            B[:, taxon] = origin.B[:, taxon] + move * problem.origin_curvature.response[0, :, taxon]
            newton = NullNewton(problem, taxon, value)
            B = newton.restore(B, problem.origin_curvature, multiplier)
            start = newton.settled(B, origin, np.array([taxon]))
            return newton.solve(start, multiplier, STATIONARITY_TOL, LAST_ITERATIONS)
        return problem.unconstrained

    def _join(self, taxon: int, sign: float, distance: float) -> tuple[Array, float, Array] | None:
        """Interpolate the first point where the path's force exceeds the taxon's resistance."""
        ray = self._rays[sign]
        while True:
            spare = -sign * self._profiles.resistance(taxon, sign * (ray.shifts - distance))
            spare -= ray.forces
            if (spare[1:] <= 0).any():
                break
            if ray.legs == MAX_LEGS:
                return None
            ray = self._rays[sign] = max(ray.extended(), self._rays[sign], key=lambda r: r.legs)
        k = 1 + int((spare[1:] <= 0).argmax())
        before, after = ray.stops[k - 1], ray.stops[k]
        share = float(spare[k - 1] / (spare[k - 1] - spare[k]))
        B = before.B + share * (after.B - before.B)
        # Halfway between two basins is a ridge, so each reference taxon that jumps goes all the way
        # or not.
        B[:, after.jumped] = before.B[:, after.jumped]
        stiffness = self._profiles.stiffness[after.jumped] * self._problem.tie_break[after.jumped]
        gone = after.jumped[np.argsort(stiffness)[: int(share * len(stiffness))]]
        B[:, gone] = after.B[:, gone]
        return (
            B,
            before.shift + share * (after.shift - before.shift),
            before.multiplier + share * (after.multiplier - before.multiplier),
        )
