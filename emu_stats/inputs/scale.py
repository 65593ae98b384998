"""The scale of the counts, which matters because the penalty adds about half a count."""

import numpy as np

from ..core.algebra.arrays import Array

_REMEDY = (
    "The penalty adds about half a count, so it shrinks the estimates towards 0. Use raw counts, "
    "or pass depth= (a column of read totals, or one typical total) to put them on a count scale."
)


def scale_problem(Y: Array, design_columns: int) -> str | None:
    """Describe a table (n, J) that is not on a count scale, or return None."""
    totals = Y.sum(axis=1)
    penalty = design_columns / 2
    if not np.array_equal(Y, np.round(Y)):
        # Filtering taxa, or leaving out unclassified reads, takes totals below the whole.
        for whole in (1, 100):
            if totals.max() < 1.02 * whole and np.median(totals) > 0.7 * whole:
                return (
                    "The counts look like relative abundances (proportions): each sample sums to "
                    f"about {whole} or a little less. {_REMEDY}"
                )
        small = np.median(Y.sum(axis=0)) < 20 * penalty and np.median(Y[Y > 0]) < 0.5
    else:
        small = False
    if small or totals.sum() < 2 * penalty * Y.shape[1]:
        return (
            f"The counts are so small in scale (the median sample sums to {np.median(totals):.3g}) "
            f"that the penalty dominates, as with relative abundances. {_REMEDY}"
        )
    return None
