"""Whether the community differs at all, and where each sample lies in it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...core.algebra.arrays import Array, Indices
from ...core.algebra.groups import Groups
from ...core.permutation.community import COMMUNITY_BLOCKS, community_test
from ...core.permutation.sampler import BLOCK, Sampler
from ...core.permutation.units import Units
from ...core.shift.composition import Ordination, PseudoF, composition, emphasis_of, ordination
from ...runtime.blas import one_blas_thread
from ..questions.sample_layout import paired_units
from .permuted.exchange import codes_of
from .permuted.plans import PermutationPlan
from .shift_table import moderated_factory, pooled_table


class CommunityRow(NamedTuple):
    """One row of `TaxonTests.community`, and the least p-value that the design allows."""

    r_squared: float = np.nan
    r_squared_by_chance: float = np.nan
    statistic: float = np.nan
    pvalue: float = np.nan
    permutations: int = 0
    least_pvalue: float = np.nan


class Community:
    """The community under one plan. What is not ``known`` is worked out when it is wanted."""

    def __init__(
        self,
        plan: PermutationPlan,
        loads: Array | None,
        seed: int,
        known: CommunityRow | None = None,
    ) -> None:
        self._plan, self._loads, self._seed = plan, loads, seed
        if known is not None:
            self.row = known

    @cached_property
    def row(self) -> CommunityRow:
        """The test. It is blank if the design has no replicates to measure the noise by."""
        plan, comparison = self._plan, self._plan.exchange.comparison
        if Units.of(comparison).df.sum() - comparison.rank < 0.5:
            return CommunityRow()
        with one_blas_thread():
            factory = moderated_factory(plan, self._loads, self._seed)
            sampler = Sampler(comparison, factory, self._seed, COMMUNITY_BLOCKS * BLOCK, plan.exact)
            return community_row(plan, sampler)

    @cached_property
    def ordination(self) -> Ordination:
        """The samples' places, in the study's order. Only the tested variables keep effects."""
        plan, order = self._plan, self._plan.exchange.directions.order
        design, own = plan.estimand.fit.study.design, plan.estimand.compared.columns
        X = design.matrix[order] / design.scales
        blocks: Indices = np.zeros(len(order), dtype=np.intp)
        for codes in (plan.strata and plan.strata.codes, paired_units(plan.estimand)):
            if codes is not None:
                finer = codes_of(blocks, codes[order])
                # Levels that would take a tested variable's effect with them stay in.
                if np.linalg.matrix_rank(Groups(finer).within(X[:, own]), 1e-7) >= len(own) - 1:
                    blocks = finer
        with one_blas_thread():
            table = pooled_table(plan, self._loads, self._seed)
            found = ordination(table, Groups(blocks), np.delete(X, own, axis=1))
        return found._replace(coordinates=found.coordinates[order.argsort()])


def community_row(plan: PermutationPlan, sampler: Sampler) -> CommunityRow:
    """Test the community on a sampler's permutations, and measure the size of the difference."""
    factory: Any = sampler.factory
    data, df, axes = factory.data, factory.units.df, factory.axes
    Z = composition(factory.R, factory.W, emphasis_of(data), relative=data.reference is not None)
    statistic = PseudoF(Z, df, axes)
    pvalue, used = community_test(statistic, statistic.observed, sampler)
    return CommunityRow(
        r_squared=statistic.r_squared,
        r_squared_by_chance=len(axes) / float(df.sum()),
        statistic=statistic.observed,
        pvalue=pvalue,
        permutations=used,
        least_pvalue=plan.exchange.smallest_pvalue,
    )
