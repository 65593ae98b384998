"""From a user's arguments to checked studies: the one road that every entry point takes."""

import os
from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import patsy

from ..errors import InputError, Note, examples, quietly
from ..parallel import one_blas_thread
from ..study.align import column_of
from ..study.assembly import Options, TooFewTaxaError
from ..study.checks import CHECKS, pseudocount, refuse
from ..study.counts import KEPT_SHARES, Annotation, count_values, record_of
from ..study.entry import Located, locate, study_from_formula
from ..study.formula import Formula
from ..study.frames import is_anndata
from ..study.lineages import ALL_RANKS, SeveralRanksError, rank_named
from ..study.long_tables import widened
from ..study.ranks import summed_to_rank, taxa_in_columns, with_all_ranks
from ..study.scale import logs_of_counts
from ..study.schemes import INFER
from ..study.strays import excluded_taxa
from ..study.study import Study
from ..study.taxonomy import rank_table, written_lineages
from .files import read_counts, read_samples, taxonomy_in
from .report_folders import report_paths

ALL = "all"


@dataclass(frozen=True)
class File:
    """A path, or a list of reports, with the options of its reader."""

    path: Any
    options: Mapping[str, Any] = field(default_factory=dict)

    def __fspath__(self) -> str:
        """Serve as the path."""
        return os.fspath(self.path)


def is_path(table: Any) -> bool:
    """Tell a file from a table in memory."""
    return isinstance(table, str | os.PathLike)


def is_on_disk(counts: Any) -> bool:
    """Tell a file, a folder or a list of reports from counts in memory."""
    listed = counts if isinstance(counts, list | tuple) and counts else [counts]
    return all(map(is_path, listed))


def files_among(*tables: Any) -> tuple[str, ...]:
    """List the files that some arguments name, so that no output overwrites one."""
    paths = []
    for source in (_source(table) for table in tables if is_on_disk(table)):
        paths += report_paths(source) or [source]
    return tuple(os.path.realpath(os.path.expanduser(path)) for path in paths)


def _source(path: Any) -> Any:
    return path.path if isinstance(path, File) else path


def _options(path: Any) -> dict[str, Any]:
    return dict(path.options) if isinstance(path, File) else {}


def covariates(data: Any, counts: Any = None) -> Any:
    """Read covariates if they are a path. Without any, take those that came with the counts."""
    if data is None and is_anndata(counts):
        return counts.obs
    if data is None and is_on_disk(counts):
        if report_paths(_source(counts)) is not None:
            raise InputError("No covariates were given, and samples' reports have none.")
        with quietly():
            try:
                own = {k: v for k, v in _options(counts).items() if k in ("name", "encoding")}
                return read_samples(counts, **own)
            except InputError as error:
                raise InputError("No covariates were given, and the counts have none.") from error
    return read_samples(data, **_options(data)) if is_path(data) else data


def tables_by_rank(
    counts: Any, rank: Any, options: Options
) -> tuple[dict[str | None, Any], Options]:
    """Return a table for each rank, from the top, and the options that are left to apply."""
    taxonomy, layer = options.taxonomy, options.layer
    options = options if rank is None and not is_on_disk(counts) else replace(options, layer=None)
    wanted = _wanted(rank)
    if is_path(taxonomy):
        own = _options(taxonomy)
        # Names alone do not depend on the ranks, so only a sum has to be sure of them.
        taxonomy = taxonomy_in(taxonomy, own.pop("ranks", None) or (wanted and INFER), **own)
    if is_on_disk(counts):
        own = _options(counts) | ({} if layer is None else {"layer": layer})
        counts = _source(counts)
        try:
            counts = read_counts(counts, **own)
        except SeveralRanksError as error:
            if wanted is None:
                raise
            listed = list(error.ranks) if wanted == [ALL] else wanted
            if options.exclude is None or len(listed) == 1:
                each = {
                    k: read_counts(counts, rank=k, **own).rename_axis(columns=k) for k in listed
                }
                return _told_apart(each), replace(options, taxonomy=taxonomy)
            # A clade's own row would still hold the reads of its excluded members.
            counts, wanted = read_counts(counts, rank=listed[-1], **own), listed
    elif wanted is not None:
        record = widened(record_of(counts, layer, check_room=False))
        if layer is not None or record.taxa_in_rows is False:
            counts = record.cells.rename_axis("sample")
            counts.attrs = {title: Annotation(each) for title, each in record.annotation.items()}
    if wanted is None:
        return {None: counts}, replace(options, taxonomy=taxonomy)
    if taxonomy is None:
        taxonomy = record_of(counts, check_room=False).taxonomy(INFER, spelt=True)
    taxonomy = None if taxonomy is None else rank_table(taxonomy, INFER)
    if wanted == [ALL] and taxonomy is not None:
        wanted = [name for name in taxonomy if taxonomy[name].notna().any()]
    notes: list[Note] = []
    if taxonomy is not None:
        counts, notes = _before_summing(counts, taxonomy, options)
    tables: dict[str, pd.DataFrame] = {}
    for name in wanted:
        # What is doubtful about the tables is the same at every rank.
        with quietly(bool(tables)):
            tables[name] = summed_to_rank(counts, name, taxonomy)
    return _told_apart(tables), replace(options, taxonomy=None, exclude=None, exclusions=notes)


