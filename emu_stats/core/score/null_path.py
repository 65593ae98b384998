"""The nearest null fit: slide the null value from the estimate, refitting on the way.

Under the smoothed median the null problem has several local optima, because a rare taxon
can sit on either side of the centre. Only the optimum on this path gives a chi-squared
statistic. See "Null fits" in ``docs/method.rst``.
"""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Mask
from .null_newton import NullNewton
from .null_problem import STATIONARITY_TOL, NullFit, NullProblem

# Accuracy: stops on the way need only find their basin. In model-based standard errors.
WAYPOINT_TOL = 0.02
# Accuracy: the bend of psi is greatest at gamma / 2 from the centre, where it is MAX_BEND / gamma.
MAX_BEND = 0.86
# Accuracy: a taxon softens as it moves.
SOFTNESS_MARGIN = 4
# Accuracy: within a stride the force peaks where the centre crosses a gap between reference taxa,
# by far more than its ends show. So each reference taxon's distance from the centre may change only
# by this share.
PEAK_MARGIN, SWEEP = 100, 0.4
# Accuracy: a reference taxon that has lost this share of its stiffness to the force is about to
# jump.
BRINK, BRINK_SWEEP = 0.2, 0.05
# Accuracy: a stride this short that still fails will not be mended by a shorter one.
HOPELESS_STRIDE = 1e-7
# Accuracy: bounds on the loops, above what the finest pace needs.
MAX_STRIDES, ITERATIONS_FOR_EACH_STRIDE = 1000, 60


class Pace(NamedTuple):
    """How closely the path is followed.

    A stride in which more than ``jumps`` reference taxa change basin is halved, down to ``finest``.
    """

    jumps: int
    finest: float


# Accuracy: among few reference taxa, each one that crosses the centre moves the statistic.
EXACT = Pace(0, 1 / 512)


def slide(
    problem: NullProblem, taxon: int, value: Array, pace: Pace, fit: NullFit | None = None
) -> NullFit:
    """Follow the path to the null that ``value`` (q,) sets, from the estimate or from ``fit``."""
    fits = strides(
        problem, taxon, value, pace=pace, fit=fit or problem.unconstrained, tol=STATIONARITY_TOL
    )
    return deque(fits, maxlen=1)[0]


def strides(
    problem: NullProblem, taxon: int, value: Array, pace: Pace, fit: NullFit, tol: float
) -> Iterator[NullFit]:
    """Yield the fits on the way to ``value``. Only a last one that got there is converged."""
    distance = problem.gaps(fit.point.B, taxon, value)
    behind = NullNewton(problem, taxon, value + distance).offsets(fit.point.B)
    left = stride = 1.0

    def too_far(newton: NullNewton, B: Array, multiplier: Array) -> bool:
        if stride <= pace.finest:
            return False
        force = np.where(np.abs(multiplier) > np.abs(fit.multiplier), multiplier, fit.multiplier)
        moved = disturbed(problem, force, behind, newton.offsets(B), sweeps=pace.jumps == 0)
        return moved.sum() - moved[taxon] > pace.jumps

    for _ in range(MAX_STRIDES):
        stride = min(stride, left)
        last = stride == left
        newton = NullNewton(problem, taxon, value + (left - stride) * distance)
        B, multiplier = newton.predict(fit)
        if too_far(newton, B, multiplier):
            stride /= 2
            continue
        reached = newton.solve(
            newton.settled(B, fit.point),
            fit.multiplier,
            tol if last else WAYPOINT_TOL,
            ITERATIONS_FOR_EACH_STRIDE,
        )
        if not reached.converged:
            if (stride := stride / 4) < HOPELESS_STRIDE:
                break
        elif too_far(newton, reached.point.B, reached.multiplier):
            stride /= 2
        elif last:
            yield reached
            return
        else:
            yield reached._replace(converged=False)
            fit, behind = reached, newton.offsets(reached.point.B)
            left, stride = left - stride, 2 * stride
    yield fit._replace(converged=False)


def disturbed(
    problem: NullProblem, force: Array, before: Array, after: Array, sweeps: bool
) -> Mask:
    """Find the reference taxa (J,) that passed the ridge between two basins.

    ``before`` and ``after`` (q, J) are offsets from the centre. With ``sweeps``, those that
    the centre swept past also count, if any reference taxon is soft enough to have two basins.
    """
    found = np.zeros(before.shape[1], dtype=bool)
    for r, g in enumerate(problem.separable):
        bend = abs(force[r]) * MAX_BEND / g.gamma * problem.in_reference[r]
        bend /= problem.origin_curvature.stiffness[r]
        ridge = np.copysign(g.gamma / 2, force[r])
        if bend.max() * SOFTNESS_MARGIN > 1:
            found |= (bend * SOFTNESS_MARGIN > 1) & ((before[r] > ridge) != (after[r] > ridge))
        if sweeps and bend.max() * PEAK_MARGIN > 1:
            change = np.abs(np.arcsinh(after[r] / g.gamma) - np.arcsinh(before[r] / g.gamma))
            limit = np.full(len(change), SWEEP)
            for t in (before[r], after[r]):
                lost = -g.psi_curvature(t, g.psi(t)[1]) * force[r]
                limit[lost > BRINK * problem.origin_curvature.stiffness[r]] = BRINK_SWEEP
            found |= change * problem.in_reference[r] > limit
    return found
