"""R's matrices and data frames as counts, covariates or a taxonomy."""

from typing import Any

import pandas as pd

from ...exceptions import InputError, examples, option, warn
from ...inputs.frames import has_labels
from ...inputs.taxonomy.rank_tables import rank_table
from ..text.grid import SAMPLE_HEADER, TAXON_HEADER
from .containers import indexed_by, ranks_as_attrs, taxonomy_as_attrs
from .r_objects import RTable
from .r_values import NUMBERED_ROWS, SKIPPED_COLUMNS

# As in R's merge().
_ROW_NAMES = "row.names"


def r_counts(table: RTable) -> pd.DataFrame:
    """Return the numbers, with samples in rows if the object says which they are."""
    frame = _labelled(table, None)
    words = [name for name, dtype in frame.dtypes.items() if dtype.kind == "O"]
    if len(words) == frame.shape[1]:
        raise InputError("It holds text, not counts. For a taxonomy, use read_taxonomy.")
    notes = {name: frame[name].astype(object).to_dict() for name in words}
    if words:
        warn(f"Moved the text columns {examples(words)} to attrs.")
    taxa_in_rows = table.taxa_in_rows or TAXON_HEADER.fullmatch(str(frame.index.name))
    frame = frame.drop(columns=words).rename_axis(None)
    frame = frame.T if taxa_in_rows else frame
    frame.attrs = notes if table.taxonomy is None else _carried(table.taxonomy, table.assay)
    return frame


def _carried(annotation: pd.DataFrame, optional: bool) -> dict[Any, Any]:
    if (found := taxonomy_as_attrs(annotation)) or optional:
        return found
    # phyloseq calls ranks that have no titles Rank1 or ta1.
    ranks = rank_table(annotation)
    lineages = {k: ";".join(row) for k, row in annotation.fillna("").astype(str).iterrows()}
    return ranks_as_attrs(ranks) | ({} if taxonomy_as_attrs(ranks) else {"taxonomy": lineages})


def r_samples(table: RTable, id_column: str | None) -> pd.DataFrame:
    """Return the covariates, whose factors keep R's order of levels, and so its baseline."""
    if table.taxa_in_rows is not None:
        raise InputError("It holds counts, but no covariates.")
    return _labelled(table, id_column)


def r_taxonomy(table: RTable, ranks: Any) -> pd.DataFrame:
    """Return the ranks."""
    table.frame.attrs.pop(SKIPPED_COLUMNS, None)
    return rank_table(_labelled(table, None), ranks)


def _labelled(table: RTable, id_column: str | None) -> pd.DataFrame:
    """Take labels from a column where there are no row names, as in a tibble."""
    frame = table.frame
    numbered = frame.attrs.pop(NUMBERED_ROWS, False)
    if skipped := frame.attrs.pop(SKIPPED_COLUMNS, None):
        warn(f"Left out the columns {examples(skipped)}, which do not hold one value for each row.")
    if id_column is not None:
        return frame if id_column == _ROW_NAMES else indexed_by(frame, id_column)
    own = has_labels(frame.index) and (table.named or not numbered)
    if own or table.assay or not has_labels(frame.columns):
        return frame
    usual = [name for name in frame if SAMPLE_HEADER.fullmatch(str(name))]
    if not numbered and frame.shape[1] and frame.dtypes.iloc[0].kind == "O":
        usual.append(frame.columns[0])
    if (column := next((name for name in usual if frame[name].is_unique), None)) is None:
        return frame
    labelled = indexed_by(frame, column)
    # Integer row names may be the samples' names, or the numbers that a subset left.
    rival = numbered and str(column).lower() == "id" and not labelled.index.equals(frame.index)
    if rival and labelled.index.isin(frame.index).any():
        raise InputError(
            f"Both its row names, {examples(frame.index, 3)}, and its column {column!r} could name "
            "the rows. Choose with " + option("id_column", _ROW_NAMES) + " or "
            + option("id_column", column) + "."
        )  # fmt: skip
    return labelled
