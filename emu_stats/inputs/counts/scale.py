"""The scale of the counts, which matters because the penalty adds about half a count."""

import numpy as np

from ...core.algebra.arrays import Array
from ...exceptions import Note, option

SCALE_REMEDY = (
    "The penalty adds about half a count, so it shrinks the estimates towards 0. Use raw counts, "
    "or pass "
    + option("depth")
    + " (a column of read totals, or one typical total) to put them on a count scale."
)


LOG_REMEDY = "Use raw counts; in an AnnData, choose them with " + option("layer") + "."
# Logs of counts stay below this, and the check reads no more samples than this.
_LARGEST_LOG, _SAMPLES_CHECKED = 35, 20


def log_problem(Y: Array, marked: bool) -> Note | None:
    """Describe a table (n, J) of ``log(1 + x)``, or return None. scanpy leaves it ``marked``."""
    rows = Y[:_SAMPLES_CHECKED]
    # The log of a small number is close to the number, so shrunken counts pass for logs too.
    if not _small_fractions(Y) or (not marked and _are_shrunken_counts(Y)):
        return None
    if marked or any(_are_scaled_counts(np.expm1(rows * np.log(base))) for base in (np.e, 2, 10)):
        return Note(
            "The counts look log-transformed, so the estimates are not fold changes in abundance.",
            LOG_REMEDY,
        )
    return None


def _small_fractions(Y: Array) -> bool:
    rows = Y[:_SAMPLES_CHECKED]
    return bool(Y.max() <= _LARGEST_LOG) and not np.array_equal(rows, np.round(rows))


def _are_shrunken_counts(Y: Array) -> bool:
    """Recognise counts that were divided, so that one read is well under 1."""
    rows = Y[:_SAMPLES_CHECKED]
    return (
        _small_fractions(Y) and 0 < rows[rows > 0].min(initial=1) < 0.5 and _are_scaled_counts(rows)
    )


def _are_scaled_counts(rows: Array) -> bool:
    totals = rows.sum(axis=1)
    if len(rows) > 2 and totals.min() > 0 and np.ptp(totals) < 1e-4 * totals.max():
        return True
    if (
        np.allclose(rows, np.round(rows), rtol=0, atol=0.01)
        and (rows > 0.5).sum() > 10
        and rows.max() < 1e5
    ):
        return True
    # After taxa are filtered, the values are still whole multiples of one read.
    multiples = rows / np.where(rows > 0, rows, np.inf).min(axis=1, keepdims=True)
    telling = multiples[(multiples > 1.5) & (multiples < 100)]
    return len(telling) > 10 and bool(np.mean(np.abs(telling - np.round(telling)) < 1e-3) > 0.5)


def scale_problem(Y: Array, design_columns: int) -> Note | None:
    """Describe a table (n, J) that is not on a count scale, or return None."""
    totals = Y.sum(axis=1)
    penalty = design_columns / 2
    if not np.array_equal(Y, np.round(Y)):
        # Filtering taxa, or leaving out unclassified reads, takes totals below the whole.
        for whole in (1, 100):
            if totals.max() < 1.02 * whole and np.median(totals) > 0.7 * whole:
                return Note(
                    "The counts look like relative abundances (proportions): each sample sums to "
                    f"about {whole} or a little less.",
                    SCALE_REMEDY,
                )
        small = np.median(Y.sum(axis=0)) < 20 * penalty and np.median(Y[Y > 0]) < 0.5
        small = small or _are_shrunken_counts(Y)
    else:
        small = False
    if small or totals.sum() < 2 * penalty * Y.shape[1]:
        return Note(
            f"The counts are so small in scale (the median sample sums to {np.median(totals):.3g}) "
            "that the penalty dominates, as with relative abundances.",
            SCALE_REMEDY,
        )
    return None
