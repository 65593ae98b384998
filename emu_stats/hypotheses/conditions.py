"""Where a comparison holds, when the tested variable interacts with others."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import dataclass
from itertools import product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, Mask
from ..errors import InputError, examples, unknown_name
from ..study.design import Design, Factor
from ..study.frames import tidy
from ..study.new_samples import checked_values, design_at, each_setting
from ..study.study import Study
from .compared import ComparedSamples, partners
from .contrasts import Hypothesis

# What is left of a column below this share of its size is rounding error.
NEGLIGIBLE = 1e-9


@dataclass(frozen=True, kw_only=True)
class Conditions:
    """The arguments of a test that say where a comparison is made, and what its null is.

    If ``centred``, a number whose 0 is outside the data is held at its mean, unless ``at`` has it.
    """

    value: Any = 0
    at: Any = None
    average_over: Any = None
    min_fold_change: float | None = None
    centred: bool = False

    def __post_init__(self) -> None:
        """Keep what was asked, whatever becomes of the caller's objects."""
        for name in ("value", "at", "average_over"):
            object.__setattr__(self, name, deepcopy(getattr(self, name)))
        least = self.min_fold_change
        if least is not None and not (isinstance(least, Real) and 1 <= float(least) < np.inf):
            raise InputError(
                f"min_fold_change must be a fold change of at least 1, such as 2, not {least!r}."
            )

    def applied(self, study: Study, hypotheses: list[Hypothesis]) -> list[Hypothesis]:
        """Make each comparison at each setting of ``at``, with its null."""
        settings, found = each_setting(self.at), []
        for hypothesis in hypotheses:
            for at in settings or [self.at]:
                moved = self._placed(
                    study, self._with_null(study, hypothesis), {} if at is None else at
                )
                found.append(moved._replace(label=settings_label(moved)) if settings else moved)
        return found

    def _with_null(self, study: Study, hypothesis: Hypothesis) -> Hypothesis:
        rows, margin = len(hypothesis.A), float(np.log(self.min_fold_change or 1))
        values = null_values(study, self.value, rows)
        if hypothesis.value.any() and values.any():
            raise InputError("The null value is given twice: in the hypothesis and as value=.")
        values = values if values.any() else hypothesis.value
        if margin and values.any():
            raise InputError("min_fold_change= and value= each set the null. Give one of them.")
        if margin and rows > 1:
            raise InputError(
                f"min_fold_change= needs one fold change, and {hypothesis.label!r} is a joint test "
                f"of {rows}. Compare its levels in pairs."
            )
        return hypothesis._replace(value=values, margin=margin)

    def _placed(self, study: Study, hypothesis: Hypothesis, at: Any) -> Hypothesis:
        at = checked_values(study, at) if at or not isinstance(at, Mapping) else {}
        levels = _levels_to_average(study, self.average_over, at)
        outside = _numbers_outside(study, hypothesis, {*at, *levels})
        if outside and (at or self.centred):
            _require_unrelated(study, outside, at)
            at = {name: float(study.covariates[name].mean()) for name in outside}
        if not at and not levels:
            return hypothesis
        cells = [dict(zip(levels, cell, strict=True)) for cell in product(*levels.values())]
        A = np.mean([moved_to(study, hypothesis, at | cell) for cell in cells], axis=0)
        return hypothesis._replace(
            A=A, asked=hypothesis.A, at=tuple(at.items()), averaged=tuple(levels)
        )


def null_values(study: Study, value: Any, rows: int) -> Array:
    """Check the ``value`` of a hypothesis with so many rows. A Series gives one for each taxon."""
    if isinstance(value, pd.Series) and (rows == 1 or len(value) != rows):
        return _values_by_taxon(study, value, rows)
    try:
        values = np.broadcast_to(np.asarray(value, dtype=float), rows)
    except (TypeError, ValueError):
        values = np.full(1, np.nan)
    if not np.isfinite(values).all():
        raise InputError(
            f"value must be one finite log fold change, or {rows}: one for each row. For a value "
            f"for each taxon, pass a Series."
        )
    return values


def _values_by_taxon(study: Study, value: pd.Series, rows: int) -> Array:
    if rows > 1:
        raise InputError(
            "A value for each taxon needs one coefficient or contrast, not a joint test."
        )
    labels = pd.Index([str(label).strip() for label in value.index])
    if labels.has_duplicates:
        raise InputError(f"value names {examples(labels[labels.duplicated()])} more than once.")
    value = pd.to_numeric(value, errors="coerce").set_axis(labels)
    taxa = [str(label).strip() for label in study.taxa]
    values = value.reindex(taxa).to_numpy(float, na_value=np.nan)
    if not np.isfinite(values).any():
        raise InputError(
            f"value has no finite log fold change for any taxon. It is indexed by "
            f"{examples(value.index, 3)}, and the taxa are {examples(study.taxa, 3)}."
        )
    return np.where(np.isfinite(values), values, np.nan)[None]


