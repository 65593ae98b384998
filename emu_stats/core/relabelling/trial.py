"""One step of the search for intervals: the test of each end at a null value of its own.

"Intervals" in ``docs/own_tests.rst``.
"""

import numpy as np
from scipy import special

from ..algebra.arrays import Array, Indices, chunks
from .critical import critical, sketched_criticals
from .sampler import BLOCK, Sampler

# Rounding: a critical value is found to 1/256 of a ramp, so a share of the labellings that is this
# much too large cannot be lost in it.
SHARE_SLACK = 0.01


class Trial:
    """The statistics of ``taxa`` under null ``values`` (J,), for lower (-1) or upper (1) ``sides``.

    Each is signed so that it rises as its null value moves outwards. Methods take some ``rows``.
    """

    def __init__(
        self, sampler: Sampler, alpha: float, taxa: Indices, values: Array, sides: Array
    ) -> None:
        self._sampler, self._alpha, self._signs = sampler, alpha, -sides
        self._statistic = statistic = sampler.family.at(taxa, values[None])
        self._least = -special.ndtri(alpha / 2) * statistic.least_spreads
        self.observed = self._signs * statistic.observed[0]

    def criticals(self, rows: Indices, counts: list[int]) -> Array:
        """Return the critical values (counts, rows), by so many blocks of labellings."""
        sampler, statistic, alpha = self._sampler, self._statistic, self._alpha
        found = np.empty((len(counts), len(rows)))
        for part in self._parts(len(rows), max(counts)):
            found[:, part] = sketched_criticals(
                sampler, statistic, rows[part], self._signs[rows[part]], alpha=alpha, counts=counts
            )
        left_open = np.flatnonzero(np.isnan(found).any(axis=0))
        for places in (left_open[part] for part in self._parts(len(left_open), max(counts))):
            T, ramps = self._relabelled(rows[places], max(counts))
            found[:, places] = [critical(T[:, : k * BLOCK], ramps, alpha) for k in counts]
        return np.maximum(found, self._least[rows])

    def counted(self, rows: Indices, blocks: int) -> tuple[Array, Array]:
        """Return the critical values (rows,), and the share of labellings beyond the observed."""
        found, shares = np.empty((2, len(rows)))
        for part in self._parts(len(rows), blocks):
            T, ramps = self._relabelled(rows[part], blocks)
            found[part] = critical(T, ramps, self._alpha)
            excess = (T.T - self.observed[rows[part]]) / ramps
            shares[part] = np.clip(0.5 + excess, 0, 1).mean(axis=0)
        return np.maximum(found, self._least[rows]), shares

    def _relabelled(self, rows: Indices, blocks: int) -> tuple[Array, Array]:
        T = self._sampler.first(self._statistic, blocks, rows)
        T *= self._signs[rows, None].astype(T.dtype)
        return T, self._statistic.ramps[rows]

    def _parts(self, count: int, blocks: int) -> list[slice]:
        """Keep the statistics small, unless each part would draw the labellings again."""
        return chunks(count, blocks * BLOCK if self._sampler.keeps(blocks) else 1)


def sure_share(alpha: float, few: int, many: int) -> float:
    """Return the share of the ``few`` first blocks that alone fills the tail of ``many``."""
    return alpha / 2 * many / few + SHARE_SLACK
