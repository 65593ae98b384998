"""Formulas: what they use, and the design that patsy builds from them."""

import ast
import re
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from patsy.categorical import categorical_to_int

from ..core.algebra.arrays import Array, Mask
from ..exceptions import InputError, unknown_name
from .covariates import check_text_column, for_patsy, tidy
from .design import Design, Factor, Term


def variables_in(code: str) -> list[str]:
    """List the names that an expression reads, without evaluating it."""
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError:
        return []
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    functions = [call.func for call in calls]
    names = [node.id for node in nodes if isinstance(node, ast.Name) and node not in functions]
    for call in calls:
        if getattr(call.func, "id", "") == "Q" and call.args:
            names += [str(arg.value) for arg in call.args if isinstance(arg, ast.Constant)]
    return list(dict.fromkeys(names))


def _is_bare(code: str) -> bool:
    bare = code.isidentifier() or re.fullmatch(r"""Q\((['"]).*\1\)""", code)
    return bool(bare) and len(variables_in(code)) == 1


class Formula:
    """A parsed formula, with the scope in which it was written."""

    def __init__(self, text: str, scope: patsy.EvalEnvironment, columns: pd.Index) -> None:
        if not isinstance(text, str):
            raise InputError(f"The formula must be a string, such as '~ group', not {text!r}.")
        self.text, self._columns = text, [str(name) for name in columns]
        self.scope = scope.with_outer_namespace({"np": np, "log": np.log, "sqrt": np.sqrt})
        if random := re.search(r"\(\s*[01][^()|]*\|+\s*([^()]+?)\s*\)", text):
            raise InputError(
                f"Random effects such as {random[0]} are not supported. Remove the term and pass "
                f"groups={random[1]!r}, which makes errors and tests robust to clustering."
            )
        try:
            parsed = patsy.ModelDesc.from_formula(text)
        except (patsy.PatsyError, SyntaxError) as error:
            raise self._explain(error) from error
        self._check_awkward_names()
        self.left = [factor.code for term in parsed.lhs_termlist for factor in term.factors]
        self._right = patsy.ModelDesc([], parsed.rhs_termlist)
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
        if data is not None and all(_is_bare(code) for code in self.left):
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

    def build(
        self, variables: Mapping[str, Any], samples: pd.Index
    ) -> tuple[Design, patsy.DesignInfo, Mask]:
        """Build the design, and say which rows it kept: a transformation can give NaN."""
        data = _for_patsy(variables, len(samples))
        for code in self._codes:
            if _is_bare(code) and isinstance(data.get(name := variables_in(code)[0]), pd.Series):
                check_text_column(name, data[name], samples)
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
                    check_text_column(name, column, samples)
            raise self._explain(error) from error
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

    def _explain(self, error: Exception) -> InputError:
        try:
            self._check_awkward_names()
        except InputError as awkward:
            return awkward
        cause = error.__cause__ or error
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
