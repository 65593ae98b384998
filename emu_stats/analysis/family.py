"""Several comparisons, variables and ranks, tested in turn and corrected as one family."""

from collections.abc import Hashable, Iterable
from dataclasses import replace
from hashlib import blake2b
from itertools import groupby
from typing import Any, NamedTuple

import pandas as pd

from ..exceptions import Note
from ..inference.methods.running import Test, run_tests
from ..inference.questions.hypothesis_words import listing
from ..inputs.study import Study
from ..output.wording.table_facts import TableFacts, Twin, describe_outcome, with_variables_named
from .comparisons import Asked


class Part(NamedTuple):
    """A table indexed by comparison and taxon, with its facts."""

    table: pd.DataFrame
    about: TableFacts


def run_comparisons(
    comparisons: list[Asked], test: Test, taxa: Any, correction: str | None, screened: bool = False
) -> list[Part]:
    """Run the comparisons. The many parts of a screen let go of their counts."""
    parts = []
    for _, together in groupby(comparisons, lambda each: id(each.centred)):
        (centred, *_), hypotheses = zip(*together, strict=True)
        own = None if taxa is None else centred.study.taxa.intersection(taxa, sort=False)
        table, about = describe_outcome(run_tests(centred, test, list(hypotheses), own, correction))
        if screened:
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
    # Among a variable's own samples, other taxa can pass a filter.
    names = {label: name for each in (base, *abouts) for label, name in each.names.items()}
    lineages = {
        label: lineage
        for each in (base, *abouts)
        for label, lineage in zip(each.names, each.lineages or (), strict=False)
    }
    facts = base.facts | {"Constraint": abouts[-1].facts["Constraint"]}
    if not base.group_sizes and not base.screened:
        sizes = ". ".join(dict.fromkeys(each.group_sizes for each in abouts if each.group_sizes))
        base = replace(base, group_sizes=sizes, has_groups=any(k.has_groups for k in abouts))
    about = replace(
        base,
        procedure=procedure,
        questions=with_variables_named(list(questions.values()), base.screened),
        correction=abouts[0].correction,
        names=names,
        lineages=base.lineages and [lineages[label] for label in names],
        facts=facts,
        notes=_each_once(note for about in (base, *abouts) for note in about.notes),
        discoveries=[each for about in abouts for each in about.discoveries],
    )
    return Part(table.iloc[order.argsort(kind="stable")], about)


def with_screened_data(base: TableFacts, parts: list[Part]) -> TableFacts:
    """Say how many samples the screened variables had, and what else was noted of their data."""
    made, own = base.provenance, [part.about.provenance for part in parts]
    fewest, most = min(each.samples for each in own), max(each.samples for each in own)
    dropped, notes = list(made.dropped), list(made.data_notes)
    for each in own:
        dropped += [k for k in each.dropped if k[0] == "sample" and k not in dropped]
        notes += [note for note in each.data_notes if note not in notes]
    facts = dict(base.facts)
    if fewest < most:
        facts["Samples"] = f"{fewest:,} to {most:,} used, as each variable allows"
    elif most < made.samples:
        lost = made.samples - most + sum(len(k[2]) for k in made.dropped if k[0] == "sample")
        facts["Samples"] = f"{most:,} used, {lost:,} dropped"
    made = replace(made, samples=most, fewest_samples=fewest, dropped=dropped, data_notes=notes)
    return replace(base, facts=facts, provenance=made)


def across_ranks(parts: dict[str, Part], twins: dict[Hashable, Twin]) -> Part:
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
    about = _with_each_reference(about, {rank: part.about for rank, part in parts.items()})
    return Part(
        table,
        replace(
            about,
            names=names,
            lineages=lineages,
            provenance=made,
            twins=twins,
            facts=about.facts | {"Taxa": f"{counted}; a taxon with one child is tested once"},
        ),
    )


def _with_each_reference(about: TableFacts, by_rank: dict[str, TableFacts]) -> TableFacts:
    """Name each rank's reference, if they differ. Among few taxa, rarer ones count as common."""
    ranks_of: dict[str, list[str]] = {}
    for rank, own in by_rank.items():
        ranks_of.setdefault(own.facts["Constraint"], []).append(rank)
    if len(ranks_of) == 1:
        return about
    each = "; ".join(f"at {listing(ranks)}, {words}" for words, ranks in ranks_of.items())
    basis = "relative to each rank's own reference"
    questions = [question._replace(basis=basis) for question in about.questions]
    return replace(about, questions=questions, facts=about.facts | {"Constraint": each})


def distinct_taxa(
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


def _each_once(notes: Iterable[Note]) -> list[Note]:
    return list(dict.fromkeys(notes))
