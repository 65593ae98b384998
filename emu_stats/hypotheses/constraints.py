"""Constraints: what each fold change is relative to."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from ..arrays import Array
from ..errors import InputError, count_of, examples, require_choice, require_share
from ..study.design import Design
from ..study.study import Study
from .centring import Centring, GeneralCentring, SeparableCentring
from .contrasts import term_columns

# Statistic: the paper's width of the smoothing, for a difference between two groups.
GAMMA = 0.1


class Constraint(ABC):
    """A choice of centre for each row of coefficients."""

    @abstractmethod
    def _centring(self, study: Study, unit: float = 1.0) -> Centring:
        """Return the centre of a contrast in this `unit_of`, as a function of plain arrays."""

    @abstractmethod
    def _words(self, brief: bool = False) -> str:
        """Complete the phrase 'relative to ...'. A ``brief`` one fits the axis of a figure."""


ConstraintLike = str | Constraint | Mapping[str, str | Constraint] | None


def _reference_set(taxa: Any) -> tuple[Hashable, ...] | None:
    if taxa is None:
        return None
    listed = list(taxa) if pd.api.types.is_list_like(taxa) else [taxa]
    if not listed:
        raise InputError("The reference set is empty. Name at least one taxon, or pass None.")
    return tuple(dict.fromkeys(x.item() if isinstance(x, np.generic) else x for x in listed))


def _prevalence_cut(share: Any) -> float | None:
    if share is not None:
        require_share("min_prevalence", share)
    return None if share is None else float(share)


def _separable(
    study: Study, taxa: Iterable[Hashable] | None, gamma: float, min_prevalence: float | None = None
) -> SeparableCentring:
    if taxa is None and not min_prevalence:
        return SeparableCentring(study.lowest, gamma)
    reference_taxa = (
        np.arange(study.lowest.stop) if taxa is None else np.sort(study.find_taxa(taxa))
    )
    if min_prevalence is not None:
        prevalence = study.prevalence[reference_taxa]
        reference_taxa = reference_taxa[prevalence >= min_prevalence - 1e-12]
        if not len(reference_taxa):
            raise InputError(
                f"No taxon of the reference is seen in {100 * min_prevalence:g}% of samples; the "
                f"commonest is in {prevalence.max():.1%}. Lower the constraint's min_prevalence."
            )
    return SeparableCentring(reference_taxa, gamma if len(reference_taxa) > 1 else np.inf)


def _over(taxa: Iterable[Hashable] | None, min_prevalence: float | None) -> str:
    seen = f"seen in at least {100 * (min_prevalence or 0):g}% of samples"
    if taxa is None:
        return f"the taxa {seen}" if min_prevalence else "all taxa"
    listed = list(taxa)
    chosen = f"a reference set of {count_of(len(listed), 'taxon')} ({examples(listed, 3)})"
    return f"those {seen} in {chosen}" if min_prevalence else chosen


@dataclass(frozen=True)
class SmoothedMedian(Constraint):
    """Measure fold changes against the typical taxon: the pseudo-Huber centre.

    Parameters
    ----------
    gamma : float, optional
        The width of the smoothing, in the units of the coefficients. Small values approach the
        median and large ones the mean. The default is the paper's 0.1 for groups, and for a number
        0.1 over its spread, so that its unit changes nothing.
    taxa : list of labels, optional
        A reference set, such as spike-ins. The default is all taxa.
    min_prevalence : float, optional
        Centre on the taxa seen in at least this share of samples, such as 0.3. The
        penalty sets the estimates of rare taxa, which makes them a poor reference.
        Every taxon is still estimated and tested.
    """

    gamma: float | None = None
    taxa: Iterable[Hashable] | None = None
    min_prevalence: float | None = None
    # Whether the package chose it. What a user gave is never overruled.
    _is_default: bool = field(default=False, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        """Check the width, and freeze the reference set."""
        if self.gamma is not None:
            if not isinstance(self.gamma, int | float | np.number) or not 0 < self.gamma < np.inf:
                raise InputError(f"gamma must be a positive number, not {self.gamma!r}.")
            object.__setattr__(self, "gamma", float(self.gamma))
        object.__setattr__(self, "taxa", _reference_set(self.taxa))
        object.__setattr__(self, "min_prevalence", _prevalence_cut(self.min_prevalence))

    def _centring(self, study: Study, unit: float = 1.0) -> Centring:
        return _separable(study, self.taxa, self.gamma or GAMMA * unit, self.min_prevalence)

    def _words(self, brief: bool = False) -> str:
        taxa = _over(self.taxa, self.min_prevalence)
        if brief:
            return f"the median of {taxa}"
        if self.gamma in (None, GAMMA):
            return f"the smoothed median over {taxa}"
        return f"the smoothed median (gamma = {self.gamma:g}) over {taxa}"


@dataclass(frozen=True)
class Mean(Constraint):
    """Measure log fold changes against their mean.

    Parameters
    ----------
    taxa : list of labels, optional
        A reference set, such as spike-ins. The default is all taxa.
    min_prevalence : float, optional
        Centre on the taxa seen in at least this share of samples, such as 0.3. The
        penalty sets the estimates of rare taxa, which makes them a poor reference.
        Every taxon is still estimated and tested.
    """

    taxa: Iterable[Hashable] | None = None
    min_prevalence: float | None = None

    def __post_init__(self) -> None:
        """Freeze the reference set."""
        object.__setattr__(self, "taxa", _reference_set(self.taxa))
        object.__setattr__(self, "min_prevalence", _prevalence_cut(self.min_prevalence))

    def _centring(self, study: Study, unit: float = 1.0) -> Centring:
        return _separable(study, self.taxa, np.inf, self.min_prevalence)

    def _words(self, brief: bool = False) -> str:
        return f"the mean log fold change over {_over(self.taxa, self.min_prevalence)}"


@dataclass(frozen=True)
class Reference(Constraint):
    """Measure fold changes against one taxon.

    Parameters
    ----------
    taxon : label
        If this taxon's true abundance does not change, the estimates are absolute.
    """

    taxon: Hashable

    def __post_init__(self) -> None:
        """Refuse a list."""
        if self.taxon is None or pd.api.types.is_list_like(self.taxon):
            raise InputError("Reference takes one taxon. For several, use Mean(taxa=...).")
        if isinstance(self.taxon, np.generic):
            object.__setattr__(self, "taxon", self.taxon.item())

    def _centring(self, study: Study, unit: float = 1.0) -> Centring:
        return _separable(study, [self.taxon], np.inf)

    def _words(self, brief: bool = False) -> str:
        return f"the reference taxon {examples([self.taxon])}"


@dataclass(frozen=True)
class Custom(Constraint):
    """Measure log fold changes against any smooth centre.

    Parameters
    ----------
    function : callable
        Maps an array of coefficients, in the order of ``model.endog_names``, to a
        number. It must satisfy ``g(b + a) = g(b) + a``.
    gradient : callable, optional
        Maps the same array to the derivatives of `function`. The default is
        central differences, which take two calls for each taxon.

    Notes
    -----
    Both are checked on first use. Null fits use the augmented Lagrangian, which
    finds a local optimum. `EmuResults.save` cannot store the functions.
    """

    function: Callable[[Array], float]
    gradient: Callable[[Array], Array] | None = None

    def __post_init__(self) -> None:
        """Refuse anything that cannot be called."""
        if not callable(self.function) or not (self.gradient is None or callable(self.gradient)):
            raise InputError("Custom takes a function, and optionally its gradient function.")

    def _centring(self, study: Study, unit: float = 1.0) -> Centring:
        if study.ranks is not None:
            raise InputError(
                "A custom constraint is a function of one rank's taxa. Give one rank=."
            )
        centring = GeneralCentring(self.function, self.gradient)
        probes = np.random.default_rng(0).normal(size=(4, len(study.taxa)))
        try:
            self._check(centring, probes[0], probes[1])
            self._check(centring, 0.3 * probes[2] - 1, probes[3])
        except InputError:
            raise
        except (TypeError, ValueError, IndexError, KeyError) as error:
            raise InputError(
                f"The custom constraint must map an array of {len(study.taxa)} coefficients to "
                f"one number, but failed: {error!r}"
            ) from error
        return centring

    def _check(self, centring: Centring, b: Array, direction: Array) -> None:
        for shift in (0.7, -3.1):
            moved = centring.centre(b + shift) - centring.centre(b)
            if not abs(moved - shift) < 1e-6:
                raise InputError(
                    "A custom constraint must satisfy g(b + a) = g(b) + a, but shifting every "
                    f"coefficient by {shift} moved it by {moved:.6g}."
                )
        if self.gradient is None:
            return
        given = np.asarray(self.gradient(b.copy()), dtype=float)
        if given.shape != b.shape:
            raise InputError(f"The custom gradient must have shape {b.shape}, not {given.shape}.")
        for d in (direction, np.ones_like(b)):
            slope = (centring.centre(b + 1e-5 * d) - centring.centre(b - 1e-5 * d)) / 2e-5
            if not abs(given @ d - slope) <= 1e-4 * np.linalg.norm(given * d) + 1e-7:
                raise InputError(
                    f"The custom gradient is wrong: it gives a slope of {given @ d:.6g} where the "
                    f"function has {slope:.6g}. Correct it, or leave it out."
                )

    def _words(self, brief: bool = False) -> str:
        return f"the custom reference {getattr(self.function, '__name__', 'function')!r}"

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle by value, so that lambdas and notebook functions survive."""
        return _unpickle_custom, (cloudpickle.dumps((self.function, self.gradient)),)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Custom":
        """Share the functions, as copies of functions do."""
        return self


