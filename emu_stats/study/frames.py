"""Any library's table as plain pandas, with its labels, and its columns as patsy reads them."""

import re
import sys
import unicodedata
from collections.abc import Collection, Hashable
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from ..errors import InputError, examples

# Marks a table that cannot have had an index, so that a column must hold any IDs.
WITHOUT_INDEX = "emu_stats without index"
# Marks covariates whose index holds the row numbers that R or pandas wrote, and may be no names.
NUMBERED_ROWS = "emu_stats numbered rows"
# What a spreadsheet leaves in a cell whose formula failed.
ERROR_CODES = ("#REF!", "#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#NULL!", "#SPILL!", "#CALC!")
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u2013\u2014", "''\"\"--")
# What the sequence archives write for a value that is missing.
INSDC_MISSING = re.compile(
    r"(not (applicable|collected|provided)|missing|restricted access)(: .*)?", re.IGNORECASE
)


def as_pandas(table: Any) -> Any:
    """Convert any library's data frame, and return anything else as it is."""
    if isinstance(table, pd.DataFrame):
        return _numpy_backed(table)
    if type(table).__name__ == "DataArray" and table.ndim < 3:
        return table.to_pandas()
    if type(table).__name__ == "RecordBatch":
        table = sys.modules["pyarrow"].table(table)
    if type(table).__module__.startswith("dask") and hasattr(table, "index"):
        table = table.compute()
        # Each partition may number its rows from 0.
        numbered = table.index.name is None and table.index.dtype.kind == "i"
        restarts = table.index.has_duplicates or table.index.equals(pd.RangeIndex(len(table)))
        return as_pandas(table.reset_index(drop=True) if numbered and restarts else table)
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return table
    if nw.maybe_get_index(frame) is not None:
        return _numpy_backed(frame.to_pandas())
    converted = pd.DataFrame({name: _column(frame[name]) for name in frame.columns})
    converted.attrs[WITHOUT_INDEX] = True
    return converted


def indexed_by_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Move the only text column of a converted table of numbers into the index."""
    if not frame.attrs.get(WITHOUT_INDEX):
        return frame
    text = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    return frame.set_index(text[0]) if len(text) == 1 else frame


def _column(series: Any) -> Any:
    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), list(series.cat.get_categories()))
    if (ordered := _ordered_dictionary(series.to_native())) is not None:
        return ordered
    if series.dtype.is_numeric() or series.dtype.is_temporal():
        return series.to_numpy()
    return pd.Series(series.to_list(), dtype=None if series.dtype == nw.Boolean else object)


def _ordered_dictionary(array: Any) -> pd.Categorical | None:
    """Convert an Arrow array whose levels are ordered, or return None for any other."""
    if not getattr(getattr(array, "type", None), "ordered", False):
        return None
    chunks = getattr(array, "chunks", [array])
    levels = dict.fromkeys(level for chunk in chunks for level in chunk.dictionary.to_pylist())
    return pd.Categorical(array.to_pylist(), [k for k in levels if k is not None], ordered=True)


def _is_arrow_text(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and dtype.kind in "OSU"


def _numpy_backed(frame: pd.DataFrame) -> pd.DataFrame:
    if any(_is_arrow_text(dtype) for dtype in set(frame.dtypes)):
        frame = frame.copy(deep=False)
        for k in [k for k, dtype in enumerate(frame.dtypes) if _is_arrow_text(dtype)]:
            column: Any = frame.iloc[:, k]
            values: Any = _ordered_dictionary(column.array.__arrow_array__())
            frame.isetitem(k, column.to_numpy(object, na_value=None) if values is None else values)
    for axis, labels in enumerate(frame.axes):
        if _is_arrow_text(labels.dtype):
            frame = frame.set_axis(labels.astype(object), axis=axis)
    return frame


def is_anndata(table: object) -> bool:
    """Recognise an AnnData without importing its package."""
    return all(hasattr(table, name) for name in ("obs", "obs_names", "var_names", "layers"))


# Names the index of a table that came from an array. Unlike a DataFrame's own row
# numbers, which pandas aligns by, it must never be matched with another table's labels.
_POSITIONS = "<positions>"


def as_frame(values: Any) -> pd.DataFrame:
    """Return a DataFrame, whose index remembers if the rows had no labels."""
    if isinstance(values := as_pandas(values), pd.DataFrame):
        return values
    if (ordered := _ordered_dictionary(values)) is not None:
        values = ordered
    if hasattr(values, "__arrow_c_stream__") and not isinstance(values, pd.Series | pd.Index):
        values = np.asarray(values)
    frame = pd.DataFrame(values, copy=False)
    labelled = isinstance(values, pd.Series) or has_labels(frame.index)
    return frame if labelled else frame.set_axis(pd.RangeIndex(len(frame), name=_POSITIONS))


def is_positional(index: pd.Index) -> bool:
    """Recognise the index of an array."""
    return index.name == _POSITIONS


def has_labels(index: pd.Index) -> bool:
    """Tell labels from the default numbering of rows."""
    default = isinstance(index, pd.RangeIndex) and index.start == 0 and index.step == 1
    return not default or index.name not in (None, _POSITIONS)


def plain_text(text: str) -> str:
    """Remove differences that cannot be seen: stray or no-break spaces, and composed accents."""
    return unicodedata.normalize("NFC", text).replace("\u00a0", " ").strip()


def as_text(labels: pd.Series) -> pd.Series:
    """Write labels as text, and whole numbers without a point."""
    written = [f"{k:.0f}" if isinstance(k, float) and k.is_integer() else str(k) for k in labels]
    return pd.Series(written, labels.index, object)


def loose_spelling(text: str) -> str:
    """Remove what a slip in typing adds. A sign, as in ER+ and ER-, is meant."""
    plain = unicodedata.normalize("NFKC", text).casefold().translate(_TYPOGRAPHY)
    return " ".join(plain.split()).rstrip(" .,;:\u3002")


def plain_labels(labels: pd.Index) -> pd.Index:
    """Reduce labels to strings and numbers, which every output format can hold."""
    if labels.dtype.kind in "iu" or labels.inferred_type == "string":
        return pd.Index(labels.tolist())

    def plain(label: Hashable) -> str | int | float:
        if isinstance(label, tuple):
            return ";".join(map(str, label))
        label = label.item() if isinstance(label, np.generic) else label
        return label if isinstance(label, str | int | float) else str(label)

    return pd.Index([plain(label) for label in labels])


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
