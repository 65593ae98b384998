"""Formulas: what they use, and the design that patsy builds from them."""

import math
import re
from collections.abc import Mapping, Sized
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.categorical import categorical_to_int

from ..arrays import Array, Mask
from ..errors import InputError, Note, examples, unknown_name
from .design import Design, Factor, Term
from .expressions import (
    FormulaFactor,
    as_python_reads,
    functions_in,
    is_bare,
    learnt_from,
    level_text,
    levels_of,
    quoted,
    variables_in,
    with_constants,
    xor_operands,
)
from .formula_errors import (
    awkward_name,
    caret_error,
    explained,
    refuse_r_operators,
    unknown_level,
    unquoted_names,
)
from .frames import check_finite, check_text_column, for_patsy, tidy

_COLUMN = r"""Q\(\s*(?:'[^'\\]*'|"[^"\\]*")\s*\)|[^\W\d]\w*"""
_CODINGS = ("Treatment", "Sum", "Helmert", "Poly", "Diff")
_PLAIN_LEFT = re.compile(rf"\s*(?:(?:{_COLUMN})\s*\+\s*)+(?:{_COLUMN})\s*~")


class Formula:
    """A parsed formula, with the scope in which it was written.

    ``baseline`` has the level of each variable that its others are compared with.
    """

    def __init__(
        self,
        text: str,
        scope: patsy.EvalEnvironment,
        data: pd.DataFrame,
        baseline: Mapping[str, Any] | None = None,
    ) -> None:
        if not isinstance(text, str):
            raise InputError(f"The formula must be a string, such as '~ group', not {text!r}.")
        self.text, self._columns = text, [str(name) for name in data.columns]
        self._data, self.baseline = data, dict(baseline or {})
        self.scope = scope.with_outer_namespace({"np": np, "log": np.log, "sqrt": np.sqrt})
        refuse_r_operators(text, data)
        try:
            # patsy's parser recurses once for each +, and the left can list thousands of taxa.
            left = _PLAIN_LEFT.match(text)
            parsed = patsy.ModelDesc.from_formula(text[left.end() - 1 :] if left else text)
        except RecursionError as error:
            raise InputError("The formula has too many terms. Pass the taxa as counts=.") from error
        except (patsy.PatsyError, SyntaxError) as error:
            raise explained(error, self.text, self._data) from error
        if awkward := awkward_name(text, self._columns):
            raise awkward
        self.left = [factor.code for term in parsed.lhs_termlist for factor in term.factors]
        # Each term's factors, in the order in which they were written.
        self.terms = [[factor.code for factor in term.factors] for term in parsed.rhs_termlist]
        self._codes = list(dict.fromkeys(code for term in self.terms for code in term))
        self._check_hidden_functions()
        if left:
            self.left = list(dict.fromkeys(re.findall(_COLUMN, left[0])))
        elif len(self.left) != len(parsed.lhs_termlist):
            raise InputError("The left of the formula must be a table, or columns joined by '+'.")

    @property
    def variables(self) -> list[str]:
        """The names that the right-hand side reads."""
        return list(dict.fromkeys(name for code in self._codes for name in variables_in(code)))

    def keep_own_baselines(self) -> None:
        """Forget the baselines of variables that this formula does not read."""
        self.baseline = {k: v for k, v in self.baseline.items() if k in self.variables}

    def column_for(self, variable: str) -> str | None:
        """Return the column of the covariates that a name stands for, if there is one."""
        if variable in self._columns:
            return variable
        return next((name for name in self._columns if as_python_reads(name) == variable), None)

    def adding(self, name: str | None) -> str:
        """Write the right-hand side, with one more variable if one is named."""
        return _written(self.terms if name is None else [*self.terms, [quoted(name)]])

    def replacing(self, code: str, name: str) -> str:
        """Write the right-hand side with a variable in place of one factor."""
        return _written([[quoted(name) if k == code else k for k in term] for term in self.terms])

    @property
    def doubts(self) -> list[Note]:
        """List each column, such as ``C:N``, whose name the formula takes for an expression."""
        return [
            Note(
                f"The formula reads {name} as an expression of other columns, though a column has "
                "that very name.",
                f'To use that column, write Q("{name}").',
            )
            for name in unquoted_names(self.text, self._columns)
        ]

    def differences_from_r(self, variables: Mapping[str, Any]) -> list[Note]:
        """List what R would code otherwise, since a user may compare the numbers."""
        notes = []
        for code in self._codes:
            if "scale" in functions_in(code):
                finding = f"In {code}, the standard deviation has the divisor n, and not n - 1."
                notes.append(Note(finding, "So the estimates differ slightly from R's."))
            column: Any = variables.get(variables_in(code)[0]) if is_bare(code) else None
            if getattr(getattr(column, "dtype", None), "ordered", False) and column.nunique() > 2:
                finding = f"The levels of {code} have an order, but are compared with one baseline."
                notes.append(Note(finding, f"For R's polynomial contrasts, write C({code}, Poly)."))
        return notes

    def counts(self, data: pd.DataFrame | None) -> Any:
        """Evaluate the left-hand side: a table in the caller's scope, or columns of ``data``."""
        first = self.left[0]
        if len(self.left) == 1 and len(getattr(self.scope.namespace.get(first), "shape", ())) == 2:
            return self.scope.namespace[first]
        if data is not None and all(is_bare(code) for code in self.left):
            names = [variables_in(code)[0] for code in self.left]
            if set(names) <= set(self._columns):
                position = {name: k for k, name in reversed([*enumerate(self._columns)])}
                return data.iloc[:, [position[name] for name in names]]
            if len(names) > 1:
                unknown = next(name for name in names if name not in self._columns)
                raise unknown_name("column of counts", unknown, self._columns)
        if len(self.left) > 1:
            raise InputError("The left of the formula must be a table, or columns joined by '+'.")
        try:
            return self.scope.eval(first, inner_namespace={} if data is None else data)
        except Exception as error:
            raise explained(error, self.text, self._data) from error

    def least_widths(self, variables: Mapping[str, Any], samples: pd.Index) -> dict[str, int]:
        """Bound each term's number of columns from below, without building any."""

        def width(code: str) -> int:
            names = [name for name in variables_in(code) if name in variables]
            column = variables[names[0]] if len(names) == 1 else None
            if not isinstance(column, pd.Series):
                return 1
            coded = re.fullmatch(
                r"C\(\s*(\w+|Q\([^()]*\))\s*(,\s*(Treatment|Sum|Helmert|Poly|Diff)\b.*)?\)", code
            )
            discrete = coded or (
                is_bare(code) and column.dtype.kind == "O" and for_patsy(column).dtype.kind == "O"
            )
            if discrete and not coded and column.nunique() > len(column) / 2:
                check_text_column(names[0], for_patsy(column), samples)
            return max(1, column.nunique() - 1) if discrete else 1

        return {":".join(term) or "Intercept": math.prod(map(width, term)) for term in self.terms}

    def build(self, variables: Mapping[str, Any], samples: pd.Index) -> tuple[Design, Mask]:
        """Build the design, and say which rows it kept: a transformation can give NaN."""
        data = self._for_patsy(variables, len(samples))
        for code in self._codes:
            if is_bare(code) and isinstance(data.get(name := variables_in(code)[0]), pd.Series):
                check_text_column(name, data[name], samples)
            if any(getattr(data.get(k), "dtype", bool) != bool for k in xor_operands(code)):  # noqa: E721
                raise caret_error(self.text)
        right = self._right_side(data)
        try:
            with np.errstate(all="ignore"):
                frame = patsy.dmatrix(
                    right,
                    data or _no_columns(samples),
                    self._scope_for_terms(),
                    return_type="dataframe",
                )
                info = frame.design_info
                factors = {f.name(): _describe(i, data) for f, i in info.factor_infos.items()}
        except Exception as error:
            for name, column in data.items():
                if isinstance(column, pd.Series):
                    check_finite(name, column, samples)
                    check_text_column(name, column, samples)
            known = unknown_level(error, self._codes, data)
            raise known or explained(error, self.text, self._data) from error
        if len(frame) < len(samples) or not np.isfinite(frame.to_numpy()).all():
            for name, column in data.items():
                if isinstance(column, pd.Series):
                    check_finite(name, column, samples)
        positions = range(frame.shape[1])
        terms = [
            Term(term.name(), [factor.name() for factor in term.factors], list(positions[span]))
            for term, span in info.term_slices.items()
        ]
        matrix = np.array(frame, dtype=float, order="C")
        kept = np.isin(np.arange(len(samples)), frame.index)
        return Design(matrix, list(info.column_names), terms, factors), kept

    def defined(self, variables: Mapping[str, Any], rows: int) -> Mask:
        """Say where splines and scalings have a value to learn from. One NaN would spoil all."""
        data, found = self._for_patsy(variables, rows), np.ones(rows, dtype=bool)
        for code in (each for term in self._codes for each in learnt_from(term)):
            if np.shape(values := self._value(code, data)) == (rows,):
                found &= ~pd.isna(np.asarray(values))
        return found

    def apply(self, variables: Mapping[str, Any], rows: int, new: pd.DataFrame) -> Array:
        """Code new samples as the model's own were, whose ``variables`` have so many ``rows``."""
        own, constants = self._for_patsy(variables, rows), dict[str, Any]()
        value_of = partial(self._value, data=own)
        frozen = {code: with_constants(code, value_of, constants) for code in self._codes}
        scope = self._scope_for_terms().with_outer_namespace(constants)
        learnt = patsy.dmatrix(
            self._right_side(own, frozen), own or _no_columns(range(rows)), scope
        )
        given = {k: _like(own[k], tidy(new[k])) for k in own if k in new and np.ndim(own[k]) == 1}
        try:
            X = _coded(learnt.design_info, given, len(new))
            both = {k: pd.concat([own[k], v], ignore_index=True) for k, v in given.items()}
            same = X.shape == learnt.shape and np.allclose(X, learnt)
            if same or len(given) < len(own):
                return X
            together = _coded(learnt.design_info, both, rows + len(new))
        except patsy.PatsyError as error:
            raise InputError(f"The new data do not suit the formula: {error.message}") from error
        if not np.allclose(together, np.vstack([learnt, X]), equal_nan=True):
            raise InputError(
                "A term of the formula depends on the other samples, as a rank or a quantile does, "
                "so it cannot be evaluated at new values. Make it a column of the covariates."
            )
        return X

    def baseline_doubts(self, variables: Mapping[str, Any], rows: int) -> list[Note]:
        """Refuse a baseline that no sample has, and list those that change no factor."""
        data, notes = self._for_patsy(variables, rows), []
        for name, level in self.baseline.items():
            codes = [code for code in self._codes if name in variables_in(code)]
            if any(self._levels(code, data) for code in codes):
                continue
            if name not in self._columns:
                raise unknown_name("column for the baseline:", name, self._columns)
            if not codes:
                raise InputError(f"baseline= names {name!r}, which is not in the formula.")
            column = self._data.iloc[:, self._columns.index(name)]
            known = [level_text(each) for each in tidy(column).dropna().unique().tolist()]
            if level_text(level) not in known:
                raise unknown_name(f"level of {name!r}:", level_text(level), known)
            if level_text(level) not in map(level_text, data[name].tolist()):
                raise InputError(
                    f"No sample is left with the baseline {name}={level}. Choose another."
                )
            finding = f"The baseline {name}={level} is no level of {codes[0]}, and has no effect."
            notes.append(Note(finding, "Leave it out."))
        return notes

    def _right_side(
        self, data: Mapping[str, Any], codes: Mapping[str, str] | None = None
    ) -> patsy.ModelDesc:
        """Give patsy the terms, with any other ``codes`` in place of the factors' own."""
        factors = {
            code: FormulaFactor((codes or {}).get(code, code), levels=self._levels(code, data))
            for code in self._codes
        }
        return patsy.ModelDesc([], [patsy.Term(map(factors.get, term)) for term in self.terms])

    def _levels(self, code: str, data: Mapping[str, Any]) -> list[Any] | None:
        """Order a factor's levels from its baseline, if one was chosen for it."""
        names = [name for name in variables_in(code) if name in data]
        if len(names) != 1 or (name := names[0]) not in self.baseline:
            return None
        values, wanted = self._value(code, data), level_text(self.baseline[name])
        if any(getattr(values, k, None) is not None for k in ("contrast", "levels")):
            raise InputError(f"The formula already says how to code {name!r}. Leave out baseline=.")
        levels = levels_of(values)
        if levels is None and is_bare(code):
            raise InputError(
                f"{name!r} holds numbers, which have no baseline. If they stand for groups, write "
                f"C({quoted(name)}) in the formula."
            )
        first = [level for level in levels or () if level_text(level) == wanted]
        return first + [level for level in levels or () if level not in first] if first else None

    def _value(self, code: str, data: Mapping[str, Any]) -> Any:
        """Evaluate a part of a term, or return None if it cannot stand alone."""
        names = {k: getattr(patsy.builtins, k) for k in ("C", "I", "Q", *_CODINGS)}
        names |= {k: v for k, v in data.items() if k not in functions_in(code)}
        try:
            with np.errstate(all="ignore"):
                return self._scope_for_terms().eval(code, inner_namespace=names)
        except Exception:
            return None

    def _for_patsy(self, variables: Mapping[str, Any], rows: int) -> dict[str, Any]:
        """Give the rows numbers. Where only the order of levels is used, all of them stay."""
        ordered = [code for code in self._codes if re.search(r"\.codes\b|[<>]", code)]
        plain = {k for code in self._codes if code not in ordered for k in variables_in(code)}
        numbered = {name: value.set_axis(range(rows)) for name, value in variables.items()}
        return {
            name: for_patsy(v, name not in plain) if isinstance(v, pd.Series) else v
            for name, v in numbered.items()
        }

    def _scope_for_terms(self) -> patsy.EvalEnvironment:
        # A table named C or I in the caller's scope would hide patsy's function of that name.
        names = self.scope.namespace
        hidden = [
            name
            for name in patsy.builtins.__all__
            if not callable(names.get(name, len))
            and (name not in self.variables or name in self._columns)
        ]
        restored = {name: getattr(patsy.builtins, name) for name in hidden}
        return patsy.EvalEnvironment([restored, names], self.scope.flags)

    def _check_hidden_functions(self) -> None:
        for code in self._codes:
            for name in functions_in(code) & set(variables_in(code)):
                raise InputError(
                    f"In {code}, {name} is both a column and a function. Rename the column."
                )