def _levels_to_average(study: Study, names: Any, at: dict[str, Any]) -> dict[str, list[Any]]:
    found = {}
    for name in [names] if isinstance(names, str) else names or ():
        if name in at:
            raise InputError(f"{name!r} is in both at= and average_over=. Give it in one of them.")
        factors = study.design.factors_of(name)
        if not factors or not study.knows(name):
            raise unknown_name("variable of the formula", name, study.design.variables)
        if not all(factor.levels for factor in factors):
            raise InputError(
                f"average_over= takes a factor, and {name!r} is a number. Give it a value in at=."
            )
        found[name] = list(tidy(study.covariates[name]).unique())
    return found


def _numbers_outside(study: Study, hypothesis: Hypothesis, settled: set[str]) -> list[str]:
    """List the interacting numbers that would be left at 0, where no sample is."""
    design, found = study.design, []
    for factor in (design.factors[name] for name in partners(study, hypothesis)):
        if (
            factor.name in design.columns
            and len(factor.variables) == 1
            and not settled & set(factor.variables)
        ):
            column = design.matrix[:, design.columns.index(factor.name)]
            if not column.min() <= 0 <= column.max() and study.knows(factor.variables[0]):
                found += factor.variables
    return list(dict.fromkeys(found))


def _require_unrelated(study: Study, outside: list[str], at: dict[str, Any]) -> None:
    """Refuse to choose values that the user may have meant to go together, as for age and age2."""
    correlations = study.covariates[outside].corr().to_numpy() - np.eye(len(outside))
    if not at and np.abs(correlations).max() < 0.9:
        return
    ranges = ", ".join(
        f"{k!r} from {study.covariates[k].min():g} to {study.covariates[k].max():g}"
        for k in outside
    )
    raise InputError(
        f"The comparison also depends on {ranges}, and would be made at 0, where no sample is. "
        f"Give a value of each in at=."
    )


def moved_to(study: Study, hypothesis: Hypothesis, values: dict[str, Any]) -> Array:
    """Return the contrasts of the same comparison, made at the given values of other variables."""
    design = study.design
    interacting = set(partners(study, hypothesis))
    for name in values:
        if not {f.name for f in design.factors_of(name)} & interacting:
            raise _no_interaction(study.design, hypothesis, name)
    # With the values fixed, the model is one in the remaining columns alone.
    kept = design.without({f.name for name in values for f in design.factors_of(name)})[1]
    scaled = design_at(study, values) / design.scales
    weights = np.linalg.lstsq(scaled[:, kept], scaled, rcond=None)[0]
    if np.abs(scaled[:, kept] @ weights - scaled).max() > 1e-6 * np.abs(scaled).max():
        raise InputError(
            f"at= needs each interaction of {examples(values)} to come with its main effects, as "
            f"'*' writes them. Add those, or write the contrast."
        )
    weights[np.abs(weights) < NEGLIGIBLE] = 0
    weights[:, kept] = np.eye(len(kept))
    A = hypothesis.A[:, kept] / design.scales[kept] @ weights * design.scales
    return np.where(np.abs(A - np.round(A)) < NEGLIGIBLE * np.abs(A), np.round(A), A)


def _no_interaction(design: Design, hypothesis: Hypothesis, name: str) -> InputError:
    tested = design.terms_in(hypothesis.asked_columns)
    own = design.factors_of(name)[0].name
    remedy = f"Add the term {tested[0].name}:{own} to the formula."
    if any(name in design.factors[k].variables for term in tested for k in term.factors):
        remedy = "Test the main effect of a variable that does, as 'group' in '~ group * day'."
    return InputError(
        f"{hypothesis.label!r} does not interact with {name!r} in this formula, or already "
        f"involves it, so its value cannot change the comparison. {remedy}"
    )


def settings_label(hypothesis: Hypothesis) -> str:
    """Tell a comparison from the same one at other values."""
    return f"{hypothesis.label} at " + ", ".join(
        f"{k}={written_value(v)}" for k, v in hypothesis.at
    )


def samples_meant(study: Study, hypothesis: Hypothesis) -> tuple[Mask, list[str]]:
    """Return the samples at the values where a comparison holds, and the variables left pooled.

    A variable is pooled if no sample of some compared group has its value.
    """
    design, chosen, pooled = study.design, dict(hypothesis.at), []
    meant, compared = np.ones(len(study.samples), dtype=bool), ComparedSamples(design, hypothesis.A)
    groups = [compared.samples] if compared.is_numeric else compared.groups()
    for factor in (design.factors[name] for name in partners(study, hypothesis)):
        if set(factor.variables) & set(hypothesis.averaged):
            pooled += factor.variables
            continue
        given = [tidy(study.covariates[v]) == chosen[v] for v in factor.variables if v in chosen]
        there = meant & (np.all(given, axis=0) if given else vanishing(design, factor))
        if all((there & group).any() for group in groups):
            meant = there
        else:
            pooled += factor.variables
    return meant, list(dict.fromkeys(pooled))


def vanishing(design: Design, factor: Factor) -> Mask:
    """Say which samples have 0 in all of a factor's columns."""
    columns = design.columns_with(factor)
    return np.abs(design.matrix / design.scales)[:, columns].max(axis=1) < NEGLIGIBLE


def written_value(value: Any) -> str:
    """Write a value of ``at``."""
    return f"{value:g}" if isinstance(value, float | np.floating) else str(value)
