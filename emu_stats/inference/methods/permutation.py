"""The permutation test: a score test of the paper's estimand, judged by relabelling."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from ...core.algebra.arrays import Array
from ...core.means.statistic import MeanRatios, bytes_needed
from ...core.relabelling.comparison import Statistic
from ..questions.estimand import Estimand
from .exchange import Exchange
from .relabelled import RelabelledPlan, RelabelledTest, members_of
from .running import Method

# A taxon with this mean share of the reads can move the totals. Its change is taken out of them by
# degrees, over this range of its Wald statistic, on a normal scale.
LARGE_SHARE, BLOOM_EVIDENCE = 0.02, (3.0, 5.0)


@dataclass(frozen=True)
class PermutationTest(RelabelledTest):
    """The relabelled ratio of means."""

    method = Method(
        "permutation test", "Permutation tests", "z",
        "Each taxon was tested with a permutation test of a score statistic for the same fold "
        "change. That test is emu_stats' own, and is not part of the published method.",
    )  # fmt: skip

    def statistic(self, plan: RelabelledPlan) -> Statistic:
        """Return the statistic of every taxon, under the null."""
        estimand, (directions, comparison, *_) = plan.estimand, plan.exchange
        Y, totals = (
            estimand.fit.study.counts[directions.order],
            _steady_totals(estimand, plan.exchange),
        )
        ratios = MeanRatios(comparison, Y, totals, members_of(estimand, directions))
        values = directions.mixture @ estimand.hypothesis.value
        return ratios.at(np.arange(Y.shape[1]), values[:, None])

    def bytes_needed(self, plan: RelabelledPlan) -> tuple[float, float]:
        """Estimate the memory that all workers share, and that which each adds."""
        return bytes_needed(plan.exchange.comparison, len(plan.estimand.fit.study.taxa))


def _steady_totals(estimand: Estimand, exchange: Exchange) -> Array:
    """Return the samples' totals (n,) as they would be if no large taxon had plainly changed."""
    if not estimand.fit.robust:
        estimand = replace(estimand, fit=replace(estimand.fit, cov_type="robust"))
    study, (directions, comparison, *_) = estimand.fit.study, exchange
    Y, totals = study.counts, study.counts.sum(axis=1)
    if comparison.clusters is None and not comparison.has_levels:
        # The estimates ignore strata that are not in the formula, and may be confounded by them.
        return totals[directions.order]
    large = np.flatnonzero((1 / totals) @ Y > LARGE_SHARE * len(Y))
    changes = estimand.estimates[:, large]
    errors = np.sqrt(np.maximum(np.einsum("jaa->aj", estimand.covariances[large]), 1e-100))
    sizes = np.nan_to_num(np.abs(changes) / errors).max(axis=0)
    freedom = max(1, study.units - estimand.df - 1)
    plain = np.interp(-special.ndtri(special.stdtr(freedom, -sizes)), BLOOM_EVIDENCE, (0, 1))
    moves = directions.columns @ directions.mixture @ (plain * changes)
    rest = Y @ np.isin(np.arange(Y.shape[1]), large, invert=True)
    steadied = Y[np.ix_(directions.order, large)] * np.exp(-np.clip(moves, -10, 10))
    return rest[directions.order] + steadied.sum(axis=1)
