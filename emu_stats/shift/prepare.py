"""What is done to a table once, before any taxon's statistic.

The steps are "Reads", "Effective depths", "Depth caps", "Thinning" and "Detection limits" in
``docs/own_tests.rst``. See also ``effective_depths`` in ``tests/oracle.py``.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Groups, Indices, Mapper, in_turn, span
from ..hypotheses.question import Question
from ..permutation.depth_caps import DepthModel, thinned
from ..permutation.directions import reference_taxa_of, taxon_order
from ..permutation.exchange import Exchange
from ..permutation.scores import ReferenceTaxa, evenly_picked
from ..study.limits import LEAST_RATIO, detection_limits, least_kept
from ..study.scale import as_reads
from ..tested import Thinning
from .allowed_effects import allowed_effects
from .reference import untrimmed
from .residuals import Rarefaction, RarefactionGrid

# Accuracy: under detection limits, so many amounts of thinning are tried, or until the gap in log
# depth that is left is this small.
MOST_TRIALS, SMALL_GAP = 8, 0.03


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
    lowest
        The taxa that count each read once.
    """

    table: Rarefaction
    reference: ReferenceTaxa | None
    common: Indices
    depths: Array
    totals: Array
    rescaled: bool
    thinned: Thinning | None
    lowest: slice


def prepared(
    question: Question, exchange: Exchange, loads: Array | None, seed: int, run: Mapper = in_turn
) -> Preprocessed:
    """Put the counts in reads, find their depths by the reference or ``loads`` (n,), and thin."""
    study, (directions, comparison, _) = question.study, exchange
    # The study is in reads, unless it was given a depth that is only a typical one.
    Y, sizes = study.counts[directions.order], None
    if "scale" not in study.accepted and study.read_sizes is None:
        Y, sizes = as_reads(Y, study.lowest)
    totals = study.totals[directions.order] / (1 if sizes is None else sizes)
    order, reads = taxon_order(study), Y[:, study.lowest].sum(axis=1)
    common = order[study.prevalence[order] >= study.common_prevalence - 1e-12]
    common = common[evenly_picked(np.ones(len(common)), MOST_TAXA)]
    order = np.r_[order, len(order) : Y.shape[1]]
    reference = reference_taxa_of(question, directions) if loads is None else None

    def corrected(table: Rarefaction) -> Rarefaction:
        return table if reference is None else with_effective_depths(table, common, reference, run)

    whole = corrected(
        Rarefaction(
            comparison=comparison,
            allowed=allowed_effects(question, directions),
            depth_model=DepthModel(comparison),
            Y=Y,
            least_count=least_kept(Y[:, study.lowest]),
            depths=np.log(reads if loads is None else totals / loads[directions.order]),
        )
    )
    trend = whole.trend
    matter = trend.rise > np.log(LEAST_RATIO) and "limits" not in study.accepted
    limits = detection_limits(Y, whole.least_count) if matter else None

    def thin(part: float) -> tuple[Rarefaction, Array]:
        """Take out this part of the gap, and return the table with the share (n,) that is kept."""
        kept = np.exp(-part * trend.excess)
        left = thinned(Y, kept, whole.least_count if limits is None else limits, order, seed)
        if limits is not None:
            # The limits take more of a thinned sample's reads.
            kept = np.maximum(left[:, study.lowest].sum(axis=1), 1) / reads
        return corrected(replace(whole, Y=left, depths=whole.depths + np.log(kept))), kept

    # Guard, for "4 v 4, tenfold gap": the deeper side's detection probabilities are the smoother,
    # which no permutation imitates.
    table, removed = whole, trend.rise - trend.tolerated()
    kept: Array = np.ones(len(Y))
    if limits is not None:
        table, kept = _thinned_level(whole, thin)
    elif removed > 0:
        table, kept = thin(removed / trend.rise)
    thinning = Thinning(float(np.exp(trend.rise)), float(np.exp(_gap(whole, np.log(totals)))))
    if limits is not None:
        own = limits[limits > whole.least_count]
        thinning = thinning._replace(limited=len(own), median_limit=float(np.median(own)))
    return Preprocessed(
        table=table,
        reference=reference,
        common=common,
        depths=whole.depths if sizes is None else whole.depths + np.log(sizes),
        totals=totals * kept,
        rescaled=sizes is not None,
        thinned=None if table is whole else thinning,
        lowest=study.lowest,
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


# Statistic: each pass is one Newton step for every sample's depth.
PASSES = 3
# Statistic: one Newton step can overshoot where few taxa were seen.
LONGEST_STEP = 1.5
# Statistic: more common taxa than this add nothing to a sample's depth.
MOST_TAXA = 512
# Accuracy: the reference's change is taken out by at least this many Newton steps, and by more
# until they are this short.
FEWEST_STEPS, MOST_STEPS, SHORT_STEP = 3, 12, 0.02


def with_effective_depths(
    table: Rarefaction, common: Indices, reference: ReferenceTaxa, run: Mapper
) -> Rarefaction:
    """Correct each sample's depth by the ``common`` taxa, and then all by the ``reference``."""
    table = replace(table, depths=_corrected(table, common, run))
    return _without_reference_change(table, reference.representatives(MOST_TAXA), run)


def _corrected(table: Rarefaction, common: Indices, run: Mapper) -> Array:
    """Add ``sum_j R_ij / (1 + sum_j W_ij)`` to each log depth, a few times.

    Each taxon is regressed on the whole design, so one that changes moves no depth. What that
    leaves open is a change that all taxa share, which the reference must settle.
    """
    comparison, depths, Y = table.comparison, table.depths, table.Y[:, common]
    whole = Groups(np.zeros(len(depths), dtype=np.intp))
    tested = comparison.columns / np.linalg.norm(comparison.x, axis=0)
    design = span(whole.within(np.hstack([comparison.Q, tested])))
    for _ in range(PASSES):
        grid = RarefactionGrid(depths, whole, design, table.least_count)
        W, R = grid.residuals(Y, depths[:, None], run=run)
        depths = depths + np.clip(R.sum(axis=0) / (1 + W.sum(axis=0)), -LONGEST_STEP, LONGEST_STEP)
    return depths


def _without_reference_change(
    table: Rarefaction, reference: ReferenceTaxa, run: Mapper
) -> Rarefaction:
    """Move the depths along the tested variable, until the reference shows no change."""
    comparison = table.comparison
    longest = 2 * LONGEST_STEP / comparison.spans
    for step in range(MOST_STEPS):
        W, R, *_ = table.residuals(reference.taxa, run=run)
        b, errors = table.scores(W, R).estimates_with_errors(comparison.x)
        # The first estimates are too rough to trim by.
        kept = untrimmed(reference, b, errors) if step else np.arange(len(b))
        changes = reference.subset(kept).changes(b[kept])
        moved = comparison.shift_for(np.clip(changes, -longest, longest))
        table = replace(table, depths=table.depths + moved)
        if step + 1 >= FEWEST_STEPS and np.abs(changes * comparison.spans).max() < SHORT_STEP:
            break
    return table
