"""A null distribution pooled over every taxon's permuted statistics.

Three samples against three allow ten permutations, so no taxon's own can show much. Hundreds of
taxa under nine other permutations can. See "Pooling" in ``docs/own_tests.rst``.
"""

from typing import NamedTuple, Protocol

import numpy as np

from ..arrays import Array, Indices, Mapper, Mask, chunks
from .comparison import Comparison, Permutable, Statistic, orthonormal_mixture
from .sampler import BLOCK, Sampler

# Accuracy: sizes are tallied in bins of this width on the scale of arcsinh, so memory is fixed, and
# the order of the taxa cannot matter. The odd offset keeps round values off the bins' edges.
BIN_WIDTH, BINS, BIN_OFFSET = 5e-4, 16_000, 0.382
# Guard, for "3 v 3" and "3 noisy v 7": the expected number of false discoveries is raised by
# this many of its Poisson deviations, and by this factor. The first allows for correlated taxa, and
# the second for a group that is the more variable.
SPARE_DEVIATIONS, SPARE_FACTOR = 0.08, 1.15
# Statistic: taxa found at this rate enter the pool without their effects, which similar
# permutations would partly show. With three samples a group, that decides a sixth of the
# discoveries.
PLAINLY_CHANGED = 0.1
# Statistic: the share of unchanged taxa is judged by how many sizes are as small as this share of
# the observed ones. Correlated taxa swing together, so the count is set against that of a
# permutation with few, at this quantile. With fewer permutations than the third, a noisy group
# passes for changes.
SMALL_SHARE, SWINGING_SHARE, ENOUGH_PERMUTATIONS = 0.4, 0.1, 200
# Statistic: a p-value comes from the taxa of like information, in up to this many classes of this
# many values.
MOST_CLASSES, CLASS_VALUES = 6, 600


# A taxon's own permutations give its p-value if they can show one this small. Such a p-value is
# then fine enough to bound a q-value, and an interval rests on ten permutations in each tail.
OWN_RESOLUTION = 0.005
# Permutations are listed, to count the splits, up to this many.
_LISTED = 2000


class Poolable(Statistic, Protocol):
    """A `Statistic` whose null distribution is much the same for taxa of like ``information``."""

    information: Array

    def without_effects(self, taxa: Indices) -> Permutable:
        """Return these taxa alone, in this order, with their observed effects taken out."""


class Pool(NamedTuple):
    """Tallies of the sizes of permuted statistics.

    Attributes
    ----------
    beyond : (classes, BINS)
        How many values lie in each bin or above it.
    classes : (J,)
        Each taxon's class, from the least informative.
    permutations
        How many each taxon gave.
    unchanged
        A high estimate of the share of taxa that have not changed.
    """

    beyond: Indices
    classes: Indices
    permutations: int
    unchanged: float

    def shares(self, sizes: Array) -> Array:
        """Return the share of all the pool at or beyond each size, with its margin.

        Benjamini-Hochberg on these gives the permutation estimate of the false discovery rate.
        """
        beyond = self.beyond.sum(axis=0)
        found = beyond[_bins(sizes)]
        found = found + SPARE_DEVIATIONS * np.sqrt(found * self.permutations)
        return np.minimum(1, SPARE_FACTOR * self.unchanged * (1 + found) / (1 + beyond[0]))

    def exceeded_by(self, sizes: Array) -> Mask:
        """Say which sizes are beyond all of the pool."""
        return self.beyond.sum(axis=0)[_bins(sizes)] == 0

    def pvalues(self, sizes: Array, taxa: Indices) -> Array:
        """Return the share of each taxon's class at or beyond its size, with one added."""
        classes = self.classes[taxa]
        return (1 + self.beyond[classes, _bins(sizes)]) / (1 + self.beyond[classes, 0])

    def critical(self, alpha: float, taxa: Indices) -> Array:
        """Return the least size at which each taxon's p-value is at most ``alpha``."""
        rejects = (1 + self.beyond) <= alpha * (1 + self.beyond[:, :1])
        edges = np.sinh((rejects.argmax(axis=1) - BIN_OFFSET) * BIN_WIDTH)
        return np.where(rejects.any(axis=1), edges, np.inf)[self.classes[taxa]]


