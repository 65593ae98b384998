"""Match the samples of two tables by label."""

import re
from collections import Counter
from collections.abc import Collection, Hashable
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..arrays import Indices
from ..errors import InputError, examples, unknown_name
from .checks import REPLICATES_ADVICE, refuse, replicated_stems
from .frames import (
    NUMBERED_ROWS,
    WITHOUT_INDEX,
    as_frame,
    combined,
    has_labels,
    is_positional,
    names_columns,
    plain_labels,
    plain_text,
    tidy,
)
from .titles import SAMPLE_ID

# Beside row numbers, a column with such a title may hold the samples' real names.
_UNIT = re.compile(r"sample|subject|mouse|animal|patient|participant|host|(?<![a-z])id|name", re.I)


class Alignment(NamedTuple):
    """Counts with samples in rows, and where each row of the covariates is among them."""

    counts: pd.DataFrame
    rows: Indices  # -1 where the counts lack the sample
    labels: pd.Index


def align(counts: pd.DataFrame, samples: pd.DataFrame, accepted: Collection[str] = ()) -> Alignment:
    """Orient the counts, and find each sample in them."""
    counts, samples = _by_shared_column(counts, samples)
    counts = _with_id_column(counts, samples.index)
    labels = _sample_labels(samples, [axis for axis in counts.axes if has_labels(axis)])
    _check_covariates_upright(counts, samples, labels)
    _check_other_columns(counts, samples, labels)
    if transposed := _taxa_in_rows(counts, labels):
        counts = counts.T
    rows = match(labels, counts.index, "the counts", int(transposed))
    refuse("row_order", _out_of_order(labels, counts.index, rows), accepted)
    if not has_labels(labels) and has_labels(counts.index) and (rows >= 0).all():
        labels = counts.index[rows]
    return Alignment(counts, rows, plain_labels(labels))


