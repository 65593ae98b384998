"""Each sample's effective depth: its total, corrected by what its common taxa say.

See "Effective depths" in ``docs/own_tests.rst``, and ``effective_depths`` in ``tests/oracle.py``.
"""

from dataclasses import replace

import numpy as np

from ..algebra.arrays import Array, Indices, Mapper
from ..algebra.groups import Groups, span
from ..centred.reference_taxa import ReferenceTaxa
from .rarefaction import Rarefaction
from .reference import untrimmed
from .residuals import RarefactionGrid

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
