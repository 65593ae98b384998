"""The table of several analyses of one question."""

from dataclasses import replace
from typing import Any

import pandas as pd

from ...exceptions import Note
from ...inference.methods.running import strongest_first
from ..wording import footnotes, reference, text
from ..wording.paragraphs import USUAL_FDR
from ..wording.table_facts import TableFacts
from .columns import Column, estimate_columns, interval_columns
from .render import Manuscript, Report
from .section import Row, Section, names_of
from .summaries import left_out, row_limit


def side_by_side(
    analyses: list[tuple[str, pd.DataFrame, TableFacts]], top: Any, exp: bool
) -> Report:
    """Tabulate named tables of tests, numbering their columns."""
    evidence = pd.concat([table for _, table, _ in analyses])
    order = strongest_first(evidence).index.unique()
    shown = order[: row_limit(top, [len(order)])]
    names = names_of(*(about for _, _, about in analyses))
    marks = [f"({number})" for number in range(1, len(analyses) + 1)]
    columns, cells, flags = [], [], []
    for mark, (_, table, about) in zip(marks, analyses, strict=True):
        rows = table.reindex(shown)
        # Every analysis has four columns, with or without intervals.
        estimate = estimate_columns(exp, about.method)[0]
        absences = zip(footnotes.only_in(rows, about), rows["estimate"], strict=True)
        columns.append(estimate._replace(heading=f"{mark} {estimate.heading}"))
        cells.append([where or estimate.write(value) for where, value in absences])
        for column in (*interval_columns(exp, about.method), Column("qvalue", "q", text.pvalue)):
            columns.append(column)
            cells.append([*map(column.write, rows[column.key])])
        flags.append([f"{mark} {flag}" if flag else "" for flag in rows["flag"].fillna("")])
    lines = [
        Row(names(t), [c[i] for c in cells], ", ".join(f[i] for f in flags if f[i]))
        for i, t in enumerate(shown)
    ]
    heading = " / ".join(dict.fromkeys(about.title for _, _, about in analyses))
    section = Section(heading, columns, lines, left_out(len(shown), len(order)), run=4)

    cautions, details, intervals = [], [], []
    for _, table, about in analyses:
        rows, about = table[table.index.isin(shown)], replace(about, whole=about.counted(table))
        moved = reference.moved_notes(about, USUAL_FDR)
        cautions.append(moved + footnotes.cautions(rows, about, USUAL_FDR))
        details.append(footnotes.drop_notes(about) + about.method.notes)
        intervals.append([footnotes.interval_note(about.method, rows)])
    scale = "fold changes" if exp else "natural logs of fold changes"
    meaning = f"Estimates are {scale}, as described above."
    if any("" in each for each in cells):
        meaning += " Blank cells were not estimated."
    key = [Note(meaning), *_each_once(intervals, marks)]
    key += footnotes.flag_notes(evidence.loc[evidence.index.isin(shown), "flag"])
    doubts, facts = _each_once(cautions, marks), _facts(analyses, marks, exp)
    vital = [
        Note(f"{mark} The fit did not converge.")
        for mark, (_, _, about) in zip(marks, analyses, strict=True)
        if not about.converged
    ]
    manuscript = Manuscript("sensitivity analysis", facts, notes=doubts + key, vital=vital)
    notes = doubts + _each_once(details, marks) + key
    return Report("Sensitivity analysis", facts, [section], notes, (), manuscript)


def _facts(
    analyses: list[tuple[str, pd.DataFrame, TableFacts]], marks: list[str], exp: bool
) -> dict[str, str]:
    """State once what the analyses share, and for each only what sets it apart."""
    described = [
        {
            **about.test_facts,
            "Null": about.null_for_readers(exp),
            "Estimates": about.method.fold_change,
        }
        for _, _, about in analyses
    ]
    facts = {k: v for k, v in described[0].items() if all(own.get(k) == v for own in described)}
    shared = set(facts)
    for mark, (name, _, _), own in zip(marks, analyses, described, strict=True):
        apart = "; ".join(f"{k}: {v}" for k, v in own.items() if k not in shared)
        facts[f"{mark} {name}".strip()] = apart or "as above"
    return facts


def _each_once(notes: list[list[Note]], marks: list[str]) -> list[Note]:
    """Merge the analyses' notes. One that is not true of all is marked with its own."""
    owners: dict[Note, list[str]] = {}
    for mark, own in zip(marks, notes, strict=True):
        for note in dict.fromkeys(own):
            owners.setdefault(note, []).append(mark)
    return [
        note if own == marks else Note(" ".join([*own, note.finding]), note.advice)
        for note, own in owners.items()
    ]
