"""What exports and reports show beside a table of tests, worked out only when it is wanted."""

from collections.abc import Hashable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Mask, chunks
from ...core.shift.composition import Ordination
from ...exceptions import InputError
from ..methods.community import CommunityRow
from ..methods.running import PROMISING, Tested, strongest_first
from ..questions.centred_fit import CentredFit
from ..questions.conditions import samples_meant
from ..questions.estimand import Estimand
from ..questions.hypothesis_words import group_names, in_words, listing
from ..questions.sample_layout import Layout, crossed, layout_of, spoken_levels
from .abundance import CORRECTED, Abundance, adjusted, along, depth_factors, panels, with_means
from .influence import drivers

# A pickle keeps the data of this many leading taxa, and an export describes this many groups.
MOST_KEPT, MOST_GROUPS = 40, 12


class NotKeptError(InputError):
    """A figure needs data that a screen or a pickle has let go of."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            f"A screen, or a result that was pickled, keeps only the data of its {MOST_KEPT} "
            "leading taxa. For this, run the test of this one variable again."
        )


def with_drivers(estimand: Estimand, tested: Tested) -> pd.DataFrame:
    """Add to a table the sample or cluster that drives a promising estimate, where one does."""
    study, table, found = estimand.fit.study, tested.table, {}
    promising = table.index[table["pvalue"] <= PROMISING]
    if tested.drivers is not None:
        found = {k: study.unit_labels[study.unit_of[i]] for k, i in tested.drivers.items()}
    elif estimand.df == 1 and len(promising):
        found = drivers(estimand, study.taxa.get_indexer(promising))
    units = np.array([str(found.get(taxon, "")) for taxon in table.index], dtype=object)
    return table.assign(one_sample=table.index.isin(list(found)), driven_by=units)


@dataclass(frozen=True, eq=False, kw_only=True)
class KeptData:
    """What a pickle or a screen keeps of a `DiscoveryData`: its answers, and not the counts."""

    label: str
    tested: pd.Index
    permuted: bool
    layout: Layout | None
    abundances: list[Abundance]
    shown: str
    groups: pd.DataFrame
    absences: dict[Hashable, str]
    community: CommunityRow
    ordination: Ordination | None

    def of(self, taxa: list[Hashable], by: Any = None) -> list[Abundance]:
        """Return the data of some of the leading taxa."""
        _require_axis(self.layout, by)
        kept = {each.taxon: each for each in self.abundances}
        if by is not None or not set(taxa) <= set(kept):
            raise NotKeptError
        return [kept[taxon] for taxon in taxa]

    def in_panels(self, taxon: Hashable, by: Any, within: Any) -> dict[str, Abundance]:
        """Refuse, since that needs the covariates."""
        raise NotKeptError

    def groups_of(self, labels: pd.Index) -> pd.DataFrame:
        """Return some rows of ``groups``."""
        return self.groups.loc[labels]

    def adjusted_reads(self) -> pd.DataFrame:
        """Refuse, since that needs the counts."""
        raise NotKeptError

    def kept(self, ordination: bool = True) -> "KeptData":
        """Return the same."""
        return self


def _require_axis(layout: Layout | None, by: Any) -> None:
    if layout is None and by is None:
        raise InputError("The test has no variable to draw the samples along. Give one as by=.")


class DiscoveryData:
    """For one hypothesis and some taxa. It never changes."""

    def __init__(self, centred: CentredFit, estimand: Estimand, tested: Tested) -> None:
        self.label, self.tested = estimand.hypothesis.label, tested.table.index
        self.permuted, self.layout = tested.community is not None, layout_of(estimand)
        self._centred, self._estimand, self._tested = centred, estimand, tested

    @cached_property
    def community(self) -> CommunityRow:
        """The test of the whole community. It is blank unless the test is ``permuted``."""
        return self._tested.community.row if self.permuted else CommunityRow()

    @cached_property
    def ordination(self) -> Ordination | None:
        """Each sample's place in the community, if the test is ``permuted``."""
        return self._tested.community.ordination if self.permuted else None

    @cached_property
    def abundances(self) -> list[Abundance]:
        """The data of the leading taxa, if the tested variables are known."""
        table = self._tested.table
        leading = strongest_first(table[table["pvalue"].notna()]).index[:MOST_KEPT]
        return self.of(list(leading)) if self.layout and len(leading) else []

    def of(
        self, taxa: list[Hashable], by: Any = None, among: Mask | None = None
    ) -> list[Abundance]:
        """Lay some taxa out along the tested variables, or along another, ``by``."""
        _require_axis(self.layout, by)
        centred, study, hypothesis = self._recentred, self._centred.study, self._estimand.hypothesis
        positions = study.taxa.get_indexer(pd.Index(taxa, tupleize_cols=False))
        depths = self._tested.depths
        layout, rows = self._laid_out(by)
        rows = rows if among is None else rows & among
        if depths is not None:
            return adjusted(
                study, positions, depths, layout=layout, rows=rows, scale="Depth-adjusted reads"
            )
        # A test with its own centre has a scale of its own, apart from that of the fit's figure.
        own = centred.constraints == self._centred.constraints
        scale = CORRECTED if own else "Count against the common taxa"
        if by is None and layout.arms is None and study.knows(layout.along.name):
            chosen, at = None if rows.all() else rows, dict(hypothesis.at)
            return with_means(
                centred, positions, layout.along.name, at=at, among=chosen, scale=scale
            )
        return adjusted(
            study, positions, centred.sample_effects, layout=layout, rows=rows, scale=scale
        )

    def in_panels(self, taxon: Hashable, by: Any, within: Any) -> dict[str, Abundance]:
        """Lay one taxon out in each study or site."""
        split = panels(self._centred.study, within).items()
        found = {title: self.of([taxon], by, rows)[0] for title, rows in split}
        return {title: each for title, each in found.items() if len(each.values)}

    def _laid_out(self, by: Any) -> tuple[Layout, Mask]:
        study, usual = self._centred.study, self.layout
        if by is None and usual is not None:
            # A main effect beside an interaction is drawn alone, in the samples where it holds.
            variable = in_words(study, self._estimand.hypothesis).variable
            if not self.shown or variable is None or not study.knows(variable):
                return usual, np.ones(len(study.samples), dtype=bool)
            return along(study, variable)[0], self._meant[0]
        layout, rows = along(study, by)
        positions, arms = layout.along.positions, []
        repeated = 2 * len(np.unique(positions[rows])) <= rows.sum()
        for each in filter(None, (usual.arms, usual.along) if usual else ()):
            settled = repeated and pd.Series(each.positions).groupby(positions).nunique().max() == 1
            if each.levels and each.name != layout.along.name and not settled:
                arms.append(each)
        return layout._replace(arms=crossed(arms)), rows

    @cached_property
    def _recentred(self) -> CentredFit:
        """The fit under the test's own centre, so that drawn means agree with its estimates."""
        estimand = self._estimand
        tested = zip(estimand.hypothesis.columns, self._centred.constraints, strict=True)
        constraints = [estimand.constraints[0] if used else own for used, own in tested]
        return replace(self._centred, constraints=constraints)

    @cached_property
    def absences(self) -> dict[Hashable, str]:
        """For each separated taxon, the group that alone has it, or those that lack it."""
        table, study, compared = self._tested.table, self._centred.study, self._estimand.compared
        labels = table.index[table["flag"] == "separated"]
        if self.layout is None or labels.empty:
            return {}
        present = self._estimand.fit.present[:, study.taxa.get_indexer(labels)]
        layout, rows = self._laid_out(None)
        groups = layout.groups
        if groups is None or layout.along.levels is None:
            return dict.fromkeys(labels, "at one end only")
        codes = np.unique(groups.positions[rows := rows & compared.samples]).astype(int)
        names = np.array(spoken_levels(groups), dtype=object)[codes]
        seen = np.array([present[rows & (groups.positions == k)].any(axis=0) for k in codes]).T
        return {
            label: f"only in {names[own][0]}" if own.sum() == 1 else f"none in {names[~own][0]}"
            for label, own in zip(labels, seen, strict=True)
            if not own.all()
        }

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
        return self.groups_of(self.tested)

    def adjusted_reads(self) -> pd.DataFrame:
        """Return the counts of the tested taxa, each sample brought to the median depth."""
        study, z = self._centred.study, self._tested.depths
        z = self._recentred.sample_effects if z is None else z
        counts = study.counts[:, study.taxa.get_indexer(self.tested)]
        return pd.DataFrame(counts * depth_factors(z)[:, None], study.samples, self.tested)

    def groups_of(self, labels: pd.Index) -> pd.DataFrame:
        """Work out some rows of ``groups``."""
        study = self._centred.study
        named = {k: v & self._meant[0] for k, v in group_names(self._estimand.compared).items()}
        taxa, totals, columns = study.taxa.get_indexer(labels), study.totals, {}
        for name, rows in named.items() if len(named) <= MOST_GROUPS else ():
            found = np.empty((2, len(taxa)))
            for part in chunks(len(taxa), len(rows)):
                shares = study.counts[np.ix_(rows, taxa[part])] / totals[rows, None]
                found[:, part] = (shares > 0).mean(axis=0), np.median(shares, axis=0)
            columns[f"prevalence_{name}"], columns[f"median_share_{name}"] = found
        return pd.DataFrame(columns, labels)

    def kept(self, ordination: bool = True) -> KeptData:
        """Return the answers alone. The many parts of a screen do without their ``ordination``."""
        names = [each.name for each in fields(KeptData) if each.name != "ordination"]
        answers = {name: getattr(self, name) for name in names}
        return KeptData(**answers, ordination=self.ordination if ordination else None)
