"""Tables as reads, whatever their scale, and reads thinned as a shallower run would leave them."""

import numpy as np

from ..algebra.arrays import Array, Indices, chunks

# Statistic: a table of whole numbers whose samples have counts this small is in reads already.
SMALL_COUNT = 10
# Statistic: values are whole multiples of one read to this precision. Only small multiples can show
# that.
PRECISION, LARGEST_MULTIPLE, FEWEST_MULTIPLES = 0.01, 50, 3
# Rounding: proportions that were multiplied by their depths come this close to whole reads.
NEARLY_WHOLE = 0.25
# Statistic: a sample that sums to less holds proportions or percentages.
LARGEST_WHOLE = 101
# Guard, for "denoised": a denoiser has removed a count if that is this much rarer than the next.
DENOISED_SHARE = 0.1


def as_reads(Y: Array) -> tuple[Array, Array | None]:
    """Return a table in reads, and the value (n,) of one read in each sample, unless that is 1."""
    parts = chunks(*Y.shape)
    error = max(np.abs(Y[rows] - np.round(Y[rows])).max() for rows in parts)
    if 0 < error < NEARLY_WHOLE and Y[Y > 0].min() > 1 - NEARLY_WHOLE:
        Y, error = np.round(Y), 0
    sizes = _read_sizes(Y, whole=error == 0)
    if sizes is None:
        return Y, None
    reads = Y / sizes[:, None]
    whole = np.round(reads)
    return np.where((whole > 0) & (np.abs(reads - whole) < PRECISION), whole, reads), sizes


def _read_sizes(Y: Array, whole: bool) -> Array | None:
    """Find what one read is in each sample, since a zero means "below one read".

    In rescaled counts it is the number of which the values are multiples. A profiler's estimates
    have no such number, and there it is the least value, at which detection stopped.
    """
    least = np.concatenate([np.where(Y[k] > 0, Y[k], np.inf).min(axis=1) for k in chunks(*Y.shape)])
    if whole and np.median(least) <= SMALL_COUNT:
        return None
    divisors = np.array([_divisor(row / smallest) for row, smallest in zip(Y, least, strict=True)])
    sizes = least / np.maximum(divisors, 1)
    # A deep sample of raw counts has no small ones, which is no sign that it was rescaled.
    shown = (divisors > 0) & (sizes >= 2) if whole else divisors > 0
    if shown.mean() >= 0.5:
        return sizes
    limited = ((least > 1) & (Y == 0).any(axis=1)) | (Y.sum(axis=1) < LARGEST_WHOLE)
    return None if whole or not limited.any() else np.where(limited, least, 1)


def _divisor(ratios: Array) -> int:
    """Return how many reads a sample's least value is, or 0 if its ``ratios`` do not say."""
    telling = np.unique(ratios[(ratios > 1 + PRECISION) & (ratios < LARGEST_MULTIPLE)])
    for reads in range(1, SMALL_COUNT + 1) if len(telling) >= FEWEST_MULTIPLES else ():
        if np.abs(reads * telling - np.round(reads * telling)).max() < PRECISION:
            return reads
    return 0


def least_kept(Y: Array) -> int:
    """Return the least count that the table's denoiser leaves: 1 if it had none."""
    if Y.all():
        return 1
    times = np.bincount(np.ceil(Y[(Y > 0) & (Y <= SMALL_COUNT + 1)]).astype(int), minlength=13)
    usual = np.flatnonzero(times[:-1] > DENOISED_SHARE * times[1:])
    return int(usual[0]) if len(usual) else 1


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
