"""What summaries and reports show beside a table of tests, worked out only when it is wanted."""

from collections.abc import Hashable
from dataclasses import replace
from functools import cached_property
from typing import Any

import pandas as pd

from ...core.algebra.arrays import Array, Indices
from ..methods.running import strongest_first
from ..questions.centred_fit import CentredFit
from ..questions.estimand import Estimand
from ..questions.hypothesis_words import in_words
from .abundance import Abundance, abundances
from .influence import drivers

# No discovery at the usual false discovery rates has a larger p-value.
LARGEST_PVALUE = 0.1
# A report draws the data of this many discoveries.
MOST_DRAWN = 12


class DiscoveryData:
    """For one hypothesis and some taxa. A pickle holds the answers, and not the fit behind them."""

    def __init__(
        self,
        centred: CentredFit,
        estimand: Estimand,
        table: pd.DataFrame,
        depths: Array | None = None,
    ) -> None:
        self.label = estimand.hypothesis.label
        self._centred, self._estimand, self._depths = centred, estimand, depths
        self._promising = strongest_first(table[table["pvalue"] <= LARGEST_PVALUE]).index

    @cached_property
    def drivers(self) -> dict[Hashable, Hashable]:
        """The sample or cluster that drives a promising taxon's estimate, where one does."""
        # Influence is measured on the paper's estimate, and a test with its own depths has another.
        if self._estimand.df > 1 or self._promising.empty or self._depths is not None:
            return {}
        return drivers(self._estimand, self._positions)

    @cached_property
    def abundances(self) -> list[Abundance]:
        """The data of the most promising taxa, if the hypothesis is about one covariate."""
        centred, estimand = self._centred, self._estimand
        variable = in_words(centred.study, estimand.hypothesis).variable
        if variable is None or not centred.study.knows(variable) or self._promising.empty:
            return []
        # The test may have its own centre, and the drawn means must agree with its estimates.
        tested = zip(estimand.hypothesis.columns, centred.constraints, strict=True)
        constraints = [estimand.constraints[0] if used else own for used, own in tested]
        centred, at = replace(centred, constraints=constraints), dict(estimand.hypothesis.at)
        return abundances(centred, self._positions[:MOST_DRAWN], variable, at)

    @property
    def _positions(self) -> Indices:
        return self._centred.study.taxa.get_indexer(self._promising)

    def __getstate__(self) -> dict[str, Any]:
        """Keep the answers alone."""
        return {"label": self.label, "drivers": self.drivers, "abundances": self.abundances}
