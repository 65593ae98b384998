"""Array types and small helpers that the whole package shares."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.floating[Any]]
Indices = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
# Applies a function to each item of a list, as `map` does, perhaps in several threads.
Mapper = Callable[[Callable[[Any], Any], list[Any]], Iterable[Any]]

# Speed: the numbers in a temporary array.
CHUNK_ELEMENTS = 2_000_000


def chunks(count: int, elements_each: int) -> Iterator[slice]:
    """Split ``range(count)`` evenly, so that temporaries stay within 16 MB."""
    parts = -(-count // max(1, CHUNK_ELEMENTS // max(1, elements_each)))
    size = -(-count // parts) if parts else 1
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def chunks_for(run: Mapper, count: int, elements_each: int) -> list[slice]:
    """Return `chunks`, but for threads an even number, unless the work is too little to share."""
    parts = list(chunks(count, elements_each))
    if run is map or len(parts) % 2 == 0 or 4 * count * elements_each < CHUNK_ELEMENTS:
        return parts
    size = -(-count // (len(parts) + 1))
    return [slice(start, start + size) for start in range(0, count, size)]


def thin_product(thin: Array, wide: Array) -> Array:
    """Return ``thin @ wide``; with so few rows, BLAS is faster one row at a time."""
    if len(thin) <= 3 and wide.size > 100_000:
        return np.array([row @ wide for row in thin])
    return thin @ wide


def row_products(X: Array, M: Array, V: Array) -> Array:
    """Return ``sum_j M_ij x_i' V_j`` (n,), for ``X`` (n, p), ``M`` (n, J) and ``V`` (p, J)."""
    return np.einsum("ai,ia->i", thin_product(V, M.T), X)
