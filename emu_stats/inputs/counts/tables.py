"""Count tables of any supported type, and the checks on their cells and taxa."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ...core.algebra.arrays import Array
from ...exceptions import Advice, InputError, count_of, examples, in_python, option, warn
from ...runtime.memory import require_memory_for_fit
from ..frames import as_frame, as_pandas, indexed_by_text, is_anndata
from .nesting import nested_clades, strata_in

# mothur's tally of its own columns.
TAXON_COUNT = re.compile(r"num(otus|asvs|phylos|phylotypes|repseqs)", re.IGNORECASE)


def count_frame(table: Any, layer: str | None = None, check_room: bool = True) -> pd.DataFrame:
    """Return any supported table as a DataFrame. An axis without labels gets a RangeIndex."""
    if layer is not None and not is_anndata(table):
        raise InputError(
            option("layer") + " chooses among the layers of an AnnData, and the counts are not one."
        )
    if isinstance(table := as_pandas(table), pd.DataFrame):
        if check_room:
            require_memory_for_fit(*table.shape)
        return indexed_by_text(table)
    rows = columns = None
    if is_anndata(table):
        rows, columns, table = table.obs_names, table.var_names, _layer(table, layer)
        table = table.to_memory() if hasattr(table, "to_memory") else table
    elif hasattr(table, "matrix_data"):
        rows, columns, table = table.ids("sample"), table.ids("observation"), table.matrix_data.T
    elif isinstance(table, str) or hasattr(table, "__fspath__"):
        raise InputError("The counts must be a table, not a file name. Use read_counts(path).")
    elif isinstance(table, np.ma.MaskedArray):
        table = np.ma.filled(table.astype(float), np.nan)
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
    return as_frame(values) if rows is None else pd.DataFrame(values, rows, columns, copy=False)


def _layer(data: Any, layer: str | None) -> Any:
    layers = [name for name in data.layers if name is not None]
    if layer is not None and layer not in layers:
        raise InputError(
            f"The AnnData has no layer {layer!r}. Its layers are: {examples(layers) or 'none'}."
        )
    if layer is None and data.X is None:
        raise InputError(
            f"The AnnData has no X. Choose among {examples(layers)} with " + option("layer") + "."
        )
    return data.X if layer is None else data.layers[layer]


def count_values(frame: pd.DataFrame) -> Array:
    """Return a new float array, or name the first cell that cannot be a count."""
    kinds = {dtype.kind for dtype in set(frame.dtypes)}
    if kinds <= set("biuf"):
        values = np.array(_zero_filled(frame).to_numpy(dtype=float, na_value=np.nan), order="C")
    else:
        cells = frame.to_numpy(dtype=object)
        values = np.array([_number(cell) for cell in cells.ravel()]).reshape(cells.shape)
        text = np.isnan(values) & ~pd.isna(cells)
        _refuse(frame, text, "not a number", "Correct it, or remove annotation rows and columns.")
    _refuse(
        frame,
        np.isnan(values),
        "missing",
        "If it means absent, use " + Advice("counts.fillna(0).", "--blank-as-zero."),
    )
    _refuse(frame, np.isinf(values), "infinite", "Correct it.")
    _refuse(frame, values < 0, "negative", "Use raw counts, not logs or log ratios.")
    _refuse(frame, values > 1e30, "too large to be a count", "Correct it, or rescale the table.")
    return values


def _zero_filled(frame: pd.DataFrame) -> pd.DataFrame:
    # pandas 3 fills the frames of DataFrame.sparse.from_spmatrix with NaN, where zeros were.
    if not all(isinstance(dtype, pd.SparseDtype) for dtype in set(frame.dtypes)):
        return frame
    dense = frame.sparse.to_dense()
    return dense if (dense == 0).any(axis=None) else dense.fillna(0)


def _number(cell: Any) -> float:
    try:
        return np.nan if isinstance(cell, complex) else float(cell)
    except (TypeError, ValueError):
        return np.nan


def _refuse(frame: pd.DataFrame, bad: Any, problem: str, remedy: str) -> None:
    if bad.any():
        i, j = np.unravel_index(bad.argmax(), bad.shape)
        others = f" So are {count_of(int(bad.sum()) - 1, 'other cell')}." if bad.sum() > 1 else ""
        raise InputError(
            f"The count at {examples([frame.index[i]])}, {examples([frame.columns[j]])} "
            f"is {problem}: {examples([frame.iat[int(i), int(j)]])}.{others} {remedy}"
        )


def check_taxa(taxa: pd.Index) -> None:
    """Refuse repeated taxa."""
    names = pd.Index([str(name).strip() for name in taxa])
    if names.has_duplicates:
        raise InputError(
            f"Duplicate taxon labels: {examples(names[names.duplicated()].unique())}. "
            "Rename them, or sum their counts."
        )
    if tallies := list(filter(TAXON_COUNT.fullmatch, names)):
        raise InputError(
            f"{tallies[0]!r} is mothur's number of taxa, not a taxon. Drop that column."
        )


def check_nesting(taxa: pd.Index, Y: Array) -> None:
    """Refuse taxa that contain one another, given their counts (n, J)."""
    names = [str(name).strip() for name in taxa]
    if strata := strata_in(names):
        raise InputError(
            f"The table holds totals and their strata, such as {names[strata[0]]!r}, so reads are "
            "counted more than once. Keep one kind" + in_python(", as read_counts(path) does") + "."
        )
    if nested := nested_clades(names, Y):
        raise InputError(
            f"The table holds several taxonomic ranks, as {examples(nested, 2)} and their "
            "members, so reads are counted more than once. Keep one rank: "
            + Advice("read_counts(path, rank='species').", "--rank species.")
        )


def check_against_covariates(taxa: pd.Index, Y: Array, data: pd.DataFrame, used: set[str]) -> None:
    """Notice a covariate among the taxa. ``data`` has the rows of the counts (n, J)."""
    columns = {str(name): k for k, name in enumerate(data.columns)}
    shared = [(j, str(name)) for j, name in enumerate(taxa) if str(name) in columns]
    # Covariates that hold most of the taxa are a joined table, from which the counts were cut.
    if 2 * len(shared) > len(taxa):
        return
    same = [
        name
        for j, name in shared
        if np.allclose(
            pd.to_numeric(data.iloc[:, columns[name]], errors="coerce").astype(float), Y[:, j]
        )
    ]
    message = (
        f"The counts have {examples(same)} among their taxa, with the values of the covariate of "
        "that name. Remove what is not a taxon" + in_python(f": counts.drop(columns={same})") + "."
    )
    if used & set(same):
        raise InputError(message)
    if same:
        warn(message)
