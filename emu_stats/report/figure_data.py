"""What exports and reports show beside a table of tests, worked out only when it is wanted."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask, chunks
from ..errors import InputError, count_of, warn
from ..glm.centred_fit import CentredFit, fitted_curves, fitted_means
from ..glm.estimand import Estimand
from ..hypotheses.conditions import samples_meant
from ..shift.community import Ordination
from ..study.new_samples import design_at
from ..study.study import Study
from ..study.subjects import units_beside
from ..tested import CommunityRow, Tested, strongest_first
from .answers import Answer
from .layout import Layout, baseline_first, crossed, spoken_levels, variable_of
from .words import group_names, listing

# A pickle keeps the data of this many leading taxa, and an export describes this many groups.
MOST_KEPT, MOST_GROUPS = 40, 12


# A fitted curve is drawn through this many of the variable's values.
CURVE_POINTS = 25
MOST_PANELS = 24
CORRECTED, PERCENT = "Corrected count", "Share of the reads (%)"


class Abundance(NamedTuple):
    """One taxon's ``values`` in the samples of a layout, on a named ``scale``.

    ``means`` (2, k) has some positions and the model's means there. Without, medians are drawn.
    Along a number, the ``band`` (2, k) has the ends of their 95% intervals.
    """

    taxon: Hashable
    layout: Layout
    values: Array
    scale: str
    means: Array | None = None
    band: Array | None = None


def along(study: Study, by: Any, quiet: bool = False) -> tuple[Layout, Mask]:
    """Lay the samples out along a covariate, and say which of them have a value of it."""
    column = study.per_sample(by, "by")
    name = by if isinstance(by, str) else str(column.name or "")
    shown = column.notna().to_numpy()
    if not shown.any():
        raise InputError(f"{name or 'by'!r} is missing for every sample.")
    if not shown.all() and not quiet:
        warn(f"Left out {count_of(int((~shown).sum()), 'sample')} with no value of {name!r}.")
    factors = study.design.factors_of(name)
    coded = [f for f in factors if f.codes and f.short_name == name]
    own = variable_of(
        name, column[shown], baseline_first(study, coded[0])[shown] if coded else None
    )
    positions = np.full(len(shown), np.nan)
    positions[shown] = own.positions
    return Layout(own._replace(positions=positions), None, units_beside(study, factors)), shown


def depth_factors(z: Array) -> Array:
    """Return what brings each sample (n,) to the median of the log sample effects ``z``."""
    return np.exp(np.median(z) - z)


def adjusted(
    study: Study, taxa: Indices, factors: Array, layout: Layout, rows: Mask, scale: str
) -> list[Abundance]:
    """Lay out some taxa's counts times each sample's factor (n,)."""
    values = study.counts[np.ix_(rows, taxa)] * factors[rows, None]
    own = layout.among(rows)
    return [Abundance(taxon, own, values[:, k], scale) for k, taxon in enumerate(study.taxa[taxa])]


def with_means(
    centred: CentredFit,
    taxa: Indices,
    by: Any,
    *,
    at: dict[str, Any] | None = None,
    among: Mask | None = None,
    scale: str = CORRECTED,
) -> list[Abundance]:
    """Lay the listed taxa out along a covariate, with the means that hold ``at`` some values.

    ``among`` keeps some samples, on the axis of all.
    """
    study, z = centred.study, centred.sample_effects
    layout, shown = along(study, by, quiet=among is not None)
    points, first = np.unique(layout.along.positions[shown], return_index=True)
    if layout.along.levels is None:
        picks = np.unique(np.linspace(0, len(points) - 1, CURVE_POINTS).round().astype(int))
        points, first = points[picks], first[picks]
    values = list(study.per_sample(by, "by")[shown].iloc[first])
    rows = shown if among is None else shown & among
    nearest = np.searchsorted((points[1:] + points[:-1]) / 2, layout.along.positions[rows])
    designs = _designs(centred, by if isinstance(by, str) else "", values, at or {})
    held = designs is not None
    if designs is None:
        designs = [study.design.matrix[rows][nearest == k] for k in range(len(points))]
    elif among is not None:
        designs = [X[among] for X in designs]
    present, sizes = np.unique(nearest, return_counts=True)
    at_points = [designs[k] for k in present]
    fitted = fitted_means(centred, taxa, at_points, float(np.median(z)))
    bands: list[Array | None] = [None] * len(taxa)
    if layout.along.levels is None and held and centred.fit.jackknifed:
        # Each point is a contrast with the mean design row.
        mean_rows = np.array([X.mean(axis=0) for X in at_points])
        centre = study.design.matrix[rows].mean(axis=0)
        if at:
            centre = np.average(mean_rows, axis=0, weights=sizes)
        fitted, ends = fitted_curves(centred, taxa, mean_rows - centre, fitted, sizes)
        bands = list(ends)
    found = adjusted(study, taxa, depth_factors(z), layout=layout, rows=rows, scale=scale)
    return [
        each._replace(means=np.array([points[present], own]), band=band)
        for each, own, band in zip(found, fitted.T, bands, strict=True)
    ]


def first_variable(study: Study) -> str:
    """Name the covariate that the formula has first."""
    design, text = study.design, (study.formula or "").partition("~")[2]
    names = design.variables or design.columns[1:]
    if not (known := [name for name in names if study.knows(name)]):
        raise InputError("The model has no variable to draw the samples along. Give one as by=.")
    places = {name: re.search(rf"\b{re.escape(name)}\b", text) for name in known}
    return min(known, key=lambda name: found.start() if (found := places[name]) else len(text))


def panels(study: Study, within: Any) -> dict[str, Mask]:
    """Split the samples by a covariate, in the order of its levels."""
    column = study.per_sample(within, "within")
    levels = pd.Categorical(column).remove_unused_categories()
    if not 0 < len(levels.categories) <= MOST_PANELS:
        raise InputError(
            f"within must have 1 to {MOST_PANELS} values, one for each panel, and has "
            f"{len(levels.categories)}. Give a study or a site, not a number or a subject."
        )
    if missing := int(column.isna().sum()):
        warn(f"Left out {count_of(missing, 'sample')} with no value of within.")
    return {str(level): levels.codes == k for k, level in enumerate(levels.categories)}


def _designs(
    centred: CentredFit, name: str, values: list[Any], at: dict[str, Any]
) -> list[Array] | None:
    """Give every sample each value in turn, so that the other covariates are held fixed."""
    study = centred.study
    if not study.design.factors and name in study.design.columns:
        is_it = np.array(study.design.columns) == name
        return [np.where(is_it, value, study.design.matrix) for value in values]
    if not study.design.factors_of(name):
        return None
    try:
        return [design_at(study, {**at, name: value}) for value in values]
    except InputError:
        return None


class NotKeptError(InputError):
    """A figure needs data that a screen or a pickle has let go of."""

    def __init__(self, *_: object) -> None:
        super().__init__(
            f"A screen, or a result that was pickled, keeps only the data of its {MOST_KEPT} "
            "leading taxa. For this, run the test of this one variable again."
        )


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

    def of(self, taxa: list[Hashable], by: Any = None, percent: bool = False) -> list[Abundance]:
        """Return the data of some of the leading taxa."""
        _require_axis(self.layout, by)
        kept = {each.taxon: each for each in self.abundances}
        if by is not None or percent or not set(taxa) <= set(kept):
            raise NotKeptError
        return [kept[taxon] for taxon in taxa]

    def in_panels(
        self, taxon: Hashable, by: Any, within: Any, percent: bool
    ) -> dict[str, Abundance]:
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

    def __init__(self, tested: Tested, answer: Answer) -> None:
        self.label, self.tested = answer.label, tested.table.index
        self.permuted, self.layout = tested.community is not None, answer.layout
        self._question, self._tested, self._answer = tested.question, tested, answer

    @cached_property
    def _centred(self) -> CentredFit:
        """The fit under the test's own centre, so that drawn means agree with its estimates."""
        assert isinstance(self._question, Estimand)
        return CentredFit(self._question.fit, self._question.constraints)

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
        self, taxa: list[Hashable], by: Any = None, among: Mask | None = None, percent: bool = False
    ) -> list[Abundance]:
        """Lay some taxa out along the tested variables, or along another, ``by``."""
        _require_axis(self.layout, by)
        study, depths, basis = self._question.study, self._tested.depths, self._tested.relative_to
        positions = study.taxa.get_indexer(pd.Index(taxa, tupleize_cols=False))
        layout, rows = self._laid_out(by)
        rows = rows if among is None else rows & among
        laid_out = partial(adjusted, study, positions, layout=layout, rows=rows)
        if percent or basis == "shares":
            return laid_out(100 / study.totals, scale=PERCENT)
        if depths is not None and basis == "load":
            return laid_out(np.exp(-depths), scale="Share of the reads, times the load")
        if depths is not None:
            return laid_out(depth_factors(depths), scale="Depth-adjusted reads")
        # A test with its own centre has a scale of its own, apart from that of the fit's figure.
        scale = "Count against the common taxa" if self._answer.recentred else CORRECTED
        if by is None and layout.arms is None and study.knows(layout.along.name):
            chosen, at = None if rows.all() else rows, dict(self._question.hypothesis.at)
            return with_means(
                self._centred, positions, layout.along.name, at=at, among=chosen, scale=scale
            )
        return laid_out(depth_factors(self._centred.sample_effects), scale=scale)

    def in_panels(
        self, taxon: Hashable, by: Any, within: Any, percent: bool
    ) -> dict[str, Abundance]:
        """Lay one taxon out in each study or site."""
        split = panels(self._question.study, within).items()
        found = {title: self.of([taxon], by, rows, percent)[0] for title, rows in split}
        return {title: each for title, each in found.items() if len(each.values)}

    def _laid_out(self, by: Any) -> tuple[Layout, Mask]:
        study, usual = self._question.study, self.layout
        if by is None and usual is not None:
            # A main effect beside an interaction is drawn alone, in the samples where it holds.
            variable = self._answer.words.variable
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
    def absences(self) -> dict[Hashable, str]:
        """For each separated taxon, the group that alone has it, or those that lack it."""
        table, study, compared = self._tested.table, self._question.study, self._question.compared
        labels = table.index[table["flag"] == "separated"]
        if self.layout is None or labels.empty:
            return {}
        present = study.present[:, study.taxa.get_indexer(labels)]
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
        meant, pooled = self._meant
        where = self._answer.words.where
        if pooled:
            return f"all values of {listing(pooled)} pooled"
        return "" if meant.all() else f"only samples where {where}"

    @cached_property
    def _meant(self) -> tuple[Mask, list[str]]:
        return samples_meant(self._question.study, self._question.hypothesis)

    @cached_property
    def groups(self) -> pd.DataFrame:
        """Each taxon's prevalence and median share of the reads, in each group that is compared."""
        return self.groups_of(self.tested)

    def adjusted_reads(self) -> pd.DataFrame:
        """Return the counts of the tested taxa, each sample brought to the median depth."""
        study, z = self._question.study, self._tested.depths
        z = self._centred.sample_effects if z is None else z
        counts = study.counts[:, study.taxa.get_indexer(self.tested)]
        return pd.DataFrame(counts * depth_factors(z)[:, None], study.samples, self.tested)

    def groups_of(self, labels: pd.Index) -> pd.DataFrame:
        """Work out some rows of ``groups``."""
        study = self._question.study
        named = {k: v & self._meant[0] for k, v in group_names(self._question.compared).items()}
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
