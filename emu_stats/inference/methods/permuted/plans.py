"""What a permuted test has decided before it looks at any statistic."""

from dataclasses import dataclass

import numpy as np

from ....core.algebra.centring import SeparableCentring
from ....core.centred.reference_taxa import ReferenceTaxa
from ...questions.directions import Directions, taxon_order
from ...questions.estimand import Estimand
from ..running import Plan
from .exchange import Exchange, Strata


@dataclass(frozen=True, kw_only=True)
class PermutationPlan(Plan):
    """A `Plan` with its exchange. If ``exact``, every permutation is listed."""

    exchange: Exchange
    strata: Strata | None
    exact: bool
    recentred: bool


def reference_taxa_of(estimand: Estimand, directions: Directions) -> ReferenceTaxa:
    """Return the centre's reference taxa."""
    study, g = estimand.fit.study, estimand.centrings[0]
    if isinstance(g, SeparableCentring):
        weights, gamma = np.zeros(len(study.taxa)), g.gamma
        weights[g.reference_taxa] = 1
    else:
        # A user's function is too slow to call for each permutation, so its tangent stands in.
        weights, gamma = estimand.gradients.mean(axis=0), np.inf
    order = taxon_order(study)
    taxa = order[np.abs(weights[order]) > 1e-9 * np.abs(weights).max()]
    weights = weights[taxa] / weights[taxa].sum()
    E = directions.E
    moved = E @ directions.mixture @ estimand.estimates[:, taxa] @ weights
    return ReferenceTaxa(taxa, gamma, weights, moved @ E / (E**2).sum(axis=0))
