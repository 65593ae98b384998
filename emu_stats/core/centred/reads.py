"""Tables as reads, whatever their scale, and reads thinned as a shallower run would leave them."""

import numpy as np

from ..algebra.arrays import Array, Indices, chunks

# Statistic: a table of whole numbers whose samples have counts this small is in reads already.
SMALL_COUNT = 10
# Statistic: values are whole multiples of one read to this precision. Only small multiples can show
# that.
PRECISION, LARGEST_MULTIPLE, FEWEST_MULTIPLES = 0.01, 50, 3
# Statistic: a sample that sums to less holds proportions or percentages.
LARGEST_WHOLE = 101
# Guard, for "denoised": a denoiser has removed a count if that is this much rarer than the next.
DENOISED_SHARE = 0.1


def read_sizes(Y: Array) -> Array | None:
    """Return the value (n,) of one read in each sample, or None if the table is in reads.

    A zero means "below one read", so the ladder must know what one read is. In rescaled counts it
    is the number of which the values are multiples. A profiler's estimates have no such number,
    and there it is the least value, at which detection stopped.
    """
    least = np.concatenate([np.where(Y[k] > 0, Y[k], np.inf).min(axis=1) for k in chunks(*Y.shape)])
    whole = all(np.array_equal(Y[rows], np.round(Y[rows])) for rows in chunks(*Y.shape))
    if whole and np.median(least) <= SMALL_COUNT:
        return None
    divisors = np.array([_divisor(row / smallest) for row, smallest in zip(Y, least, strict=True)])
    if np.mean(divisors > 0) >= 0.5:
        sizes = least / np.maximum(divisors, 1)
        return None if whole and np.median(sizes) < 2 else sizes
    limited = ((least > 1) & (Y == 0).any(axis=1)) | (Y.sum(axis=1) < LARGEST_WHOLE)
    return None if whole or not limited.any() else np.where(limited, least, 1)


def _divisor(ratios: Array) -> int:
    """Return how many reads a sample's least value is, or 0 if its ``ratios`` do not say."""
    telling = np.unique(ratios[(ratios > 1 + PRECISION) & (ratios < LARGEST_MULTIPLE)])
    for reads in range(1, SMALL_COUNT + 1) if len(telling) >= FEWEST_MULTIPLES else ():
        if np.abs(reads * telling - np.round(reads * telling)).max() < PRECISION:
            return reads
    return 0


def in_reads(Y: Array, sizes: Array) -> Array:
    """Divide by the size of a read (n,), and clear what rounding error that leaves."""
    reads = Y / sizes[:, None]
    whole = np.round(reads)
    return np.where((whole > 0) & (np.abs(reads - whole) < PRECISION), whole, reads)


def least_kept(Y: Array) -> int:
    """Return the least count that the table's denoiser leaves: 1 if it had none."""
    if Y.all():
        return 1
    times = np.bincount(np.ceil(Y[(Y > 0) & (Y <= SMALL_COUNT + 1)]).astype(int), minlength=13)
    usual = np.flatnonzero(times[:-1] > DENOISED_SHARE * times[1:])
    return int(usual[0]) if len(usual) else 1


def sighting(y: Array, share: Array, least: int = 1) -> tuple[Array, Array]:
    """Return ``g`` at a ``share`` of the depth below 1, and its slope in log depth.

    ``g`` is the binomial chance that at least ``least`` of the ``y`` reads are kept.
    """
    left = 1 - share
    if y.dtype == np.float32:
        # In single precision only the plain logarithm is quick. Adding what `left` lost mends it.
        term, lost = np.log(left), 1 - left
        lost -= share
        term += lost
    else:
        term = np.log1p(-share)
    term *= y
    term, odds = np.exp(term, out=term), np.divide(share, left, out=left)
    g = 1 - term
    for kept in range(1, least):
        term *= np.maximum(y - kept + 1, 0) * odds / kept
        g -= term
    term *= odds
    term *= y if least == 1 else np.maximum(y - least + 1, 0)
    return g, term


def thinned(Y: Array, kept: Array, least: int, order: Indices) -> Array:
    """Keep each read with its sample's chance (n,), and no count below ``least``.

    Taxa are taken in ``order``, and the seed is fixed, so a table is always thinned alike. A
    fraction of a read is kept or lost whole.
    """
    rng, result = np.random.default_rng(0), np.zeros_like(Y)
    for row, chance, out in zip(Y, kept, result, strict=True):
        taxa = order[row[order] > 0]
        whole = np.floor(np.minimum(row[taxa], 1e15))
        rest = row[taxa] - whole
        rest *= np.where(rest < 1, rng.random(len(taxa)) < chance, chance)
        out[taxa] = rng.binomial(whole.astype(np.int64), chance) + rest
    return result if least == 1 else result * (result >= least)