def _written(terms: list[list[str]]) -> str:
    """Write terms as a formula, in which an empty one is the intercept."""
    listed = [":".join(term) for term in terms if term]
    return "~ " + (" + ".join(listed if [] in terms else ["0", *listed]) or "1")


def _like(own: pd.Series, new: pd.Series) -> pd.Series:
    """Give a new column the levels of the model's own, in their order."""
    if new.isna().any():
        raise InputError(f"The column {new.name!r} has missing values. Drop or fill those rows.")
    new = new.reset_index(drop=True)
    if not isinstance(own.dtype, pd.CategoricalDtype):
        return for_patsy(new.astype(object) if isinstance(new.dtype, pd.CategoricalDtype) else new)
    if len(unknown := new[~new.isin(own.cat.categories)]):
        raise InputError(
            f"The new data do not suit the formula: {examples(unknown.unique())} is not a level "
            f"of {new.name!r}."
        )
    return new.astype(object).astype(own.dtype)


def _coded(info: patsy.DesignInfo, data: Mapping[str, Any], rows: int) -> Array:
    variables = data or _no_columns(range(rows))
    return np.asarray(patsy.build_design_matrices([info], variables, NA_action="raise")[0])


def _no_columns(samples: Sized) -> pd.DataFrame:
    return pd.DataFrame(index=range(len(samples)))


