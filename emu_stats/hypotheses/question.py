"""One hypothesis on one study: the samples that it compares, its reference and its flags."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask
from ..errors import InputError, NotPermutableError
from ..study.study import Study
from .centring import Centring, SeparableCentring
from .compared import ComparedSamples
from .constraints import Constraint, among_common_taxa, centring_of
from .contrasts import Hypothesis

NO_PVALUE = (
    "zero_comparison",
    "reference",
    "not_converged",
    "no_variance",
    "unreplicated",
    "no_null_value",
)
# The data favour no value over another, so the p-value is 1, and there is no estimate.
UNDETERMINED = "undetermined"


@dataclass(frozen=True, eq=False)
class Question:
    """All that a test needs but the paper's fit. There is a constraint for each design column."""

    study: Study
    hypothesis: Hypothesis
    constraints: list[Constraint]

    @property
    def df(self) -> int:
        """The number of contrasts."""
        return len(self.hypothesis.A)

    @cached_property
    def references(self) -> list[Constraint]:
        """The constraint of each contrast, which all its columns must share."""
        found = []
        for a in self.hypothesis.A:
            first, *others = (self.constraints[k] for k in np.flatnonzero(a))
            if any(each != first for each in others):
                raise InputError(
                    f"The contrast {self.hypothesis.label!r} combines columns with different "
                    f"constraints. Give them the same one, through with_constraint."
                )
            found.append(first)
        return found

    @cached_property
    def centrings(self) -> list[Centring]:
        """The centre of each contrast, as a function of plain arrays."""
        both = zip(self.references, self.hypothesis.A, strict=True)
        return [centring_of(constraint, self.study, a) for constraint, a in both]

    @property
    def null_values(self) -> Array:
        """The contrasts under the null, (q, J or 1)."""
        return np.nan_to_num(self.hypothesis.value).reshape(self.df, -1)

    def at_nearer_margin(self: "Asked", estimates: Array) -> "Asked":
        """Give each taxon the edge of the margin that lies on the side of its estimate (J,)."""
        edges = np.where(estimates < 0, -1, 1) * self.hypothesis.margin
        return replace(self, hypothesis=self.hypothesis._replace(value=edges[None]))

    def null_value_of(self, taxa: Indices) -> Array:
        """Return the null values of a single contrast, for the listed taxa."""
        return np.broadcast_to(self.null_values[0], len(self.study.taxa))[taxa]

    @cached_property
    def compared(self) -> ComparedSamples:
        """The groups of samples that are compared."""
        return ComparedSamples(self.study.design, self.hypothesis.A)

    @cached_property
    def absences(self) -> np.ndarray:
        """Each taxon's flag for being absent from a side of the comparison."""
        return self.compared.flags(self.study.present)

    @cached_property
    def is_reference(self) -> Mask:
        """Which taxon, if any, the constraint fixes at 0."""
        fixed = np.zeros(len(self.study.taxa), dtype=bool)
        for g in (g for g in self.centrings if isinstance(g, SeparableCentring)):
            if len(taxa := np.arange(len(fixed))[g.reference_taxa]) == 1:
                fixed[taxa] = True
        return fixed

    @property
    def flags(self) -> np.ndarray:
        """Each taxon's flag, before any test is run."""
        flags = self.absences.astype(object)
        flags[np.broadcast_to(np.isnan(self.hypothesis.value[0]), flags.shape)] = "no_null_value"
        flags[self.is_reference] = "reference"
        return flags

    @property
    def tested_factors(self) -> set[str]:
        """The factors of the terms that the contrasts involve."""
        return set(self.study.design.factors_in(self.hypothesis.columns))

    def table(self, taxa: Indices, **found: Any) -> pd.DataFrame:
        """Return the columns that every test has, with what one found for the listed taxa."""
        blank = dict.fromkeys(("estimate", "se", "lower", "upper", "statistic"), np.nan)
        columns = {**blank, "df": self.df, "pvalue": np.nan, "qvalue": np.nan}
        known = {"prevalence": self.study.prevalence[taxa], "flag": self.flags[taxa]}
        return pd.DataFrame(columns | known | found, self.study.taxa[taxa].rename("taxon"))

    def require_enough_units(self) -> None:
        """Refuse a test whose robust covariance cannot have full rank."""
        if (units := self.study.units) <= self.df:
            raise InputError(
                f"A joint test of {self.df} coefficients needs at least {self.df + 1} clusters, "
                f"and there are {units}: with fewer, their robust covariance is singular. Test "
                f"single contrasts instead."
            )

    def require_single(self, what: str) -> None:
        """Refuse a joint hypothesis, where ``what`` needs one contrast."""
        if self.df > 1:
            raise InputError(
                f"{what} needs one coefficient or contrast, and {self.hypothesis.label!r} has "
                f"{self.df}. Name one design column, or a difference of two."
            )


def compares_subjects(study: Study, hypothesis: Hypothesis) -> bool:
    """Say whether a test is of the very factor that was taken for clusters, and so is not."""
    return study.subjects in study.design.factors_in(hypothesis.asked_columns)


def question_of(study: Study, hypothesis: Hypothesis, constraints: list[Constraint]) -> Question:
    """Put a hypothesis to a study that has not been fitted."""
    own = study.unclustered if compares_subjects(study, hypothesis) else study
    return Question(own, hypothesis, constraints)


Asked = TypeVar("Asked", bound=Question)


def against_common_taxa(question: Asked) -> Asked:
    """Give a test by permutation its reference: by default the median of the common taxa."""
    if any(each != question.references[0] for each in question.references):
        raise NotPermutableError(
            f"A joint test of {question.hypothesis.label!r} by permutation needs one constraint "
            f"for all its columns. Give them the same one, through with_constraint."
        )
    tested = zip(question.constraints, question.hypothesis.columns, strict=True)
    constraints = [among_common_taxa(k, question.study) if used else k for k, used in tested]
    return replace(question, constraints=constraints)
