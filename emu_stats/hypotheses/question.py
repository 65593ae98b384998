"""One hypothesis on one study: the samples that it compares, its reference and its flags."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask, codes_of_rows
from ..errors import InputError, NotPermutableError
from ..study.design import Design, Factor
from ..study.study import Study
from .centring import Centring, SeparableCentring
from .constraints import Constraint, among_common_taxa, centring_of
from .contrasts import Hypothesis


class Difference(NamedTuple):
    """One level of a variable against another or, without levels, its slope."""

    variable: str
    levels: tuple[str, str] | None
    # Phrases such as "site is gut".
    held: tuple[str, ...] = ()
    # In an interaction, what differs between the levels, such as "the change after day 21".
    change: str = ""


class ComparedSamples:
    """The cells behind contrasts ``A`` (q, p).

    Only the part of the design that interacts with the tested columns counts. Its
    discrete factors cut the samples into cells. Writing each contrast as a
    weighted sum of that part's rows then shows which cells it uses, under any coding.
    """

    def __init__(self, design: Design, A: Array) -> None:
        tested = np.flatnonzero(A.any(axis=0))
        if design.factors:
            columns, self.factors = _formula_part(design, tested)
            codes = [np.array(f.codes) for f in self.factors if f.codes is not None]
        else:
            (columns, codes), self.factors = _matrix_part(design, tested), []
        columns = sorted({*columns, *np.flatnonzero(design.constant).tolist()})
        # The design columns of that part.
        self.columns = columns
        self._X = design.matrix[:, columns] / design.scales[columns]
        self._A = A[:, columns] / design.scales[columns]
        self._A /= np.linalg.norm(self._A, axis=1, keepdims=True)
        self._cell = codes_of_rows(np.zeros(len(self._X)), *codes)
        self._members = self._cell == np.arange(self._cell.max() + 1)[:, None]
        weights = np.linalg.lstsq(self._X.T, self._A.T, rcond=None)[0]
        self._weights, self._contrast = weights, A[0, columns] / design.scales[columns]
        size = np.abs(weights).sum(axis=0)
        self._used = (self._members @ np.abs(weights) > 1e-8 * size).any(axis=1)
        self._net = self._members @ weights / size
        self._single = A[0, tested[0]] if len(A) == len(tested) == 1 else None
        self._name = design.columns[tested[0]]
        self._slope = design.matrix[:, tested[0]] if not codes and len(columns) == 2 else None
        self._unit = np.linalg.norm(A[0, columns] / design.scales[columns]) * size[0]

    @property
    def is_numeric(self) -> bool:
        """Whether the contrast's size depends on the unit of a covariate."""
        return bool(np.abs(self._net).sum(axis=0).min() < 1e-6)

    @property
    def samples(self) -> Mask:
        """The samples (n,) in the cells that the contrasts use."""
        return self._used[self._cell]

    @property
    def indicators(self) -> Array | None:
        """The indicators (n, cells) of the cells used, unless a covariate varies within them."""
        return None if self.is_numeric else self._members[self._used].T.astype(float)

    def groups(self) -> list[Mask]:
        """Split the samples into what is compared: cells, or the ends of a numeric covariate."""
        if not self.is_numeric:
            return list(self._members[self._used])
        along = self._weights[:, 0]
        low, high = np.quantile(along[self.samples], [1 / 3, 2 / 3])
        middle = (low + high) / 2 if low < high else along[self.samples].mean()
        ends = (along <= min(low, middle), along >= high if low < high else along > middle)
        return [end & self.samples for end in ends if (end & self.samples).any()]

    def sides(self) -> list[Mask]:
        """List the samples that count for a contrast, and those that count against it.

        In a joint test of a factor, each level is a side, whichever is the baseline.
        """
        if len(self._A) > 1 and not self.is_numeric:
            return self.groups()
        signed = self._weights / np.abs(self._weights).max(axis=0)
        return [side for side in (*(signed > 1e-8).T, *(signed < -1e-8).T) if side.any()]

    def flags(self, present: Mask) -> np.ndarray:
        """Flag each taxon, from where it was seen (n, J)."""
        seen = np.array([present[rows].any(axis=0) for rows in self._members])
        flags = np.full(present.shape[1], "", dtype=object)
        partly = np.flatnonzero(~seen[self._used].all(axis=0))
        # Unless every cell has a coefficient of its own, other cells may stand in for an empty one.
        if len(seen) != self._X.shape[1]:
            patterns, pattern_of = np.unique(seen[:, partly].T, axis=0, return_inverse=True)
            blind = np.array([not self._estimable(p[self._cell]) for p in patterns], dtype=bool)
            partly = partly[blind[pattern_of.ravel()]]
        flags[partly] = "separated"
        flags[~seen[self._used].any(axis=0)] = "zero_comparison"
        if self._slope is not None:
            for extreme in (self._slope.min(), self._slope.max()):
                flags[~present[self._slope != extreme].any(axis=0)] = "separated"
        return flags

    def difference(self) -> Difference | None:
        """Say what one contrast compares, where there is a plain way to."""
        if self._slope is not None and self._single == 1:
            return Difference(self.factors[0].short_name if self.factors else self._name, None)
        net = self._net[:, 0] * self._unit
        if self._used.sum() != 2 or not np.allclose(np.sort(net[self._used]), [-1, 1]):
            return None
        high, low = self._members[[net.argmax(), net.argmin()]].argmax(axis=1)
        changes, held = [], []
        for factor in self.factors:
            # With a numeric factor in play, the weights do not say at which value it is held.
            if factor.levels is None or factor.codes is None:
                return None
            first, second = (factor.levels[factor.codes[i]] for i in (high, low))
            if first == second:
                held.append(f"{factor.short_name} is {first}")
            else:
                changes.append(Difference(factor.short_name, (first, second)))
        return changes[0]._replace(held=tuple(held)) if len(changes) == 1 else None

    @property
    def weights(self) -> Array:
        """The weights (n,) of the samples' log abundances whose sum is the first contrast."""
        return self._weights[:, 0] * np.linalg.norm(self._contrast)

    def _estimable(self, rows: Mask) -> bool:
        X = self._X[rows]
        weights = np.linalg.lstsq(X.T, self._A.T, rcond=None)[0]
        return bool(np.abs(X.T @ weights - self._A.T).max() < 1e-7)


