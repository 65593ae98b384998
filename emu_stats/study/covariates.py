"""Columns of covariates, put in the forms that patsy reads correctly."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, examples
from .frames import plain_text


def tidy(column: pd.Series) -> pd.Series:
    """Trim text, and mark blank entries as missing."""
    if column.dtype.kind not in "OSU":
        return column.sparse.to_dense() if isinstance(column.dtype, pd.SparseDtype) else column
    values = pd.Series(
        [_trim(value) for value in column.tolist()], column.index, object, column.name
    )
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return values
    levels = pd.Series([_trim(level) for level in column.cat.categories]).dropna().unique()
    return values.astype(pd.CategoricalDtype(levels, column.cat.ordered))


def _trim(value: Any) -> Any:
    return (plain_text(value) or None) if isinstance(value, str) else value


def names_columns(given: Any, known: Collection[str]) -> bool:
    """Tell a list of columns' names from a value for each sample."""
    listed = isinstance(given, list | tuple) and len(given) > 0
    return listed and all(isinstance(name, str) and name in known for name in given)


def combined(columns: list[pd.Series]) -> pd.Series:
    """Label each combination of the columns' values. It is missing where any of them is."""
    if len(columns) == 1:
        return columns[0]
    rows = pd.MultiIndex.from_arrays(columns)
    labels = {row: " ".join(map(str, row)) for row in rows}
    if len(set(labels.values())) < len(labels):
        labels = {row: str(row) for row in labels}
    name = " and ".join(str(column.name) for column in columns)
    joined = pd.Series([labels[row] for row in rows], columns[0].index, object, name)
    return joined.mask(np.any([column.isna() for column in columns], axis=0))


def for_patsy(column: pd.Series, every_level: bool = False) -> pd.Series:
    """Give a column without missing values a NumPy dtype, or only its used categories."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column if every_level else column.cat.remove_unused_categories()
    if column.dtype.kind in "biuf":
        return column.astype({"b": bool, "f": float}.get(column.dtype.kind, np.int64))
    if column.dtype.kind != "O":
        return column
    values = column.astype(object)
    if any(isinstance(value, str) for value in values):
        return pd.Series([str(value) for value in values], index=column.index, dtype=object)
    values = values.infer_objects()
    return values.astype(float) if pd.api.types.infer_dtype(values) == "decimal" else values


def check_finite(name: str, column: pd.Series, samples: pd.Index) -> None:
    """Refuse an infinite value, which a spline or a scaling would spread to every sample."""
    if column.dtype.kind == "f" and (infinite := np.isinf(column.to_numpy(float))).any():
        raise InputError(
            f"The covariate {name!r} is infinite for the samples {examples(samples[infinite])}. "
            "Correct it, or make it NaN to drop those samples."
        )


def check_text_column(name: str, column: pd.Series, samples: pd.Index) -> None:
    """Refuse numbers or dates that would silently become a factor."""
    if column.dtype.kind in "mM":
        raise InputError(
            f"The column {name!r} holds dates or durations. Convert it to a number, such as days "
            f"since the start, or write C({name}) to use it as a factor."
        )
    if column.dtype != object:
        return
    text = column.astype(str)
    numbers = pd.to_numeric(text.str.replace(",", ".", regex=False), errors="coerce")
    parsed = numbers.notna().to_numpy()
    if parsed.mean() > 0.5 and numbers.nunique() > 2 and not text.str.match(r"0\d").any():
        remedy = "convert it with pd.to_numeric"
        remedy += f", or write C({name}) if it really is a factor."
        if not parsed.all():
            raise InputError(
                f"The column {name!r} looks numeric but was read as text, because of "
                f"{examples(text[~parsed].unique())} in the samples {examples(samples[~parsed])}. "
                f"Correct or blank those entries and " + remedy
            )
        if numbers.nunique() > len(column) / 3 or (numbers % 1 != 0).any():
            raise InputError(f"The column {name!r} holds numbers stored as text: " + remedy)
