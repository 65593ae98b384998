"""Align, filter and check the counts and the covariates."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..arrays import Array, Indices, Mask
from ..errors import (
    InputError,
    Note,
    count_of,
    examples,
    require_choice,
    require_share,
    warn,
)
from ..memory import reuse_freed_memory
from .align import align, column_of
from .checks import (
    accepted_checks,
    overruled_notes,
    refuse,
)
from .counts import KEPT_SHARES, check_nesting, check_taxa, count_values, record_of
from .design import Design, check_design, require_room
from .frames import plain_labels, tidy
from .levels import lost_levels, without_missing_words
from .lineages import ALL_RANKS
from .long_tables import refuse_row_for_each_cell, widened
from .scale import LARGEST_WHOLE, RESCALED, as_reads, logs_of_counts
from .strays import excluded_taxa, stray_columns
from .study import Study, by_reason
from .subset import subset_rows
from .taxonomy import display_names, rank_table, written_lineages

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
    exclude: Any = None
    accept: Any = ()
    files: tuple[str, ...] = ()
    # The notes on ``exclude``, if that was applied before the taxa were summed.
    exclusions: list[Note] | None = None

    def __post_init__(self) -> None:
        """Check what can be checked without the data."""
        require_choice("missing", self.missing, ("drop", "raise"))
        object.__setattr__(self, "accept", accepted_checks(self.accept))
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
    refuse_row_for_each_cell(record, data)
    counts, rows, labels = align(record.cells, data, options.accept)
    check_taxa(taxa := plain_labels(counts.columns))
    carried = record.taxonomy()
    taxonomy = None if options.taxonomy is None else rank_table(options.taxonomy)
    lineages = written_lineages(taxa, carried if taxonomy is None else taxonomy)

    # Keep the samples that have all that the model uses.
    selection = _matched(counts.index, rows, labels, data, options)
    chosen, notes = selection.kept, overruled_notes(options.accept)
    variables, cages, depths = _drop_incomplete(selection, data, variables, options, notes)
    selection.read = selection.kept

    # Keep the columns that are microbes, and put them in reads.
    Y = count_values(counts.iloc[rows[selection.read]])
    aside: dict[int, str] = {}
    if "columns" not in options.accept:
        named = {*variables, *(str(each.name) for each in (cages, depths) if each is not None)}
        sheet = data[selection.read]
        aside = stray_columns(taxa, Y, counts.index, sheet, named, record.annotation)
    dropped_taxa: list[tuple[Hashable, str]] = [(taxa[j], why) for j, why in aside.items()]
    microbes = ~np.isin(np.arange(len(taxa)), list(aside))
    if aside:
        Y = Y[:, microbes]
        taxa = taxa[microbes]
        lineages = lineages and [*compress(lineages, microbes)]
    check_nesting(taxa, Y)
    refuse("logs", logs_of_counts(Y, record.logged), options.accept)
    excluded, exclusions = np.zeros(len(taxa), dtype=bool), options.exclusions
    if exclusions is None:
        excluded, exclusions = excluded_taxa(taxa, lineages, Y, options.exclude)
    Y, sizes = _in_reads(selection, Y, excluded, depths, options, notes)

    # Filter the taxa, and build the design.
    design, prevalence, used = _settle(selection, Y > 0, variables, build, options)
    rare = ~used & ~excluded
    dropped_taxa += [
        (k, _rare(options) if share else "never seen")
        for k, share in zip(taxa[rare], prevalence[rare], strict=True)
    ]
    _report(selection.dropped, "sample")
    _report(dropped_taxa, "taxon")
    kept, among_read = selection.kept, selection.kept[selection.read]
    lost = [note for name, v in variables.items() for note in lost_levels(name, v, chosen, kept)]
    for note in lost:
        warn(note.text)
    _check_model(design, labels[kept], taxa[used], lost)
    Y = Y if among_read.all() else Y[among_read]
    filtered_reads = Y @ ~used
    Y = Y if used.all() else np.ascontiguousarray(Y[:, used])
    Y.flags.writeable = design.matrix.flags.writeable = False
    if (shares := record.annotation.get(KEPT_SHARES)) is not None:
        own = np.array([shares.get(str(k), 1) for k in counts.index[rows[kept]]])
        filtered_reads += (Y.sum(axis=1) + filtered_reads) * (1 / own - 1)
    notes += [
        Note(f"The contrasts of {f.short_name} follow the order {f.order}.")
        for f in design.factors.values()
        if f.order
    ]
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
        dropped_taxa=dropped_taxa + [(label, "excluded") for label in taxa[excluded]],
        filtered_reads=filtered_reads,
        notes=notes + exclusions + lost,
        covariates=_covariates(data, variables, kept).set_axis(labels[kept]),
        names=display_names(taxa[used], taxonomy),
        filters=options.filters,
        kept=kept,
        lineages=lineages and [*compress(lineages, used)],
        rank=str(counts.columns.name) if summed else None,
        read_sizes=None if sizes is None else sizes[among_read],
        accepted=options.accept,
        files=options.files,
    )
    return study if cages is None else study.clustered(cages[kept])


def _in_reads(
    selection: _Selection,
    Y: Array,
    excluded: Mask,
    depths: pd.Series | None,
    options: Options,
    notes: list[Note],
) -> tuple[Array, Array | None]:
    """Put the counts in reads, with the ``excluded`` taxa at 0, and drop the shallow samples.

    Returns the counts, and the value (n,) of one read if that had to be inferred.
    """
    seen, sizes = np.asarray(Y.any(axis=1)), None
    selection.drop(_spread(~seen, selection.read), "no counts")
    if depths is not None:
        reads = _depth_values(depths[selection.kept], selection.labels[selection.kept])
        too_few = (
            f"depth is {np.median(reads):g} in the median sample, which is no number of reads. "
            f"Leave it out."
        )
        refuse("scale", too_few if np.median(reads) < LARGEST_WHOLE else None, options.accept)
        Y[seen] *= (reads / Y[seen].sum(axis=1))[:, None]
        # Exact proportions with their exact depths give the counts back.
        if np.allclose(Y, np.round(Y), rtol=1e-12, atol=0):
            np.round(Y, out=Y)
        notes.append(Note("Each sample's counts were rescaled to sum to its given depth."))
    elif "scale" not in options.accept:
        counts, found = as_reads(Y if seen.all() else Y[seen])
        if found is not None:
            sizes = np.ones(len(Y))
            Y[seen], sizes[seen] = counts, found
            notes.append(Note(RESCALED))
    Y[:, excluded] = 0
    if options.min_depth:
        selection.drop(
            _spread(Y.sum(axis=1) < options.min_depth, selection.read), _shallow(options)
        )
    return Y, sizes


def _matched(
    counted: pd.Index, rows: Indices, labels: pd.Index, data: pd.DataFrame, options: Options
) -> _Selection:
    """Start from the chosen rows of the covariates that are in the counts too."""
    selection = _Selection(labels, subset_rows(options.subset, data), options.missing)
    selection.drop(rows < 0, "not in the counts")
    unmatched = plain_labels(counted).delete(rows[rows >= 0].tolist())
    selection.dropped += [(label, "not in the covariates") for label in unmatched]
    return selection


def _check_model(design: Design, samples: pd.Index, taxa: pd.Index, lost: list[Note]) -> None:
    if len(taxa) < 2:
        raise TooFewTaxaError(
            f"Only a single taxon, {examples(taxa)}, has counts. Fold changes are relative "
            "to other taxa, so pass the whole table, and pick taxa when testing."
        )
    require_room(len(samples), len(taxa), {term.name: len(term.columns) for term in design.terms})
    try:
        check_design(design, list(samples))
    except InputError as error:
        raise InputError(" ".join([*(note.finding for note in lost), str(error)])) from None


def _drop_incomplete(
    selection: _Selection,
    data: pd.DataFrame,
    variables: dict[str, Any],
    options: Options,
    notes: list[Note],
) -> tuple[dict[str, Any], pd.Series | None, pd.Series | None]:
    """Drop the samples that lack a value that the model uses.

    Return the variables, clusters and depths.
    """

    def complete(column: Any, name: str) -> Any:
        if not isinstance(column, pd.Series):
            return column
        column = tidy(column)
        if "missing_words" not in options.accept:
            column, words = without_missing_words(column)
            if words:
                advice = "If that is a real group, pass accept=['missing_words']."
                notes.append(Note(f"In {name!r}, {examples(words)} was taken as missing.", advice))
        selection.drop_missing(column.isna().to_numpy(), name)
        return column

    labels, depth = selection.labels, options.depth
    variables = {name: complete(column, name) for name, column in variables.items()}
    if np.isscalar(depth) and not isinstance(depth, str):
        depth = np.full(len(data), depth)
    cages = column_of(options.groups, data, labels, "groups")
    depths = column_of(depth, data, labels, "depth")
    cages = complete(cages, str(getattr(cages, "name", None) or "cluster"))
    return variables, cages, complete(depths, str(getattr(depths, "name", None) or "depth"))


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
            raise TooFewTaxaError(f"Nearly all taxa are {_rare(options)}. Lower min_prevalence.")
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
