"""The full fit, from a design and counts to everything that inference starts from.

It maximises the paper's Firth-penalized profile likelihood.
See "Definitions" in ``docs/method.rst``.
"""

from dataclasses import dataclass

import numpy as np

from ..algebra.arrays import Array, Mask
from ..algebra.basis import Basis
from ..algebra.blocks import Pairs
from ..algebra.likelihood import profile
from .coordinate import solve_coordinate
from .irls import saturated_solution, solve_irls, starting_values
from .separation import separated_alone, separated_together
from .stopping import Solution

SOLVERS = {"newton": (solve_irls, 200), "coordinate": (solve_coordinate, 2000)}
# Rounding: added to the counts of a separated taxon in an unpenalized fit. Its estimate is still
# reported as infinite, but its block stays invertible, so that the other taxa can be tested.
TRACE = 1e-6


@dataclass(frozen=True)
class Estimate:
    """An uncentred estimate.

    Attributes
    ----------
    B : (p, J)
        Coefficients of the caller's design, up to a shift of each row.
    Ya : (n, J)
        The counts of which ``B`` is the plain maximum likelihood estimate.
    diverging : (J,)
        The taxa whose unpenalized estimate is infinite.
    """

    B: Array
    Ya: Array
    converged: bool
    iterations: int
    diverging: Mask


@np.errstate(all="ignore")
def estimate(
    design: Array,
    Y: Array,
    *,
    penalize: bool = True,
    method: str = "newton",
    start: Array | None = None,
    tol: float = 1e-7,
    maxiter: int | None = None,
) -> Estimate:
    """Fit counts ``Y`` (n, J) on a design (n, p) of full rank that spans the constant."""
    basis = Basis.of(design)
    pairs, pooled = Pairs(basis.X), basis.pool(Y)
    solver, default_maxiter = SOLVERS[method]
    limit = default_maxiter if maxiter is None else maxiter

    def solve(counts: Array, tol: float) -> Solution:
        B = starting_values(pairs, counts) if start is None else basis.R @ start
        return solver(pairs, counts, B, penalize=penalize, tol=tol, maxiter=limit)

    if penalize:
        closed_form = basis.saturated and method == "newton"
        solution = saturated_solution(basis.X, pooled) if closed_form else solve(pooled, tol)
        Ya, diverging = _augment(basis, Y, solution), np.zeros(Y.shape[1], dtype=bool)
    else:
        # The unpenalized estimate ignores the scale of the counts; its tolerances should too.
        unit = min(1.0, pooled.mean())
        diverging = separated_alone(pairs, pooled)
        Ya = Y + unit * TRACE * diverging
        pooled = basis.pool(Ya) / unit
        # Receding means shrink as tol squared, and the blocks cannot resolve less than 1e-12.
        solution = solve(pooled, tol if pooled.all() else max(tol, 1e-6))
        diverging |= separated_together(pairs, pooled, solution.B)
    B = np.linalg.solve(basis.R, solution.B)
    converged = solution.converged and not diverging.any()
    return Estimate(B, Ya, bool(converged), solution.iterations, diverging)


def _augment(basis: Basis, Y: Array, solution: Solution) -> Array:
    """Add half of each cell's leverage, shared out from the pooled rows."""
    N = Y.sum(axis=1)
    share = N / basis.pool(N)[basis.row_of]
    P = profile(basis.X, solution.B, np.ones(len(basis.X)))[1]
    Ya = (solution.leverages - P)[basis.row_of]
    Ya *= share[:, None]
    Ya += P[basis.row_of]
    Ya /= 2
    Ya += Y
    return Ya
