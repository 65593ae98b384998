"""The permutation test: a score test of the paper's estimand, judged by permutation."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from ...core.means.statistic import Blooms, MeanRatioFactory, bytes_needed
from ...core.permutation.estimates import Estimates
from ...core.permutation.sampler import Sampler
from ...exceptions import Note
from ..questions.estimand import Estimand
from . import cautions
from .community import Community
from .permuted.base import PermutationBasedTest
from .permuted.exchange import Exchange
from .permuted.plans import PermutationPlan, reference_taxa_of
from .records import CommonTaxaInstead
from .running import Tested

# A taxon with this mean share of the reads can move the totals. Its change is taken out of them by
# degrees, over this range of its Wald statistic, on a normal scale.
LARGE_SHARE, BLOOM_EVIDENCE = 0.02, (3.0, 5.0)


@dataclass(frozen=True, kw_only=True)
class PermutationTest(PermutationBasedTest):
    """The permuted ratio of means."""

    kind = "permutation"

    def design_cautions(self, estimand: Estimand, exchange: Exchange) -> list[Note]:
        """Add the doubt about detection limits, which only the shift tests allow for."""
        limits = cautions.run_checks(estimand, cautions.limits_and_depths)
        return limits + super().design_cautions(estimand, exchange)

    def factory(self, plan: PermutationPlan) -> MeanRatioFactory:
        """Return the statistics of the taxa."""
        estimand, (directions, comparison, *_) = plan.estimand, plan.exchange
        Y = estimand.fit.study.counts[directions.order]
        blooms = _blooms(estimand.robust, plan.exchange)
        return MeanRatioFactory(comparison, Y, blooms, reference_taxa_of(estimand, directions))

    def given_estimates(self, estimand: Estimand) -> Estimates:
        """Return the paper's estimates, with their robust errors."""
        if estimand.df == 1:
            return Estimates(estimand.estimates[0], estimand.robust.se)
        blank = np.full(len(estimand.flags), np.nan)
        return Estimates(blank, blank)

    def finished(self, plan: PermutationPlan, sampler: Sampler, table: pd.DataFrame) -> Tested:
        """Add the community, to be tested on the same permutations if it is wanted."""
        findings = (CommonTaxaInstead(),) if plan.recentred else ()
        return Tested(table, findings, community=Community(plan, None, self.rng))

    def bytes_needed(self, plan: PermutationPlan) -> tuple[float, float]:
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
    df = max(1, study.units - estimand.df - 1)
    plain = np.interp(-special.ndtri(special.stdtr(df, -sizes)), BLOOM_EVIDENCE, (0, 1))
    # The estimates ignore strata that are not in the formula, and may be confounded by them.
    plain *= comparison.clusters is not None or comparison.has_levels
    return Blooms(large, directions.mixture @ changes, plain)
