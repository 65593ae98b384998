"""One path of the centre for all tests of a column.

A tested taxon pulls the centre towards itself, and the reference taxa respond in the same way
whichever taxon pulls. So the path is followed once in each direction, pulled by an anchor, and
each test joins it where its own taxon stops resisting. See "Null fits" in ``docs/method.rst``.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Indices
from ..glm.likelihood import gram, whiten
from .null_newton import WAYPOINT_TOL, NullNewton, Pace, disturbed, strides
from .null_problem import STATIONARITY_TOL, NullFit, NullProblem


class Profiles(NamedTuple):
    """Each taxon's profile loss, as a binomial one with the same 2nd to 4th derivatives.

    This is exact for two groups. Its tails are linear, so a taxon can resist only so much force.
    """

    stiffness: Array
    rate: Array
    share: Array

    @classmethod
    def of(cls, problem: NullProblem) -> "Profiles":
        """Match the derivatives along the last row of the coefficients."""
        X, mu, W = problem.X, problem.origin.mu, problem.origin_curvature.W
        column = gram(W)[-1]
        second = 1 / column[-1]
        change = X @ (column * second)
        weighted = mu * change**2
        mixed = (whiten(W, X.T @ weighted) ** 2).sum(axis=0)
        weighted *= change
        skew = weighted.sum(axis=0) / second
        fourth = np.einsum("ij,ij->j", weighted, change) - 3 * (mixed - skew**2 * second)
        # A binomial share lies strictly between 0 and 1, which needs rate^2 > skew^2.
        least = skew**2 * (1 + 1e-9) + 1e-4 * second / mu.sum(axis=0)
        rate = np.copysign(np.sqrt(np.maximum(3 * skew**2 - 2 * fourth / second, least)), skew)
        # A taxon that holds most of the reads takes the sample effects with it.
        stiffness = second * np.maximum(1 - second / second.sum(), 1e-9)
        return cls(stiffness, rate, (1 - skew / rate) / 2)

    def resistance(self, taxa: Indices, moves: Array) -> Array:
        """Return the slopes (taxa, k) of the losses, after moves of the tested coefficients."""
        stiffness, rate, share = (each[taxa, None] for each in self)
        growth = np.expm1(np.minimum(rate * moves, 500))
        return stiffness / rate * growth / (1 + share * growth)


# Accuracy: the first stop, in gammas, is short enough for the response to be linear. A mean has no
# gamma, and its softest taxon must move no farther than the second number.
FIRST_SHIFT, FIRST_MOVE = 0.004, 0.02
# Accuracy: each stop is this much farther out than the last, with more between where taxa jump.
STOP_GROWTH = 1.3
# Accuracy: a mean moves smoothly, and stops at which no log mean changes by more than this can be
# interpolated.
LONGEST_MOVE = 0.2
# Accuracy: enough to pass any finite fold change.
MAX_LEGS = 200
# Accuracy: one jump in this many reference taxa hardly moves the statistic.
TAXA_FOR_EACH_JUMP = 200
# Accuracy: legs are short already, so each needs few strides.
FINEST_STRIDE = 1 / 8
# Accuracy: bounds the last solve, which usually takes five.
LAST_ITERATIONS = 100


class _Stop(NamedTuple):
    """A point on the path.

    Attributes
    ----------
    shift, force, loss
        How far the centre has moved, how hard it pulls back, and the fall in the log-likelihood.
    multiplier, B, jumped
        Those of the null fit, and the reference taxa that jumped since the last stop.
    scores : (m,)
        The centre's part in each unit's score.
    """

    shift: float
    force: float
    loss: float
    multiplier: Array
    B: Array
    jumped: Indices
    scores: Array


class _Ray(NamedTuple):
    """The stops in one direction, after some ``legs``, and the anchored ``fit`` at the last.

    Threads share rays, so one never changes. A longer one begins with the same stops.
    """

    legs: int
    fit: NullFit
    stops: tuple[_Stop, ...]


class Joined(NamedTuple):
    """Where some taxa join the path: a ``share`` of the way from the stop ``before`` to the next.

    ``before`` is -1 where the path ended first.
    """

    stops: tuple[_Stop, ...]
    before: Indices
    share: Array

    def at(self, values: Array) -> Array:
        """Interpolate ``values`` (stops, ...) for each taxon."""
        share = self.share.reshape(-1, *[1] * (values.ndim - 1))
        return values[self.before] + share * (values[self.before + 1] - values[self.before])


class SharedPath:
    """The path of the centre of one tested row. No test affects another.

    Its stops have their ``scores`` only if it is ``scored``.
    """

    def __init__(self, problem: NullProblem, scored: bool) -> None:
        self._problem, self._anchored, self._scored = problem, problem.anchored(), scored
        self.profiles = Profiles.of(problem)
        self.centre = problem.separable[0].centre(problem.origin.B[-1])
        fit = self._anchored.unconstrained
        self._rays = dict.fromkeys((-1.0, 1.0), _Ray(0, fit, (self._stop(fit, fit),)))

    def null_fit(self, taxon: int, value: Array) -> NullFit:
        """Join the path, and finish with Newton's method on the whole table."""
        problem, origin = self._problem, self._problem.origin
        gap = float(origin.B[-1, taxon] - value[0] - self.centre)
        sign = 1.0 if gap > 0 else -1.0
        stops, (k,), (share,) = self.join(
            np.array([taxon]), sign, np.array([abs(gap)]), np.zeros(1)
        )
        if k < 0:
            return problem.unconstrained
        before, after = stops[k : k + 2]
        B = before.B + share * (after.B - before.B)
        # Halfway between two basins is a ridge, so each reference taxon that jumps goes all the way
        # or not.
        B[:, after.jumped] = before.B[:, after.jumped]
        stiffness = self.profiles.stiffness[after.jumped] * problem.tie_break[after.jumped]
        gone = after.jumped[np.argsort(stiffness)[: int(share * len(stiffness))]]
        B[:, gone] = after.B[:, gone]
        move = sign * (before.shift + share * (after.shift - before.shift)) - gap
        multiplier = before.multiplier + share * (after.multiplier - before.multiplier)
        B[:, taxon] = origin.B[:, taxon] + move * problem.origin_curvature.response[0, :, taxon]
        newton = NullNewton(problem, taxon, value)
        B = newton.restore(B, problem.origin_curvature, multiplier)
        start = newton.settled(B, origin, np.array([taxon]))
        return newton.solve(start, multiplier, STATIONARITY_TOL, LAST_ITERATIONS)

    def join(self, taxa: Indices, sign: float, distances: Array, corrections: Array) -> Joined:
        """Find the first point where the path's force exceeds each taxon's resistance.

        The taxa lie so many ``distances`` from the centre, and resist by so many ``corrections``
        more than their profiles say.
        """
        ray = self._rays[sign]
        while True:
            shifts, forces = np.array([stop[:2] for stop in ray.stops]).T
            spare = -sign * self.profiles.resistance(taxa, sign * (shifts - distances[:, None]))
            spare += corrections[:, None] - forces
            # No taxon pulls the centre beyond itself.
            spent = (spare[:, 1:] <= 0) | (shifts[1:] >= distances[:, None])
            if spent.any(axis=1).all() or ray.legs == MAX_LEGS:
                break
            ray = self._rays[sign] = max(
                self._extended(ray, sign), self._rays[sign], key=lambda r: r.legs
            )
        if len(shifts) == 1:
            return Joined(ray.stops, np.full(len(taxa), -1), np.zeros(len(taxa)))
        k, rows = spent.argmax(axis=1), np.arange(len(taxa))
        share = np.clip(np.nan_to_num(spare[rows, k] / (spare[rows, k] - spare[rows, k + 1])), 0, 1)
        return Joined(ray.stops, np.where(spent.any(axis=1), k, -1), share)

    def _extended(self, ray: _Ray, sign: float) -> _Ray:
        """Go one leg farther. If that fails, the path has ended."""
        problem = self._anchored
        value = self._offsets(problem.unconstrained)[:, -1] - sign * self._next_shift(ray)
        pace = Pace(max(1, int(problem.in_reference.sum()) // TAXA_FOR_EACH_JUMP), FINEST_STRIDE)
        anchor = problem.origin.B.shape[1] - 1
        fits = list(strides(problem, anchor, value, pace=pace, fit=ray.fit, tol=WAYPOINT_TOL))
        if not fits[-1].converged:
            return ray._replace(legs=MAX_LEGS)
        stops = (self._stop(*each) for each in pairwise([ray.fit, *fits]))
        return _Ray(ray.legs + 1, fits[-1], (*ray.stops, *stops))

    def _next_shift(self, ray: _Ray) -> float:
        gamma, span = self._problem.separable[0].gamma, float(np.ptp(self._problem.X[:, -1]))
        if np.isfinite(gamma):
            return FIRST_SHIFT * gamma * STOP_GROWTH**ray.legs
        if ray.legs == 0:
            softness = self._problem.in_reference[0] / self.profiles.stiffness
            taxa = self._problem.in_reference.sum()
            return FIRST_MOVE / span * softness.sum() / softness.max() / taxa
        before, last = ray.stops[-2:]
        moved = span * np.abs(last.B[-1] - before.B[-1]).max()
        # Far out, one taxon's residuals make all of the centre's part, whatever their size.
        allowed = max(
            LONGEST_MOVE, (STOP_GROWTH - 1) * (span * np.abs(last.B - ray.stops[0].B)[-1].max() - 5)
        )
        return last.shift + (last.shift - before.shift) * min(2, allowed / moved)

    def _offsets(self, fit: NullFit) -> Array:
        row = fit.point.B[-1:]
        return row - self._anchored.separable[0].centre(row[0])

    def _stop(self, previous: NullFit, fit: NullFit) -> _Stop:
        problem, anchored = self._problem, self._anchored
        start, before, now = map(self._offsets, (anchored.unconstrained, previous, fit))
        slopes = anchored.separable[0].psi(now[0])[1] * anchored.in_reference[0]
        B = fit.point.B[:, :-1] - (fit.point.B - anchored.origin.B)[:, -1:]
        return _Stop(
            shift=float(abs(now[0, -1] - start[0, -1])),
            force=float(abs(fit.multiplier[0]) * slopes.sum()),
            loss=max(fit.point.loss, 0.0),
            multiplier=fit.multiplier,
            B=B,
            jumped=np.flatnonzero(disturbed(anchored, fit.multiplier, before, now, sweeps=False)),
            scores=problem.weighted_influence(B, slopes[:-1] / slopes.sum())
            if self._scored
            else np.empty(0),
        )