def _formula_part(design: Design, tested: Indices) -> tuple[list[int], list[Factor]]:
    names = {f for term in design.terms if set(term.columns) & set(tested) for f in term.factors}
    # A covariate and its square move together, though they are separate factors.
    variables = {v for name in names for v in design.factors[name].variables}
    names |= {name for name, factor in design.factors.items() if variables & set(factor.variables)}
    for _ in design.terms:
        names |= {f for term in design.terms if names & set(term.factors) for f in term.factors}
    columns = [k for term in design.terms if names & set(term.factors) for k in term.columns]
    return columns, [factor for name, factor in design.factors.items() if name in names]


def _matrix_part(design: Design, tested: Indices) -> tuple[list[int], list[Indices]]:
    """Recover the factors of a bare matrix: columns of one factor never take all joint values."""
    n, p = design.matrix.shape
    codes = {k: np.unique(design.matrix[:, k], return_inverse=True)[1] for k in range(p)}
    discrete = {k: code for k, code in codes.items() if 0 < code.max() < max(2, min(p, n // 2))}

    def linked(a: int, b: int) -> bool:
        joint = len(np.unique(discrete[a] * n + discrete[b]))
        return bool(joint < (discrete[a].max() + 1) * (discrete[b].max() + 1))

    part = [int(k) for k in tested if k in discrete]
    for k in part:
        part += [other for other in discrete if other not in part and linked(k, other)]
    cells = codes_of_rows(np.zeros(n), *(discrete[k] for k in part))
    # A dose with few values is no factor unless there is a column for each of them.
    if cells.max() > len(part):
        part = [k for k in part if discrete[k].max() == 1]
    return [*part, *tested.tolist()], [discrete[k] for k in part]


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
