"""What is done to a table once, before any taxon's statistic.

The steps are "Reads", "Effective depths", "Depth caps", "Thinning" and "Detection limits" in
``docs/own_tests.rst``.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..algebra.arrays import Array, Indices, Mapper, in_turn
from ..centred.depth_caps import LEAST_RATIO, DepthModel
from ..centred.reads import as_reads, least_kept, thinned
from ..centred.reference_taxa import ReferenceTaxa, evenly_picked
from ..permutation.comparison import Comparison
from .depths import MOST_TAXA, with_effective_depths
from .limits import detection_limits
from .offsets import AllowedEffects
from .rarefaction import Rarefaction

# Accuracy: under detection limits, so many amounts of thinning are tried, or until the gap in log
# depth that is left is this small.
MOST_TRIALS, SMALL_GAP = 8, 0.03


class Counts(NamedTuple):
    """A table of counts.

    Attributes
    ----------
    Y : (n, J)
    totals : (n,)
        Each sample's total before any taxa were filtered out.
    order, common
        The order of the taxa from the rarest, and how many of them are common.
    """

    Y: Array
    totals: Array
    order: Indices
    common: int


class Thinned(NamedTuple):
    """How far the sides' effective depths differed, and their totals, before one was thinned.

    ``limits`` (J,) are the detection limits that were allowed for, if there were any.
    """

    ratio: float
    sequencing_ratio: float
    limits: Array | None


class Preprocessed(NamedTuple):
    """A table that is ready to test, and what was done to it.

    Attributes
    ----------
    table
    reference
        The taxa that the changes are relative to, or None if there are loads.
    common
        The taxa that corrected the depths.
    depths : (n,)
        The log effective depths before any thinning, on the scale of the user's own values.
    totals : (n,)
        Each sample's reads in ``table``, with those of any taxa that were filtered out.
    rescaled
        Whether the table had to be put in reads.
    thinned
    """

    table: Rarefaction
    reference: ReferenceTaxa | None
    common: Indices
    depths: Array
    totals: Array
    rescaled: bool
    thinned: Thinned | None


def preprocess(
    comparison: Comparison,
    allowed: AllowedEffects | None,
    counts: Counts,
    basis: ReferenceTaxa | Array,
    *,
    most_thinning: float,
    seed: int,
    run: Mapper = in_turn,
) -> Preprocessed:
    """Put a table in reads, find its depths, and thin it by a factor of at most ``most_thinning``.

    ``basis`` is the reference, or else each sample's load (n,).
    """
    Y, sizes = as_reads(counts.Y)
    totals = counts.totals if sizes is None else counts.totals / sizes
    common = counts.order[-counts.common :][evenly_picked(np.ones(counts.common), MOST_TAXA)]
    reference = basis if isinstance(basis, ReferenceTaxa) else None

    def corrected(table: Rarefaction) -> Rarefaction:
        return table if reference is None else with_effective_depths(table, common, reference, run)

    whole = corrected(
        Rarefaction(
            comparison=comparison,
            allowed=allowed,
            depth_model=DepthModel(comparison),
            Y=Y,
            least_count=least_kept(Y),
            depths=np.log(totals / np.asarray(basis) if reference is None else Y.sum(axis=1)),
        )
    )
    trend = whole.trend
    limits = detection_limits(Y, whole.least_count) if trend.rise > np.log(LEAST_RATIO) else None

    def thin(part: float) -> tuple[Rarefaction, Array]:
        """Take out this part of the gap, and return the table with the share (n,) that is kept."""
        kept = np.exp(-part * trend.excess)
        left = thinned(Y, kept, whole.least_count if limits is None else limits, counts.order, seed)
        if limits is not None:
            # The limits take more of a thinned sample's reads.
            kept = np.maximum(left.sum(axis=1), 1) / Y.sum(axis=1)
        return corrected(replace(whole, Y=left, depths=whole.depths + np.log(kept))), kept

    # Guard, for "4 v 4, tenfold gap": the deeper side's detection probabilities are the smoother,
    # which no permutation imitates.
    table, removed = whole, trend.rise - trend.tolerated()
    kept: Array = np.ones(len(Y))
    if limits is not None:
        table, kept = _thinned_level(whole, thin)
    elif removed > 0:
        table, kept = thin(min(removed, np.log(most_thinning)) / trend.rise)

    gaps = Thinned(float(np.exp(trend.rise)), float(np.exp(_gap(whole, np.log(totals)))), limits)
    return Preprocessed(
        table=table,
        reference=reference,
        common=common,
        depths=whole.depths if sizes is None else whole.depths + np.log(sizes),
        totals=totals * kept,
        rescaled=sizes is not None,
        thinned=None if table is whole else gaps,
    )


def _thinned_level(
    whole: Rarefaction, thin: Callable[[float], tuple[Rarefaction, Array]]
) -> tuple[Rarefaction, Array]:
    """Thin until the sides are equally deep once the limits have taken their part.

    Guard, for "cut replicates": limits take more from a shallow sample, so the gap looks wider than
    it is, and thinning by all of it would reverse it. The right part is found by false position.
    """
    too_little, too_much = (0.0, _gap(whole, whole.depths)), None
    part = 1.0
    best: tuple[float, Rarefaction, Array] = (np.inf, whole, np.ones(len(whole.Y)))
    for _ in range(MOST_TRIALS):
        table, kept = thin(part)
        left = _gap(whole, table.depths)
        best = min(best, (abs(left), table, kept), key=lambda trial: trial[0])
        if abs(left) < SMALL_GAP:
            break
        if left > 0:
            too_little = part, left
        else:
            too_much = part, left
        if too_much is None:
            part *= 1.25
            continue
        share = too_little[1] / (too_little[1] - too_much[1])
        part = too_little[0] + np.clip(share, 0.2, 0.8) * (too_much[0] - too_little[0])
    return best[1:]


def _gap(table: Rarefaction, values: Array) -> float:
    """Return how much higher ``values`` (n,) are on the deep side than on the shallow one."""
    excess = table.comparison.residual(table.trend.excess[:, None])[:, 0]
    return float(table.trend.rise * (excess @ values) / (excess @ excess + 1e-100))
