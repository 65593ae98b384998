"""What the solvers return, how they search along a step, and when they stop.

See "The fit" in ``docs/method.rst``.
"""

from typing import NamedTuple

from ..algebra.arrays import Array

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
