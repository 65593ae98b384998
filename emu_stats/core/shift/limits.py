"""Detection limits: each taxon's counts below a limit of its own were set to 0.

Tables of genomes are often filtered by coverage like this. A deeper sample then clears a limit more
often, which rarefaction cannot undo. See "Detection limits" in ``docs/own_tests.rst``.
"""

import numpy as np

from ..algebra.arrays import Array, chunks

# Statistic: fewer taxa with zeros than this cannot show a limit.
FEWEST_TAXA = 10
# Statistic: in real tables without limits, a twentieth of the taxa with zeros have a count below 4.
LEAST_LIMIT = 5
# Statistic: limits lie within this factor of one another, as genomes' sizes do. Least counts that
# vary more only follow the taxa's abundances.
LIKE_LIMITS = 4


def detection_limits(Y: Array, least_count: int) -> Array | None:
    """Return each taxon's limit (J,) in a table of reads, or None if small counts are not missing.

    The limit is a taxon's least count if it has a zero, and otherwise the table's least count.
    One ``least_count`` for all taxa, as a denoiser leaves, is allowed for in the residuals.
    """
    least = np.full(Y.shape[1], np.inf)
    for rows in chunks(*Y.shape):
        least = np.minimum(least, np.where(Y[rows] > 0, Y[rows], np.inf).min(axis=0))
    censored = ~Y.all(axis=0) & np.isfinite(least)
    if censored.sum() < FEWEST_TAXA:
        return None
    lowest, quartile, median = np.quantile(least[censored], [0.05, 0.25, 0.5])
    if lowest < LEAST_LIMIT or quartile <= least_count + 1 or median > LIKE_LIMITS * lowest:
        return None
    return np.where(censored, least, least.min())
