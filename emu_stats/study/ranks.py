"""Several ranks side by side in one study, so that they share one reference and one correction."""

from collections.abc import Hashable
from dataclasses import replace
from hashlib import blake2b

import numpy as np
import pandas as pd

from .study import Study, Twin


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
