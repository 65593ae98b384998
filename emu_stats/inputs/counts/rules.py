"""What in a record is no count. A file's is set aside, and a table in memory gets a warning."""

from itertools import combinations

import numpy as np
import pandas as pd

from ...core.algebra.arrays import Array
from ...exceptions import InputError, count_of, examples, warn
from ...runtime.memory import require_memory_for_fit
from ..frames import as_text
from .records import Record
from .titles import COUNT, SAMPLE_ID, TAXON_ID, TOTAL, UNCOUNTED, describes_rows

# A long table has no more columns than this.
MOST_LONG_COLUMNS = 200


def tallies(labels: pd.Index, Y: Array) -> dict[int, str]:
    """Find the columns of ``Y`` that count reads again, or reads of no taxon, and say which."""
    names = [str(label).strip() for label in labels.tolist()]
    uncounted = (j for j, name in enumerate(names) if UNCOUNTED.fullmatch(name))
    found = dict.fromkeys(uncounted, "HTSeq's tally of reads that it did not count")
    for j in (j for j, name in enumerate(names) if TOTAL.fullmatch(name)):
        whole = Y.sum(axis=1)
        # The sum may have been taken with the other tallies, or without them.
        sums = whole, whole - Y[:, list(found)].sum(axis=1)
        if any(np.allclose(2 * Y[:, j], each, rtol=1e-3) for each in sums):
            return found | {j: "the sum of the other counts"}
    return found


def warn_of_strays(taxa: pd.Index, Y: Array) -> None:
    """Warn of the taxa of a table (n, J) that `read_counts` would have set aside."""
    found = tallies(taxa, Y)
    found |= {
        j: "a description, by its title"
        for j, name in enumerate(taxa.tolist())
        if describes_rows(name)
    }
    for reason in dict.fromkeys(found.values()):
        names = examples(taxa[j] for j in found if found[j] == reason)
        warn(f"The counts hold {names}, taken as a taxon, though it is {reason}. Drop it first.")


def widened(record: Record) -> Record:
    """Pivot a long table, which has a row for each sample and taxon. Leave any other as it is."""
    cells = record.cells
    if cells.shape[1] > MOST_LONG_COLUMNS:
        return record
    # Row numbers that a filter or a sort has left are no labels of a long table.
    labelled = bool(cells.index.name) or not all(str(k).isdecimal() for k in cells.index[:100])
    words = labelled or len(record.beside) or any(dtype.kind == "O" for dtype in cells.dtypes)
    if not words or (labelled and cells.index.is_unique):
        return record
    labels = [cells.index.to_frame(index=False)] * labelled
    parts = [each.reset_index(drop=True) for each in (record.beside, cells)]
    table = pd.concat([*labels, *parts], axis=1).rename(columns=str)
    if table.columns.has_duplicates or (found := _long_columns(table, len(labels))) is None:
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
        + f" {count_of(absent, 'pair')} without a row became 0." * bool(absent)
        + f" Left out the columns {examples(lost)}." * bool(lost)
    )
    annotation = {k: dict(zip(taxa[columns], rest[k].astype(object), strict=True)) for k in own}
    wide = pd.DataFrame(values, samples.tolist(), taxa.tolist())
    return Record(cells=wide, annotation=annotation, taxa_in_rows=False)


def _long_columns(table: pd.DataFrame, labels: int) -> tuple[str, str, str] | None:
    """Name the columns of samples, taxa and counts. The first ``labels`` columns were the index."""
    titled = {
        "sample": [k for k in table if SAMPLE_ID.fullmatch(k)],
        "taxon": [k for k in table if TAXON_ID.fullmatch(k) or k == "taxonomy_id"],
    }
    words = [k for k in table if table[k].dtype.kind == "O" or k in table.columns[:labels]]
    keys = list(dict.fromkeys([*titled["sample"][:1], *titled["taxon"][:1], *words]))
    numbers = [k for k in table if k not in keys and table[k].dtype.kind in "iuf"]
    values = numbers if len(numbers) == 1 else list(filter(COUNT.fullmatch, numbers))
    keys = [k for k in keys if 1 < table[k].nunique() < len(table)]
    pairs = [pair for pair in combinations(keys[:8], 2) if not table.duplicated(list(pair)).any()]
    pairs = [pair for pair in pairs if not all(map(describes_rows, pair))]
    if all(titled.values()) and {titled["sample"][0], titled["taxon"][0]} <= set(keys):
        pairs = [(titled["sample"][0], titled["taxon"][0])]
    if len(values) != 1 or not pairs:
        return None
    first, second = pairs[0][::-1] if pairs[0][0] in titled["taxon"] else pairs[0]
    return first, second, values[0]
