"""Critical values: the statistics whose p-values among some labellings are just alpha.

"Intervals" in ``docs/own_tests.rst``.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, runtime_checkable

import numpy as np

from ..algebra.arrays import Array, Indices, Mask
from .sampler import BLOCK, Sampler

# Rounding: a sketch of a statistic near a critical value is within this of the true one. On real
# tables the usual error is a twentieth of it.
SKETCH_ERROR = 1e-5
# Speed: with no more samples than this, the products cost too little for a sketch to pay.
FEW_FOR_A_SKETCH = 30


@runtime_checkable
class Sketchable(Protocol):
    """A `Statistic` that is quicker in single precision, and exact for chosen labellings.

    Its ``sketcher`` is one function for the whole family, which gets labellings ready for sketches.
    """

    ramps: Array
    sketcher: Callable[[list[Any]], Any]

    def sketched(
        self,
        sketcher: Any,
        taxa: Indices,
        signs: Array,
        in_tail: Callable[[Array, Array], Mask],
    ) -> Array:
        """Return the statistics (taxa, B) times their ``signs``, or NaN where they are unreliable.

        Any that is not ``in_tail(statistics, ramps)`` may be too large.
        """

    def one_each(self, prepared: list[Any], taxa: Indices, places: Indices) -> Array:
        """Return the statistic of each of ``taxa`` under the labelling at its own place."""


def critical(T: Array, ramps: Array, alpha: float) -> Array:
    """Return the statistic (J,) whose p-value among ``T`` (J, B) is ``alpha``, ramp and all."""
    tail = _Tail(T, ramps, alpha)
    return tail.middle + tail.moves()[0] * ramps


@np.errstate(all="ignore")
def sketched_criticals(
    sampler: Sampler,
    statistic: Any,
    taxa: Indices,
    sides: Array,
    *,
    alpha: float,
    counts: list[int],
) -> Array:
    """Return what `critical` gives for ``sides * T`` in so many blocks (counts, taxa), or else NaN.

    A critical value is one labelling's statistic, plus a whole number of small steps. Single
    precision finds the labelling and the steps in half the time, and that one statistic is then
    worked out in double. Where rounding could have decided either, the value is left open.
    """
    found = np.full((len(counts), len(taxa)), np.nan)
    few = len(sampler.comparison.x) <= FEW_FOR_A_SKETCH
    if few or not (len(taxa) and isinstance(statistic, Sketchable) and sampler.keeps(max(counts))):
        return found
    prepared, ramps = sampler.kept(max(counts)), statistic.ramps[taxa]
    sketcher = sampler.converted(max(counts), statistic.sketcher)
    T = statistic.sketched(sketcher, taxa, sides, partial(_in_tail, alpha, counts))
    # A blank row has no order statistic, and is left open like one with ties.
    T[~np.isfinite(T.sum(axis=1))] = np.nan
    for row, blocks in zip(found, counts, strict=True):
        tail = _Tail(T[:, : blocks * BLOCK], ramps, alpha)
        moves, (places, tied) = tail.sure_moves(), tail.places()
        clear = np.flatnonzero(np.isfinite(moves) & ~tied)
        middle = sides[clear] * statistic.one_each(prepared, taxa[clear], places[clear])
        confirmed = np.abs(middle - tail.middle[clear]) < SKETCH_ERROR
        row[clear] = np.where(confirmed, middle + moves[clear] * ramps[clear], np.nan)
    return found


def _in_tail(alpha: float, counts: list[int], T: Array, ramps: Array) -> Mask:
    """Mark the statistics (J, B) that bear on a critical value of any of these first blocks."""
    marked = np.zeros(T.shape, dtype=bool)
    for blocks in counts:
        first = np.s_[:, : blocks * BLOCK]
        marked[first] |= _order_statistic(T[first], ramps, alpha)[2]
    return marked


def _order_statistic(T: Array, ramps: Array, alpha: float) -> tuple[float, Array, Mask]:
    """Return how many labellings alpha allows, the next (J,), and all above a ramp below that."""
    allowed = max(alpha / 2 * (T.shape[1] + 1) - 1, 1e-3)
    rank = T.shape[1] - 1 - int(allowed)
    middle = np.partition(T, rank, axis=1)[:, rank]
    return allowed, middle, np.greater(T, (middle - 1.001 * ramps).astype(T.dtype)[:, None])


class _Tail:
    """The order statistic ``middle`` (J,) at alpha, and the values within a ramp of it.

    Only those count in part. They are ``near`` it by so many ramps, in these ``rows``.
    """

    def __init__(self, T: Array, ramps: Array, alpha: float) -> None:
        allowed, middle, marked = _order_statistic(T, ramps, alpha)
        self.middle, places = middle, np.flatnonzero(marked)
        rows = places // T.shape[1]
        places -= rows * T.shape[1]
        near = (T[rows, places] - middle[rows]) / ramps[rows]
        self._short = allowed - np.bincount(rows, near >= 1, len(T))
        kept = np.abs(near) < 1
        self._rows, self._places, self._near = rows[kept], places[kept], near[kept]
        self._error = 2 * SKETCH_ERROR / ramps

    def moves(self) -> tuple[Array, Array]:
        """Return how many ramps (J,) the critical value is above, and the closest decision."""
        rows, count = self._rows, len(self.middle)
        moves, closest = np.zeros(count), np.full(count, np.inf)
        for halving in range(2, 9):
            shares = np.clip(0.5 + self._near - moves[rows], 0, 1)
            excess = np.bincount(rows, shares, count) - self._short
            moves += np.where(excess > 0, 1, -1) / 2**halving
            closest = np.minimum(closest, np.abs(excess))
        return moves, closest

    def sure_moves(self) -> Array:
        """Return the `moves`, or NaN where a sketch's errors could have decided one of them."""
        moves, closest = self.moves()
        counted = np.abs(self._near - moves[self._rows]) < 0.51
        others = np.bincount(self._rows, counted, len(moves)) - 1
        return np.where(closest > others * self._error, moves, np.nan)

    def places(self) -> tuple[Indices, Mask]:
        """Return the labelling (J,) of each order statistic, and whether another nearly ties."""
        close = np.abs(self._near) < self._error[self._rows]
        rows, places = self._rows[close], np.zeros(len(self.middle), dtype=np.intp)
        places[rows] = self._places[close]
        return places, np.bincount(rows, minlength=len(places)) != 1
