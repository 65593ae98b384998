"""A hypothesis on a design as plain arrays, and what a statistic must offer to be relabelled."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..algebra.arrays import Array, Indices
from ..algebra.groups import NEGLIGIBLE, Groups, span
from .labellings import Labellings


@dataclass(frozen=True, eq=False)
class Comparison:
    """What is compared, what is adjusted for, and what may be exchanged.

    Attributes
    ----------
    Q : (n, r)
        An orthonormal basis of the design under the null.
    columns : (n, L)
        What a unit of each tested direction adds to log abundance. A joint test has several.
    labellings
    clusters
        The independent units, or None if they are the samples.
    blocks
        The groups within which the whole comparison lies, each of which gets a level of its
        own. In an ordinary study there is one.
    """

    Q: Array
    columns: Array
    labellings: Labellings
    clusters: Groups | None
    blocks: Groups

    @cached_property
    def covariates(self) -> Array:
        """An orthonormal basis of what ``Q`` adds to the blocks' levels."""
        return span(self.blocks.within(self.Q))

    @cached_property
    def has_levels(self) -> bool:
        """Whether ``Q`` has a level for each block already."""
        explained = (self.blocks.sums(self.Q) ** 2).sum(axis=1) / self.blocks.sizes
        return bool(explained.min() > 1 - NEGLIGIBLE)

    @cached_property
    def x(self) -> Array:
        """The observed labelling (n, L)."""
        return self.residual(self.columns)

    def residual(self, values: Array) -> Array:
        """Return what the levels and the covariates leave of ``values`` (n, k)."""
        left = self.blocks.within(values)
        if self.covariates.size:
            left -= self.covariates @ (self.covariates.T @ left)
        return left

    def shift_for(self, estimates: Array) -> Array:
        """Return the log abundances (n,) that give each direction these ``estimates`` (L,)."""
        products = self.x.T @ self.x
        sizes = np.sqrt(np.diag(products))
        solved = np.linalg.lstsq(products / np.outer(sizes, sizes), sizes * estimates, rcond=1e-9)
        return self.columns @ (solved[0] / sizes)

    def relabelled(self, draws: Indices, direction: int) -> Array:
        """Return one direction (n, B) under each draw of the labellings."""
        return self.residual(self.labellings.direction(draws, direction))


class Statistic(Protocol):
    """A signed statistic for each of J taxa, which is about standard normal under the null.

    Attributes
    ----------
    observed : (L, J)
        Along each direction. NaN marks a taxon for which it could not be computed.
    ramps : (J,)
        A relabelled statistic counts by degrees over this range around the observed one.
    least_spreads : (J,)
        The p-value is at least that under a normal law with this standard deviation.
    """

    observed: Array
    ramps: Array
    least_spreads: Array

    def relabelled(self, x: Array, taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa`` with their statistics (part, B) under labellings (n, B)."""
