"""The taxa that make up the centre."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices
from ..algebra.centring import smoothed_medians
from ..algebra.groups import Groups
from .scores import Centre, Scores

# Statistic: relabelled centres use at most this many members, whose own noise is then a tenth of a
# taxon's.
MOST_RELABELLED = 128


class Members(NamedTuple):
    """The centre: a smoothed median of the ``taxa``, or with infinite ``gamma`` a weighted mean.

    The taxa are in an order that does not depend on the table's. The ``intercepts`` (L,) are 0,
    except where the mean is the tangent of a curved centre, which they make it touch.
    """

    taxa: Indices
    gamma: float
    weights: Array
    intercepts: Array

    def locate(self, b: Array, direction: int) -> tuple[float, Array]:
        """Return the centre of the members' estimates ``b`` (M,), and its gradient."""
        if np.isinf(self.gamma):
            return float(self.weights @ b - self.intercepts[direction]), self.weights
        value, gradient = smoothed_medians(b[:, None], self.gamma)
        return float(value[0]), gradient[:, 0]

    def representatives(self, room: int) -> "Members":
        """Pick at most ``room``, at even steps of their cumulative weight, and weigh them anew."""
        if len(self.taxa) <= room:
            return self
        chosen = evenly_picked(np.abs(self.weights), room)
        signs = np.sign(self.weights[chosen])
        return self._replace(taxa=self.taxa[chosen], weights=signs / signs.sum())

    def observed_centre(
        self,
        scores: Callable[[Indices], Scores],
        parts: list[slice],
        x: Array,
        direction: int,
        clusters: Groups | None,
    ) -> tuple[Centre, Array]:
        """Centre one labelling (n, 1) on every member, part by part. Return their ``b`` too."""
        b = np.concatenate([scores(self.taxa[part]).estimates(x)[:, 0] for part in parts])
        value, gradient = self.locate(b, direction)
        influence = np.zeros_like(x)
        for part in parts:
            influence += scores(self.taxa[part]).centre(x, np.inf, gradient[part]).influence
        shares = np.ones(len(x)) if clusters is None else 1 / clusters.sizes[clusters.codes]
        return Centre(np.array([value]), influence, shares @ influence**2), b


def evenly_picked(weights: Array, room: int) -> Indices:
    """Return ``room`` positions at even steps of the cumulative weight, or all if they fit."""
    if len(weights) <= room:
        return np.arange(len(weights))
    cumulative = np.cumsum(weights)
    # An odd offset keeps the steps off the boundaries between equal weights.
    return np.searchsorted(cumulative, (np.arange(room) + 0.4142) / room * cumulative[-1])
