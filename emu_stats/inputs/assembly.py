"""Align, filter and check the counts and the covariates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..core.algebra.arrays import Array, Indices, Mask
from ..exceptions import (
    Advice,
    InputError,
    Note,
    count_of,
    examples,
    require_choice,
    require_share,
    unknown_name,
    warn,
)
from ..runtime.memory import reuse_freed_memory
from .alignment import align, labels_against, per_sample
from .counts.joined_sheets import covariates_among_taxa
from .counts.long_tables import widened
from .counts.records import KEPT_SHARES, record_of
from .counts.rules import warn_of_strays
from .counts.scale import log_problem, scale_problem
from .counts.tables import (
    check_against_covariates,
    check_nesting,
    check_taxa,
    count_values,
)
from .doubts import artefacts
from .formulas.covariates import combined, names_columns, tidy
from .formulas.design import Design, check_design, require_room
from .frames import has_labels, plain_labels
from .study import Study, by_reason
from .taxonomy.lineages import ALL_RANKS
from .taxonomy.rank_tables import rank_table
from .taxonomy.short_names import display_names, written_lineages

# Maps variables, their samples' labels and the number of taxa to a design, and the rows it coded.
DesignBuilder = Callable[[dict[str, Any], pd.Index, int], tuple[Design | None, Mask]]


class TooFewTaxaError(InputError):
    """A table in which no two taxa can be compared."""


@dataclass(frozen=True, kw_only=True)
class Options:
    """The model's arguments that bear on the data; see `EmuModel.from_formula`."""

    subset: Any = None
    groups: Any = None
    depth: Any = None
    missing: str = "drop"
    layer: str | None = None
    taxonomy: Any = None
    min_prevalence: float | None = None
    min_depth: float | None = None

    def __post_init__(self) -> None:
        """Check what can be checked without the data."""
        require_choice("missing", self.missing, ("drop", "raise"))
        if self.min_prevalence is not None:
            require_share("min_prevalence", self.min_prevalence)
        least = self.min_depth
        if least is not None and not (isinstance(least, Real) and 0 <= float(least) < np.inf):
            raise InputError(f"min_depth must be a number of reads, not {least!r}.")

    @property
    def filters(self) -> list[str]:
        """The filters in words."""
        return [
            *([f"samples with {_shallow(self)}"] if self.min_depth else []),
            *([f"taxa {_rare(self)}"] if self.min_prevalence else []),
        ]


def _shallow(options: Options) -> str:
    return f"fewer than {options.min_depth:,.10g} reads"


def _rare(options: Options) -> str:
    return f"seen in under {100 * (options.min_prevalence or 0):g}% of samples"


class _Selection:
    """The rows of the covariates that are still in use."""

    def __init__(self, labels: pd.Index, kept: Mask, missing: str) -> None:
        self.labels, self.kept, self._missing = labels, kept, missing
        # The rows whose counts were read.
        self.read = kept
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


class _Counted(NamedTuple):
    """The counts ``Y`` of the rows that were read, their ``reads``, and any sign of logs."""

    Y: Array
    reads: Array
    logged: Note | None


