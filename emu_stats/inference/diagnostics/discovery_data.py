"""What exports and reports show beside a table of tests, worked out only when it is wanted."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Mask, chunks
from ..methods.running import PROMISING, Tested, strongest_first
from ..questions.centred_fit import CentredFit
from ..questions.conditions import samples_meant
from ..questions.estimand import Estimand
from ..questions.hypothesis_words import group_names, in_words, listing
from .abundance import Abundance, abundances
from .influence import drivers, unit_labels

# A report draws the data of this many discoveries, and an export describes this many groups.
MOST_DRAWN, MOST_GROUPS = 12, 12


def with_drivers(estimand: Estimand, tested: Tested) -> pd.DataFrame:
    """Add to a table the sample or cluster that drives a promising estimate, where one does."""
    study, table, found = estimand.fit.study, tested.table, {}
    promising = table.index[table["pvalue"] <= PROMISING]
    if tested.drivers is not None:
        found = {k: unit_labels(study)[study.unit_of[i]] for k, i in tested.drivers.items()}
    elif estimand.df == 1 and len(promising):
        found = drivers(estimand, study.taxa.get_indexer(promising))
    units = np.array([str(found.get(taxon, "")) for taxon in table.index], dtype=object)
    return table.assign(one_sample=table.index.isin(list(found)), driven_by=units)


class DiscoveryData:
    """For one hypothesis and some taxa. A pickle holds the answers, and not the fit behind them."""

    def __init__(self, centred: CentredFit, estimand: Estimand, tested: Tested) -> None:
        self.label = estimand.hypothesis.label
        self._centred, self._estimand, self._tested = centred, estimand, tested

    @cached_property
    def abundances(self) -> list[Abundance]:
        """The data of the most promising taxa, if the hypothesis is about one covariate."""
        centred, estimand, (table, depths, _) = self._centred, self._estimand, self._tested
        variable = in_words(centred.study, estimand.hypothesis).variable
        promising = strongest_first(table[table["pvalue"] <= PROMISING]).index[:MOST_DRAWN]
        if variable is None or not centred.study.knows(variable) or promising.empty:
            return []
        # The test may have its own centre, and the drawn means must agree with its estimates.
        tested = zip(estimand.hypothesis.columns, centred.constraints, strict=True)
        constraints = [estimand.constraints[0] if used else own for used, own in tested]
        centred, at = replace(centred, constraints=constraints), dict(estimand.hypothesis.at)
        taxa, meant = centred.study.taxa.get_indexer(promising), self._meant[0]
        return abundances(centred, taxa, variable, at, depths, None if meant.all() else meant)

    @cached_property
    def shown(self) -> str:
        """Which samples stand behind the figures and the groups' columns, unless all plainly do."""
        (meant, pooled), study = self._meant, self._centred.study
        where = in_words(study, self._estimand.hypothesis).where
        if pooled:
            return f"all values of {listing(pooled)} pooled"
        return "" if meant.all() else f"only samples where {where}"

    @cached_property
    def _meant(self) -> tuple[Mask, list[str]]:
        return samples_meant(self._centred.study, self._estimand.hypothesis)

    @cached_property
    def groups(self) -> pd.DataFrame:
        """Each taxon's prevalence and median share of the reads, in each group that is compared."""
        study, labels = self._centred.study, self._tested.table.index
        named = {k: v & self._meant[0] for k, v in group_names(self._estimand.compared).items()}
        taxa, totals, columns = study.taxa.get_indexer(labels), study.counts.sum(axis=1), {}
        for name, rows in named.items() if len(named) <= MOST_GROUPS else ():
            found = np.empty((2, len(taxa)))
            for part in chunks(len(taxa), len(rows)):
                shares = study.counts[np.ix_(rows, taxa[part])] / totals[rows, None]
                found[:, part] = (shares > 0).mean(axis=0), np.median(shares, axis=0)
            columns[f"prevalence_{name}"], columns[f"median_share_{name}"] = found
        return pd.DataFrame(columns, labels)

    def __getstate__(self) -> dict[str, Any]:
        """Keep the answers alone."""
        return {name: getattr(self, name) for name in ("label", "abundances", "shown", "groups")}
