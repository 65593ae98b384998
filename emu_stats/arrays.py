"""Array types, work in chunks, and sums within groups of samples. Samples are on the first axis."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
# Applies a function to `chunks` of so many items, as `in_turn` does, perhaps in several threads.
Mapper = Callable[[Callable[[slice], Any], int, int], list[Any]]

# Speed: the numbers in a temporary array.
CHUNK_ELEMENTS = 2_000_000


def chunks(count: int, elements_each: int, shared: bool = False) -> list[slice]:
    """Split ``range(count)`` evenly, so that temporaries stay within 16 MB.

    The parts may be ``shared`` among threads, unless the work is too little for that to pay.
    """
    shared = shared and 4 * count * elements_each >= CHUNK_ELEMENTS
    parts = part_count(count, CHUNK_ELEMENTS // max(1, elements_each), shared)
    return slices_of(count, -(-count // parts))


def part_count(count: int, size: int, shared: bool) -> int:
    """Count the parts of at most this ``size``. An even number keeps two cores busy to the end."""
    parts = -(-count // max(1, size))
    return max(1, min(count, parts + shared * (parts % 2)))


def slices_of(count: int, size: int) -> list[slice]:
    """Split ``range(count)`` into parts of one ``size``, but for the last."""
    return [slice(first, min(first + size, count)) for first in range(0, count, max(1, size))]


def in_turn(function: Callable[[slice], Any], count: int, elements_each: int) -> list[Any]:
    """Apply a function to each of the `chunks`."""
    return list(map(function, chunks(count, elements_each)))


def row_products(X: Array, M: Array, V: Array) -> Array:
    """Return ``sum_j M_ij x_i' V_j`` (n,), for ``X`` (n, p), ``M`` (n, J) and ``V`` (p, J)."""
    return np.einsum("ai,ia->i", V @ M.T, X)


# Rounding: what is left of a vector below this share of its size is rounding error.
NEGLIGIBLE = 1e-7
# Speed: up to this size, the products of a group's pairs of samples make one matrix product.
# That saves a third of a shift test of pairs.
SMALL_GROUP = 4


class Groups:
    """A partition of the samples, from codes (n,) that run from 0 without gaps."""

    def __init__(self, codes: Indices) -> None:
        self.codes, self.sizes = codes, np.bincount(codes)

    def __len__(self) -> int:
        """Count the groups."""
        return len(self.sizes)

    @cached_property
    def _indicators(self) -> sparse.csr_array:
        members, starts = np.argsort(self.codes, kind="stable"), np.append(0, self.sizes.cumsum())
        return sparse.csr_array((np.ones(len(members)), members, starts), (len(self), len(members)))

    @cached_property
    def first(self) -> Indices:
        """Each group's first sample."""
        return np.unique(self.codes, return_index=True)[1]

    def sums(self, values: Array) -> Array:
        """Return each group's sum, (m, ...) from (n, ...)."""
        if len(self) == 1:
            return values.sum(axis=0, keepdims=True)
        flat = self._indicators @ values.reshape(len(values), values[0].size)
        return flat.reshape(len(self), *values.shape[1:])

    def weighted_sums(self, W: Array, X: Array) -> Array:
        """Return the sums (J, m, r) of ``X`` (n, r) under each column of weights ``W`` (n, J)."""
        if len(self) == 1:
            return (W.T @ X)[:, None]
        return self.sums(W[:, :, None] * X[:, None]).transpose(1, 0, 2)

    def spread(self, values: Array) -> Array:
        """Give each sample its group's row of ``values`` (m, ...), or leave one to broadcast."""
        return values if len(self) == 1 else values[self.codes]

    def totals(self, values: Array) -> Array:
        """Give each sample its group's sum."""
        return self.sums(values)[self.codes]

    def means(self, values: Array) -> Array:
        """Return each group's mean, (m, k) from (n, k)."""
        return self.sums(values) / self.sizes[:, None]

    def within(self, values: Array) -> Array:
        """Return ``values`` (n, k) less their groups' means."""
        return values - self.spread(self.means(values))

    def squared_sums(self, R: Array, x: Array) -> Array:
        """Return ``sum_g (sum_{i in g} R_ji x_ib)^2`` as (J, B), from (J, n) and (n, B)."""
        first, second, times, large = self._pairs
        total = (R[:, first] * R[:, second] * times) @ (x[first] * x[second])
        for members in large:
            part = R[:, members] @ x[members]
            total += np.square(part, out=part)
        return total

    @cached_property
    def _pairs(self) -> tuple[Indices, Indices, Array, list[Indices]]:
        """List the pairs of samples in small groups, with how often each counts, and the rest."""
        members = np.split(np.argsort(self.codes, kind="stable"), np.cumsum(self.sizes)[:-1])
        small = (rows.tolist() for rows in members if len(rows) <= SMALL_GROUP)
        pairs = [(a, b) for rows in small for a in rows for b in rows if a <= b]
        first, second = np.array(pairs, dtype=np.intp).reshape(-1, 2).T
        large: list[Indices] = [rows for rows in members if len(rows) > SMALL_GROUP]
        return first, second, np.where(first == second, 1.0, 2.0), large


def codes_of_rows(*columns: Any) -> Indices:
    """Set columns or tables side by side, and give equal rows one code, in their sorted order."""
    return np.unique(np.column_stack(columns), axis=0, return_inverse=True)[1].ravel()


def count_distinct(*columns: Any) -> int:
    """Count the combinations of the columns' values that occur."""
    return len(np.unique(np.column_stack(columns), axis=0))


def span(values: Array) -> Array:
    """Return an orthonormal basis of ``values`` (n, k), whose columns are of about unit size."""
    vectors, sizes, _ = np.linalg.svd(values, full_matrices=False)
    return vectors[:, sizes > NEGLIGIBLE]


def unit_columns(values: Array) -> Array:
    """Scale each column of ``values`` (n, k) to a length of 1, unless it is 0."""
    return values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)


def residuals(values: Array, on: Array) -> Array:
    """Return what least squares leaves of ``values`` (n, k). Columns of ``on`` may be redundant."""
    basis = span(unit_columns(on))
    return values - basis @ (basis.T @ values)
