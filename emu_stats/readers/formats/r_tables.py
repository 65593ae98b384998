"""R's matrices and data frames as counts, covariates or a taxonomy."""

import pandas as pd

from ...exceptions import InputError, examples, unknown_name, warn
from ...inputs.frames import has_labels
from ...inputs.taxonomy.rank_tables import rank_table
from ..text.grid import SAMPLE_HEADER, TAXON_HEADER
from .containers import ranks_as_attrs
from .r_objects import RTable


def r_counts(table: RTable) -> pd.DataFrame:
    """Return the numbers, with samples in rows if the object says which they are."""
    frame = _labelled(table.frame, None)
    words = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    if len(words) == frame.shape[1]:
        raise InputError("It holds text, not counts. For a taxonomy, use read_taxonomy.")
    notes = {name: frame[name].astype(object).to_dict() for name in words}
    if words:
        warn(f"Moved the text columns {examples(words)} to attrs.")
    taxa_in_rows = table.taxa_in_rows or TAXON_HEADER.fullmatch(str(frame.index.name))
    frame = frame.drop(columns=words).rename_axis(None)
    frame = frame.T if taxa_in_rows else frame
    frame.attrs = notes if table.taxonomy is None else ranks_as_attrs(rank_table(table.taxonomy))
    return frame


def r_samples(table: RTable, id_column: str | None) -> pd.DataFrame:
    """Return the covariates, whose factors keep R's order of levels, and so its baseline."""
    if table.taxa_in_rows is not None:
        raise InputError("It holds counts, but no covariates.")
    return _labelled(table.frame, id_column)


def r_taxonomy(table: RTable) -> pd.DataFrame:
    """Return the ranks."""
    return rank_table(_labelled(table.frame, None))


def _labelled(frame: pd.DataFrame, id_column: str | None) -> pd.DataFrame:
    """Take labels from a column where there are no row names, as in a tibble."""
    if id_column is not None and id_column not in frame:
        raise unknown_name("column", id_column, frame.columns)
    numbered = all(str(label).isdecimal() for label in frame.index)
    if id_column is None and numbered and has_labels(frame.columns):
        usual = [name for name in frame if SAMPLE_HEADER.fullmatch(str(name))]
        first = frame.iloc[:, 0]
        if not has_labels(frame.index) and first.dtype.kind == "O":
            usual.append(first.name)
        id_column = next((name for name in usual if frame[name].is_unique), None)
    if id_column is None:
        return frame
    ids = [
        f"{k:.0f}" if isinstance(k, float) and k.is_integer() else str(k) for k in frame[id_column]
    ]
    return frame.drop(columns=id_column).set_axis(pd.Index(ids, name=id_column))
