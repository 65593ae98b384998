"""Tables of other libraries, such as polars and Arrow, as plain pandas with their labels."""

import sys
from typing import Any

import narwhals.stable.v1 as nw
import pandas as pd

# Marks a table that cannot have had an index, so that a column must hold any IDs.
WITHOUT_INDEX = "emu_stats without index"


def as_pandas(table: Any) -> Any:
    """Convert any library's data frame, and return anything else as it is."""
    if isinstance(table, pd.DataFrame):
        return _numpy_backed(table)
    if type(table).__name__ == "RecordBatch":
        table = sys.modules["pyarrow"].table(table)
    frame = nw.from_native(table, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        return table
    converted = pd.DataFrame({name: _column(frame[name]) for name in frame.columns})
    converted.attrs[WITHOUT_INDEX] = True
    return converted


def indexed_by_text(frame: pd.DataFrame) -> pd.DataFrame:
    """Move the only text column of a converted table of numbers into the index."""
    text = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    return frame.set_index(text[0]) if frame.attrs.get(WITHOUT_INDEX) and len(text) == 1 else frame


def _column(series: Any) -> Any:
    if series.dtype == nw.Enum:
        return pd.Categorical(series.to_list(), list(series.cat.get_categories()))
    if series.dtype.is_numeric() or series.dtype.is_temporal():
        return series.to_numpy()
    return pd.Series(series.to_list(), dtype=None if series.dtype == nw.Boolean else object)


def _is_arrow_text(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and dtype.kind in "OSU"


def _numpy_backed(frame: pd.DataFrame) -> pd.DataFrame:
    if any(_is_arrow_text(dtype) for dtype in set(frame.dtypes)):
        frame = frame.copy(deep=False)
        for k in [k for k, dtype in enumerate(frame.dtypes) if _is_arrow_text(dtype)]:
            frame.isetitem(k, frame.iloc[:, k].to_numpy(object, na_value=None))
    for axis, labels in enumerate(frame.axes):
        if _is_arrow_text(labels.dtype):
            frame = frame.set_axis(labels.astype(object), axis=axis)
    return frame
