"""The content of summaries: which rows and columns they show, and their notes."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError, Note, count_of, require_probability
from ...inference.analysis import Analysis
from ...inference.coefficients import summary_frame
from ...inference.corrections import qvalues
from ...inference.wald import WaldTest
from ..context import Context, Question, describe_fit
from . import text
from .render import Report
from .section import Row, Section, names_of

FLAG_NOTES = {
    "separated": "the taxon is absent from one side of the comparison, so the penalty sets the "
    "size of the estimate, and the Wald interval is too narrow",
    "zero_comparison": "the taxon is absent from both sides of the comparison, so there is "
    "nothing to test; it has no p-value and is left out of the correction",
    "reference": "the reference taxon is 0 by definition; it has no p-value and is left out of "
    "the correction",
    "not_converged": "the null fit failed, so there is no p-value",
    "opposite_sign": "the test's evidence points the other way from the estimate, which a few "
    "samples probably drive; do not report a direction",
    "no_variance": "the residuals behind the comparison are all zero, so there is no robust "
    "standard error and no Wald p-value",
}
# By default, tables of up to this many rows in all are shown whole.
_WHOLE_ROWS, _AUTO_ROWS = 100, 60

_Column = tuple[str, str, Callable[[float], str]]


def summarise_fit(
    analysis: Analysis, terms: Any, alpha: float, top: Any, exp: bool, fdr: float | None
) -> Report:
    """Summarise the rows of `EmuResults.summary_frame`."""
    frame, test = summary_frame(analysis, terms, alpha), WaldTest()
    estimands = [analysis.columns[k] for k in analysis.select(terms)]
    cautions = [note for each in estimands for note in test.cautions(each)]
    context = describe_fit(analysis.fit, estimands, test.method(estimands), cautions, "fdr_bh")
    tables = [frame.xs(question.label) for question in context.questions]
    columns = [*estimate_columns(exp, alpha), ("z", "z", _statistic), _PVALUE]
    facts = {**context.test_facts, "Correction": "none"}
    if fdr is not None:
        tables = [t.assign(qvalue=qvalues(t["pvalue"].to_numpy(), "fdr_bh")) for t in tables]
        columns.append(_QVALUE)
        facts["Correction"] = f"{context.test_facts['Correction']}, within each term"
    notes = [*meaning_notes(context.questions, exp), _interval_note(alpha)]
    if not tables:
        notes = [
            "Every design column involves the intercept, which is confounded with detection "
            "effects. Test differences between levels, or add a covariate."
        ]
    return _report(
        "Fold changes in true abundance", facts, tables, columns, notes, context, top, fdr
    )


def summarise_tests(
    table: pd.DataFrame, context: Context, top: Any, exp: bool, fdr: float | None
) -> Report:
    """Summarise the table of a `TaxonTests`."""
    questions, pairwise = context.questions, table.index.nlevels > 1
    tables = [table.xs(question.label) for question in questions] if pairwise else [table]
    df, tested = len(questions[0].value), int(table["pvalue"].notna().sum())
    cut = 0.1 if fdr is None else fdr
    passed = f"{int((table['qvalue'] <= cut).sum()):,} with q <= {cut:g}"
    facts = {**context.test_facts, "Null": context.null}
    facts["Test"] += f" on {df} df"
    if context.method.remarks is not None:
        context = replace(context, notes=[*context.notes, *context.method.remarks(table)])
    facts["Correction"] += f"; {count_of(tested, 'test')}, {passed}"
    columns = [("statistic", context.method.statistic, _statistic), _PVALUE, _QVALUE]
    if df == 1:
        columns = [*estimate_columns(exp, 0.05), *columns]
        notes = [*meaning_notes(questions, exp), _interval_note(0.05)]
    else:
        notes = [
            f"This joint test has no single estimate. Each coefficient is relative to "
            f"{questions[0].reference}. Under a smoothed median, the null depends on how the "
            "term is coded."
        ]
    if df == 1 and "Wald" not in context.method.name:
        notes[-1] += " They can exclude no change where the test does not reject."
    if len(tables[0]) < len(context.taxa):
        notes.append(
            f"Only {len(tables[0]):,} of {len(context.taxa):,} taxa were tested. The correction "
            "covers only those, and is valid only if they were chosen without seeing the estimates."
        )
    return _report(context.method.title, facts, tables, columns, notes, context, top, fdr)


def _statistic(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e5 else text.number(value)


_PVALUE: _Column = ("pvalue", "p-value", text.pvalue)
_QVALUE: _Column = ("qvalue", "q-value", text.pvalue)


def estimate_columns(exp: bool, alpha: float) -> list[_Column]:
    """Return the columns for an estimate and its interval."""
    write = text.fold if exp else text.number
    level = f"{100 * alpha / 2:g}%", f"{100 - 100 * alpha / 2:g}%"
    interval: list[_Column] = [("lower", level[0], write), ("upper", level[1], write)]
    if exp:
        return [("estimate", "fold change", write), *interval]
    return [("estimate", "estimate", write), ("se", "se", write), *interval]


def meaning_notes(questions: list[Question], exp: bool) -> list[str]:
    """Say what the estimates are, and what they are relative to."""
    references = dict.fromkeys(question.reference for question in questions)
    scale = "fold changes" if exp else "natural logs of fold changes"
    reference = next(iter(references)) if len(references) == 1 else "the reference of each table"
    notes = [
        f"Estimates are {scale} in mean true abundance, relative to {reference}. A value of "
        f"{int(exp)} means that a taxon changes as that reference does, not that it is unchanged."
    ]
    if any(question.confounded for question in questions):
        notes.append("The intercept is confounded with detection effects, and has no meaning.")
    return notes


def _interval_note(alpha: float) -> str:
    return f"Intervals are {100 - 100 * alpha:g}% Wald intervals."


def flag_notes(flags: Iterable[str]) -> list[str]:
    """Explain each flag that occurs."""
    counts = pd.Series(list(flags), dtype=object).value_counts()
    return [
        f"{flag} ({count_of(counts[flag], 'row')} in all): {note}."
        for flag, note in FLAG_NOTES.items()
        if flag in counts
    ]


def strongest_first(table: pd.DataFrame) -> pd.DataFrame:
    """Sort by p-value, and by the statistic where permutations leave ties."""
    size = table["statistic" if "statistic" in table else "z"].abs().to_numpy()
    return table.iloc[np.lexsort([-size, table["pvalue"].to_numpy()])]


def row_limit(top: Any, sizes: list[int], fdr: float | None = None) -> int | None:
    """Return the most rows to show of each table, or None for all."""
    if top == "auto":
        whole = fdr is not None or sum(sizes) <= _WHOLE_ROWS
        return None if whole else int(np.clip(_AUTO_ROWS // len(sizes), 5, 30))
    if top is not None and (not isinstance(top, int | np.integer) or top < 1):
        raise InputError(f"top must be a positive number of rows, 'auto' or None, not {top!r}.")
    return None if top is None else int(top)


def left_out(shown: int, total: int, fdr: float | None = None) -> str:
    """Say how many rows a table leaves out."""
    if shown == total:
        return ""
    cut = "" if fdr is None else f" with q <= {fdr:g}"
    advice = "; top=None shows all" if fdr is None else ""
    return (
        f"Showing {shown:,} of {total:,} taxa{cut}, strongest evidence first: "
        f"{count_of(total - shown, 'row')} left out{advice}."
    )


def _report(
    title: str,
    facts: dict[str, str],
    tables: list[pd.DataFrame],
    columns: list[_Column],
    notes: list[str],
    context: Context,
    top: Any,
    fdr: float | None,
) -> Report:
    if fdr is not None:
        require_probability("fdr", fdr)
    limit = row_limit(top, [len(table) for table in tables], fdr)
    columns = [*columns, ("prevalence", "prev.", "{:.2f}".format)]
    names = names_of(context.taxa)
    several = len({question.reference for question in context.questions}) > 1
    sections = []
    for question, table in zip(context.questions, tables, strict=True):
        kept = table if fdr is None else table[table["qvalue"] <= fdr]
        kept = strongest_first(kept).iloc[:limit]
        rows = [
            Row(
                names[taxon],
                [write(row[key]) for key, _, write in columns],
                row["flag"],
            )
            for taxon, row in zip(kept.index, kept.to_dict("records"), strict=True)
        ]
        heading = question.label + f", relative to {question.reference}" * several
        footer = left_out(len(kept), len(table), fdr)
        sections.append(Section(heading, [name for _, name, _ in columns], rows, footer))
    notes = [*notes, "prev. is the share of samples in which the taxon was seen."]
    notes += flag_notes(flag for table in tables for flag in table["flag"])
    return Report(
        title, facts, sections, [*context.notes, *context.method.notes, *map(Note, notes)]
    )