def _unpickle_custom(functions: bytes) -> Custom:
    return Custom(*cloudpickle.loads(functions))


@dataclass(frozen=True, eq=False)
class StoredCustom(Constraint):
    """What a file keeps of a `Custom`: its value and gradient at one row of the estimate."""

    description: str
    row: Array
    value: float
    slopes: Array

    def _centring(self, study: Study, unit: float = 1.0) -> Centring:
        return self

    def _words(self, brief: bool = False) -> str:
        return self.description

    def centre(self, b: Array, guess: float | None = None) -> float:
        """Return the stored centre."""
        if not np.array_equal(b, self.row):
            raise self.refusal()
        return self.value

    def gradient(self, b: Array, guess: float | None = None) -> Array:
        """Return the stored gradient."""
        self.centre(b)
        return self.slopes

    @staticmethod
    def refusal() -> InputError:
        """Explain what a loaded fit needs."""
        return InputError(
            "A custom constraint's function is not stored in a file, and score tests and "
            "contrasts need it. Supply it again: results.with_constraint(Custom(function))."
        )


TYPICAL = SmoothedMedian(_is_default=True)


def is_default(constraint: Constraint) -> bool:
    """Say whether the user left the reference to the package."""
    return isinstance(constraint, SmoothedMedian) and constraint._is_default


