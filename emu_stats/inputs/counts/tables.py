"""Count tables of any supported type, and the checks on their cells and taxa."""

from typing import Any

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Array
from ...exceptions import Advice, InputError, count_of, examples, in_python, warn
from .nesting import nested_clades, strata_in
from .titles import TAXON_COUNT

# Tables that are worth storing sparsely have more zeros than this.
USUAL_ZEROS = 0.05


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
    """Read the fill value NaN as 0, where pandas 3's ``from_spmatrix`` may have put it for one."""
    kinds = set(frame.dtypes)
    if not all(isinstance(dtype, pd.SparseDtype) for dtype in kinds):
        return frame
    dense, stored = frame.sparse.to_dense(), [column.array.sp_values for _, column in frame.items()]
    missing = dense.isna().to_numpy()
    if not missing.any() or (dense == 0).any(axis=None) or np.isnan(np.concatenate(stored)).any():
        return dense
    signs = int(not pd.__version__.startswith("2.")) + int(missing.mean() > USUAL_ZEROS)
    if signs == 1:
        warn(f"The table has {count_of(int(missing.sum()), 'NaN')} and no 0, so each became 0.")
    return dense.fillna(0) if signs else dense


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
    names = pd.Index([str(name).strip() for name in taxa.tolist()])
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
    names = [str(name).strip() for name in taxa.tolist()]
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
    shared = [(j, str(name)) for j, name in enumerate(taxa.tolist()) if str(name) in columns]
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
