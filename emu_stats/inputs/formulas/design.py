"""A design matrix with its terms as plain data, and the checks that it must pass."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...core.algebra.arrays import Array, Mask
from ...exceptions import InputError, count_of, examples, option
from ...runtime.memory import require_memory_for_fit

# A column that the others explain to this relative precision is aliased.
ALIAS_TOL = 1e-9


class Factor(NamedTuple):
    """One expression in a formula. If it is discrete, it has levels and a code for each sample."""

    name: str
    variables: list[str]
    levels: list[str] | None = None
    codes: list[int] | None = None

    @property
    def short_name(self) -> str:
        """The variable's name, where the expression only quotes it or chooses its coding."""
        plain = len(self.variables) == 1 and self.name.startswith(
            (f"C({self.variables[0]}", "C(Q(", "Q(")
        )
        return self.variables[0] if plain else self.name

    @property
    def order(self) -> str | None:
        """The levels from first to last, if the coding's contrasts depend on that."""
        depends = len(self.levels or ()) > 1 and re.search(r"\b(Poly|Helmert|Diff)\b", self.name)
        return " < ".join(self.levels or ()) if depends else None


class Term(NamedTuple):
    """A product of factors, and the design columns that code it."""

    name: str
    factors: list[str]
    columns: list[int]


@dataclass(frozen=True, eq=False)
class Design:
    """A design (n, p). Without a formula, each column is a term and there are no factors."""

    matrix: Array
    columns: list[str]
    terms: list[Term]
    factors: dict[str, Factor]

    @classmethod
    def from_matrix(cls, matrix: Array, columns: list[str]) -> "Design":
        """Wrap a matrix that came without a formula."""
        return cls(matrix, columns, [Term(name, [], [k]) for k, name in enumerate(columns)], {})

    @cached_property
    def scales(self) -> Array:
        """The size of each column."""
        return np.abs(self.matrix).max(axis=0)

    @cached_property
    def constant(self) -> Array:
        """The coefficients (p,) that give a constant, along which detection effects act."""
        ones = np.ones(len(self.matrix))
        weights = np.linalg.lstsq(self.matrix / self.scales, ones, rcond=None)[0]
        return np.where(np.abs(weights) > 1e-7, weights, 0) / self.scales

    @cached_property
    def short_columns(self) -> list[str]:
        """Each column's name without its coding, as ``Group[T.CRC]``."""
        columns = list(self.columns)
        for term in self.terms:
            for factor in (self.factors[name] for name in term.factors):
                for k in term.columns:
                    columns[k] = columns[k].replace(factor.name, factor.short_name, 1)
        return columns

    def main_columns(self, factor: Factor) -> list[int]:
        """List the columns of a factor's main effect."""
        return [k for term in self.terms if term.factors == [factor.name] for k in term.columns]

    def factors_of(self, variable: str) -> list[Factor]:
        """Return the factors that read a variable."""
        return [factor for factor in self.factors.values() if variable in factor.variables]

    def without(self, factors: set[str]) -> tuple["Design", list[int]]:
        """Return the design less the terms of some factors, and which columns are left."""
        terms = [term for term in self.terms if not factors & set(term.factors)]
        kept = sorted(k for term in terms for k in term.columns)
        terms = [term._replace(columns=[kept.index(k) for k in term.columns]) for term in terms]
        left = {name: factor for name, factor in self.factors.items() if name not in factors}
        return Design(self.matrix[:, kept], [self.columns[k] for k in kept], terms, left), kept

    def confounded(self, A: Array) -> Mask:
        """Say which contrasts (q, p) involve the intercept."""
        return np.abs(A @ self.constant) > 1e-7 * (np.abs(A) @ np.abs(self.constant))


def require_room(samples: int, taxa: int, widths: dict[str, int]) -> None:
    """Refuse a design whose terms have too many columns for the samples, or for the memory."""
    if samples <= (columns := sum(widths.values())):
        widest = max(widths, key=lambda name: widths[name])
        raise InputError(
            f"The design has {count_of(columns, 'column')} but only {count_of(samples, 'sample')}; "
            f"it needs more samples than columns. Its widest term, {widest!r}, takes "
            f"{widths[widest]}. Simplify the formula, or give subjects or cages as "
            + option("groups")
            + "."
        )
    require_memory_for_fit(samples, taxa, columns)


def check_design(design: Design, samples: list[object]) -> None:
    """Raise `InputError` unless every coefficient can be estimated."""
    X, names = design.matrix, design.columns
    p = X.shape[1]
    if len(set(names)) < p:
        repeated = {name for name in names if names.count(name) > 1}
        raise InputError(f"Duplicate design columns: {examples(sorted(repeated))}. Rename them.")
    if not np.isfinite(X).all():
        k = int(np.flatnonzero(~np.isfinite(X).all(axis=0))[0])
        bad = [samples[i] for i in np.flatnonzero(~np.isfinite(X[:, k]))]
        raise InputError(
            f"The design column {names[k]!r} is infinite for the samples {examples(bad)}. "
            "Correct the covariate or its transformation, such as the log of 0."
        )
    for factor in design.factors.values():
        if factor.levels is not None and len(factor.levels) == 1:
            raise InputError(
                f"The factor {factor.name!r} has only one level, {factor.levels[0]!r}, among the "
                "samples used, so there is nothing to compare. Remove it from the formula."
            )
    _check_rank(X, names)
    if p == 0 or np.abs(X @ design.constant - 1).max() > 1e-6:
        raise InputError(
            "The design has no intercept in its span, and needs one to absorb each taxon's "
            "detection effect. Remove '0 +' or '- 1' from the formula, or add a column of ones."
        )


def _check_rank(X: Array, names: list[str]) -> None:
    norms = np.linalg.norm(X, axis=0)
    unit = X / np.where(norms > 0, norms, 1)
    if (np.abs(np.linalg.qr(unit).R.diagonal()) > ALIAS_TOL).all():
        return
    kept: list[int] = []
    faults = []
    for k, name in enumerate(names):
        weights = np.linalg.lstsq(unit[:, kept], unit[:, k], rcond=None)[0]
        if norms[k] == 0:
            faults.append(f"{name!r} is all zeros")
        elif np.linalg.norm(unit[:, kept] @ weights - unit[:, k]) <= 2 * ALIAS_TOL:
            partners = [names[m] for m, w in zip(kept, weights, strict=True) if abs(w) > 1e-7]
            faults.append(f"{name!r} is aliased with {examples(partners)}")
        else:
            kept.append(k)
    more = f"; and {len(faults) - 5} more" if len(faults) > 5 else ""
    raise InputError(
        f"The design is rank deficient: {'; '.join(faults[:5])}{more}. Remove a redundant term or "
        "merge levels. A factor nested in another, such as cages in treatments, goes in "
        + option("groups")
        + "."
    )
