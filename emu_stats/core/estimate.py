"""The full fit, from a design and counts to everything that inference starts from."""

from dataclasses import dataclass

import numpy as np

from .arrays import Array, Mask
from .basis import Basis
from .blocks import Pairs
from .coordinate import solve_coordinate
from .irls import diverging_taxa, saturated_solution, solve_irls, starting_values
from .likelihood import profile

SOLVERS = {"newton": (solve_irls, 200), "coordinate": (solve_coordinate, 2000)}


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
    if penalize and basis.saturated and method == "newton":
        solution = saturated_solution(basis.X, pooled)
    else:
        # The unpenalized estimate ignores the scale of the counts; its tolerance should too.
        if not penalize:
            pooled /= min(1.0, pooled.mean())
            # Separated means shrink as tol squared, and the blocks cannot resolve less than 1e-12.
            tol = tol if pooled.all() else max(tol, 1e-6)
        solution = solver(
            pairs,
            pooled,
            starting_values(pairs, pooled) if start is None else basis.R @ start,
            penalize=penalize,
            tol=tol,
            maxiter=default_maxiter if maxiter is None else maxiter,
        )
    diverging = np.zeros(Y.shape[1], dtype=bool)
    if solution.leverages is None:
        Ya, diverging = Y, diverging_taxa(pairs, pooled, solution.B)
    else:
        Ya = _augment(basis, Y, solution.B, solution.leverages)
    B = np.linalg.solve(basis.R, solution.B)
    converged = solution.converged and not diverging.any()
    return Estimate(B, Ya, bool(converged), solution.iterations, diverging)


def _augment(basis: Basis, Y: Array, B: Array, pooled_leverages: Array) -> Array:
    """Add half of each cell's leverage, shared out from the pooled rows."""
    N = Y.sum(axis=1)
    share = N / basis.pool(N)[basis.row_of]
    P = profile(basis.X, B, np.ones(len(basis.X)))[1]
    Ya = (pooled_leverages - P)[basis.row_of]
    Ya *= share[:, None]
    Ya += P[basis.row_of]
    Ya /= 2
    Ya += Y
    return Ya
