"""Hypotheses: from names, contrasts and arrays to rows of a contrast matrix."""

import re
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import patsy

from ..arrays import Array, Groups, Mask, codes_of_rows
from ..errors import InputError, examples, unknown_name
from ..study.design import Design, Factor, Term


class Hypothesis(NamedTuple):
    """The null that the centred contrasts ``A`` (q, p) equal ``value`` (q,).

    If the user chose values ``at`` which to compare, or variables to be ``averaged`` over,
    ``asked`` has the contrasts before that. A single contrast may have a value for each taxon,
    (1, J), which is NaN where there is none. With a ``margin``, the null is that it lies no
    farther than that from 0.
    """

    label: str
    A: Array
    value: Array
    asked: Array | None = None
    at: tuple[tuple[str, Any], ...] = ()
    averaged: tuple[str, ...] = ()
    margin: float = 0.0

    @property
    def as_asked(self) -> Array:
        """The contrasts (q, p) that the user named."""
        return self.A if self.asked is None else self.asked

    @property
    def asked_columns(self) -> Mask:
        """The design columns (p,) that the user named."""
        return np.asarray(self.as_asked.any(axis=0))

    @property
    def columns(self) -> Mask:
        """The design columns (p,) that the contrasts involve."""
        return np.asarray(self.A.any(axis=0))


def _squeeze(name: str) -> str:
    return re.sub(r"\s+", "", name).replace('"', "'")


def named_terms(design: Design, name: str) -> list[Term]:
    """Find a term by its name, or the terms made of exactly the named variables."""
    wanted = _squeeze(name)
    if exact := [term for term in design.terms if _squeeze(term.name) == wanted]:
        return exact
    parts = sorted(wanted.split(":"))

    def spellings(term: Term) -> list[list[str]]:
        variables = {v for factor in term.factors for v in design.factors[factor].variables}
        return [sorted(map(_squeeze, names)) for names in (term.factors, variables)]

    return [term for term in design.terms if parts in spellings(term)]


def factor_named(design: Design, asked: Any) -> Factor | None:
    """Return the categorical factor that a hypothesis names as a whole, if it does."""
    terms = named_terms(design, asked) if isinstance(asked, str) else []
    factors = [design.factors[name] for term in terms for name in term.factors]
    whole = len(factors) == 1 and factors[0].levels and factors[0].name not in design.columns
    return factors[0] if whole else None


def baseline_of(design: Design, factor: Factor) -> str:
    """Return the level that the coding takes as 0, or failing that the first."""
    levels, codes = factor.levels or [], np.array(factor.codes)
    zero = np.unique(codes[~design.matrix[:, design.main_columns(factor)].any(axis=1)])
    return levels[zero[0] if len(zero) == 1 else codes.min()]


def _unknown_level(design: Design, text: str) -> InputError | None:
    for factor in design.factors.values():
        names = "|".join(re.escape(name) for name in (factor.name, factor.short_name))
        for level in re.findall(rf"(?<!\w)(?:{names})\[(?:T\.)?(.*?)\]", text):
            own = [c for c in design.columns if c.startswith(f"{factor.name}[")]
            if (
                own
                and factor.levels
                and not any(f".{level}]" in c or f"[{level}]" in c for c in own)
            ):
                fault = (
                    "is its baseline, and has no column" if level in factor.levels else "is not one"
                )
                return InputError(
                    f"The levels of {factor.short_name!r} are {examples(factor.levels, 12)}, and "
                    f"{level!r} {fault}. The nearest names are {examples(own, 12)}."
                )
    return None


def _named_columns(design: Design, name: str) -> list[int]:
    if name in design.columns:
        return [design.columns.index(name)]
    columns = [k for k, column in enumerate(design.columns) if _squeeze(column) == _squeeze(name)]
    short = [
        k for k, column in enumerate(design.short_columns) if _squeeze(column) == _squeeze(name)
    ]
    return (
        columns
        or (short if len(short) == 1 else [])
        or [k for term in named_terms(design, name) for k in term.columns]
    )


def _unknown_term(design: Design, name: object) -> InputError:
    known = [*design.columns, *(term.name for term in design.terms), *design.variables]
    return _unknown_level(design, str(name)) or unknown_name("term", name, known)


def term_columns(design: Design, name: Any) -> list[int]:
    """Return the design columns of a column, a term or a variable."""
    if columns := _named_columns(design, str(name)):
        return columns
    raise _unknown_term(design, name)