def among_common_taxa(constraint: Constraint, study: Study) -> Constraint:
    """Confine the usual median to the common taxa, since rare ones follow the depth."""
    if constraint not in (SmoothedMedian(), SmoothedMedian(GAMMA)):
        return constraint
    assert isinstance(constraint, SmoothedMedian)
    return replace(constraint, min_prevalence=study.common_prevalence)


def unit_of(design: Design, a: Array) -> float:
    """Return the size of a contrast (p,) that moves a taxon as much as 1 does between two groups.

    Only the terms of lowest order count, so a comparison keeps its unit at any value of another
    variable.
    """
    terms = design.terms_in(a != 0)
    order = min(len(term.factors) for term in terms)
    spreads = {k: design.spreads[k] for t in terms if len(t.factors) == order for k in t.columns}
    used = {k: spread for k, spread in spreads.items() if a[k]}
    if None in used.values():
        return 1.0
    return max(abs(float(a[k])) / (spread or 1) for k, spread in used.items())


def centring_of(constraint: Constraint, study: Study, a: Array) -> Centring:
    """Return the centre of the contrast ``a`` (p,), as a function of plain arrays."""
    return constraint._centring(study, unit_of(study.design, a))


def reference_of(constraint: Constraint, brief: bool = False) -> str:
    """Complete the phrase 'relative to ...'."""
    return constraint._words(brief)


def is_chosen(constraint: Constraint) -> bool:
    """Say whether the user named the reference's taxa, as they would spike-ins."""
    return isinstance(constraint, Reference) or getattr(constraint, "taxa", None) is not None


def assign_constraints(constraint: Any, study: Study) -> list[Constraint]:
    """Return the constraint of each design column, checked against the study."""
    columns = study.design.columns
    if isinstance(constraint, Mapping):
        chosen: dict[int, Constraint] = {}
        for term, given in constraint.items():
            for k in term_columns(study.design, term):
                if chosen.setdefault(k, _parse(given)) != _parse(given):
                    raise InputError(f"The column {columns[k]!r} is given two constraints.")
        assigned = [chosen.get(k, TYPICAL) for k in range(len(columns))]
    else:
        assigned = [_parse(constraint)] * len(columns)
    for distinct in {id(each): each for each in assigned}.values():
        distinct._centring(study)
    return assigned


def _parse(constraint: Any) -> Constraint:
    if constraint is None:
        return TYPICAL
    if isinstance(constraint, Constraint):
        return constraint
    if callable(constraint):
        raise InputError("Pass a constraint object, such as Mean(), or Custom(function).")
    require_choice("A constraint given by name", constraint, ("smoothed_median", "mean"))
    return Mean() if constraint == "mean" else SmoothedMedian()
