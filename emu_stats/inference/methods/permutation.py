"""The permutation test: a score test of the paper's estimand, judged by relabelling."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ...core.algebra.arrays import Array
from ...core.means.statistic import Blooms, MeanRatios, bytes_needed
from ...core.relabelling.sampler import Sampler
from ...exceptions import Note
from ..questions.estimand import Estimand
from .community import Community
from .relabelled.base import RelabelledTest
from .relabelled.exchange import Exchange
from .relabelled.plans import RelabelledPlan, members_of
from .running import Method, Tested

# A taxon with this mean share of the reads can move the totals. Its change is taken out of them by
# degrees, over this range of its Wald statistic, on a normal scale.
LARGE_SHARE, BLOOM_EVIDENCE = 0.02, (3.0, 5.0)


@dataclass(frozen=True, kw_only=True)
class PermutationTest(RelabelledTest):
    """The relabelled ratio of means."""

    method = Method(
        "permutation test",
        "Permutation tests",
        None,
        "Each taxon was tested with a permutation test of a score statistic for the same fold "
        "change. That test is emu_stats' own, and is not part of the published method.",
    )

    def family(self, plan: RelabelledPlan) -> MeanRatios:
        """Return the statistics of the taxa."""
        estimand, (directions, comparison, *_) = plan.estimand, plan.exchange
        Y = estimand.fit.study.counts[directions.order]
        blooms = _blooms(estimand.robust, plan.exchange)
        return MeanRatios(comparison, Y, blooms, members_of(estimand, directions))

    def estimates(self, estimand: Estimand) -> Array | None:
        """Return the paper's estimates, with their robust errors."""
        blank = np.full(len(estimand.flags), np.nan)
        return np.array(
            [estimand.estimates[0], estimand.robust.se] if estimand.df == 1 else [blank] * 2
        )

    def finished(
        self, plan: RelabelledPlan, sampler: Sampler, table: pd.DataFrame
    ) -> tuple[Tested, list[Note]]:
        """Add the community, to be tested on the same labellings if it is wanted."""
        return Tested(table, community=Community(plan, None, self.rng)), []

    def bytes_needed(self, plan: RelabelledPlan) -> tuple[float, float]:
        """Estimate the memory that all workers share, and that which each adds."""
        return bytes_needed(plan.exchange.comparison, len(plan.estimand.fit.study.taxa))


def _blooms(estimand: Estimand, exchange: Exchange) -> Blooms:
    """Find the large taxa, and say by the paper's estimates how plainly each has changed."""
    study, (directions, comparison, *_) = estimand.fit.study, exchange
    large = np.flatnonzero(
        (1 / study.counts.sum(axis=1)) @ study.counts > LARGE_SHARE * len(study.samples)
    )
    changes = estimand.estimates[:, large]
    errors = np.sqrt(np.maximum(np.einsum("jaa->aj", estimand.covariances[large]), 1e-100))
    sizes = np.nan_to_num(np.abs(changes) / errors).max(axis=0)
    freedom = max(1, study.units - estimand.df - 1)
    plain = np.interp(-special.ndtri(special.stdtr(freedom, -sizes)), BLOOM_EVIDENCE, (0, 1))
    # The estimates ignore strata that are not in the formula, and may be confounded by them.
    plain *= comparison.clusters is not None or comparison.has_levels
    return Blooms(large, directions.mixture @ changes, plain)
