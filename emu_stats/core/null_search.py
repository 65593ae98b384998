"""The search for the best null fit, where the smoothed median allows several."""

import numpy as np

from .arrays import Array
from .likelihood import Point
from .null_newton import NullNewton, follow_null
from .null_problem import NullFit, NullProblem
from .null_starts import RowSearch, Start

# Up to this many cells, an exact fit is cheap enough to try on every plausible start.
SMALL_TABLE_CELLS = 20_000
OTHER_STARTS = 3
EXCHANGE_ROUNDS = 6
# How far above the best, as a share of its loss, a prediction may be and still be tried,
# on small tables and on others.
START_MARGIN = {True: 1.3, False: 1.02}
EXCHANGE_SLACK = {True: 0.02, False: 0.0}


class NullSearch:
    """Deterministic multi-start Newton, for separable centrings."""

    def __init__(self, problem: NullProblem) -> None:
        self._problem = problem
        self._rows = [RowSearch(problem, r, g) for r, g in enumerate(problem.separable)]
        # Among many members, no single one moves the centre enough to matter.
        self._few_members = all(row.path is None for row in self._rows)
        self._small = self._few_members and problem.origin.mu.size <= SMALL_TABLE_CELLS

    def best(self, taxon: int, value: Array) -> NullFit:
        """Return the best local optimum found, or an unconverged point if there is none."""
        problem = self._problem
        newton = NullNewton(problem, taxon, value)
        options = [row.starts(taxon, v) for row, v in zip(self._rows, value, strict=True)]
        leading = [starts[0] for starts in options]
        best = _fit(newton, problem.origin, leading)
        # The cheap model takes the rows one at a time, so a joint test trusts it less.
        doubtful = self._small and problem.q > 1 and any(len(starts) > 1 for starts in options)
        if doubtful or not best.converged:
            best = _better(best, follow_null(problem, taxon, value))
        for r, starts in enumerate(options):
            for start in starts[1 : 1 + OTHER_STARTS]:
                plausible = doubtful or start.cost < START_MARGIN[self._small] * starts[0].cost
                if not best.converged or plausible:
                    trial = [*leading[:r], start, *leading[r + 1 :]]
                    best = _better(best, _fit(newton, problem.origin, trial))
        if best.converged and self._few_members:
            for _ in range(EXCHANGE_ROUNDS):
                best, previous = self._exchange(newton, best), best
                if best is previous:
                    break
        return best

    def _exchange(self, newton: NullNewton, fit: NullFit) -> NullFit:
        """Return the first better fit that moves one taxon to its other basin, or ``fit``."""
        q = self._problem.q
        held = [Start(0.0, *row) for row in zip(fit.point.B[-q:], fit.multiplier, strict=True)]
        slack = np.inf if self._small and q > 1 else EXCHANGE_SLACK[self._small] * fit.point.loss
        for r, search in enumerate(self._rows):
            for move in search.exchanges(newton.taxon, newton.value[r], held[r]):
                if move.cost < slack:
                    found = _better(fit, _fit(newton, fit.point, [*held[:r], move, *held[r + 1 :]]))
                    if found is not fit:
                        return found
        return fit


def _fit(newton: NullNewton, base: Point, starts: list[Start]) -> NullFit:
    tested = np.array([start.row for start in starts])
    return newton.solve(newton.start(base, tested), np.array([s.multiplier for s in starts]))


def _better(first: NullFit, second: NullFit) -> NullFit:
    improves = second.converged and second.point.loss < first.point.loss * (1 - 1e-7)
    return second if improves or not first.converged else first
