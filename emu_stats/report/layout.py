"""How the samples behind a hypothesis are grouped: for a figure's axes, and in words."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask
from ..errors import count_of
from ..hypotheses.compared import most_like_time
from ..hypotheses.contrasts import baseline_of
from ..hypotheses.question import Question
from ..study.design import Factor
from ..study.study import Study
from ..study.subjects import units_beside
from .words import lead_for, level_names, term_in_words

# A list of the groups' sizes names this many.
MOST_LISTED = 8


class Variable(NamedTuple):
    """A covariate as a figure shows it. With ``levels``, ``positions`` (n,) are their numbers."""

    name: str
    levels: list[str] | None
    positions: Array

    def among(self, rows: Mask) -> "Variable":
        """Keep some samples, on the axis of all."""
        return self._replace(positions=self.positions[rows])


class Layout(NamedTuple):
    """The variable ``along`` the axis, the ``arms`` that get colours, and the samples' units."""

    along: Variable
    arms: Variable | None
    units: Indices | None

    @property
    def groups(self) -> Variable | None:
        """The combinations of the arms and the levels along the axis, if either has levels."""
        return crossed([each for each in (self.arms, self.along) if each and each.levels])

    def among(self, rows: Mask) -> "Layout":
        """Keep some samples."""
        along, arms, units = self
        return Layout(
            along.among(rows), arms and arms.among(rows), None if units is None else units[rows]
        )


def layout_of(question: Question) -> Layout | None:
    """Lay out the tested variable with those that it interacts with, if they are known."""
    study, factors = question.study, question.compared.factors
    if not study.design.factors:
        tested = np.flatnonzero(question.hypothesis.columns)
        if len(tested) > 1:
            return None
        column = pd.Series(study.design.matrix[:, tested[0]])
        return Layout(variable_of(study.design.columns[tested[0]], column), None, study.clusters)
    found: dict[str, tuple[Factor, Variable]] = {}
    for factor in factors:
        if (variable := _shown_as(study, factor)) is not None:
            found.setdefault(variable.name, (factor, variable))
    if not found:
        return None
    last = most_like_time(study, [factor for factor, _ in found.values()])
    (along,) = [variable for factor, variable in found.values() if factor is last]
    arms = crossed([each for _, each in found.values() if each is not along and each.levels])
    return Layout(along, arms, units_beside(study, factors))


def _shown_as(study: Study, factor: Factor) -> Variable | None:
    if factor.codes is not None:
        return factor_as_variable(study, factor)
    if len(factor.variables) == 1 and study.knows(name := factor.variables[0]):
        return variable_of(name, study.per_sample(name, "by"))
    return None


def factor_as_variable(study: Study, factor: Factor) -> Variable:
    """Show a discrete factor by the levels that occur."""
    _, first, positions = np.unique(
        baseline_first(study, factor), return_index=True, return_inverse=True
    )
    names, codes = level_names(factor), np.array(factor.codes)
    name = term_in_words(study.design, [factor.name])
    name = name if names == factor.levels else factor.variables[0]
    return Variable(name, [names[k] for k in codes[first]], positions.astype(float))


def baseline_first(study: Study, factor: Factor) -> Indices:
    """Code a factor's levels in their own order, or failing one, from the baseline."""
    design, codes = study.design, np.array(factor.codes)
    column = study.covariates.get(factor.short_name)
    if getattr(getattr(column, "dtype", None), "ordered", False) or "levels=" in factor.name:
        return codes
    baseline = ~design.matrix[:, design.main_columns(factor)].any(axis=1)
    return np.where(baseline, -1, codes) if len(set(codes[baseline])) == 1 else codes


def variable_of(name: str, column: pd.Series, keys: Indices | None = None) -> Variable:
    """Show a column as a number, or as levels in the order of their ``keys``."""
    if keys is None and column.dtype.kind in "iuf" and column.nunique() > 2:
        return Variable(name, None, column.to_numpy(float))
    keys = pd.Categorical(column).codes if keys is None else keys
    _, first, positions = np.unique(keys, return_index=True, return_inverse=True)
    levels = [f"{v:g}" if isinstance(v, float) else str(v) for v in column.iloc[first]]
    return Variable(name, levels, positions.astype(float))


def crossed(variables: list[Variable]) -> Variable | None:
    """Make a level of each combination that occurs."""
    if len(variables) < 2:
        return next(iter(variables), None)
    keys = np.column_stack([each.positions for each in variables]).astype(int)
    cells, positions = np.unique(keys, axis=0, return_inverse=True)
    names = [spoken_levels(each) for each in variables]
    levels = [", ".join(own[k] for own, k in zip(names, cell, strict=True)) for cell in cells]
    return Variable(" and ".join(each.name for each in variables), levels, 1.0 * positions.ravel())


def spoken_levels(variable: Variable) -> list[str]:
    """Name the levels so that they stand alone: a bare number gets its variable's name."""
    return [lead_for(variable.name, variable.levels or ()) + k for k in variable.levels or ()]


def group_sizes(layout: Layout, baseline: str | None = None) -> str:
    """Say how large each group is, in samples and in the units that hold them."""
    along, arms, units = layout
    groups, parts = layout.groups, []
    if groups is not None:
        positions, listed = groups.positions.astype(int), []
        whole = units is not None and pd.Series(positions).groupby(units).nunique().max() == 1
        for k, level in enumerate((groups.levels or [])[:MOST_LISTED]):
            rows, size = positions == k, f"{np.count_nonzero(positions == k):,}"
            if units is not None and (whole or arms is not None):
                size += f" in {len(np.unique(units[rows])):,} clusters"
            if level == baseline:
                size += ", the baseline"
            listed.append(f"{level} ({size})")
        more = len(groups.levels or []) - MOST_LISTED
        apart = "; " if arms is not None and along.levels else ", "
        parts.append(
            f"{groups.name}: {apart.join(listed)}" + (f" and {more} more" if more > 0 else "")
        )
    if along.levels is None:
        parts.append(
            f"{along.name} from {along.positions.min():.4g} to {along.positions.max():.4g}"
        )
    if units is not None and np.bincount(units).max() == 2:
        pairs = int((pd.Series(along.positions).groupby(units).nunique() == 2).sum())
        if pairs:
            parts.append(count_of(pairs, "complete pair"))
    return "; ".join(parts)


def all_levels(study: Study, factor: Factor) -> Layout:
    """Lay the samples out by a factor's levels."""
    return Layout(factor_as_variable(study, factor), None, units_beside(study, [factor]))


def levels_found(study: Study, factor: Factor, compare: str) -> str:
    """List a factor's levels with their sizes, and say which is the baseline."""
    layout = all_levels(study, factor)
    used = compare == "baseline" or len(layout.along.levels or ()) == 2
    baseline = level_names(factor)[(factor.levels or []).index(baseline_of(study.design, factor))]
    return group_sizes(layout, baseline if used else None)
