"""Counts summed to a rank, and several ranks side by side with one reference and one correction."""

from collections.abc import Hashable, Sequence
from dataclasses import replace
from hashlib import blake2b
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..errors import InputError, count_of, examples, require_choice, warn
from .counts import KEPT_SHARES, Annotation, check_nesting, count_values, record_of
from .frames import loose_spelling
from .lineages import LETTERS, chosen_rank
from .long_tables import widened
from .schemes import INFER
from .strays import not_taxa
from .study import Study, Twin
from .taxonomy import clade_names, lineages_of, rank_table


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


def with_all_ranks(studies: dict[str, Study]) -> Study:
    """Join the studies of several ranks, from the top.

    The lowest gives the samples and the depths.
    """
    *higher, (rank, lowest) = studies.items()
    distinct, twins = _distinct_taxa(studies)
    counts, taxa, ranks = [lowest.counts], lowest.taxa.tolist(), [rank] * len(lowest.taxa)
    names, lineages = list(lowest.shown_names), list(lowest.lineages or map(str, taxa))
    dropped = list(lowest.dropped_taxa)
    for name, study in higher:
        own = study.taxa.get_indexer(pd.Index(distinct[name], tupleize_cols=False))
        table = pd.DataFrame(study.counts[:, own], study.samples)
        sizes = 1 if lowest.read_sizes is None else lowest.read_sizes[:, None]
        counts.append(table.reindex(lowest.samples, fill_value=0).to_numpy() / sizes)
        taxa += distinct[name]
        ranks += [name] * len(own)
        names += [study.shown_names[j] for j in own]
        lineages += [(study.lineages or study.shown_names)[j] for j in own]
        dropped += study.dropped_taxa
    return replace(
        lowest,
        counts=np.hstack(counts),
        taxa=pd.Index(taxa, tupleize_cols=False),
        names=names,
        lineages=lineages,
        rank=rank,
        ranks=ranks,
        twins=twins,
        dropped_taxa=dropped,
    )


def _distinct_taxa(
    studies: dict[str, Study],
) -> tuple[dict[str, list[Hashable]], dict[Hashable, Twin]]:
    """List each rank's taxa to test, and the others, which have the same reads as one of those.

    Of a taxon and its only child, the child is tested, unless it has no name of its own.
    """
    kept: dict[tuple[bytes, str], tuple[str, Hashable]] = {}
    every: list[tuple[Hashable, str, bytes, str]] = []
    for rank, study in studies.items():
        above: dict[bytes, list[str]] = {}
        for reads, lineage in kept:
            above.setdefault(reads, []).append(lineage)
        for j, label in enumerate(study.taxa):
            reads = blake2b(study.counts[:, j].tobytes(), digest_size=16).digest()
            lineage = study.lineages[j] if study.lineages else str(label)
            parent = next((k for k in above.get(reads, ()) if lineage.startswith(k)), None)
            if parent is not None and parent != lineage:
                kept.pop((reads, parent), None)
            kept.setdefault((reads, lineage), (rank, label))
            every.append((label, study.shown_names[j], reads, lineage))
    by_reads: dict[bytes, list[tuple[str, Hashable]]] = {}
    for (reads, lineage), (_, label) in kept.items():
        by_reads.setdefault(reads, []).append((lineage, label))
    labels = {label for _, label in kept.values()}
    twins = {
        label: Twin(name, lineage, child)
        for label, name, reads, lineage in every
        for own, child in by_reads[reads]
        if label not in labels and own.startswith(lineage)
    }
    taxa = {rank: [label for own, label in kept.values() if own == rank] for rank in studies}
    return taxa, twins
