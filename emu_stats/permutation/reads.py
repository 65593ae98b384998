"""Reads thinned as a shallower run would leave them."""

import numpy as np

from ..arrays import Array, Indices


def detection_probability(y: Array, share: Array, least: int = 1) -> tuple[Array, Array]:
    """Return ``g`` at a ``share`` of the depth below 1, and its slope in log depth.

    ``g`` is the binomial chance that at least ``least`` of the ``y`` reads are kept.
    """
    left = 1 - share
    term, odds = np.exp(y * np.log1p(-share)), share / left
    g = 1 - term
    for kept in range(1, least):
        term *= np.maximum(y - kept + 1, 0) * odds / kept
        g -= term
    term *= odds
    term *= y if least == 1 else np.maximum(y - least + 1, 0)
    return g, term


def thinned(Y: Array, kept: Array, least: Array | int, order: Indices, seed: int) -> Array:
    """Keep each read with its sample's chance (n,), and no count below ``least`` (J,), if over 1.

    Taxa are taken in ``order``, so that the table's own order cannot matter. A fraction of a read
    is kept or lost whole.
    """
    rng, result = np.random.default_rng(seed), np.zeros_like(Y)
    for row, chance, out in zip(Y, kept, result, strict=True):
        taxa = order[row[order] > 0]
        whole = np.floor(np.minimum(row[taxa], 1e15))
        rest = row[taxa] - whole
        rest *= np.where(rest < 1, rng.random(len(taxa)) < chance, chance)
        out[taxa] = rng.binomial(whole.astype(np.int64), chance) + rest
    result[result < np.where(np.greater(least, 1), least, 0)] = 0
    return result
