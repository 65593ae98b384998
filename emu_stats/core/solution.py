"""What the solvers of the full model return, and when they stop."""

from typing import NamedTuple

from .arrays import Array

# Below this many model-based standard errors, a step that stops shrinking is rounding error.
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