def assemble(
    table: Any,
    data: pd.DataFrame,
    variables: dict[str, Any],
    build: DesignBuilder,
    formula: str | None,
    options: Options,
) -> Study:
    """Align, filter and check. ``variables`` are what the design uses, in the rows of ``data``."""
    reuse_freed_memory()
    record = widened(record_of(table, options.layer))
    counts, rows, labels = align(record.cells, data)
    check_taxa(taxa := plain_labels(counts.columns))
    selection = _matched(counts.index, rows, labels, data, options)
    variables = {n: tidy(v) if isinstance(v, pd.Series) else v for n, v in variables.items()}
    cages, depths = _drop_incomplete(selection, data, variables, options)
    selection.read = selection.kept
    Y = count_values(counts.iloc[rows[selection.read]])
    check_nesting(taxa, Y)
    named = {*variables, str(getattr(cages, "name", ""))}
    check_against_covariates(taxa, Y, data[selection.read], named)
    warn_of_strays(taxa, Y)
    counted = _Counted(
        Y, _drop_shallow(selection, Y, depths, options), log_problem(Y, record.logged)
    )
    design, prevalence, used = _settle(selection, Y > 0, variables, build, options)
    dropped_taxa: list[tuple[Hashable, str]] = [
        (label, _rare(options) if share else "never seen")
        for label, share in zip(taxa[~used], prevalence[~used], strict=True)
    ]
    _report(selection.dropped, "sample")
    _report(dropped_taxa, "taxon")
    kept = selection.kept
    _check_model(design, labels[kept], taxa[used])
    Y, filtered_reads, notes = _final_counts(
        counted, kept[selection.read], used, design, depths is not None
    )
    if (shares := record.annotation.get(KEPT_SHARES)) is not None:
        own = np.array([shares.get(str(k), 1) for k in counts.index[rows[kept]]])
        filtered_reads += (Y.sum(axis=1) + filtered_reads) * (1 / own - 1)
    carried = record.taxonomy()
    taxonomy = None if options.taxonomy is None else rank_table(options.taxonomy)
    # This is how aggregate_taxa leaves a table.
    summed = carried is not None and counts.columns.name in ALL_RANKS
    study = Study(
        counts=Y,
        samples=labels[kept],
        taxa=taxa[used],
        design=design,
        clusters=None,
        cluster_name=None,
        formula=formula,
        dropped_samples=selection.dropped,
        dropped_taxa=dropped_taxa,
        filtered_reads=filtered_reads,
        notes=notes,
        covariates=_covariates(data, variables, kept).set_axis(labels[kept]),
        names=display_names(taxa[used], taxonomy),
        filters=options.filters,
        kept=kept,
        lineages=written_lineages(taxa[used], carried if taxonomy is None else taxonomy),
        rank=str(counts.columns.name) if summed else None,
    )
    if cages is not None:
        study = study.clustered(cages[kept])
    strays = covariates_among_taxa(taxa[used], counts.index, data, record.annotation)
    for doubt in [*strays, *artefacts(study)]:
        warn(doubt.text)
        notes.append(doubt)
    return study


def _matched(
    counted: pd.Index, rows: Indices, labels: pd.Index, data: pd.DataFrame, options: Options
) -> _Selection:
    """Start from the chosen rows of the covariates that are in the counts too."""
    selection = _Selection(labels, _subset_rows(options.subset, data), options.missing)
    selection.drop(rows < 0, "not in the counts")
    unmatched = plain_labels(counted).delete(rows[rows >= 0].tolist())
    selection.dropped += [(label, "not in the covariates") for label in unmatched]
    return selection


def _drop_shallow(
    selection: _Selection, Y: Array, depths: pd.Series | None, options: Options
) -> Array:
    """Drop the samples with no reads or too few, and return the reads of each row of ``Y``."""
    reads = Y.sum(axis=1)
    selection.drop(_spread(reads == 0, selection.read), "no counts")
    if depths is not None:
        reads[reads > 0] = _depth_values(depths[selection.kept], selection.labels[selection.kept])
    if options.min_depth:
        selection.drop(_spread(reads < options.min_depth, selection.read), _shallow(options))
    return reads


def _check_model(design: Design, samples: pd.Index, taxa: pd.Index) -> None:
    if len(taxa) < 2:
        raise TooFewTaxaError(
            f"Only a single taxon, {examples(taxa)}, has counts. Fold changes are relative "
            "to other taxa, so pass the whole table, and pick taxa when testing."
        )
    require_room(len(samples), len(taxa), {term.name: len(term.columns) for term in design.terms})
    check_design(design, list(samples))


def _final_counts(
    counted: _Counted, rows: Mask, used: Mask, design: Design, rescaled: bool
) -> tuple[Array, Array, list[Note]]:
    """Return the counts on their scale, the reads (n,) of the dropped taxa, and some notes."""
    Y = counted.Y if rows.all() else counted.Y[rows]
    scales, filtered_reads = counted.reads[rows] / Y.sum(axis=1), Y @ ~used
    Y = Y if used.all() else np.ascontiguousarray(Y[:, used])
    notes = [
        Note(f"The contrasts of {factor.short_name} follow the order {factor.order}.")
        for factor in design.factors.values()
        if factor.order
    ]
    if rescaled:
        Y *= scales[:, None]
        filtered_reads *= scales
        # Exact proportions with their exact depths give the counts back.
        if np.allclose(Y, np.round(Y), rtol=1e-12, atol=0):
            np.round(Y, out=Y)
        notes.append(Note("Each sample's counts were rescaled to sum to its given depth."))
    if problem := counted.logged or scale_problem(Y, len(design.columns)):
        warn(problem.text)
        notes.append(problem)
    Y.flags.writeable = design.matrix.flags.writeable = False
    return Y, filtered_reads, notes


