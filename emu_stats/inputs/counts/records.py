"""The one kind of record that every format and container becomes."""

from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...exceptions import InputError, examples, option
from ...runtime.memory import require_memory_for_fit
from ..frames import as_frame, as_pandas, indexed_by_text, is_anndata
from ..taxonomy.lineages import rank_named
from ..taxonomy.rank_tables import (
    LINEAGE_COLUMN,
    are_lineages,
    describes_taxa,
    labels_as_taxonomy,
    rank_table,
)

# Under this title, ``attrs`` has the share of each sample's reads that the table still holds.
KEPT_SHARES = "kept_shares"


class Annotation(dict[Hashable, Any]):
    """A value for each label, to keep in ``attrs``, which pandas deep-copies at every step."""

    def __deepcopy__(self, memo: dict[int, Any]) -> "Annotation":
        """Share it."""
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickle as a plain dict, which needs no package to open."""
        return dict, (dict(self),)


@dataclass(frozen=True, kw_only=True)
class Record:
    """A table's cells and labels, and what its format declares about them.

    Attributes
    ----------
    cells
        An axis without labels has a RangeIndex. The index is named by its column's title.
    beside
        Columns that hold no counts, row by row.
    annotation
        By title, a value for each label of either axis.
    taxa_in_rows
        None if the format does not say.
    labelled, numbered
        Whether the labels are an object's own, or only the row numbers that R or pandas wrote.
    logged, rank_chosen
        Whether the values are marked as logs, and whether the rows are of the one rank asked for.
    long
        The titles of the samples, the taxa and the counts, if it is known to be a long table.
    """

    cells: pd.DataFrame
    beside: pd.DataFrame = field(default_factory=pd.DataFrame)
    annotation: dict[Any, Any] = field(default_factory=dict)
    taxa_in_rows: bool | None = None
    labelled: bool = True
    numbered: bool = False
    logged: bool = False
    rank_chosen: bool = False
    long: tuple[str, str, str] | None = None

    def taxonomy(self, ranks: Any = None, spelt: bool = False) -> pd.DataFrame | None:
        """Return the taxonomy that came with the counts, or if ``spelt`` that their labels give."""
        known = {k: v for k, v in self.annotation.items() if describes_taxa(k)}
        lineages = next((axis for axis in self.cells.axes[::-1] if are_lineages(axis)), None)
        if any(rank_named(k) or LINEAGE_COLUMN.fullmatch(str(k)) for k in known):
            table = pd.DataFrame(known)
            # Annotation of the samples can have a title such as "species" too.
            if lineages is None or lineages.isin(table.index).any():
                return rank_table(table, ranks)
        return labels_as_taxonomy(lineages, ranks) if spelt and lineages is not None else None


def record_of(table: Any, layer: str | None = None, check_room: bool = True) -> Record:
    """Return any supported table of counts in memory as a record."""
    if layer is not None and not is_anndata(table):
        raise InputError(
            option("layer") + " chooses among the layers of an AnnData, and the counts are not one."
        )
    if isinstance(table := as_pandas(table), pd.DataFrame):
        if check_room:
            require_memory_for_fit(*table.shape)
        return Record(cells=indexed_by_text(table), annotation=table.attrs)
    if hasattr(table, "matrix_data"):
        cells = _frame(table.matrix_data.T, table.ids("sample"), table.ids("observation"))
        return Record(cells=cells, annotation=_biom_annotation(table), taxa_in_rows=False)
    # The attribute raw of an AnnData has its names too, but no layers.
    if hasattr(table, "var_names"):
        values = _layer(table, layer)
        values = values.to_memory() if hasattr(values, "to_memory") else values
        return Record(
            cells=_frame(values, table.obs_names, table.var_names),
            annotation={k: v.to_dict() for k, v in table.var.items() if describes_taxa(k)},
            taxa_in_rows=False,
            logged=layer is None and "log1p" in getattr(table, "uns", ()),
        )
    if isinstance(table, str) or hasattr(table, "__fspath__"):
        raise InputError("The counts must be a table, not a file name. Use read_counts(path).")
    if isinstance(table, np.ma.MaskedArray):
        table = np.ma.filled(table.astype(float), np.nan)
    return Record(cells=_frame(table))


def _frame(table: Any, rows: Any = None, columns: Any = None) -> pd.DataFrame:
    if not sparse.issparse(table):
        try:
            table = np.asarray(table)
        except ValueError as error:
            raise InputError("The rows of the counts have different lengths.") from error
    if table.ndim != 2:
        raise InputError(
            "The counts must be a table of samples by at least two taxa, "
            f"but have the shape {table.shape}. A single taxon has nothing to be compared with."
        )
    require_memory_for_fit(*table.shape)
    values = table.toarray() if sparse.issparse(table) else table
    if rows is None:
        return as_frame(values)
    return pd.DataFrame(values, rows.tolist(), columns.tolist(), copy=False)


def _layer(data: Any, layer: str | None) -> Any:
    layers = [name for name in getattr(data, "layers", ()) if name is not None]
    if layer is not None and layer not in layers:
        raise InputError(
            f"The AnnData has no layer {layer!r}. Its layers are: {examples(layers) or 'none'}."
        )
    if layer is None and data.X is None:
        raise InputError(
            f"The AnnData has no X. Choose among {examples(layers)} with " + option("layer") + "."
        )
    return data.X if layer is None else data.layers[layer]


def _biom_annotation(table: Any) -> dict[Any, Any]:
    """Return the lineages, or the ranks, in a biom.Table's metadata."""
    found: dict[Any, Any] = {}
    entries = table.metadata(axis="observation") or ()
    for label, entry in zip(table.ids("observation").tolist(), entries, strict=False):
        for title in filter(describes_taxa, entry or ()):
            parts = entry[title] if isinstance(entry[title], list | tuple) else [entry[title]]
            key = "taxonomy" if LINEAGE_COLUMN.fullmatch(title) else title
            found.setdefault(key, {})[label] = "; ".join(str(k or "") for k in parts).rstrip("; ")
    return found
