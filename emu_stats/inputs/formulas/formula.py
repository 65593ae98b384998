"""Formulas: what they use, and the design that patsy builds from them."""

import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.categorical import categorical_to_int

from ...core.algebra.arrays import Array, Mask
from ...exceptions import InputError, examples, unknown_name
from .covariates import check_finite, check_text_column, for_patsy, tidy
from .design import Design, Factor, Term
from .expressions import is_bare, safe_factor, variables_in, xor_operands
from .r_syntax import caret_error, r_function_error, refuse_r_operators


class Formula:
    """A parsed formula, with the scope in which it was written."""

    def __init__(self, text: str, scope: patsy.EvalEnvironment, data: pd.DataFrame) -> None:
        if not isinstance(text, str):
            raise InputError(f"The formula must be a string, such as '~ group', not {text!r}.")
        self.text, self._columns = text, [str(name) for name in data.columns]
        self._data = data
        self.scope = scope.with_outer_namespace({"np": np, "log": np.log, "sqrt": np.sqrt})
        refuse_r_operators(text, data)
        try:
            parsed = patsy.ModelDesc.from_formula(text)
        except (patsy.PatsyError, SyntaxError) as error:
            raise self._explain(error) from error
        self._check_awkward_names()
        self.left = [factor.code for term in parsed.lhs_termlist for factor in term.factors]
        terms = [patsy.Term(map(safe_factor, term.factors)) for term in parsed.rhs_termlist]
        self._right = patsy.ModelDesc([], terms)
        self._codes = list(dict.fromkeys(f.code for t in parsed.rhs_termlist for f in t.factors))
        if len(self.left) != len(parsed.lhs_termlist):
            raise InputError("The left of the formula must be a table, or columns joined by '+'.")

    @property
    def variables(self) -> list[str]:
        """The names that the right-hand side reads."""
        return list(dict.fromkeys(name for code in self._codes for name in variables_in(code)))

    def counts(self, data: pd.DataFrame | None) -> Any:
        """Evaluate the left-hand side: a table in the caller's scope, or columns of ``data``."""
        first = self.left[0]
        if len(self.left) == 1 and len(getattr(self.scope.namespace.get(first), "shape", ())) == 2:
            return self.scope.namespace[first]
        if data is not None and all(is_bare(code) for code in self.left):
            names = [variables_in(code)[0] for code in self.left]
            if set(names) <= set(self._columns):
                return data.iloc[:, [self._columns.index(name) for name in names]]
            if len(names) > 1:
                unknown = next(name for name in names if name not in self._columns)
                raise unknown_name("column of counts", unknown, self._columns)
        if len(self.left) > 1:
            raise InputError("The left of the formula must be a table, or columns joined by '+'.")
        try:
            return self.scope.eval(first, inner_namespace={} if data is None else data)
        except Exception as error:
            raise self._explain(error) from error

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

        terms = self._right.rhs_termlist
        return {term.name(): math.prod(width(f.code) for f in term.factors) for term in terms}

    def build(
        self, variables: Mapping[str, Any], samples: pd.Index
    ) -> tuple[Design, patsy.DesignInfo, Mask]:
        """Build the design, and say which rows it kept: a transformation can give NaN."""
        data = _for_patsy(variables, len(samples))
        for code in self._codes:
            if is_bare(code) and isinstance(data.get(name := variables_in(code)[0]), pd.Series):
                check_text_column(name, data[name], samples)
            if any(getattr(data.get(k), "dtype", bool) != bool for k in xor_operands(code)):  # noqa: E721
                raise caret_error(self.text)
        try:
            with np.errstate(all="ignore"):
                frame = patsy.dmatrix(
                    self._right,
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
            raise self._unknown_level(error, data) or self._explain(error) from error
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
        return Design(matrix, list(info.column_names), terms, factors), info, kept

    def _scope_for_terms(self) -> patsy.EvalEnvironment:
        # A table named C or I in the caller's scope would hide patsy's function of that name.
        names = self.scope.namespace
        hidden = [
            name
            for name in patsy.builtins.__all__
            if not callable(names.get(name, len)) and name not in self.variables
        ]
        restored = {name: getattr(patsy.builtins, name) for name in hidden}
        return patsy.EvalEnvironment([restored, names], self.scope.flags)

    def _check_awkward_names(self) -> None:
        # 'body-site' would otherwise parse as the term 'body' without the term 'site'.
        unquoted = re.sub(r"""(['"]).*?\1""", "", self.text)
        for name in self._columns:
            parts = [part for part in re.split(r"\W+", name) if part]
            awkward = not name.isidentifier() and re.search(r"[^\W\d]", name) and name in unquoted
            if (
                awkward
                and not set(parts) <= set(self._columns)
                and re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", unquoted)
            ):
                raise _needs_quoting(name)

    def _unknown_level(self, error: Exception, data: Mapping[str, Any]) -> InputError | None:
        if not (
            level := re.search(r"specified level (.+?) (not found|is out of range)", str(error))
        ):
            return None
        for code in self._codes:
            names = [name for name in variables_in(code) if name in data]
            if len(names) == 1 and level[1].strip("'") in code:
                levels = sorted(data[names[0]].unique().tolist(), key=str)
                return InputError(
                    f"{level[1]} is not a level of {names[0]!r}. Among the samples used, its "
                    f"levels are {examples(levels, 12)}."
                )
        return None

    def _explain(self, error: Exception) -> InputError:
        try:
            self._check_awkward_names()
        except InputError as awkward:
            return awkward
        cause = error.__cause__ or error
        undefined = re.findall(r"name '(\w+)' is not defined", str(error))
        for name in [*re.findall(r"\bas\.\w+", self.text), *undefined]:
            outer = "relevel" if "relevel(" in self.text and "factor" in name else name
            if translation := r_function_error(self.text, outer, self._data):
                return translation
        if isinstance(cause, SyntaxError):
            for name in set(self._columns) & set(re.findall(r"\w+", self.text)):
                if not variables_in(name) and not name.isdecimal():
                    return _needs_quoting(name)
        if missing := re.search(
            r"name '(.+)' is not defined|no data named '(.+)' found", str(error)
        ):
            return unknown_name("name in the formula:", missing[1] or missing[2], self._columns)
        reason = str(getattr(error, "message", error)).splitlines()[0]
        return InputError(f"The formula {self.text!r} cannot be used: {reason}")


def apply_design(info: patsy.DesignInfo, data: pd.DataFrame) -> Array:
    """Code new samples as the model's own were coded."""
    used = {name for factor in info.factor_infos for name in variables_in(factor.code)}
    columns = {str(name): tidy(data[name]) for name in data if str(name) in used}
    for name, column in columns.items():
        if column.isna().any():
            raise InputError(f"The column {name!r} has missing values. Drop or fill those rows.")
        if isinstance(column.dtype, pd.CategoricalDtype):
            columns[name] = column.astype(object)
    try:
        variables = _for_patsy(columns, len(data)) or _no_columns(data.index)
        return np.asarray(patsy.build_design_matrices([info], variables, NA_action="raise")[0])
    except patsy.PatsyError as error:
        raise InputError(f"The new data do not suit the formula: {error.message}") from error


def _needs_quoting(name: str) -> InputError:
    return InputError(f'The column {name!r} is not a Python name. Write it as Q("{name}").')


def _no_columns(samples: pd.Index) -> pd.DataFrame:
    return pd.DataFrame(index=range(len(samples)))


def _for_patsy(variables: Mapping[str, Any], rows: int) -> dict[str, Any]:
    numbered = {name: value.set_axis(range(rows)) for name, value in variables.items()}
    return {n: for_patsy(v) if isinstance(v, pd.Series) else v for n, v in numbered.items()}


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
