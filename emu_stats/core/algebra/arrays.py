"""Array types and small helpers that the whole package shares."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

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
    return parts_of(count, -(-count // parts))


def part_count(count: int, size: int, shared: bool) -> int:
    """Count the parts of at most this ``size``. An even number keeps two cores busy to the end."""
    parts = -(-count // max(1, size))
    return max(1, min(count, parts + shared * (parts % 2)))


def parts_of(count: int, size: int) -> list[slice]:
    """Split ``range(count)`` into parts of one ``size``, but for the last."""
    return [slice(first, min(first + size, count)) for first in range(0, count, max(1, size))]


def in_turn(function: Callable[[slice], Any], count: int, elements_each: int) -> list[Any]:
    """Apply a function to each of the `chunks`."""
    return list(map(function, chunks(count, elements_each)))


def row_products(X: Array, M: Array, V: Array) -> Array:
    """Return ``sum_j M_ij x_i' V_j`` (n,), for ``X`` (n, p), ``M`` (n, J) and ``V`` (p, J)."""
    return np.einsum("ai,ia->i", V @ M.T, X)