def pool_of(statistic: Poolable, sampler: Sampler, taxa: Indices, run: Mapper) -> Pool:
    """Pool the listed taxa under the first block of permutations."""
    useful = differing(sampler.comparison, sampler.draws(0))
    count = int(np.clip(len(taxa) * useful.sum() // CLASS_VALUES, 1, MOST_CLASSES))
    # Single precision hides the order of the taxa, and those that tie share a class.
    information = statistic.information[taxa].astype(np.float32)
    ranks = np.searchsorted(np.sort(information), information)
    classes = np.zeros(len(statistic.information), dtype=np.intp)
    classes[taxa] = np.unique(ranks * count // max(1, len(taxa)), return_inverse=True)[1]

    sizes = np.abs(statistic.observed[0, taxa])
    middle = np.quantile(_bins(sizes), SMALL_SHARE) if len(taxa) else 0

    def tally(source: Permutable, rows: Indices, own: Indices) -> tuple[Indices, Indices]:
        """Tally these ``rows`` in their ``own`` classes, and each permutation's small sizes."""

        def part_of_tally(part: slice) -> tuple[Indices, Indices]:
            bins = _bins(np.abs(sampler.first(source, 1, rows[part]).compress(useful, axis=1)))
            return np.bincount((bins + BINS * own[part, None]).ravel()), (bins <= middle).sum(0)

        found, small = np.zeros(count * BINS, np.int64), np.zeros(useful.sum(), np.int64)
        for more, smaller in run(part_of_tally, len(rows), 16 * BLOCK):
            found[: len(more)] += more
            small += smaller
        return found.reshape(count, BINS)[:, ::-1].cumsum(axis=1)[:, ::-1], small

    beyond, small = tally(statistic, taxa, classes[taxa])
    unchanged = 1.0
    if len(small) >= ENOUGH_PERMUTATIONS:
        fewest = np.quantile(small, SWINGING_SHARE)
        unchanged = (1 + np.count_nonzero(_bins(sizes) <= middle)) / (1 + float(fewest))
    pool = Pool(beyond, classes, len(small), 1.0)
    shares = pool.shares(sizes)
    ranked = np.sort(shares)
    passed = ranked[ranked <= PLAINLY_CHANGED * np.arange(1, len(taxa) + 1) / max(1, len(taxa))]
    changed = taxa[shares <= passed.max(initial=0)]
    own = classes[changed]
    cleared = tally(statistic.without_effects(changed), np.arange(len(changed)), own)[0]
    cleared -= tally(statistic, changed, own)[0]
    return pool._replace(beyond=beyond + cleared, unchanged=min(1.0, unchanged))


def differing(comparison: Comparison, draws: Indices) -> Mask:
    """Say which permutations can be tested, and differ from the observed split."""
    mixture = orthonormal_mixture(comparison.x)
    observed = comparison.x @ mixture
    found = np.empty(len(draws), dtype=bool)
    for part in chunks(len(draws), comparison.x.size):
        each = [comparison.permuted(draws[part], k).T for k in range(len(mixture))]
        x = np.stack(each, axis=2) @ mixture
        products, shared = x.mT @ x, observed.T @ x
        apart = np.trace(products, axis1=1, axis2=2) - (shared * shared).sum(axis=(1, 2))
        found[part] = (np.linalg.eigvalsh(products)[:, 0] > 1e-8) & (apart > 1e-8)
    return found


def count_splits(comparison: Comparison) -> int:
    """Count the ways to split the samples. A permutation and its mirror image are one."""
    if comparison.scheme.count > _LISTED:
        return comparison.scheme.count
    others = differing(comparison, comparison.scheme.others())
    return 1 + int(others.sum()) // (len(others) + 1 - int(others.sum()))


def _bins(sizes: Array) -> Indices:
    # A statistic that could not be computed counts as large in the pool.
    sizes = np.fmin(sizes, 1e6)
    arcsinh = np.log(sizes + np.sqrt(sizes * sizes + 1))
    places = np.minimum(arcsinh / BIN_WIDTH + BIN_OFFSET, BINS - 1)
    return places.astype(np.intp)
