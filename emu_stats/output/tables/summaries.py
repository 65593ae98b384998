"""The content of summaries: which rows and columns they show."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...exceptions import InputError, Note, count_of, require_probability
from ...inference.analysis import Analysis
from ...inference.coefficients import summary_frame
from ...inference.corrections import qvalues
from ...inference.details import Details, strongest_first
from ...inference.wald import WaldTest
from .. import remarks
from ..context import Context, describe_fit
from . import text
from .render import Report
from .section import Row, Section, names_of

# By default, tables of up to this many rows in all are shown whole.
_WHOLE_ROWS, _AUTO_ROWS = 100, 60
USUAL_FDR = 0.1

_Column = tuple[str, str, Callable[[float], str]]


def summarise_fit(
    analysis: Analysis, terms: Any, alpha: float, top: Any, exp: bool, fdr: float | None
) -> Report:
    """Summarise the rows of `EmuResults.summary_frame`."""
    frame, test = summary_frame(analysis, terms, alpha), WaldTest()
    estimands = [analysis.columns[k] for k in analysis.select(terms)]
    doubts = [note for each in estimands for note in test.cautions(each)]
    method = test.method(estimands or analysis.columns)
    context = describe_fit(analysis.fit, estimands, method, doubts, None)
    columns = [*estimate_columns(exp, alpha), ("z", "z", _statistic), _PVALUE]
    notes = [*context.notes, *remarks.condition_notes(context.questions)]
    if fdr is not None and estimands:
        frame["qvalue"] = frame["pvalue"].groupby(level=0).transform(qvalues, "fdr_bh")
        details = [Details(analysis, each, frame.xs(each.hypothesis.label)) for each in estimands]
        context = replace(context, correction="fdr_bh", by_term=True, details=details)
        columns.append(_QVALUE)
        notes += remarks.influence_notes(frame, context, fdr)
    meaning = [*remarks.meaning_notes(context.questions, exp), Note(_interval_note(alpha))]
    if not estimands:
        meaning = [
            Note(
                "Every design column involves the intercept, which is confounded with detection "
                "effects. Test differences between levels, or add a covariate."
            )
        ]
    sections = _sections(frame, context, [columns] * len(estimands), top, fdr)
    notes += _closing_notes(frame, context, meaning)
    return Report("Fold changes in true abundance", context.test_facts, sections, notes)


def summarise_tests(
    table: pd.DataFrame, context: Context, top: Any, exp: bool, fdr: float | None
) -> Report:
    """Summarise the table of a `TaxonTests`."""
    questions, cut = context.questions, USUAL_FDR if fdr is None else fdr
    degrees = sorted({question.df for question in questions})
    passed = f"{int((table['qvalue'] <= cut).sum()):,} with q <= {cut:g}"
    facts = {**context.test_facts, "Null": context.null}
    facts["Test"] += f" on {', '.join(map(str, degrees))} df"
    facts["Correction"] += f"; {count_of(int(table['pvalue'].notna().sum()), 'test')}, {passed}"
    evidence = [("statistic", context.method.statistic, _statistic), _PVALUE, _QVALUE]
    columns = [estimate_columns(exp, 0.05) * (q.df == 1) + evidence for q in questions]
    sections = _sections(table, context, columns, top, fdr)
    meaning = remarks.meaning_notes(questions, exp)
    if degrees[0] == 1:
        differ = " They are a rough guide, and can disagree with the test."
        meaning.append(Note(_interval_note(0.05) + differ * ("Wald" not in context.method.name)))
    notes = remarks.cautions(table, context, cut) + _closing_notes(table, context, meaning)
    return Report(context.method.title, facts, sections, notes)


def _statistic(value: float) -> str:
    return f"{value:.2f}" if abs(value) < 1e5 else text.number(value)


_PVALUE: _Column = ("pvalue", "p-value", text.pvalue)
_QVALUE: _Column = ("qvalue", "q-value", text.pvalue)
_PREVALENCE: _Column = ("prevalence", "prev.", "{:.2f}".format)


def estimate_columns(exp: bool, alpha: float) -> list[_Column]:
    """Return the columns for an estimate and its interval."""
    write = text.fold if exp else text.number
    level = f"{100 * alpha / 2:g}%", f"{100 - 100 * alpha / 2:g}%"
    interval: list[_Column] = [("lower", level[0], write), ("upper", level[1], write)]
    if exp:
        return [("estimate", "fold change", write), *interval]
    return [("estimate", "estimate", write), ("se", "se", write), *interval]


def _interval_note(alpha: float) -> str:
    return f"Intervals are {100 - 100 * alpha:g}% Wald intervals."


def row_limit(top: Any, sizes: list[int], fdr: float | None = None) -> int | None:
    """Return the most rows to show of each table, or None for all."""
    if top == "auto":
        whole = fdr is not None or sum(sizes) <= _WHOLE_ROWS
        return None if whole else int(np.clip(_AUTO_ROWS // len(sizes), 5, 30))
    if top is not None and (not isinstance(top, int | np.integer) or top < 1):
        raise InputError(f"top must be a positive number of rows, 'auto' or None, not {top!r}.")
    return None if top is None else int(top)


def left_out(shown: int, total: int, fdr: float | None = None) -> Note:
    """Say how many rows a table leaves out."""
    if shown == total:
        return Note("")
    cut = "" if fdr is None else f" (only q <= {fdr:g})"
    return Note(
        f"Showing {shown:,} of {total:,} taxa{cut}, strongest evidence first: "
        f"{count_of(total - shown, 'row')} left out.",
        "top=None shows all." if fdr is None else "",
    )


def _closing_notes(table: pd.DataFrame, context: Context, meaning: list[Note]) -> list[Note]:
    prevalence = Note("prev. is the share of samples in which the taxon was seen.")
    flags = remarks.flag_notes(table["flag"])
    return [*remarks.drop_notes(context), *context.method.notes, *meaning, prevalence, *flags]


def _sections(
    table: pd.DataFrame, context: Context, columns: list[list[_Column]], top: Any, fdr: float | None
) -> list[Section]:
    if fdr is not None:
        require_probability("fdr", fdr)
    pieces = remarks.parts(table, context)
    limit = row_limit(top, [len(part) for part, _ in pieces], fdr)
    names, mark = names_of(context.names), f"one_{remarks.unit_name(context)}"
    several = len({question.reference for question in context.questions}) > 1
    sections = []
    for (part, own), wanted in zip(pieces, columns, strict=True):
        kept = strongest_first(part if fdr is None else part[part["qvalue"] <= fdr]).iloc[:limit]
        found = kept[kept["qvalue"] <= (fdr or USUAL_FDR)] if "qvalue" in kept else kept[:0]
        driven = remarks.driven_by(found, own) if len(found) else {}
        shown = [*wanted, _PREVALENCE]
        rows = [
            Row(
                names[taxon],
                [write(row[key]) for key, _, write in shown],
                ", ".join(filter(None, [row["flag"], mark * bool(driven.get(taxon))])),
            )
            for taxon, row in zip(kept.index, kept.to_dict("records"), strict=True)
        ]
        question = own.questions[0]
        heading = question.meaning.title + f", relative to {question.reference}" * several
        footer = left_out(len(kept), len(part), fdr)
        header = [name for _, name, _ in shown]
        sections.append(Section(heading, header, rows, footer, label=question.label))
    return sections
