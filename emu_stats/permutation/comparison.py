"""A hypothesis as plain arrays, its permutations, and what a statistic must offer to be permuted.

See "What is shuffled" in ``docs/own_tests.rst``.
"""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from math import factorial, prod
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from ..arrays import NEGLIGIBLE, Array, Groups, Indices, codes_of_rows, span

# Statistic: with random keys this long, two slots tie, and so keep their order, once in two million
# draws.
KEY_BITS = 21


@dataclass(frozen=True)
class PermutationScheme:
    """Labels that change places between slots, and signs that slots may flip.

    Slots are samples or whole clusters. If slot ``s = slot_of[i]`` takes the label of slot ``o``
    and has the sign ``e``, direction ``l`` of sample ``i`` is

        sum_k labels[o, k] loadings[l, i, k] + e flipped[l, i].

    A permutation is stored as a *draw* (s,): ``o`` for each slot, or ``~o`` where ``e`` is -1.

    Attributes
    ----------
    labels : (s, k)
    block_of : (s,)
        Labels change places only within a block. Its codes run from 0 without gaps.
    slot_of : (n,)
    loadings : (L, n, k), or None if the labels are the directions themselves
    flipped : (L, n), or None if no sign is flipped
    """

    labels: Array
    block_of: Indices
    slot_of: Indices
    loadings: Array | None = None
    flipped: Array | None = None

    @cached_property
    def count(self) -> int:
        """The number of distinct permutations, the observed one included."""
        arranged = prod(_arrangements(self._kinds[slots].tolist()) for slots in self._blocks)
        return arranged * 2 ** len(self._flipping)

    def random(self, rng: np.random.Generator, size: int) -> Indices:
        """Return draws (size, s), each permutation being equally likely."""
        count, blocks = len(self.labels), self._blocks
        if self._kinds.any():
            # One sort of whole numbers that hold the block, a random key and the slot is quickest.
            low, high = count.bit_length(), (len(blocks) - 1).bit_length()
            bits = 32 if high + low + KEY_BITS <= 32 else 64
            kind: Any = np.dtype(f"u{bits // 8}")
            keys = rng.bit_generator.random_raw(size * count * bits // 64 + 1).view(kind)
            keys = keys[: size * count].reshape(size, count)
            keys &= 2 ** (bits - high) - 2**low
            keys |= (self.block_of.astype(kind) << (bits - high)) | np.arange(count, dtype=kind)
            keys.sort(axis=1)
            draws = (keys & (2**low - 1)).astype(np.intp)
            if len(blocks) > 1:
                draws = draws[:, np.concatenate(blocks).argsort()]
        else:
            draws = np.tile(np.arange(count), (size, 1))
        draws[:, self._flipping] ^= -rng.integers(2, size=(size, len(self._flipping)))
        return draws

    def others(self) -> Indices:
        """List the draws of every permutation but the observed one."""
        draws = np.arange(len(self.labels), dtype=np.int32)[None]
        for slots in self._blocks:
            options = slots[_placements(self._kinds[slots])]
            draws = np.repeat(draws, len(options), axis=0)
            draws[:, slots] = np.tile(options, (len(draws) // len(options), 1))
        draws = draws[np.argsort((self._kinds[draws] != self._kinds).any(axis=1), kind="stable")]
        for slot in self._flipping:
            draws = np.tile(draws, (2, 1))
            draws[len(draws) // 2 :, slot] ^= -1
        return draws[1:]

    def direction(self, draws: Indices, number: int) -> Array:
        """Return one of the directions (n, size) under each draw."""
        taken = draws.T if self.flipped is None else np.maximum(draws.T, ~draws.T)
        if self.loadings is None:
            x = np.take(self.labels[:, number], taken.T).T[self.slot_of]
        else:
            x = np.zeros((len(self.slot_of), len(draws)))
            for labels, loading in zip(self.labels.T, self.loadings[number].T, strict=True):
                x += labels[taken][self.slot_of] * loading[:, None]
        if self.flipped is not None:
            x += np.where(draws.T < 0, -1.0, 1.0)[self.slot_of] * self.flipped[number, :, None]
        return x

    @cached_property
    def _kinds(self) -> Indices:
        """Number the labels so that those equal but for rounding are the same."""
        scale = np.abs(self.labels).max(axis=0) + 1e-300
        # An odd offset keeps round labels away from the boundaries of the rounding.
        rounded = np.floor(self.labels / scale * 1e8 + 0.318)
        return codes_of_rows(rounded)

    @cached_property
    def _blocks(self) -> list[Indices]:
        order = np.argsort(self.block_of, kind="stable")
        return np.split(order, np.flatnonzero(np.diff(self.block_of[order])) + 1)

    @cached_property
    def _flipping(self) -> Indices:
        """The slots whose sign matters."""
        if self.flipped is None:
            return np.empty(0, dtype=np.intp)
        sizes = np.abs(self.flipped).max(axis=0)
        return np.unique(self.slot_of[sizes > 1e-8 * sizes.max()])


def _arrangements(kinds: list) -> int:
    return factorial(len(kinds)) // prod(map(factorial, Counter(kinds).values()))


def _placements(kinds: Indices) -> Indices:
    """List the orders (count, len(kinds)) that give each distinct arrangement once."""
    rows = np.full((1, len(kinds)), -1)
    for kind in np.unique(kinds):
        members = np.flatnonzero(kinds == kind)
        free = np.nonzero(rows < 0)[1].reshape(len(rows), -1)
        choices = np.array(list(combinations(range(free.shape[1]), len(members))))
        places = free[:, choices].reshape(-1, len(members))
        rows = np.repeat(rows, len(choices), axis=0)
        np.put_along_axis(rows, places, members[None], axis=1)
    return rows


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """What is compared, what is adjusted for, and what may be exchanged.

    Attributes
    ----------
    Q : (n, r)
        An orthonormal basis of the design under the null.
    columns : (n, L)
        What a unit of each tested direction adds to log abundance. A joint test has several.
    scheme
    clusters
        The independent units, or None if they are the samples.
    blocks
        The groups within which the whole comparison lies, each of which gets a level of its
        own. In an ordinary study there is one.
    context : (n, k)
        The part of ``Q`` that the tested variables code, such as an interaction's main effects.
    """

    Q: Array
    columns: Array
    scheme: PermutationScheme
    clusters: Groups | None
    blocks: Groups
    context: Array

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
        """The observed labels (n, L), less what the design under the null explains."""
        return self.residual(self.columns)

    @cached_property
    def rank(self) -> int:
        """How many of the L directions are independent."""
        return orthonormal_mixture(self.x).shape[1]

    @cached_property
    def sides(self) -> Array:
        """Weights (2 L, n) that average over the high or the low side of each direction."""
        centred = (self.columns - self.columns.mean(axis=0)).T
        weights = np.maximum(np.vstack([centred, -centred]), 0)
        return weights / weights.sum(axis=1, keepdims=True)

    @cached_property
    def spans(self) -> Array:
        """The difference (L,) between each column's two sides: 1 for two groups."""
        high, low = np.split(self.sides, 2)
        return np.einsum("li,il->l", high - low, self.columns)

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

    def permuted(self, draws: Indices, direction: int) -> Array:
        """Return one direction (n, B) under each draw of the permutations."""
        return self.residual(self.scheme.direction(draws, direction))


def orthonormal_mixture(x: Array) -> Array:
    """Return the mixture (L, rank) of directions (n, L) that is an orthonormal basis of them."""
    _, sizes, vectors = np.linalg.svd(x, full_matrices=False)
    rank = np.count_nonzero(sizes > 1e-6 * sizes[0])
    return (vectors.T * np.where(vectors[:, 0] < 0, -1, 1))[:, :rank] / sizes[:rank]


def is_numeric(columns: Array) -> bool:
    """Say whether columns (n, L) hold more values than a contrast of levels does."""
    return len(np.unique(np.round(columns / np.abs(columns).max(), 9))) > 3 * columns.shape[1]


class Permutable(Protocol):
    """Rows of values that can be worked out under any permutations."""

    def permuted(self, prepared: list[Any], taxa: Indices) -> Iterator[tuple[slice, Array]]:
        """Yield parts of ``taxa``, in order, with their statistics (part, B) under permutations."""


class Statistic(Permutable, Protocol):
    """A signed statistic for each of J taxa, which is about standard normal under its null.

    Attributes
    ----------
    observed : (L, J)
        Along each direction. NaN marks a taxon for which it could not be computed.
    errors : (L, J)
        The change in the null value that would move it by about 1.
    bandwidths : (J,)
        Within this range around the observed statistic, a permuted one counts as partly beyond it.
    least_spreads : (J,)
        The p-value is at least that under a normal law with this standard deviation.
    """

    observed: Array
    errors: Array
    bandwidths: Array
    least_spreads: Array


class StatisticFactory(Protocol):
    """The statistics of a table's taxa, under any null values.

    A ``joint`` one takes all directions of a permutation at once, and gives one statistic of them.
    Otherwise each direction is permuted alone, and the largest statistic counts.
    """

    joint: bool

    def at(self, taxa: Indices, values: Array) -> Statistic:
        """Return the statistic of some taxa, under null ``values`` (L, taxa or 1)."""

    def prepare(self, x: Array) -> Any:
        """Return what all taxa need of a block of permutations (n, B), or if joint (L, n, B)."""


# Accuracy: so many permutations show every pattern that a unit's labels can take.
PROBES = 40


@dataclass(frozen=True, eq=False)
class Units:
    """Orthonormal patterns, each within one unit, that span every permutation.

    A treated cage has one, its mean, and a pair has its difference. A subject followed over time
    has a slope. Without clusters, each compared sample is its own.

    Attributes
    ----------
    patterns : sparse (m, n)
    df : (m,)
        The share of each pattern's variance that the design under the null leaves.
    """

    patterns: sparse.csr_array
    df: Array

    @classmethod
    def of(cls, comparison: Comparison) -> "Units":
        """Find the patterns of a comparison."""
        permutations, blocks, clusters = comparison.scheme, comparison.blocks, comparison.clusters
        draws = permutations.random(np.random.default_rng(0), PROBES)
        draws[0] = np.arange(draws.shape[1])
        probes = np.hstack([permutations.direction(draws, k) for k in range(comparison.x.shape[1])])
        if clusters is None or len(blocks) >= len(clusters):
            probes = blocks.within(probes)
        sizes = blocks.totals(np.abs(comparison.columns / comparison.spans).max(axis=1))
        probes *= (sizes > NEGLIGIBLE)[:, None] / np.abs(probes).max()
        if clusters is None:
            patterns = sparse.eye_array(len(probes), format="csr")[probes.any(axis=1)]
        else:
            order, found = np.argsort(clusters.codes, kind="stable"), []
            for rows in np.split(order, np.cumsum(clusters.sizes)[:-1]):
                vectors, sizes, _ = np.linalg.svd(probes[rows], full_matrices=False)
                found.append(vectors[:, sizes > 100 * NEGLIGIBLE].T)
            patterns = sparse.csr_array(sparse.block_diag(found))[:, order.argsort()]
        levels = sparse.csr_array(
            (blocks.sizes[blocks.codes] ** -0.5, (range(len(probes)), blocks.codes))
        )
        taken = ((patterns @ levels) ** 2).sum(axis=1)
        taken += ((patterns @ comparison.covariates) ** 2).sum(axis=1)
        return cls(patterns, np.maximum(1 - taken, 0))

    @cached_property
    def sample_weights(self) -> Array:
        """The weight (n,) of each sample in a mean over the patterns."""
        return (self.patterns**2).mean(axis=0)

    def reduce(self, values: Array) -> Array:
        """Return ``values`` (n, k) along the patterns, (m, k)."""
        return self.patterns @ values
