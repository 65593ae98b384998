"""Labels of samples and taxa, and the lack of them."""

import unicodedata
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from .foreign import as_pandas

# Names the index of a table that came from an array. Unlike a DataFrame's own row
# numbers, which pandas aligns by, it must never be matched with another table's labels.
_POSITIONS = "<positions>"


def as_frame(values: Any) -> pd.DataFrame:
    """Return a DataFrame, whose index remembers if the rows had no labels."""
    if isinstance(values := as_pandas(values), pd.DataFrame):
        return values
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
