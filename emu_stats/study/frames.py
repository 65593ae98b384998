"""Any library's table as plain pandas, with its labels or the lack of them."""

import re
import sys
import unicodedata
from collections.abc import Hashable
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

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
