"""Counts summed to a taxonomic rank."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, count_of, examples, require_choice, warn
from .counts import KEPT_SHARES, Annotation, check_nesting, count_values, record_of
from .frames import loose_spelling
from .lineages import LETTERS, chosen_rank
from .long_tables import widened
from .rank_tables import lineages_of, rank_table
from .schemes import INFER
from .short_names import clade_names
from .strays import not_taxa


def summed_to_rank(
    counts: Any,
    rank: str,
    taxonomy: Any = None,
    unnamed: str = "pool",
    ranks: Sequence[str] | None = None,
) -> pd.DataFrame:
    """Do the work of `aggregate_taxa`, on tables in memory."""
    require_choice("unnamed", unnamed, ("pool", "drop"))
    record = widened(record_of(counts, check_room=False))
    levels = INFER if ranks is None else ranks
    table = (
        record.taxonomy(levels, spelt=True) if taxonomy is None else rank_table(taxonomy, levels)
    )
    if table is None:
        raise InputError(
            "The counts came without a taxonomy, and their labels are not lineages. Pass taxonomy=."
        )
    frame, ranks = taxa_in_columns(record.cells, table), list(table.columns)
    if strays := not_taxa(frame.columns, count_values(frame)):
        warn(
            f"Set aside {examples(frame.columns[list(strays)])}: {'; '.join(set(strays.values()))}."
        )
        frame = frame.drop(columns=frame.columns[list(strays)])
    remedy = "If those are not their right names, give them with ranks=."
    wanted = chosen_rank(str(rank), ranks, "The taxonomy", remedy)
    ranks = ranks[: ranks.index(wanted) + 1]
    found = lineages_of(table[ranks], frame.columns)
    if absent := [
        label for label, lineage in zip(frame.columns, found, strict=True) if not lineage
    ]:
        warn(
            f"The taxonomy lacks {count_of(len(absent), 'taxon')}, taken as unclassified: "
            f"{examples(absent)}."
        )
    lineages = [lineage or (None,) * len(ranks) for lineage in found]
    clades = {lineage: k for k, lineage in enumerate(dict.fromkeys(lineages))}
    Y = count_values(frame)
    check_nesting(frame.columns, Y)
    codes = [clades[lineage] for lineage in lineages]
    members = sparse.csr_array((np.ones(len(codes)), (codes, range(len(codes)))))
    sums = np.array([members @ row for row in Y])
    names = clade_names(list(clades), ranks, len(ranks) - 1)
    spellings = pd.Index([";".join(loose_spelling(k or "") for k in each) for each in clades])
    if (twins := spellings.duplicated(keep=False)).any():
        warn(
            f"The lineages of {examples(np.array(names)[twins].tolist())} differ only in case or "
            "punctuation, and were kept apart. If they are the same, correct the taxonomy."
        )
    whole = all(dtype.kind in "iu" for dtype in set(frame.dtypes))
    result = pd.DataFrame(sums.astype(np.int64) if whole else sums, frame.index, names)
    kept_shares = record.annotation.get(KEPT_SHARES)
    if unnamed == "drop" and not (named := np.array([bool(c[-1]) for c in clades])).all():
        warn(
            f"Dropped {count_of(sum(not each[-1] for each in lineages), 'taxon')} without a "
            f"{wanted}, holding {sums[:, ~named].sum() / sums.sum():.1%} of the reads."
        )
        result, earlier = result.loc[:, named], kept_shares or {}
        shares = sums[:, named].sum(axis=1) / np.maximum(sums.sum(axis=1), 1e-300)
        kept_shares = Annotation(
            (sample, float(share) * earlier.get(sample, 1))
            for sample, share in zip(map(str, frame.index), shares, strict=True)
        )
    result = result.rename_axis(index="sample", columns=wanted)
    spelt = {n: _spelt(c, ranks) for n, c in zip(names, clades, strict=True) if n in result}
    result.attrs = {"taxonomy": Annotation(spelt)}
    if kept_shares is not None:
        result.attrs[KEPT_SHARES] = kept_shares
    return result


def _spelt(lineage: tuple[str | None, ...], ranks: list[str]) -> str:
    parts = zip(ranks, lineage, strict=True)
    return "; ".join(f"{LETTERS[rank]}__{name or ''}" for rank, name in parts if rank in LETTERS)


def taxa_in_columns(frame: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """Put the taxa in columns."""
    known = {str(label).strip() for label in table.index}
    rows, columns = (np.mean([str(k).strip() in known for k in axis]) for axis in frame.axes)
    if rows == columns == 0:
        raise InputError(
            f"The taxonomy lists {examples(table.index, 3)}, but the counts have "
            f"{examples(frame.columns, 3)} and {examples(frame.index, 3)}. Give both the same IDs."
        )
    if rows == columns and frame.index.name != "sample":
        raise InputError(
            "Both the rows and the columns of the counts match the taxonomy. Put the samples in "
            "rows, and say so with counts.rename_axis('sample')."
        )
    return frame.T if rows > columns else frame
