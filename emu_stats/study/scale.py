"""The scale of a table: what one read is in it, and whether it holds logs.

The penalty adds about half a read, and a zero means less than one, so both need a table in reads.
"""

import numpy as np

from ..arrays import Array, chunks

# Statistic: a table of whole numbers whose samples have counts this small is in reads already.
SMALL_COUNT = 10
# Statistic: values are whole multiples of one read to this precision. Only small multiples can show
# that.
PRECISION, LARGEST_MULTIPLE, FEWEST_MULTIPLES = 0.01, 50, 3
# Rounding: proportions that were multiplied by their depths come this close to whole reads.
NEARLY_WHOLE = 0.25
# Statistic: a sample of percentages sums to less.
LARGEST_WHOLE = 101
# Statistic: a sample with this many zeros shows its own limit of detection, in its least value.
ENOUGH_ZEROS = 10

RESCALED = (
    "The table is not in reads, so each sample was divided by what one read is in it: the number "
    "of which its values are multiples, or else a least value."
)
# Statistic: a table without zeros shows no limit, and its least value is taken as this many reads.
# Whole numbers that are all larger are copies or cells, and not reads.
FAR_FROM_ZERO = 1000
# Logs of counts and Ct values stay below this, and the check reads no more samples than the second.
LARGEST_LOG, SAMPLES_CHECKED = 45, 20
# Among this many taxa, a sample's largest abundance is more than the second times its median one.
# Their logs are far more even.
ENOUGH_TAXA, EVEN_RATIO = 8, 8


def as_reads(Y: Array, lowest: slice = slice(None)) -> tuple[Array, Array | None]:
    """Return a table in reads, and the value (n,) of one read in each sample, unless that is 1."""
    error = max(np.abs(Y[rows] - np.round(Y[rows])).max() for rows in chunks(*Y.shape))
    if 0 < error < NEARLY_WHOLE and Y[Y > 0].min() > 1 - NEARLY_WHOLE:
        Y, error = np.round(Y), 0
    sizes = _read_sizes(Y[:, lowest], whole=error == 0)
    if sizes is None:
        return Y, None
    reads = Y / sizes[:, None]
    whole = np.round(reads)
    return np.where((whole > 0) & (np.abs(reads - whole) < PRECISION), whole, reads), sizes


def _read_sizes(Y: Array, whole: bool) -> Array | None:
    """Find what one read is in each sample. The answer is in proportion to the table's unit.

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
    # Estimated reads are mostly whole, but for those that several taxa share.
    seen = Y[:SAMPLES_CHECKED][Y[:SAMPLES_CHECKED] > 0]
    if np.mean(seen == np.round(seen)) > 0.5 and least.min() <= FAR_FROM_ZERO:
        return None
    if Y.all():
        return np.full(len(Y), least.min() / FAR_FROM_ZERO)
    return np.where((Y == 0).sum(axis=1) >= ENOUGH_ZEROS, least, least.min())


def _divisor(ratios: Array) -> int:
    """Return how many reads a sample's least value is, or 0 if its ``ratios`` do not say."""
    telling = np.unique(ratios[(ratios > 1 + PRECISION) & (ratios < LARGEST_MULTIPLE)])
    for reads in range(1, SMALL_COUNT + 1) if len(telling) >= FEWEST_MULTIPLES else ():
        if np.abs(reads * telling - np.round(reads * telling)).max() < PRECISION:
            return reads
    return 0


def logs_of_counts(Y: Array, marked: bool) -> str | None:
    """Describe a table (n, J) of logs, or return None. scanpy leaves one ``marked``."""
    rows = Y[Y.any(axis=1)][:SAMPLES_CHECKED]
    if not rows.size or Y.max() > LARGEST_LOG or np.array_equal(rows, np.round(rows)):
        return None
    # The log of a small number is close to the number, so proportions would pass for logs too.
    if not marked and (_are_scaled_counts(rows) or Y.max() <= 1):
        return None
    undone = any(_are_scaled_counts(np.expm1(rows * np.log(base))) for base in (np.e, 2, 10))
    if not (marked or undone or _too_even(rows)):
        return None
    return (
        f"The values, of which the largest is {Y.max():.3g}, look like logs, whose ratios are not "
        f"fold changes in abundance. Give the raw counts; in an AnnData, choose them with layer=."
    )


def _too_even(rows: Array) -> bool:
    totals, seen = rows.sum(axis=1), [row[row > 0] for row in rows]
    # Filtering taxa takes percentages a little below the whole.
    are_percentages = totals.max() < LARGEST_WHOLE and totals.min() > 70
    if are_percentages or np.median([*map(len, seen)]) < ENOUGH_TAXA:
        return False
    return bool(np.median([row.max() / np.median(row) for row in seen]) < EVEN_RATIO)


def _are_scaled_counts(rows: Array) -> bool:
    totals = rows.sum(axis=1)
    if len(rows) > 2 and totals.min() > 0 and np.ptp(totals) < 1e-4 * totals.max():
        return True
    whole = np.allclose(rows, np.round(rows), rtol=0, atol=0.01)
    if whole and (rows > 0.5).sum() > 10 and rows.max() < 1e5:
        return True
    # After taxa are filtered, the values are still whole multiples of one read.
    multiples = rows / np.where(rows > 0, rows, np.inf).min(axis=1, keepdims=True)
    telling = multiples[(multiples > 1.5) & (multiples < 100)]
    return len(telling) > 10 and bool(np.mean(np.abs(telling - np.round(telling)) < 1e-3) > 0.5)
