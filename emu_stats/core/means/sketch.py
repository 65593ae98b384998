"""Sketches of the statistics in single precision, from which `critical` picks one labelling.

Nothing here changes a result. A taxon that single precision does not serve is left blank, and then
gets all its labellings in double precision.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from ..algebra.arrays import Array, Indices, Mask
from ..centred.scores import Centre, Labelled, against_centre
from .rows import Rows

# Rounding: single precision serves a taxon if subtraction leaves this share of each sum of squares.
LEFT_FOR_A_SKETCH = 0.02
# Rounding: this share of its trace, added to the meat, keeps a bound above its rounding errors.
BOUND_RIDGE = 1e-4
# Speed: a screen pays from this many nuisance columns, and this many times samples and labellings.
SCREENED_COLUMNS, SCREENED_ELEMENTS = 10, 10_000_000

# Marks those of the statistics (J, B), of the listed taxa, that bear on a critical value.
InTail = Callable[[Array, Indices], Mask]


class InFull:
    """Works out every statistic."""

    def __init__(self, prepared: list[Labelled]) -> None:
        self._blocks = [each.mapped(partial(np.asarray, dtype=np.float32)) for each in prepared]

    def sketch(self, rows: Rows, signs: Array, in_tail: InTail) -> Array:
        """Return the statistics (J, B) times their ``signs`` (J,)."""
        found, fit = [], np.ones(len(signs), dtype=bool)
        for labelled in self._blocks:
            whole = rows.unadjusted(labelled)
            score, variance, information = rows.parts(labelled, whole)
            np.maximum(whole[1], information, out=whole[1])
            fit &= (_is_left(information, whole[0]) & _is_left(variance, whole[1])).all(axis=1)
            found.append(np.divide(score, np.sqrt(variance, out=variance), out=variance))
        T = np.hstack(found)
        T *= np.where(fit, signs, np.nan)[:, None].astype(T.dtype)
        return T


class Screen:
    """Bounds every statistic from above, and works out only those whose bound is in the tail.

    Most of the products serve to adjust the variance. But the adjustment moves ``I u`` by a vector
    of length ``sqrt(h' meat h)``, which alone bounds the variance from below.
    """

    def __init__(self, prepared: list[Labelled]) -> None:
        # Each labelling lies in one piece of memory, where it is quick to pick.
        self._labelled = Labelled.joined(
            [each.mapped(partial(np.asfortranarray, dtype=np.float32)) for each in prepared]
        )
        assert self._labelled.centre is not None
        self._centre = self._labelled.centre

    def sketch(self, rows: Rows, signs: Array, in_tail: InTail) -> Array:
        """Return the same as `InFull`, but a statistic that is not ``in_tail`` may be too large."""
        labelled, centre = self._labelled, self._centre
        whole, shared = rows.unadjusted(labelled), rows.residuals @ labelled.weighted
        score, information, h = rows.estimated(labelled.x, whole[0])
        moved, centred = _lengths(rows.meat, h), score.copy()
        least = np.maximum(np.maximum(np.sqrt(whole[1]) - moved, 0) ** 2, information)
        most_shared = shared + moved * np.sqrt(centre.variance)
        against_centre(centred, least, information, most_shared, centre)
        fit = _is_left(information, whole[0]).all(axis=1)
        centred *= np.where(fit, signs, np.nan)[:, None].astype(centred.dtype)
        T = np.maximum(centred, 0) / np.sqrt(least)
        # As statistics replace their bounds, the tail reaches lower. A guess at it saves rounds.
        guess = centred / np.sqrt(np.maximum(whole[1], information))
        live, known = np.arange(len(T)), np.zeros(T.shape, dtype=bool)
        lowest = np.where(in_tail(guess, live), guess, np.inf).min(axis=1, keepdims=True)
        marked = in_tail(T, live) | np.greater(T, lowest)
        while len(wanted := np.flatnonzero(marked & ~known[live])):
            taxa, places = pairs = live[wanted // T.shape[1]], wanted % T.shape[1]
            own, with_centre = self._adjustments(rows, h[:, taxa, places].T, taxa, places)
            found, floor, unadjusted = score[pairs], information[pairs], whole[1][pairs]
            variance = np.maximum(unadjusted + own, floor)
            there = Centre(centre.value[places], centre.influence, centre.variance[places])
            against_centre(found, variance, floor, shared[pairs] - with_centre, there)
            fit = _is_left(variance, np.maximum(unadjusted, floor))
            T[pairs] = np.where(fit, signs[taxa] * found / np.sqrt(variance), np.nan)
            live, known[pairs] = np.unique(taxa), True
            marked = in_tail(T[live], live)
        return T

    def _adjustments(self, rows: Rows, h: Array, taxa: Indices, places: Indices) -> Array:
        """Return the two terms in ``h`` (N, r) of the variance, for N sorted pairs, as (2, N)."""
        found = np.empty((2, *h.shape), h.dtype)
        x, v = self._labelled.x.T, self._centre.influence.T
        own = rows.labels[1 + len(rows.influence) :]
        each, starts = np.unique(taxa, return_index=True)
        for j, part in zip(each, map(slice, starts, [*starts[1:], None]), strict=True):
            np.matmul(x[places[part]], own[:, j].T, out=found[0, part])
            np.matmul(v[places[part]], rows.influence[:, j].T, out=found[1, part])
        return np.vecdot(found, h)


Sketcher = InFull | Screen


def sketcher_of(prepared: list[Labelled], columns: int) -> Sketcher:
    """Choose the quicker way for these labellings, with so many nuisance ``columns``."""
    elements = columns * sum(each.x.size for each in prepared)
    screened = columns >= SCREENED_COLUMNS and elements >= SCREENED_ELEMENTS
    return Screen(prepared) if screened else InFull(prepared)


def _lengths(meat: Array, h: Array) -> Array:
    """Return a little more than ``sqrt(h' meat h)`` (J, B), from (J, r, r) and (r, J, B)."""
    ridge = BOUND_RIDGE * np.einsum("jaa->j", meat)[:, None, None]
    mixed = (meat + ridge * np.eye(len(h), dtype=h.dtype)) @ h.swapaxes(0, 1)
    return np.sqrt(np.einsum("jab,ajb->jb", mixed, h))


def _is_left(part: Array, whole: Array) -> Mask:
    return part > LEFT_FOR_A_SKETCH * whole
