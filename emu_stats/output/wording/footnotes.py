"""The notes that go with a table of results, in every format."""

from collections.abc import Iterable

import pandas as pd

from ...exceptions import Advice, Note, count_of, examples
from ...inputs.taxonomy.lineages import is_lineage
from .table_facts import Question, TableFacts

FLAG_NOTES = {
    "separated": "the taxon is absent from one side of the comparison, so the penalty sets the "
    "size of the estimate, and the Wald interval is too narrow",
    "zero_comparison": "the taxon is absent from both sides of the comparison, so there is "
    "nothing to test; it has no p-value and is left out of the correction",
    "reference": "the reference taxon is 0 by definition; it has no p-value and is left out of "
    "the correction",
    "not_converged": "the fit under the null hypothesis failed, so there is no p-value",
    "opposite_sign": "the test's evidence points the other way from the estimate, which a few "
    "samples probably drive; do not report a direction",
    "no_variance": "the residuals behind the comparison are all zero, so there is no robust "
    "standard error and no Wald p-value",
}


def parts(table: pd.DataFrame, about: TableFacts) -> list[tuple[pd.DataFrame, TableFacts]]:
    """Split a table into its questions."""
    several = table.index.nlevels > 1
    return [(table.xs(q.label) if several else table, about.only(q)) for q in about.questions]


def driven_by(table: pd.DataFrame, about: TableFacts) -> pd.Series:
    """Name the sample or cluster that drives each row's estimate, or leave a blank."""
    found = {
        (each.label, taxon) if table.index.nlevels > 1 else taxon: str(unit)
        for each in about.discoveries
        for taxon, unit in each.drivers.items()
    }
    return pd.Series([found.get(key, "") for key in table.index], table.index, dtype=object)


def unit_name(about: TableFacts) -> str:
    """Say what the independent units are."""
    return "sample" if about.provenance.clusters is None else "cluster"


def cautions(table: pd.DataFrame, about: TableFacts, fdr: float) -> list[Note]:
    """List what a reader must know before trusting these tests."""
    notes = list(about.notes)
    if about.method.limits is not None:
        notes += about.method.limits(table, about.correction)
    tested = len(table) // len(about.questions)
    if tested < len(about.names):
        notes.append(
            Note(
                f"Only {tested:,} of {len(about.names):,} taxa were tested. The correction "
                "covers only those, and is valid only if they were chosen without seeing the "
                "estimates."
            )
        )
    return notes + influence_notes(table, about, fdr) + condition_notes(about.questions)


def influence_notes(table: pd.DataFrame, about: TableFacts, fdr: float) -> list[Note]:
    """Name the discoveries whose estimate rests on one sample or cluster."""
    found, unit = table[table["qvalue"] <= fdr].sort_values("pvalue"), unit_name(about)
    if found.empty or (units := driven_by(found, about).loc[lambda s: s != ""]).empty:
        return []
    taxa = units.index.get_level_values(-1)
    named = [f"{about.names[t]} ({unit} {u})" for t, u in zip(taxa[:3], units, strict=False)]
    more = f"; and {len(units) - 3} more" * (len(units) > 3)
    return [
        Note(
            f"One {unit} drives the estimate in {len(units):,} of {len(found):,} rows with q <= "
            f"{fdr:g} (one_{unit}): leaving it out at least halves the log fold change. "
            f"They are {'; '.join(named)}{more}.",
            Advice("See plot_taxon and get_influence.", "--report draws the data."),
        )
    ]


def condition_notes(questions: list[Question]) -> list[Note]:
    """Say that a main effect beside an interaction holds at one value only."""
    return list(
        dict.fromkeys(
            Note(
                f"The model has an interaction, so the effect of {m.variable or m.subject} shown "
                f"here holds only where {m.where}.",
                "For other values, test it with "
                + Advice(f"at={{{m.defaults[0]!r}: ...}}.", f"--at {m.defaults[0]}=VALUE."),
            )
            for m in (question.words for question in questions)
            if m.defaults
        )
    )


def drop_notes(about: TableFacts) -> list[Note]:
    """Count what was left out of the model."""
    notes = []
    for noun, reason, labels in about.provenance.dropped:
        # Lineages and hashes would fill the page, and tell a reader nothing.
        opaque = noun == "taxon" and (about.renamed or is_lineage(labels[0]))
        shown = "" if opaque else f": {examples(labels, 3)}"
        notes.append(Note(f"Dropped {count_of(len(labels), noun)} ({reason}){shown}."))
    return notes


def meaning_notes(questions: list[Question], exp: bool) -> list[Note]:
    """Say what the estimates are, and what they are relative to."""
    references = dict.fromkeys(question.reference for question in questions)
    scale = "fold changes" if exp else "natural logs of fold changes"
    reference = next(iter(references)) if len(references) == 1 else "the reference of each table"
    notes = []
    if any(question.df == 1 for question in questions):
        notes.append(
            f"Estimates are {scale} in mean true abundance, relative to {reference}. A value of "
            f"{int(exp)} means that a taxon changes as that reference does, not that it is "
            "unchanged."
        )
    if any(question.df > 1 for question in questions):
        notes.append(
            f"A joint test has no single estimate. Each coefficient is relative to {reference}. "
            "Under a smoothed median, the null depends on how the term is coded."
        )
    if any(question.confounded for question in questions):
        notes.append("The intercept is confounded with detection effects, and has no meaning.")
    return [*map(Note, notes)]


def flag_notes(flags: Iterable[str]) -> list[Note]:
    """Explain each flag that occurs."""
    counts = pd.Series(list(flags), dtype=object).value_counts()
    return [
        Note(f"{flag} ({count_of(counts[flag], 'row')} in all): {note}.")
        for flag, note in FLAG_NOTES.items()
        if flag in counts
    ]
