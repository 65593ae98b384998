"""From a file's record to counts, covariates or a taxonomy. These rules hold for every format."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ..errors import InputError, examples, unknown_name, warn
from ..study.counts import Annotation, Record, count_values
from ..study.frames import ERROR_CODES, NUMBERED_ROWS, as_text, has_labels
from ..study.lineages import is_lineage, rank_named
from ..study.long_tables import ONE_ROW_EACH, widened
from ..study.scale import logs_of_counts
from ..study.schemes import INFER
from ..study.strays import tallies
from ..study.taxonomy import by_rank, rank_table
from ..study.titles import TAXON_ID, TAXONOMY, TOTAL, describes_rows, label_column
from .layouts.base import Request
from .ranks import select_rank
from .text.grid import ROW_NAMES, refuse_duplicates
from .text.numbers import MISSING, is_number, typed_column, without_errors


def counts_of(record: Record, request: Request, blank_as_zero: bool) -> pd.DataFrame:
    """Return the counts alone, of one rank, with samples in rows if anything shows them."""
    record = _set_aside(_labelled(widened(record), None, True))
    frame = record.cells
    for labels in frame.axes:
        refuse_duplicates(labels, _REPEATS)
    values = count_values(frame.fillna(0) if blank_as_zero else frame)
    frame = pd.DataFrame(values, frame.index.rename(None), frame.columns, copy=False)
    frame = _without_tallies(_without_tallies(frame.T).T)
    frame = frame.T if record.taxa_in_rows else frame
    if record.logged and (problem := logs_of_counts(values, True)):
        raise InputError(problem)
    if not record.rank_chosen:
        frame = select_rank(frame, request.rank, request.ranks, record.annotation)
    annotation = record.annotation
    if "taxonomy" in frame.attrs:
        # The taxa were summed, so the file's annotation is of other rows.
        annotation = frame.attrs
    elif request.ranks is not INFER:
        # Rank by rank, so that nothing has to infer the ranks later.
        if (table := replace(record, cells=frame).taxonomy(request.ranks, spelt=True)) is None:
            raise InputError("ranks= names the levels of lineages, and it has none.")
        others = {k: v for k, v in annotation.items() if not rank_named(k)}
        annotation = others | by_rank(table)
    values = frame.to_numpy()
    whole = all(np.array_equal(row, np.round(row)) for row in values)
    whole = whole and values.max(initial=0) < 2**53
    counts = pd.DataFrame(values.astype(np.int64) if whole else values, frame.index, frame.columns)
    counts.attrs = {title: Annotation(each) for title, each in annotation.items()}
    return counts


_REPEATS = (
    "If they are one taxon, or technical replicates of one sample, sum their counts. Give each a "
    "name of its own only if it is another taxon, or an independent sample."
)


def _set_aside(record: Record) -> Record:
    """Move what describes the rows to the annotation, and take any sign that they are the taxa."""
    cells, beside, title = record.cells, record.beside, str(record.cells.index.name)
    aside = np.array([dtype.kind == "O" for dtype in cells.dtypes], dtype=bool)
    aside |= np.fromiter(map(describes_rows, cells), bool, len(aside))
    if aside.any():
        beside = pd.concat([beside, cells.loc[:, aside].reset_index(drop=True)], axis=1)
        cells = cells.loc[:, ~aside]
    taxonomy = [name for name in beside if TAXONOMY.fullmatch(str(name))]
    words = [k for k, column in beside.items() if k not in taxonomy and _holds_words(column)]
    if not cells.shape[1] or (cells.shape[1] == 1 and words and record.taxa_in_rows is None):
        raise InputError(
            f"Its columns hold text, not counts: {examples(beside)}. For a taxonomy, use "
            f"read_taxonomy. {ONE_ROW_EACH.format('samples', 'kinds')}"
        )
    declared = record.taxa_in_rows is not None and not aside.any()
    if words and not declared:
        warn(
            f"Moved the text columns {examples(words)} to attrs. Every column of numbers is taken "
            f"as counts, from {cells.columns[0]!r} on."
        )
    if not declared and (numbers := [k for k in beside if k not in (*taxonomy, *words)]):
        warn(f"Moved {examples(numbers)} to attrs: by its title, it holds no counts.")
    labels = cells.index.tolist()
    annotation = {title: dict(zip(labels, labels, strict=True))} if rank_named(title) else {}
    annotation = annotation if any(map(rank_named, beside)) else {}
    annotation |= {k: dict(zip(labels, v.astype(object), strict=True)) for k, v in beside.items()}
    lineages = 2 * sum(map(is_lineage, labels[:200])) > len(labels[:200])
    evident = bool(taxonomy or lineages or TAXON_ID.fullmatch(title))
    return replace(
        record,
        cells=cells,
        annotation=annotation | record.annotation,
        taxa_in_rows=evident if record.taxa_in_rows is None else record.taxa_in_rows,
    )


def _holds_words(column: pd.Series) -> bool:
    return any(isinstance(k, str) and k not in MISSING and not is_number(k) for k in column[:200])


def _without_tallies(frame: pd.DataFrame) -> pd.DataFrame:
    found = tallies(frame.columns, frame.to_numpy())
    for reason in dict.fromkeys(found.values()):
        warn(
            f"Dropped {examples(frame.columns[j] for j in found if found[j] == reason)}: {reason}."
        )
    return frame.drop(columns=frame.columns[list(found)]) if found else frame


def samples_of(record: Record, id_column: str | None) -> pd.DataFrame:
    """Return the covariates, indexed by their IDs, with no summary row and no error code."""
    record = _labelled(record, id_column, False)
    frame = record.cells
    if len(frame) > 1 and TOTAL.fullmatch(last := str(frame.index[-1])):
        warn(f"Dropped the last row, {last!r}, which is a summary and not a sample.")
        frame = frame.iloc[:-1].apply(_only_used_levels)
    for k, (name, column) in enumerate(frame.items()):
        if column.dtype.kind == "O" and column.isin(ERROR_CODES).any():
            cells = without_errors(str(name), column.astype(object).fillna("").astype(str).tolist())
            frame.isetitem(k, typed_column(str(name), cells, ".").array)
    refuse_duplicates(frame.index, "If the IDs are in another column, pass id_column=.")
    frame.attrs = {NUMBERED_ROWS: True} if record.numbered and id_column is None else {}
    return frame


def _only_used_levels(column: pd.Series) -> pd.Series:
    return column.cat.remove_unused_categories() if column.dtype == "category" else column


def taxonomy_of(record: Record, ranks: Any) -> pd.DataFrame:
    """Return the ranks of a table of text, or those that came with a table of counts."""
    if record.taxa_in_rows is None and any(dtype.kind == "O" for dtype in record.cells.dtypes):
        return rank_table(_labelled(record, None, True).cells, ranks)
    if (table := record.taxonomy(ranks, spelt=True)) is None:
        raise InputError("It holds counts, but no taxonomy.")
    return table


def _labelled(record: Record, id_column: str | None, of_taxa: bool) -> Record:
    """Take labels from a column where the rows have none, or only R's leftover numbers.

    Sample IDs can be such numbers, so there a first column of text does not win over them.
    """
    frame, column = record.cells, id_column
    if id_column in (ROW_NAMES, frame.index.name) and id_column is not None:
        return record
    if id_column is None:
        if record.labelled or not has_labels(frame.columns):
            return record
        text = frame.shape[1] > 0 and frame.dtypes.iloc[0].kind == "O"
        serves = text and (
            not record.numbered or (of_taxa and not describes_rows(frame.columns[0]))
        )
        key = label_column(frame.columns, lambda k: frame.iloc[:, k].is_unique, serves)
        if key is None:
            return record
        column = frame.columns[key]
    if list(frame).count(column) != 1:
        raise unknown_name("column", column, frame.columns)
    if frame[column].isna().any():
        raise InputError(f"The column {column!r} cannot label the rows: some of it is missing.")
    ids = pd.Index(as_text(frame[column]).tolist(), name=column)
    # Integer row names may be the samples' names, or the numbers that a subset left.
    rival = id_column is None and record.numbered and str(column).lower() == "id"
    if rival and not ids.equals(frame.index) and ids.isin(frame.index).any():
        raise InputError(
            f"Both its row names, {examples(frame.index, 3)}, and its column {column!r} could name "
            f"the rows. Choose with id_column={ROW_NAMES!r} or id_column={column!r}."
        )
    cells = frame.drop(columns=column).set_axis(ids)
    return replace(record, cells=cells, labelled=True, numbered=False)