def _drop_incomplete(
    selection: _Selection, data: pd.DataFrame, variables: dict[str, Any], options: Options
) -> tuple[pd.Series | None, pd.Series | None]:
    """Drop the samples that lack a value that the model uses; return the clusters and depths."""
    labels, depth = selection.labels, options.depth
    for name, column in variables.items():
        if isinstance(column, pd.Series):
            selection.drop_missing(column.isna().to_numpy(), name)
    if np.isscalar(depth) and not isinstance(depth, str):
        depth = np.full(len(data), depth)
    cages = column_of(options.groups, data, labels, "groups")
    depths = column_of(depth, data, labels, "depth")
    for column, fallback in ((cages, "cluster"), (depths, "depth")):
        if column is not None:
            selection.drop_missing(column.isna().to_numpy(), str(column.name or fallback))
    return cages, depths


def _settle(
    selection: _Selection,
    present: Mask,
    variables: dict[str, Any],
    build: DesignBuilder,
    options: Options,
) -> tuple[Design, Array, Mask]:
    """Filter taxa and build the design, again whenever that costs a sample.

    ``present`` has a row for each sample whose counts were read. Returns the design, each
    taxon's prevalence, and which taxa are used.
    """
    while True:
        kept = selection.kept
        seen = present[kept[selection.read]]
        prevalence = seen.mean(axis=0)
        used = (prevalence > 0) & (prevalence >= (options.min_prevalence or 0) - 1e-12)
        if options.min_prevalence and used.sum() < 2:
            raise TooFewTaxaError(
                f"Nearly all taxa are {_rare(options)}. Lower "
                + Advice("min_prevalence.", "--min-prevalence.")
            )
        if (empty := np.asarray(~seen[:, used].any(axis=1))).any():
            selection.drop(_spread(empty, kept), "no counts of the taxa that were kept")
            continue
        values = {name: value[kept] for name, value in variables.items()}
        design, coded = build(values, selection.labels[kept], int(used.sum()))
        if design is not None and coded.all():
            return design, prevalence, used
        selection.drop_missing(_spread(~coded, kept), "value of a transformed covariate")


def _covariates(data: pd.DataFrame, variables: dict[str, Any], kept: Mask) -> pd.DataFrame:
    table = data.rename(columns=str)
    table = table.loc[kept, ~table.columns.duplicated()]
    used = {name: v[kept].array for name, v in variables.items() if isinstance(v, pd.Series)}
    return table.assign(**used)


def _spread(values: Mask, where: Mask) -> Mask:
    full = np.zeros(len(where), dtype=bool)
    full[where] = values
    return full


def _subset_rows(subset: Any, data: pd.DataFrame) -> Mask:
    if subset is None:
        return np.ones(len(data), dtype=bool)
    try:
        subset = (
            subset
            if isinstance(subset, pd.Series | pd.Index) or not hasattr(subset, "to_numpy")
            else np.asarray(subset)
        )
        chosen = pd.Series(np.arange(len(data)), index=data.index).loc[subset]
    except (KeyError, IndexError, ValueError, TypeError, pd.errors.IndexingError) as error:
        raise InputError(
            f"subset must be a query, a boolean mask of the covariates' rows or their labels:"
            f" {error}"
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


def column_of(value: Any, data: pd.DataFrame, labels: pd.Index, what: str) -> pd.Series | None:
    """Return an option, given as columns' names or as values, in the rows of ``data``."""
    if value is None:
        return None
    if isinstance(value, str):
        return tidy(named_column(data, value, f"column for {what}:"))
    if what == "groups" and _lists_columns(value, data):
        return combined([tidy(named_column(data, name, "column for groups:")) for name in value])
    own = isinstance(value, pd.Series) and value.index.equals(data.index)
    labels = labels if has_labels(labels) else labels_against(data, value)
    return tidy(value if own else per_sample(value, labels, what))


def _lists_columns(value: Any, data: pd.DataFrame) -> bool:
    """Take a list of texts for names, misspelt or not, unless it has one for each sample."""
    listed = isinstance(value, list | tuple) and 0 < len(value) < len(data)
    return listed and any(names_columns([name], set(map(str, data))) for name in value)


def _depth_values(depths: pd.Series, labels: pd.Index) -> Array:
    values = pd.to_numeric(depths, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    if (bad := ~(np.isfinite(values) & (values > 0))).any():
        raise InputError(
            f"depth must be a positive number of reads, but is {examples(depths[bad], 3)} "
            f"for the samples {examples(labels[bad], 3)}."
        )
    return values


def _report(dropped: list[tuple[Hashable, str]], noun: str) -> None:
    for reason, labels in by_reason(dropped).items():
        warn(f"Dropped {count_of(len(labels), noun)} ({reason}): {examples(labels)}.")