def _by_shared_column(
    counts: pd.DataFrame, samples: pd.DataFrame
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Index two unlabelled tables by a leading column of IDs that both have, even of numbers."""
    if has_labels(counts.index) or has_labels(samples.index) or counts.shape[1] < 3:
        return counts, samples
    name, second = counts.columns[:2]
    if not isinstance(name, str) or list(samples.columns).count(name) != 1 or second in samples:
        return counts, samples
    ours, theirs = pd.Index(samples[name]), pd.Index(counts.iloc[:, 0])
    if not (ours.is_unique and theirs.is_unique and _overlap(ours, theirs) > 0.5):
        return counts, samples
    return counts.iloc[:, 1:].set_axis(theirs), samples.set_axis(ours)


def _check_covariates_upright(
    counts: pd.DataFrame, samples: pd.DataFrame, labels: pd.Index
) -> None:
    axes = [axis for axis in counts.axes if has_labels(axis)]
    unmatched = has_labels(labels) and not any(_overlap(axis, labels) for axis in axes)
    if unmatched and any(_overlap(axis, samples.columns) > 0.9 for axis in axes):
        raise InputError(
            f"The covariates have their samples, {examples(samples.columns, 3)}, in columns. "
            f"Transpose them: samples.T.infer_objects()."
        )


def _check_other_columns(counts: pd.DataFrame, samples: pd.DataFrame, labels: pd.Index) -> None:
    """Name a column that matches the counts, if the covariates' labels do not."""
    axes = [axis for axis in counts.axes if has_labels(axis)]
    if not has_labels(labels) or any(_overlap(axis, labels) for axis in axes):
        return
    for (name, column), axis in product(samples.items(), axes):
        ids = pd.Index(column.dropna())
        shared = set(_keys(ids, axis)) & set(_keys(axis, ids))
        if ids.is_unique and 2 * len(shared) > min(len(samples), len(axis)):
            raise InputError(
                f"The sample labels do not match: the covariates have {examples(labels, 3)}, "
                f"against {examples(axis, 3)} in the counts. But their column {name!r} matches. "
                f"Use samples.set_index({name!r}), or read_samples(path, id_column={name!r})."
            )


def _taxa_in_rows(counts: pd.DataFrame, labels: pd.Index) -> bool:
    if not (has_labels(labels) and has_labels(counts.columns)):
        return False
    in_rows, in_columns = (_overlap(axis, labels) for axis in counts.axes)
    if not has_labels(counts.index) and len(counts) == len(labels):
        return in_columns > max(in_rows, 0.5)
    if in_columns == in_rows > 0:
        raise InputError(
            "Both the rows and the columns of the counts carry the samples' labels, so it is "
            "unclear which are the taxa. Rename the taxa, for example with add_prefix('otu')."
        )
    if in_columns == in_rows == 0:
        # The match will fail either way; this decides which labels the error shows.
        ours = _keys(labels, labels)
        for transposed, axis in enumerate(counts.axes):
            if has_labels(axis) and _respelling(ours, _keys(axis, labels), transposed):
                return bool(transposed)
        return counts.shape[1] == len(labels) != len(counts)
    return in_columns > in_rows


def match(labels: pd.Index, others: pd.Index, what: str, axis: int = 0) -> Indices:
    """Return the position in ``others`` of each of the covariates' labels, or -1."""
    ours, theirs = _keys(labels, others), _keys(others, labels)
    for keys, source in ((ours, "the covariates"), (theirs, what)):
        if keys.has_duplicates:
            raise InputError(
                f"Duplicate sample labels in {source}: "
                f"{examples(keys[keys.duplicated()].unique())}. " + REPLICATES_ADVICE
            )
    rows = theirs.get_indexer(ours)
    if has_labels(labels) and has_labels(others):
        _check_unmatched(ours[rows < 0], theirs[~theirs.isin(ours)], (rows >= 0).any(), what, axis)
        return rows
    # Row numbers that survive a shuffle or a filter of a DataFrame still say which row is which.
    within = (
        (rows >= 0).all() if has_labels(labels) else has_labels(others) and theirs.isin(ours).all()
    )
    if within and not (is_positional(labels) or is_positional(others)):
        return rows
    if len(labels) != len(others):
        raise InputError(
            f"There are {len(labels)} samples in the covariates and {len(others)} in {what}, and "
            "one side has no labels to match them by. Index both by sample ID, and if taxa are in "
            "rows, transpose the counts."
        )
    return np.arange(len(labels))


def _out_of_order(labels: pd.Index, others: pd.Index, rows: Indices) -> str | None:
    """Notice a match by position, though one table's row numbers show that it was reordered."""
    if has_labels(labels) == has_labels(others) or not np.array_equal(rows, np.arange(len(others))):
        return None
    numbered, table = (labels, "covariates") if has_labels(labels) else (others, "counts")
    numbers = pd.to_numeric(pd.Series(numbered), errors="coerce")
    if numbers.is_monotonic_increasing or not numbers.isin(range(2 * len(numbers))).all():
        return None
    return (
        f"The rows of the {table} are numbered {examples(numbered, 4)}, out of order, and the "
        f"other table has no labels, so it is unclear which rows belong together. Index both by "
        f"sample ID, or restore the order with sort_index()."
    )


def per_sample(values: Any, labels: pd.Index, what: str) -> pd.Series:
    """Return one value for each row of the covariates: by label if there are any."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if np.ndim(values) != 1:
        raise InputError(f"{what} must be a column name, or have one value for each sample.")
    return in_rows_of(labels, values, what).iloc[:, 0].rename(getattr(values, "name", None))


def in_rows_of(labels: pd.Index, table: Any, what: str) -> pd.DataFrame:
    """Reorder a table to the rows of the covariates, with NaN where it lacks a sample."""
    frame = as_frame(table)
    return frame.reset_index(drop=True).reindex(match(labels, frame.index, what))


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


def _keys(labels: pd.Index, others: pd.Index) -> pd.Index:
    # A reader that took IDs for numbers has already lost their leading zeros.
    numeric = has_labels(others) and others.dtype.kind in "iuf"

    listed = plain_labels(labels).tolist()
    if not numeric and labels.inferred_type == "string" and "".join(listed).isascii():
        return pd.Index(list(map(str.strip, listed)), dtype=object)

    def key(label: Hashable) -> str:
        whole = isinstance(label, float) and label.is_integer()
        text = f"{label:.0f}" if whole else plain_text(str(label))
        return str(int(text)) if numeric and text.isdecimal() else text

    return pd.Index(list(map(key, listed)), dtype=object)


def _overlap(labels: pd.Index, others: pd.Index) -> float:
    ours, theirs = set(_keys(labels, others).tolist()), set(_keys(others, labels).tolist())
    return len(ours & theirs) / max(1, len(ours | theirs))


def _sample_labels(samples: pd.DataFrame, axes: list[pd.Index]) -> pd.Index:
    """Return the index, unless it holds only row numbers and the IDs are in a column."""
    labels = samples.index
    if not axes or labels.name is not None or not all(str(k).isdecimal() for k in labels):
        return labels
    best = max(_overlap(axis, labels) for axis in axes) if has_labels(labels) else 0
    _check_rivals(samples, axes, best)
    # Numbers written as text are names, unless nothing has them.
    if labels.dtype.kind not in "iu" and best > 0:
        return labels
    unnamed = []
    for position, dtype in enumerate(samples.dtypes):
        if dtype.kind not in "Oiuf":
            continue
        column = pd.Index(samples.iloc[:, position])
        named, text = bool(SAMPLE_ID.fullmatch(str(column.name))), dtype.kind == "O"
        if named or (text and column.is_unique):
            overlap = max(_overlap(axis, column) for axis in axes)
            # Sample IDs that match nothing must lead to an error, not to a match by position.
            named |= position == 0 and samples.attrs.get(WITHOUT_INDEX, False)
            if overlap > best or (best == 0 and named and column.is_unique and text):
                best, labels = overlap, column
        if 2 * column.nunique() > len(column):
            unnamed.append(column)
    if not has_labels(labels):
        _refuse_unused_ids(unnamed, axes)
    return labels


def _check_rivals(samples: pd.DataFrame, axes: list[pd.Index], matched: float) -> None:
    """Notice a column that names the samples as well as the row numbers do, but otherwise."""
    from_file, numbers = samples.attrs.get(NUMBERED_ROWS), samples.index
    if not matched or not (from_file or numbers.dtype.kind in "iu"):
        return
    for position, (name, column) in enumerate(samples.items()):
        ids = pd.Index(column)
        taken = not from_file and (column.dtype.kind == "O" or SAMPLE_ID.fullmatch(str(name)))
        if not (position == 0 or _UNIT.search(str(name))) or not ids.is_unique or ids.hasnans:
            continue
        overlap = max(_overlap(axis, ids) for axis in axes)
        if overlap < matched or (taken and overlap > matched):
            continue
        if list(_keys(ids, numbers)) != list(_keys(numbers, ids)):
            doubt = f"The covariates' row numbers and their column {name!r} both match the counts"
            if from_file:
                raise InputError(
                    f"{doubt}, in different orders. Say which names the samples, with "
                    f"id_column={str(name)!r} or id_column='row.names'."
                )
            raise InputError(
                f"{doubt}, in different orders. Say which names the samples, with "
                f"samples.set_index({name!r}) or samples.rename_axis('row')."
            )


def _refuse_unused_ids(columns: list[pd.Index], axes: list[pd.Index]) -> None:
    """Refuse a match by position where a column looks like the other table's labels."""
    for column, axis in product(columns, axes):
        # A column can pass for the labels only where there are about as many of each.
        if len(axis) > 2 * len(column):
            continue
        ours, theirs = _keys(column, axis), _keys(axis, column)
        alike = _overlap(column, axis) > 0.8 or (
            column.dtype.kind == "O" and len(ours) == len(theirs) and _respelling(ours, theirs, 0)
        )
        if alike and _plain_keys(ours) != _plain_keys(theirs):
            raise InputError(
                f"The covariates have no sample labels, but their column {column.name!r} looks "
                f"like them: {examples(ours, 3)}, against {examples(theirs, 3)}. Matching by "
                "position could mix the samples up. Index the covariates by their IDs, as with "
                f"samples.set_index({column.name!r})."
            )


def _plain_keys(keys: pd.Index) -> list[str]:
    return [_as_r_name(key).lower() for key in keys]


def labels_against(samples: pd.DataFrame, other: Any) -> pd.Index:
    """Return the labels by which to match the covariates with another table or Series."""
    index = getattr(other, "index", None)
    foreign = isinstance(index, pd.Index) and has_labels(index) and not index.equals(samples.index)
    return _sample_labels(samples, [index]) if foreign else samples.index


def _with_id_column(counts: pd.DataFrame, labels: pd.Index) -> pd.DataFrame:
    """Move a column of IDs, left there by ``read_csv``, into the index."""
    if counts.index.dtype.kind not in "iu" or counts.shape[1] < 2 or not has_labels(counts.columns):
        return counts
    first = counts.iloc[:, 0]
    text = first.dtype.kind == "O" and pd.to_numeric(first, errors="coerce").isna().all()
    named = SAMPLE_ID.fullmatch(str(first.name)) or re.fullmatch("#?OTU.?ID", str(first.name))
    known = has_labels(labels) and _overlap(pd.Index(first), labels) > 0.9
    if named or (not has_labels(counts.index) and (text or known)):
        return counts.iloc[:, 1:].set_axis(pd.Index(first))
    if has_labels(counts.index):
        return counts
    later = [name for name in counts.columns.tolist() if SAMPLE_ID.fullmatch(str(name))]
    return counts.set_index(later[0]) if later else counts


def _as_r_name(label: str) -> str:
    name = re.sub(r"[^\w.]", ".", label)
    return name if re.match(r"[^\W\d_]|\.(?!\d)", name) else f"X{name}"


def _affixes(long: pd.Index, short: pd.Index) -> tuple[str, str] | None:
    """Find a prefix and a suffix without which most labels of one side are on the other."""
    known, found = set(short), Counter[tuple[str, str]]()
    lengths = sorted({len(label) for label in known} - {0})
    for label, length in product(long[:200], lengths[:50]):
        starts = range(len(label) - length + 1) if len(label) > length else ()
        found.update(
            (label[:k], label[k + length :]) for k in starts if label[k : k + length] in known
        )
    for affix, times in found.most_common(1):
        if times > max(1, min(len(long), len(short), 200) / 2):
            return affix
    return None


def _respelling(ours: pd.Index, theirs: pd.Index, axis: int) -> str:
    """Explain labels that are the same but for their spelling, or return nothing."""
    if set(map(_as_r_name, ours)) & set(map(_as_r_name, theirs)):
        return (
            "R has renamed one side, as it turns '-' into '.' and puts an X before a leading "
            "digit. Export again with check.names=FALSE, or rename the labels."
        )
    if set(map(str.lower, ours)) & set(map(str.lower, theirs)):
        return "They differ in upper and lower case. Rename one side."
    for table, along, long, short in (("counts", axis, theirs, ours), ("samples", 0, ours, theirs)):
        stems = replicated_stems(long)
        if stems is not None and set(stems) & set(short):
            return "One side numbers the replicates of each sample. " + REPLICATES_ADVICE
        if affixes := _affixes(long, short):
            added = {k: v for k, v in zip(("prefix", "suffix"), affixes, strict=True) if v}
            if any(map(str.isdecimal, added.values())):
                continue
            words = " and ".join(f"the {kind} {text!r}" for kind, text in added.items())
            calls = "".join(f".remove{kind}({text!r})" for kind, text in added.items())
            return (
                f"One side adds {words}. Remove {'it' if len(added) == 1 else 'them'}: {table} = "
                f"{table}.rename({('index', 'columns')[along]}=lambda s: s{calls})"
            )
    return ""


def _check_unmatched(
    ours: pd.Index, theirs: pd.Index, some_match: bool, what: str, axis: int
) -> None:
    if (hint := _respelling(ours, theirs, axis)) or not some_match:
        raise InputError(
            f"{'Some' if some_match else 'The'} sample labels do not match: the covariates have "
            f"{examples(ours, 3)}, against {examples(theirs, 3)} in {what}. "
            + (hint or "Index both tables by the same sample IDs.")
        )
