"""The samples that the argument ``subset`` chooses: by a query, a mask or their labels."""

import ast
import re
from collections.abc import Collection, Iterator
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import patsy

from ..arrays import Mask
from ..errors import InputError, Note, count_of, examples, unknown_name
from .align import labels_against, per_sample
from .checks import (
    refuse,
)


def queried(
    query: str, data: pd.DataFrame, scope: patsy.EvalEnvironment, accepted: Collection[str]
) -> Mask:
    """Say which rows meet a condition, as in `pandas.DataFrame.query`. A Series goes by label."""
    outside = {k: scope.namespace[k] for k in re.findall(r"@(\w+)", query) if k in scope.namespace}
    for name, value in outside.items():
        is_list = re.search(rf"(\bin\s+|isin\(\s*)@{name}\b|@{name}\s*[.\[]", query)
        if isinstance(value, pd.Series) and not is_list:
            matched = per_sample(value, labels_against(data, value), f"@{name}")
            outside[name] = matched.set_axis(data.index)
    for name, values in _compared_values(query, outside):
        if list(data.columns).count(name) == 1:
            _check_comparable(data[name].dropna(), values, accepted)
    try:
        chosen = data.eval(query, engine="python", local_dict=outside, global_dict={})
    except Exception as error:
        # pandas raises whatever the expression does.
        raise InputError(f"The subset {query!r} cannot be evaluated: {error}.") from error
    if not isinstance(chosen, pd.Series) or chosen.dtype.kind != "b":
        raise InputError(
            f"The subset {query!r} is not true or false for each sample, as 'day > 0' is."
        )
    if not chosen.index.equals(data.index):
        chosen = per_sample(chosen, labels_against(data, chosen), "the subset")
    return chosen.eq(True).fillna(False).to_numpy(bool)


def _compared_values(query: str, outside: dict[str, Any]) -> Iterator[tuple[str, list[Any]]]:
    """List each column that the query tests for equality, with the values to match."""
    quoted = re.findall(r"`([^`]+)`", query)
    code = re.sub(r"`([^`]+)`", lambda found: f"__{quoted.index(found[1])}", query)
    # pandas gives & and | the precedence of the words, and @ is no Python.
    spelt = {"@": "__at_", "&": " and ", "|": " or "}
    code = re.sub(r"""'[^']*'|"[^"]*"|[@&|]""", lambda found: spelt.get(found[0], found[0]), code)
    try:
        nodes = list(ast.walk(ast.parse(code.strip())))
    except SyntaxError:
        return
    for node in nodes:
        match node:
            case ast.Compare(left, [ast.Eq() | ast.NotEq() | ast.In() | ast.NotIn(), *_], right):
                sides = [left, right[0]]
            case ast.Call(ast.Attribute(left, "isin"), [first, *_]):
                sides = [left, first]
            case _:
                continue
        for column, other in (sides, sides[::-1]):
            if not isinstance(column, ast.Name):
                continue
            try:
                if isinstance(other, ast.Name):
                    value = outside[other.id.removeprefix("__at_")]
                else:
                    value = ast.literal_eval(other)
            except (KeyError, ValueError):
                continue
            values = list(value) if isinstance(value, list | tuple | set) else [value]
            name = quoted[int(column.id[2:])] if re.fullmatch(r"__\d+", column.id) else column.id
            yield name, [each for each in values if isinstance(each, str | Real)]


def _check_comparable(column: pd.Series, values: list[Any], accepted: Collection[str]) -> None:
    if column.dtype.kind in "mM":
        return
    levels = column.unique().tolist()
    holds_text = any(isinstance(level, str) for level in levels)
    for value in (value for value in values if value not in levels):
        if isinstance(value, str) != holds_text:
            kind, remedy = ("text", "in quotes") if holds_text else ("numbers", "without quotes")
            raise InputError(
                f"The subset compares {column.name!r}, which holds {kind}, with {value!r}. Write "
                f"the value {remedy}."
            )
        if holds_text:
            unknown = unknown_name(f"level of {column.name!r}:", value, levels)
            refuse("subset", f"In the subset: {unknown}", accepted)


def missing_in_query(query: str, data: pd.DataFrame, chosen: Mask) -> list[Note]:
    """Say what became of samples with no value: ``>`` leaves them out, and ``!=`` keeps them."""
    code = re.sub(r"'[^']*'|\"[^\"]*\"", "", query)
    uses = re.findall(r"(`[^`]+`|(?<![\w@.])\w+)(\.(?:is|not)(?:na|null)\b)?", code)
    # A query that asks about a column's missing values has settled them.
    settled = {name for name, asks in uses if asks}
    names = {name.strip("`") for name, _ in uses if name not in settled}
    notes = []
    for name, values in data.items():
        if name not in names:
            continue
        missing = values.isna().to_numpy()
        for fate, rows in (("left out", missing & ~chosen), ("kept", missing & chosen)):
            if rows.any():
                notes.append(
                    Note(
                        f"The subset {fate} {count_of(int(rows.sum()), 'sample')} with no value "
                        f"of {name!r}: {examples(data.index[rows])}."
                    )
                )
    return notes


def subset_rows(subset: Any, data: pd.DataFrame) -> Mask:
    """Say which rows a mask or a list of labels chooses."""
    if subset is None:
        return np.ones(len(data), dtype=bool)
    try:
        if hasattr(subset, "to_numpy") and not isinstance(subset, pd.Series | pd.Index):
            subset = np.asarray(subset)
        chosen = pd.Series(np.arange(len(data)), index=data.index).loc[subset]
    except (KeyError, IndexError, ValueError, TypeError, pd.errors.IndexingError) as error:
        raise InputError(
            f"subset must be a query, a boolean mask of the covariates' rows or their labels:"
            f" {error}"
        ) from error
    if not np.size(chosen):
        raise InputError("subset selects no samples.")
    return np.isin(np.arange(len(data)), chosen)