def _describe(info: patsy.FactorInfo, data: Mapping[str, Any]) -> Factor:
    name = info.factor.name()
    variables = [variable for variable in variables_in(name) if variable in data]
    values = info.factor.eval(info.state, data)
    if info.type == "categorical":
        codes = np.asarray(categorical_to_int(values, info.categories, patsy.NAAction()))
        return Factor(name, variables, [str(level) for level in info.categories], codes.tolist())
    levels, codes = np.unique(np.asarray(values, dtype=float), return_inverse=True)
    if info.num_columns == 1 and len(levels) == 2:
        return Factor(name, variables, [f"{level:g}" for level in levels], codes.ravel().tolist())
    return Factor(name, variables)


class Coder:
    """Codes covariates as the study's own ``variables`` were coded in its ``design``."""

    def __init__(self, formula: Formula, variables: dict[str, Any], design: Design) -> None:
        self._formula: Formula | None = formula
        # From these an unpickled coder learns the formula again.
        self._text, self._baseline = formula.text, formula.baseline
        self._variables, self._design = variables, design

    def code(self, covariates: pd.DataFrame) -> Array:
        """Return the design rows of new samples."""
        self._formula = self._formula or self._relearn()
        return self._formula.apply(self._variables, len(self._design.matrix), covariates)

    def _relearn(self) -> Formula:
        variables, own = self._variables, self._design
        advice = "Give predict a design matrix with the columns of exog_names instead."
        scope, columns = patsy.EvalEnvironment([{}]), pd.DataFrame(columns=[*variables])
        formula = Formula(self._text, scope, columns, self._baseline)
        try:
            design, _ = formula.build(variables, pd.RangeIndex(len(own.matrix)))
        except InputError as error:
            raise InputError(f"Pickling keeps no outside names. {error} {advice}") from error
        if design.columns != own.columns or not np.allclose(design.matrix, own.matrix):
            raise InputError(f"The formula no longer gives the model's design. {advice}")
        return formula

    def __getstate__(self) -> dict[str, Any]:
        """Leave out patsy's objects, which cannot be pickled."""
        return {**self.__dict__, "_formula": None}

    def __deepcopy__(self, memo: dict[int, Any]) -> "Coder":
        """Share it, since patsy's objects cannot be copied and never change."""
        return self
