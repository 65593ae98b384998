"""A design matrix with its terms as plain data, and the checks that it must pass."""

import math
import re
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ..arrays import Array, Mask
from ..errors import InputError, count_of, examples
from ..memory import require_memory_for_fit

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

    @property
    def labels(self) -> list[str]:
        """Each sample's level. A number has none."""
        return [(self.levels or [])[code] for code in self.codes or ()]

    @property
    def used_levels(self) -> list[str]:
        """The levels that some sample has, in their order."""
        return [(self.levels or [])[code] for code in sorted(set(self.codes or ()))]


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
    def spreads(self) -> list[float | None]:
        """How far each column's high side lies above its low one, or None if it codes groups."""
        found: list[float | None] = [None] * len(self.columns)
        for term in self.terms:
            numbers = [name for name in term.factors if not self._codes_groups(self.factors[name])]
            if term.factors and not numbers:
                continue
            # An interaction's own spread would depend on where its numbers have their zeros.
            plain = bool(numbers) and all(name in self.columns for name in numbers)
            for k in (k for k in term.columns if not np.isin(self.matrix[:, k], (0, 1)).all()):
                own = [self.columns.index(name) for name in numbers] if plain else [k]
                found[k] = float(np.prod([_spread(self.matrix[:, m]) for m in own]))
        return found

    def _codes_groups(self, factor: Factor) -> bool:
        """Tell groups from a number, which has a unit even if it takes only two values."""
        return bool(factor.levels) and (
            factor.levels == ["0", "1"] or factor.name not in self.columns
        )

    @cached_property
    def short_columns(self) -> list[str]:
        """Each column's name without its coding, as ``Group[T.CRC]``."""
        columns = list(self.columns)
        for term in self.terms:
            for factor in (self.factors[name] for name in term.factors):
                for k in term.columns:
                    columns[k] = columns[k].replace(factor.name, factor.short_name, 1)
        return columns

    @property
    def variables(self) -> list[str]:
        """The covariates that the factors read."""
        return list(dict.fromkeys(v for factor in self.factors.values() for v in factor.variables))

    def terms_in(self, columns: Mask) -> list[Term]:
        """List the terms that have any of some columns (p,)."""
        return [term for term in self.terms if columns[term.columns].any()]

    def factors_in(self, columns: Mask) -> list[str]:
        """Name the factors of those terms."""
        return list(dict.fromkeys(k for term in self.terms_in(columns) for k in term.factors))

    def columns_with(self, factor: Factor) -> list[int]:
        """List the columns of every term that has a factor."""
        return [k for term in self.terms if factor.name in term.factors for k in term.columns]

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


def _spread(column: Array) -> float:
    """Weigh each sample by its distance from the mean, and set the two sides' means apart."""
    centred = column - column.mean()
    return 2 * float(centred @ centred) / (float(np.abs(centred).sum()) or 1)


