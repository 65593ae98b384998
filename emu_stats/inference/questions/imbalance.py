"""Sparse tables and unequal depths: where the penalty, and not the data, sets the estimates.

The thresholds come from docs/studies/thresholds.py; see the manual's validation page.
"""

from typing import NamedTuple

import numpy as np

from ...core.algebra.arrays import Array, Indices, Mask
from ...core.algebra.centring import Centring, SeparableCentring
from ...inputs.study import COMMON_PREVALENCE, FEWEST_COMMON, Study

# A table is sparse for a comparison if this share of its taxa are absent from a group, or this
# share of its counts are 0, among more than a handful of taxa.
SPARSE_SHARE, SPARSE_ZEROS, HANDFUL = 0.05, 0.3, 20
# From this ratio of median depths the centre is visibly biased. Small studies reach it by
# chance, so the log depths must also differ by this many standard errors.
UNEQUAL_DEPTHS, DEPTH_Z = 3, 3
# A taxon is rare below this prevalence, and a centre rests on rare taxa above this share.
RARE_PREVALENCE, RARE_SHARE = 0.1, 0.1
# Fewer rare or absent taxa than this are exceptions, which their flags cover.
FEWEST_RARE = 5


class DepthGap(NamedTuple):
    """The median reads of the shallowest and of the deepest compared group."""

    shallow: float
    deep: float


def depth_gap(
    study: Study, groups: list[Mask], ratio: float = UNEQUAL_DEPTHS, errors: float = DEPTH_Z
) -> DepthGap | None:
    """Return the gap in sequencing depth between some groups, if it is wide and plain."""
    depth = study.totals
    low, *_, high = sorted([depth[group] for group in groups] * 2, key=np.median)
    error = np.sqrt(sum(np.log(side).var() / max(1, len(side) - 1) for side in (low, high)))
    plain = np.log(high).mean() - np.log(low).mean() > errors * error
    if not plain or np.median(high) < ratio * np.median(low):
        return None
    return DepthGap(float(np.median(low)), float(np.median(high)))


def is_sparse(present: Mask, groups: list[Mask]) -> bool:
    """Say whether many taxa are absent from a group, or many counts are 0."""
    absent = np.any([~present[group].any(axis=0) for group in groups], axis=0)
    many = absent.sum() >= max(FEWEST_RARE, SPARSE_SHARE * len(absent))
    return bool(many or (len(absent) > HANDFUL and present.mean() <= 1 - SPARSE_ZEROS))


def rare_count(study: Study, taxa: Indices) -> int:
    """Count the rare ones among a reference's taxa, or return 0 if they are too few to matter."""
    rare = int((study.prevalence[taxa] < RARE_PREVALENCE).sum())
    enough = max(RARE_SHARE * len(taxa), min(FEWEST_RARE, len(taxa) / 2))
    return rare if rare >= enough else 0


def penalty_bias(study: Study, centring: Centring, row: Array) -> float:
    """Estimate how far rare taxa have pulled the centre of a ``row`` (J,) of estimates.

    That is its distance from the same centre over the common ones among its taxa.
    """
    if not isinstance(centring, SeparableCentring):
        return 0.0
    taxa = np.arange(len(row))[centring.reference_taxa]
    if not rare_count(study, taxa):
        return 0.0
    prevalence = study.prevalence[taxa]
    least = min(COMMON_PREVALENCE, np.sort(prevalence)[-FEWEST_COMMON:][0])
    common = SeparableCentring(taxa[prevalence >= least], centring.gamma)
    return centring.centre(row) - common.centre(row)