def parse_hypothesis(design: Design, hypothesis: Any) -> Hypothesis:
    """Turn a name, a linear constraint, a list of those or an array into a hypothesis."""
    parts = [hypothesis] if isinstance(hypothesis, str) else hypothesis
    if isinstance(parts, list | tuple) and parts and all(isinstance(part, str) for part in parts):
        parsed = [_parse_text(design, part) for part in parts]
        label = ", ".join(part.label for part in parsed)
        A, stated = np.vstack([h.A for h in parsed]), np.concatenate([h.value for h in parsed])
    else:
        A = _parse_array(design, hypothesis)
        label, stated = _spell(design, A), np.zeros(len(A))
    norms = np.linalg.norm(A / design.scales, axis=1, keepdims=True)
    if not norms.all() or np.linalg.matrix_rank(A / design.scales / norms) < len(A):
        raise InputError(
            f"The hypothesis {label!r} has a row that is zero or redundant. Remove that row."
        )
    if design.confounded(A).any():
        raise InputError(
            f"{label!r} cannot be tested: it involves the intercept, which is confounded with "
            "each taxon's unknown detection effect. Test a difference between levels, or the "
            "effect of a covariate."
        )
    return Hypothesis(label, A, stated)


def _parse_text(design: Design, text: str) -> Hypothesis:
    if columns := _named_columns(design, text):
        label = design.columns[columns[0]] if len(columns) == 1 else text
        return Hypothesis(label, np.eye(len(design.columns))[columns], np.zeros(len(columns)))
    try:
        constraint = patsy.DesignInfo(design.columns).linear_constraint(_in_full(design, text))
    except patsy.PatsyError as error:
        if "unrecognized token" in error.message or not text.strip():
            raise _unknown_term(design, text) from error
        raise InputError(f"The hypothesis {text!r} cannot be used: {error.message}.") from error
    A = np.array(constraint.coefs, dtype=float)
    return Hypothesis(_spell(design, A), A, constraint.constants.ravel())


def _in_full(design: Design, text: str) -> str:
    """Replace the short spellings of columns by their names."""
    short = design.short_columns
    names = {s: c for s, c in zip(short, design.columns, strict=True) if short.count(s) == 1}
    names |= {column: column for column in design.columns}
    longest_first = "|".join(map(re.escape, sorted(names, key=len, reverse=True)))
    return re.sub(rf"(?<!\w)(?:{longest_first})(?!\w)", lambda found: names[found[0]], text)


def _parse_array(design: Design, hypothesis: Any) -> Array:
    labels = getattr(hypothesis, "columns", getattr(hypothesis, "index", None))
    try:
        A = np.atleast_2d(np.array(hypothesis, dtype=float))
    except (TypeError, ValueError):
        A = np.empty((0, 0))
    if hasattr(labels, "inferred_type") and labels is not None and labels.inferred_type == "string":
        for label in set(labels) - set(design.columns):
            raise _unknown_term(design, label)
        A = A @ np.eye(len(design.columns))[[design.columns.index(label) for label in labels]]
    if A.ndim != 2 or not len(A) or A.shape[1] != len(design.columns) or not np.isfinite(A).all():
        raise InputError(
            "A hypothesis is a term, a contrast, or a finite array with one column for each of "
            f"the {len(design.columns)} design columns: {examples(design.columns, 12)}."
        )
    return A


def _spell(design: Design, A: Array) -> str:
    def spell_row(a: Array) -> str:
        order = sorted(np.flatnonzero(a), key=lambda k: a[k] < 0)
        factors = {k: "" if abs(a[k]) == 1 else f"{abs(a[k]):g} * " for k in order}
        text = "".join(
            f" {'-' if a[k] < 0 else '+'} {factors[k]}{design.columns[k]}" for k in order
        )
        return text.removeprefix(" + ").strip() or "0"

    return ", ".join(map(spell_row, A))


def pairwise_hypotheses(design: Design, name: str) -> list[Hypothesis]:
    """Compare each level of a factor, or cell of an interaction, with each earlier one."""
    term_columns(design, name)
    terms = named_terms(design, name)
    factors = [design.factors[factor] for term in terms for factor in term.factors]
    all_levelled = all(factor.levels and factor.codes for factor in factors)
    if len(terms) != 1 or not factors or not all_levelled:
        raise InputError(
            f"Pairwise comparisons need a factor that is a term of the formula, and {name!r} is "
            f"not one. For a number that stands for groups, write C(...) in the formula."
        )
    own = set(terms[0].factors)
    terms = [term for term in design.terms if term.factors and set(term.factors) <= own]
    columns = [k for term in terms for k in term.columns]
    first = Groups(codes_of_rows(*(factor.codes for factor in factors))).first
    coding = np.zeros((len(first), len(design.columns)))
    coding[:, columns] = design.matrix[first][:, columns]
    labels = list(zip(*(factor.labels for factor in factors), strict=True))
    names = [":".join(labels[i]) for i in first]
    return [
        parse_hypothesis(design, coding[b] - coding[a])._replace(label=f"{names[b]} - {names[a]}")
        for a, b in combinations(range(len(first)), 2)
    ]


def term_hypotheses(design: Design, nuisance: list[int]) -> list[Hypothesis]:
    """Return the joint hypothesis of each term that can be tested."""
    terms = [term for term in design.terms if not design.constant[term.columns].any()]
    names = [term.name for term in terms if term.columns[0] not in nuisance]
    if not names:
        raise InputError("Every term involves the intercept, so none can be tested as a whole.")
    return [parse_hypothesis(design, name)._replace(label=name) for name in names]