def _before_summing(
    counts: Any, taxonomy: pd.DataFrame, options: Options
) -> tuple[pd.DataFrame, list[Note]]:
    """Exclude taxa and check for what the sums would hide."""
    record = widened(record_of(counts, check_room=False))
    frame = taxa_in_columns(record.cells, taxonomy)
    Y = count_values(frame)
    refuse("logs", logs_of_counts(Y, record.logged), options.accept)
    refuse("pseudocount", pseudocount(Y), options.accept)
    gone, notes = excluded_taxa(
        frame.columns, written_lineages(frame.columns, taxonomy), Y, options.exclude
    )
    frame = frame.loc[:, ~gone].rename_axis("sample")
    frame.attrs = {
        title: Annotation(each) for title, each in record.annotation.items() if title == KEPT_SHARES
    }
    return frame, notes


def _wanted(rank: Any) -> list[str] | None:
    if rank is None:
        return None
    listed = [rank] if isinstance(rank, str) else list(rank) if isinstance(rank, Sequence) else []
    if not listed or not all(isinstance(k, str) for k in listed) or ALL in listed[1:]:
        raise InputError(f"rank must be a rank, a list of them or 'all', not {rank!r}.")
    names = dict.fromkeys(rank_named(name) or name for name in listed)
    return sorted(names, key=lambda name: ALL_RANKS.index(name) if name in ALL_RANKS else 99)


def _told_apart(tables: dict[str, pd.DataFrame]) -> dict[str | None, Any]:
    """Add the rank to a name that stands at several, as Actinobacteria does."""
    times = Counter[Hashable](name for table in tables.values() for name in table)
    found: dict[str | None, Any] = {}
    for rank, table in tables.items():
        names = {name: f"{name} ({rank})" for name in table if times[name] > 1}
        found[rank] = table.rename(columns=names)
        found[rank].attrs = {
            title: Annotation((names.get(k, k), v) for k, v in each.items())
            for title, each in table.attrs.items()
        }
    return found


class Modelled(NamedTuple):
    """A study of all the ranks and one of the lowest, with all that they were made from.

    ``tables`` has each rank's counts, from the top.
    """

    study: Study
    lowest: Study
    located: Located
    tables: dict[str | None, Any]
    options: Options

    def varied(
        self, formula: str, columns: Mapping[str, pd.Series], baseline: Mapping[str, Any]
    ) -> "Modelled":
        """Take the road again, with another formula and some ``columns`` for the study's samples.

        The options keep the values that they had, whatever the new columns are called.
        """
        (parsed, data, counts), options = self.located, self.options
        kept = np.asarray(self.study.kept)
        # The samples' labels are known only for the rows that were kept.
        labels = pd.RangeIndex(len(data))
        named: dict[str, Any] = {
            what: column_of(given, data, labels, what)
            for what, given in (("groups", options.groups), ("depth", options.depth))
            if _names_any(given, columns)
        }
        data = data.rename(columns=str)
        for name, values in columns.items():
            data[name] = values.set_axis(np.flatnonzero(kept)).reindex(labels).array
        located = Located(Formula(formula, parsed.scope, data, baseline), data, counts)
        located.formula.keep_own_baselines()
        return _modelled(located, self.tables, replace(options, subset=kept, **named))


def _names_any(given: Any, columns: Mapping[str, Any]) -> bool:
    listed = given if isinstance(given, list | tuple) else [given]
    return any(isinstance(name, str) and name in columns for name in listed)


def model_inputs(
    formula: str,
    scope: patsy.EvalEnvironment,
    data: Any,
    counts: Any,
    options: Options,
    *,
    baseline: Any = None,
    rank: Any = None,
    adding: bool = False,
) -> Modelled:
    """Read what is on disk, sum the taxa to each rank, and check the study.

    If variables are to be added, as a screen is ``adding`` them, a baseline may be for one of
    those.
    """
    options = replace(options, files=files_among(data, counts, options.taxonomy))
    if adding:
        # A screen takes this road again, perhaps after the caller has changed the tables.
        data, counts = deepcopy((data, counts))
    data = covariates(data, counts)
    located = locate(formula, scope, data, counts, baseline, options.subset)
    if adding:
        located.formula.keep_own_baselines()
    tables, options = tables_by_rank(located.counts, rank, options)
    # Idle BLAS threads spin for a while, and would take the cores from the test that follows.
    with one_blas_thread():
        return _modelled(located, tables, options)


def _modelled(located: Located, tables: dict[str | None, Any], options: Options) -> Modelled:
    *higher, last = tables
    lowest = study_from_formula(located._replace(counts=tables[last]), options)
    if not higher:
        return Modelled(lowest, lowest, located, tables, options)
    studies, too_few = {}, []
    # What is dropped or doubtful is much the same at every rank, and the lowest was checked.
    unchecked = replace(options, accept=tuple(CHECKS))
    for name in higher:
        try:
            with quietly():
                studies[str(name)] = study_from_formula(
                    located._replace(counts=tables[name]), unchecked
                )
        except TooFewTaxaError:
            too_few.append(name)
    study = with_all_ranks(studies | {str(last): lowest}) if studies else lowest
    if too_few:
        note = Note(f"Not tested, for having only one taxon: {examples(too_few)}.")
        study = replace(study, notes=[*study.notes, note])
    return Modelled(study, lowest, located, tables, options)
