"""Long tables, which have a row for each sample and taxon."""

from itertools import combinations

import numpy as np
import pandas as pd

from ..errors import InputError, count_of, examples, warn
from ..memory import require_memory_for_fit
from .counts import Record
from .frames import as_text
from .titles import COUNT, SAMPLE_COLUMN, TAXON_COLUMN, describes_rows

# A long table has no more columns than this.
MOST_LONG_COLUMNS = 200


def widened(record: Record) -> Record:
    """Pivot a long table, which has a row for each sample and taxon. Leave any other as it is."""
    cells = record.cells
    if cells.shape[1] > MOST_LONG_COLUMNS:
        return record
    # Row numbers that a filter or a sort has left are no labels of a long table.
    labelled = bool(cells.index.name) or not all(str(k).isdecimal() for k in cells.index[:100])
    words = labelled or len(record.beside) or any(dtype.kind == "O" for dtype in cells.dtypes)
    if record.long is None and (not words or (labelled and cells.index.is_unique)):
        return record
    labels = [cells.index.to_frame(index=False)] if labelled else []
    parts = [each.reset_index(drop=True) for each in (record.beside, cells)]
    table = pd.concat([*labels, *parts], axis=1).rename(columns=str)
    if table.columns.has_duplicates:
        return record
    texts = [k for k in table if table[k].dtype.kind == "O" or k in table.columns[: len(labels)]]
    numbers = [k for k in table if k not in texts and table[k].dtype.kind in "iuf"]
    if (found := record.long or long_columns(table, texts, numbers)) is None:
        return record
    sample, taxon, value = found
    keys = table[[sample, taxon]]
    if keys.isna().any(axis=None) or keys.duplicated().any():
        first = keys[keys.duplicated() | keys.isna().any(axis=1)].iloc[0]
        raise InputError(
            f"It is a long table of {sample!r} and {taxon!r}, in which {examples(first)} is "
            "repeated or incomplete. Sum or remove such rows."
        )
    (rows, samples), (columns, taxa) = (pd.factorize(as_text(keys[k])) for k in keys)
    require_memory_for_fit(len(samples), len(taxa))
    values = np.zeros((len(samples), len(taxa)))
    values[rows, columns] = table[value].to_numpy(float, na_value=np.nan)
    rest = table.drop(columns=list(found))
    own = [k for k in rest if rest[k].groupby(columns).nunique(dropna=False).max() == 1]
    absent, lost = values.size - len(table), [k for k in rest if k not in own]
    warn(
        f"The counts are a long table, and were pivoted: {sample!r} by {taxon!r}, from {value!r}."
        + (f" {count_of(absent, 'pair')} without a row became 0." if absent else "")
        + (f" Left out the columns {examples(lost)}." if lost else "")
    )
    annotation = {k: dict(zip(taxa[columns], rest[k].astype(object), strict=True)) for k in own}
    wide = pd.DataFrame(values, samples.tolist(), taxa.tolist())
    return Record(cells=wide, annotation=annotation, taxa_in_rows=False)


def long_columns(
    table: pd.DataFrame, texts: list[str], numbers: list[str]
) -> tuple[str, str, str] | None:
    """Name the columns of samples, taxa and counts, given which hold text and which numbers."""
    samples, taxa = (
        [k for k in table if t.fullmatch(k)][:1] for t in (SAMPLE_COLUMN, TAXON_COLUMN)
    )
    keys = list(dict.fromkeys([*samples, *taxa, *texts]))
    numbers = [k for k in numbers if k not in keys]
    keys = [k for k in keys if 1 < table[k].nunique() < len(table)]
    if is_titled := bool(samples and taxa and {*samples, *taxa} <= set(keys)):
        sample, taxon = samples[0], taxa[0]
    else:
        pairs = (pair for pair in combinations(keys[:8], 2) if not all(map(describes_rows, pair)))
        if (pair := next((k for k in pairs if not table.duplicated(list(k)).any()), None)) is None:
            return None
        sample, taxon = pair[::-1] if pair[0] in taxa or pair[1] in samples else pair

    def varies_within(key: str, column: str) -> bool:
        return table[column].groupby(pd.factorize(table[key])[0]).nunique(dropna=False).max() > 1

    # A sample's total or its age is the same for all its taxa, and a taxon's length everywhere.
    varying = [k for k in numbers if varies_within(sample, k)]
    values = [k for k in varying if varies_within(taxon, k)] or varying
    values = values if len(values) == 1 else list(filter(COUNT.fullmatch, values))
    if len(values) == 1:
        return sample, taxon, values[0]
    if is_titled and numbers:
        problem = f"its counts could be any of {examples(varying)}. Remove the others."
        if not varying:
            problem = f"has no counts: {examples(numbers)} is the same for all taxa of a sample."
        raise InputError(f"It is a long table of {sample!r} and {taxon!r}, but {problem}")
    return None


ONE_ROW_EACH = "If it has a row for each cell or read, count them first, with pd.crosstab({}, {})."


def refuse_row_for_each_cell(record: Record, data: pd.DataFrame) -> None:
    """Notice a table in which a column, and neither axis, names the samples, each many times."""
    cells = record.cells
    if len(cells) <= 2 * len(data) or cells.shape[1] > MOST_LONG_COLUMNS:
        return
    known = {*map(str, data.index), *map(str, data.iloc[:, :1].to_numpy().ravel())}
    if known & set(map(str, cells.columns)):
        return
    columns = {k: pd.Series(v) for k, v in record.annotation.items() if isinstance(v, dict)}
    columns |= {**dict(cells.items()), cells.index.name: cells.index.to_series()}
    for name, column in columns.items():
        repeats = column.dtype.kind == "O" and column.duplicated().any()
        if repeats and 2 * len(known & set(map(str, column))) > len(data):
            advice = ONE_ROW_EACH.format(f"table[{name!r}]", "table['cell_type']")
            raise InputError(
                f"The counts name each sample many times, in {name!r}, and have no column of "
                f"counts. {advice}"
            )
