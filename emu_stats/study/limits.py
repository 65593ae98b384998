"""Detection limits: each taxon's counts below a limit of its own were set to 0.

Tables of genomes are often filtered by coverage like this. A deeper sample then clears a limit more
often, which rarefaction cannot undo. See "Detection limits" in ``docs/own_tests.rst``.
"""

import numpy as np
from scipy import special

from ..arrays import Array, Indices, chunks
from .scale import SMALL_COUNT

# Statistic: the counts up to this many times a taxon's least one show how dense its small ones are.
WINDOW = 3
# Statistic: a taxon has a cliff if smaller counts would be missing so seldom by chance.
BY_CHANCE = 0.05
# Statistic: a table has limits if this share of the taxa that could show a cliff do, and so many.
CLIFF_SHARE, FEWEST_CLIFFS = 0.15, 8
# Statistic: evenly spread logs give a half, and the tail of a bell gives a quarter.
ABRUPT = 0.38
# Statistic: in standard errors of a correlation.
DEPTH_ERRORS = 1.5
# Statistic: a smaller gap in depth is always tolerated.
LEAST_RATIO = 1.25
# Speed: more taxa than this add nothing to the evidence.
MOST_TAXA = 500
# Guard, for "denoised": a denoiser has removed a count if that is this much rarer than the next.
DENOISED_SHARE = 0.1


def least_kept(Y: Array) -> int:
    """Return the least count that the table's denoiser leaves: 1 if it had none."""
    if Y.all():
        return 1
    times = np.bincount(np.ceil(Y[(Y > 0) & (Y <= SMALL_COUNT + 1)]).astype(int), minlength=13)
    usual = np.flatnonzero(times[:-1] > DENOISED_SHARE * times[1:])
    return int(usual[0]) if len(usual) else 1


def detection_limits(Y: Array, least_count: int) -> Array | None:
    """Return each taxon's limit (J,) in a table of reads, or None if small counts are not missing.

    A taxon with zeros should have small counts too. If its logs are spread evenly, ``k`` counts
    from its least, ``L``, up to ``WINDOW L`` leave none below with the chance::

        (log(WINDOW L / (L - 1/2)) / log(WINDOW L / (least_count - 1/2))) ^ (k - 1)

    Once a table shows limits, any taxon with a zero may have one, at its least count. One
    ``least_count`` for all taxa, as a denoiser leaves, is allowed for in the residuals.
    """
    least, near = np.full(Y.shape[1], np.inf), np.zeros(Y.shape[1])
    for rows in chunks(*Y.shape):
        least = np.minimum(least, np.where(Y[rows] > 0, Y[rows], np.inf).min(axis=0))
    for rows in chunks(*Y.shape):
        near += ((Y[rows] > 0) & (Y[rows] <= WINDOW * least)).sum(axis=0)
    censored = ~Y.all(axis=0) & np.isfinite(least)
    telling = censored & (near >= 3)
    L, k = np.maximum(least[telling], least_count), near[telling]
    chances = (np.log(WINDOW * L / (L - 0.5)) / np.log(WINDOW * L / (least_count - 0.5))) ** (k - 1)
    cliffs = np.flatnonzero(telling)[chances < BY_CHANCE]
    if len(cliffs) < max(FEWEST_CLIFFS, CLIFF_SHARE * len(chances)):
        return None
    some = Y[:, cliffs[:: 1 + len(cliffs) // MOST_TAXA]]
    if _taper(some) or not _depth_decides(some, Y.sum(axis=1)):
        return None
    return np.where(censored, least, least.min())


def _taper(Y: Array) -> bool:
    """Say whether counts thin out towards their least, as those of a taxon that is absent or ample.

    Below a limit they would end abruptly. The test is how many of the counts between a taxon's
    least and its median lie in the lower half of that range, on the log scale.
    """
    logs = np.log(np.where(Y > 0, Y, np.nan))
    least, median = np.nanmin(logs, axis=0), np.nanmedian(logs, axis=0)
    between = (logs > least) & (logs < median)
    return bool((between & (logs < (least + median) / 2)).sum() < ABRUPT * between.sum())


def _depth_decides(Y: Array, totals: Array) -> bool:
    """Say whether deeper samples plainly show more of these taxa, as they would under limits."""
    depths, seen = np.log(np.maximum(totals, 1)), (Y > 0).sum(axis=1)
    depths, seen = depths - depths.mean(), seen - seen.mean()
    return bool(
        depths @ seen * np.sqrt(len(Y))
        > DEPTH_ERRORS * np.linalg.norm(depths) * np.linalg.norm(seen)
    )


def with_level_limits(
    Y: Array, limits: Array, totals: Array, X: Array, nuisance: list[int]
) -> Array:
    """Raise the limits of the deeper samples, until depth along the design ``X`` no longer matters.

    A taxon is then hidden below the same share of the reads in every group. Differences between
    the ``nuisance`` columns, those of subjects, are left alone.
    """
    levelled, kept = Y, np.delete(np.arange(X.shape[1]), nuisance)
    if not _depth_differs(np.log(totals), X, kept):
        return Y
    # Limits take more from a shallow sample, so at first the gap looks wider than it is.
    for first in (True, False, False):
        left = totals * levelled.sum(axis=1) / Y.sum(axis=1)
        trend = X[:, kept] @ np.linalg.lstsq(X, np.log(left), rcond=None)[0][kept]
        factors = np.exp(np.maximum(trend - np.quantile(trend, 0.05), 0))
        if first and factors.max() < LEAST_RATIO:
            return Y
        # A count of L stands for the range from L - 1/2 up. No sample loses all its reads.
        hidden = (limits > limits.min()) & np.less(Y, factors[:, None] * (limits - 0.5))
        levelled = np.where(hidden & ~hidden.all(axis=1, where=Y > 0, keepdims=True), 0, Y)
    return levelled


def _depth_differs(depths: Array, X: Array, columns: Indices) -> bool:
    """Say whether log depths go with any of these columns. The errors cover a chance gap."""
    varied = columns[np.ptp(X[:, columns], axis=0) > 0]
    # With an intercept, each column's coefficient is a difference.
    design = np.column_stack([X, np.ones(len(X))])
    inverse, df = np.linalg.pinv(design), max(1, len(X) - X.shape[1])
    noise = np.linalg.norm(depths - design @ (inverse @ depths)) / np.sqrt(df)
    weights = inverse[varied]
    sizes = np.abs(weights @ (depths - depths.mean())) / np.linalg.norm(weights, axis=1)
    return bool((sizes > -special.stdtrit(df, BY_CHANCE / 2 / max(1, len(varied))) * noise).any())