def require_room(samples: int, taxa: int, widths: dict[str, int]) -> None:
    """Refuse a design whose terms have too many columns for the samples, or for the memory."""
    if samples <= (columns := sum(widths.values())):
        widest = max(widths, key=lambda name: widths[name])
        raise InputError(
            f"The design has {count_of(columns, 'column')} but only {count_of(samples, 'sample')}; "
            f"it needs more samples than columns. Its widest term, {widest!r}, takes "
            f"{widths[widest]}. Simplify the formula, or give subjects or cages as groups=."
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
    _check_rank(X, names, _empty_cell(design))
    if p == 0 or np.abs(X @ design.constant - 1).max() > 1e-6:
        raise InputError(
            "The design has no intercept in its span, and needs one to absorb each taxon's "
            "detection effect. Remove '0 +' or '- 1' from the formula, or add a column of ones."
        )


def _empty_cell(design: Design) -> str | None:
    """Name a combination of crossed factors that has no samples, unless most have none."""
    for term in (term for term in design.terms if len(term.factors) > 1):
        factors = [design.factors[name] for name in term.factors]
        if not all(factor.codes for factor in factors):
            continue
        seen = set(zip(*(factor.codes or () for factor in factors), strict=True))
        every = [sorted(set(factor.codes or ())) for factor in factors]
        if len(seen) < (cells := math.prod(map(len, every))) < 2 * len(seen):
            empty = next(cell for cell in product(*every) if cell not in seen)
            where = " and ".join(
                f"{f.short_name} is {(f.levels or [])[k]!r}"
                for f, k in zip(factors, empty, strict=True)
            )
            others = cells - len(seen) - 1
            more = f", nor in {count_of(others, 'other combination')}" if others > 0 else ""
            added = " + ".join(factor.name for factor in factors)
            return (
                f"There are no samples where {where}{more}, so the interaction {term.name} cannot "
                f"be estimated. Write {added} in its place, or make one column of the combinations."
            )
    return None


def _check_rank(X: Array, names: list[str], cause: str | None) -> None:
    norms = np.linalg.norm(X, axis=0)
    unit = X / np.where(norms > 0, norms, 1)
    if (np.abs(np.linalg.qr(unit).R.diagonal()) > ALIAS_TOL).all():
        return
    if cause is not None:
        raise InputError(cause)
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
        f"merge levels. A factor nested in another, such as cages in treatments, goes in groups=."
    )


class Substitution:
    """Rebuilds the columns that involve some factors, from new values of their own coding.

    Every such column is a sum of products of that coding with columns of the other factors, so
    the weights of those products can be read off the design.

    Attributes
    ----------
    own : (n, k)
        The factors' indicators and main-effect columns.
    columns : the design columns that involve them
    exact : whether the products give those columns
    """

    def __init__(self, design: Design, factors: set[str]) -> None:
        X, terms = design.matrix, design.terms
        involved = [term for term in terms if factors & set(term.factors)]
        partners = {name for term in involved for name in term.factors} - factors
        self.columns = [k for term in involved for k in term.columns]
        self.own_columns = [
            k for term in involved if set(term.factors) <= factors for k in term.columns
        ]
        self.own = np.column_stack([X[:, self.own_columns], *_indicators(design, factors)])
        self._partners = [
            k for term in terms if set(term.factors) <= partners for k in term.columns
        ]
        self._extra: list[Array] = [np.ones(len(X))]
        # Without a partner's main effect, its indicators stand in.
        for extra in ([], _indicators(design, partners)):
            self._extra += extra
            products = self._products(X, self.own)
            self._scale = np.maximum(np.linalg.norm(products, axis=0), 1e-300)
            wanted = X[:, self.columns]
            self._weights = np.linalg.lstsq(products / self._scale, wanted, rcond=1e-10)[0]
            error = np.abs(products / self._scale @ self._weights - wanted)
            self.exact = bool((error <= 1e-8 * design.scales[self.columns]).all())
            if self.exact:
                break

    def apply(self, X: Array, own: Array) -> Array:
        """Return the design ``X`` (n, p), with ``own`` (n, k) in place of the factors' coding."""
        changed = X.copy()
        # Rounding restores the exact 0s and 1s by which equal rows are pooled.
        rebuilt = self._products(X, own) / self._scale @ self._weights
        whole = np.round(rebuilt)
        changed[:, self.columns] = np.where(np.abs(rebuilt - whole) < 1e-11, whole, rebuilt)
        changed[:, self.own_columns] = own[:, : len(self.own_columns)]
        return changed

    def _products(self, X: Array, own: Array) -> Array:
        own = np.column_stack([np.ones(len(X)), own])
        partners = np.column_stack([X[:, self._partners], *self._extra])
        return (own[:, :, None] * partners[:, None, :]).reshape(len(X), -1)


def _indicators(design: Design, names: set[str]) -> list[Array]:
    codes = [factor.codes for name, factor in design.factors.items() if name in names]
    return [np.eye(max(each) + 1)[each] for each in codes if each is not None]
