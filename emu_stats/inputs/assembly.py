"""Align, filter and check the counts and the covariates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..core.algebra.arrays import Array, Indices, Mask
from ..exceptions import InputError, count_of, examples, require_choice, unknown_name, warn
from ..runtime.memory import require_memory_for_fit
from .alignment import align, per_sample
from .counts import check_taxa, count_frame, count_values
from .covariates import tidy
from .design import Design, check_design
from .labels import plain_labels
from .scale import scale_problem
from .study import Study, by_reason

# Maps variables and their samples' labels to a design, and the rows that it could code.
DesignBuilder = Callable[[dict[str, Any], pd.Index], tuple[Design, Mask]]


@dataclass(frozen=True)
class Options:
    """The model's arguments that bear on the data; see `EmuModel.from_formula`."""

    subset: Any = None
    groups: Any = None
    depth: Any = None
    missing: str = "drop"


class _Selection:
    """The rows of the covariates that are still in use."""

    def __init__(self, labels: pd.Index, kept: Mask, missing: str) -> None:
        self.labels, self.kept, self._missing = labels, kept, missing
        self.dropped: list[tuple[Hashable, str]] = []

    def drop(self, rows: Mask, reason: str) -> None:
        self.dropped += [(label, reason) for label in self.labels[rows & self.kept]]
        self.kept = self.kept & ~rows
        if not self.kept.any():
            raise InputError(f"No samples are left; the last were dropped as: {reason}.")

    def drop_missing(self, rows: Mask, what: str) -> None:
        if self._missing == "raise" and (rows & self.kept).any():
            raise InputError(
                f"Missing {what} for the samples {examples(self.labels[rows & self.kept])}. "
                "Fill in the values, or pass missing='drop'."
            )
        self.drop(rows, f"missing {what}")


def assemble(
    table: Any,
    data: pd.DataFrame,
    variables: dict[str, Any],
    build: DesignBuilder,
    formula: str | None,
    options: Options,
) -> Study:
    """Align, filter and check. ``variables`` are what the design uses, in the rows of ``data``."""
    subset, groups, depth, missing = options.subset, options.groups, options.depth, options.missing
    require_choice("missing", missing, ("drop", "raise"))
    counts, rows, labels = align(count_frame(table), data)
    check_taxa(taxa := plain_labels(counts.columns))
    selection = _Selection(labels, _subset_rows(subset, data), missing)
    selection.drop(rows < 0, "not in the counts")
    unmatched = plain_labels(counts.index).delete(rows[rows >= 0].tolist())
    selection.dropped += [(label, "not in the covariates") for label in unmatched]

    variables = {n: tidy(v) if isinstance(v, pd.Series) else v for n, v in variables.items()}
    for name, column in variables.items():
        if isinstance(column, pd.Series):
            selection.drop_missing(column.isna().to_numpy(), name)
    if np.isscalar(depth) and not isinstance(depth, str):
        depth = np.full(len(data), depth)
    cages, depths = _column(groups, data, labels, "groups"), _column(depth, data, labels, "depth")
    for column, fallback in ((cages, "cluster"), (depths, "depth")):
        if column is not None:
            selection.drop_missing(column.isna().to_numpy(), str(column.name or fallback))

    read = selection.kept
    Y = count_values(counts.iloc[rows[read]])
    selection.drop(_spread(Y.sum(axis=1) == 0, read), "no counts")
    while True:
        kept = selection.kept
        design, coded = build(
            {name: value[kept] for name, value in variables.items()}, labels[kept]
        )
        if coded.all():
            break
        selection.drop_missing(_spread(~coded, kept), "value of a transformed covariate")
    Y = Y if kept[read].all() else Y[kept[read]]
    seen = Y.any(axis=0)
    Y = Y if seen.all() else np.ascontiguousarray(Y[:, seen])
    dropped_taxa: list[tuple[Hashable, str]] = [(label, "never seen") for label in taxa[~seen]]
    _report(selection.dropped, "sample")
    _report(dropped_taxa, "taxon")

    if seen.sum() < 2:
        raise InputError(
            f"Only a single taxon, {examples(taxa[seen])}, has counts. Fold changes are relative "
            "to other taxa, so pass the whole table, and pick taxa when testing."
        )
    check_design(design, list(labels[kept]))
    require_memory_for_fit(len(Y), Y.shape[1], len(design.columns))
    notes = []
    if depths is not None:
        Y *= (_depth_values(depths[kept], labels[kept]) / Y.sum(axis=1))[:, None]
        notes.append("Each sample's counts were rescaled to sum to its given depth.")
    if problem := scale_problem(Y, len(design.columns)):
        warn(problem)
        notes.append(problem)
    Y.flags.writeable = design.matrix.flags.writeable = False
    clusters = None if cages is None else _cluster_codes(cages[kept])
    cluster_name = None if cages is None or cages.name is None else str(cages.name)
    covariates = data.rename(columns=str)
    covariates = covariates.loc[kept, ~covariates.columns.duplicated()].set_axis(labels[kept])
    for name, column in variables.items():
        if isinstance(column, pd.Series):
            covariates[name] = column[kept].set_axis(labels[kept])
    return Study(
        Y, labels[kept], taxa[seen], design, clusters, cluster_name, formula,
        selection.dropped, dropped_taxa, notes, covariates, kept,
    )  # fmt: skip


def _spread(values: Mask, where: Mask) -> Mask:
    full = np.zeros(len(where), dtype=bool)
    full[where] = values
    return full


def _subset_rows(subset: Any, data: pd.DataFrame) -> Mask:
    if subset is None:
        return np.ones(len(data), dtype=bool)
    try:
        chosen = pd.Series(np.arange(len(data)), index=data.index).loc[subset]
    except (KeyError, IndexError, ValueError, TypeError, pd.errors.IndexingError) as error:
        raise InputError(
            f"subset must be a boolean mask of the covariates' rows, or their labels: {error}"
        ) from error
    if not np.size(chosen):
        raise InputError("subset selects no samples.")
    return np.isin(np.arange(len(data)), chosen)


def named_column(data: pd.DataFrame, name: str, kind: str = "column") -> pd.Series:
    """Return the one column of that name."""
    positions = [k for k, label in enumerate(data.columns) if str(label) == name]
    if not positions:
        raise unknown_name(kind, name, data.columns)
    if len(positions) > 1:
        raise InputError(f"Duplicate columns named {name!r} in the covariates. Rename one.")
    return data.iloc[:, positions[0]]


def _column(value: Any, data: pd.DataFrame, labels: pd.Index, what: str) -> pd.Series | None:
    if value is None:
        return None
    if isinstance(value, str):
        return tidy(named_column(data, value, f"column for {what}:"))
    own = isinstance(value, pd.Series) and value.index.equals(data.index)
    return tidy(value if own else per_sample(value, labels, what))


def _depth_values(depths: pd.Series, labels: pd.Index) -> Array:
    values = pd.to_numeric(depths, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            f"depth must be a positive number of reads, but is {examples(depths[bad], 3)} "
            f"for the samples {examples(labels[bad], 3)}."
        )
    return values


def _cluster_codes(cages: pd.Series) -> Indices:
    codes, names = pd.factorize(cages.astype(object))
    if len(names) < 2:
        raise InputError(
            f"groups has only one cluster, {examples(names)}, and a robust covariance needs "
            "several. Leave groups out if the samples are independent."
        )
    return codes


def _report(dropped: list[tuple[Hashable, str]], noun: str) -> None:
    for reason, labels in by_reason(dropped).items():
        warn(f"Dropped {count_of(len(labels), noun)} ({reason}): {examples(labels)}.")
