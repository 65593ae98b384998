"""Tables of counts of any supported type, and the checks on their cells and taxa."""

import re
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..arrays import Array
from ..errors import InputError, count_of, examples, warn
from ..memory import require_memory_for_fit
from .frames import as_frame, as_pandas, indexed_by_text, is_anndata
from .lineages import SEPARATOR, rank_named, rank_of, unlisted
from .taxonomy import LINEAGE_COLUMN, are_lineages, describes_taxa, labels_as_taxonomy, rank_table
from .titles import TAXON_COUNT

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
            "layer= chooses among the layers of an AnnData, and the counts are not one."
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
        raise InputError(f"The AnnData has no X. Choose among {examples(layers)} with layer=.")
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
    _refuse(frame, np.isnan(values), "missing", "If it means absent, use counts.fillna(0).")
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
    if tallies := list(filter(TAXON_COUNT.fullmatch, names.tolist())):
        raise InputError(
            f"{tallies[0]!r} is mothur's number of taxa, not a taxon. Drop that column."
        )


def check_nesting(taxa: pd.Index, Y: Array) -> None:
    """Refuse taxa that contain one another, given their counts (n, J)."""
    names = [str(name).strip() for name in taxa.tolist()]
    if strata := strata_in(names):
        raise InputError(
            f"The table holds totals and their strata, such as {names[strata[0]]!r}, so reads are "
            f"counted more than once. Keep one kind, as read_counts(path) does."
        )
    if nested := nested_clades(names, Y):
        raise InputError(
            f"The table holds several taxonomic ranks, as {examples(nested, 2)} and their members, "
            f"so reads are counted more than once. Keep one rank: read_counts(path, "
            f"rank='species')."
        )


_ANY_SEPARATOR = re.compile(rf"{SEPARATOR.pattern}|\s*[/>:,]\s*")
_STRATUM = re.compile(r"unclassified$|[gst]__")
# Profilers round their percentages.
ROUNDING = 1e-3
# Tables of bins, in which a genus holds only the reads that no species took, also list parents.
# There a parent exceeds its members only now and then, and hardly ever equals them.
_MOSTLY, _MANY_PARENTS = 0.9, 5
# MetaPhlAn estimates each clade's reads apart, so its members add up only this nearly.
_NEARLY = 0.1


def members_of(names: list[str]) -> dict[int, list[int]]:
    """Map the position of each name that begins others to those of its nearest members."""
    if not re.search(r"[^\w\])]", "".join(names)):
        return {}
    position = {unlisted(name).rstrip("; |"): j for j, name in enumerate(names)}
    found: dict[int, list[int]] = {}
    for name, j in position.items():
        for cut in reversed(list(_ANY_SEPARATOR.finditer(name))):
            if (parent := position.get(name[: cut.start()])) is not None:
                found.setdefault(parent, []).append(j)
                break
    return found


def strata_in(names: list[str]) -> list[int]:
    """Find HUMAnN's rows ``function|taxon``, where the function's total is listed too."""
    listed, piped = set(names), [j for j, name in enumerate(names) if "|" in name]
    for j in piped:
        function, _, taxon = names[j].partition("|")
        if not (_STRATUM.match(taxon) and function in listed and rank_of(function) is None):
            return []
    return piped


def nested_clades(names: list[str], Y: Array) -> list[str]:
    """List the taxa whose counts (n, J) include those of others."""
    parents = members_of(names)
    covering = exact = near = 0
    for parent, members in parents.items():
        if "|" in names[members[0]] and rank_of(names[parent]) and len(parents) == 1:
            return [names[parent]]
        whole, parts = Y[:, parent], Y[:, members].sum(axis=1)
        near += bool(parts.any() and np.allclose(parts, whole, _NEARLY, ROUNDING))
        if (parts <= whole * (1 + ROUNDING) + ROUNDING).all():
            covering += 1
            exact += bool(parts.any() and np.allclose(parts, whole, ROUNDING, ROUNDING))
    piped = bool(parents) and all("|" in names[members[0]] for members in parents.values())
    plain = covering >= _MOSTLY * len(parents) and (exact or piped or covering >= _MANY_PARENTS)
    adding_up = 2 * (near if piped else exact) > len(parents)
    return [names[parent] for parent in parents] if plain or adding_up else []


def report_loss(kept: float, total: float, rank: str) -> None:
    """Warn of the reads that a rank does not hold."""
    if kept < (1 - ROUNDING) * total:
        share = f"{1 - kept / total:.1%}"
        warn(f"Left out {share} of the reads, classified only above the rank {rank!r}.")
