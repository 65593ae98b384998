"""Several comparisons, variables and ranks, tested in turn and corrected as one family."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from hashlib import blake2b
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd

from ..exceptions import Note
from ..inference.methods.running import Test, run_tests
from ..inputs.study import Study
from ..output.wording.table_facts import TableFacts, describe_outcome
from .comparisons import Asked

CORRECTION = "fdr_bh"


class Part(NamedTuple):
    """A table indexed by comparison and taxon, with its facts."""

    table: pd.DataFrame
    about: TableFacts


def tested(comparisons: list[Asked], test: Test, taxa: Any, detached: bool) -> list[Part]:
    """Run the comparisons. Parts that are ``detached`` let go of their counts."""
    parts = []
    for _, together in groupby(comparisons, lambda each: id(each.centred)):
        (centred, *_), hypotheses = zip(*together, strict=True)
        own = None if taxa is None else centred.study.taxa.intersection(taxa, sort=False)
        table, about = describe_outcome(run_tests(centred, test, list(hypotheses), own, CORRECTION))
        if detached:
            table["samples"] = len(centred.study.samples)
            about = replace(
                about, discoveries=[each.kept(ordination=False) for each in about.discoveries]
            )
        parts.append(Part(table, about))
    return parts


def joined(parts: list[Part], base: TableFacts) -> Part:
    """Make one table of several. The facts about the data are those of the ``base`` model."""
    abouts = [part.about for part in parts]
    questions = {question.label: question for about in abouts for question in about.questions}
    table = pd.concat([part.table for part in parts])
    order = pd.Index(list(questions)).get_indexer(table.index.get_level_values(0))
    procedure = abouts[0].procedure.adding(k for each in abouts for k in each.procedure.findings)
    facts = base.facts | {"Constraint": abouts[-1].facts["Constraint"]}
    if not base.group_sizes and not base.screened:
        sizes = ". ".join(dict.fromkeys(each.group_sizes for each in abouts if each.group_sizes))
        base = replace(base, group_sizes=sizes, has_groups=any(k.has_groups for k in abouts))
    about = replace(
        base,
        procedure=procedure,
        questions=list(questions.values()),
        correction=CORRECTION,
        facts=facts,
        notes=_each_once(note for about in (base, *abouts) for note in about.notes),
        discoveries=[each for about in abouts for each in about.discoveries],
    )
    return Part(table.iloc[order.argsort(kind="stable")], about)


def across_ranks(parts: dict[str, Part]) -> Part:
    """Make one table of each rank's, with a column that says which."""
    ranked = [part._replace(table=part.table.assign(rank=rank)) for rank, part in parts.items()]
    lowest = ranked[-1].about
    table, about = joined(ranked, lowest)
    taxa = set(table.index.get_level_values(-1))
    names, lineages = {}, []
    for own in (part.about for part in ranked):
        for k, (label, name) in enumerate(own.names.items()):
            if label in taxa:
                names[label] = name
                lineages.append(own.lineages[k] if own.lineages else str(label))
    sizes = table.reset_index().groupby("rank", sort=False)["taxon"].nunique()
    counted = ", ".join(f"{size:,} at {rank}" for rank, size in sizes.items())
    dropped = [each for each in lowest.provenance.dropped if each[0] == "sample"]
    dropped += [k for part in ranked for k in part.about.provenance.dropped if k[0] == "taxon"]
    made = replace(lowest.provenance, ranks=list(parts), dropped=dropped)
    return Part(
        table,
        replace(
            about,
            names=names,
            lineages=lineages,
            provenance=made,
            facts=about.facts | {"Taxa": f"{counted}; a taxon with one child is tested once"},
        ),
    )


def distinct_taxa(studies: dict[str, Study]) -> dict[str, list[Hashable]]:
    """List each rank's taxa, less those with the same reads as one at another rank.

    Of a taxon and its only child, the child stays, unless it has no name of its own.
    """
    kept: dict[tuple[bytes, str], tuple[str, Hashable]] = {}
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
    return {rank: [label for own, label in kept.values() if own == rank] for rank in studies}


def _each_once(notes: Iterable[Note]) -> list[Note]:
    return list(dict.fromkeys(notes))
