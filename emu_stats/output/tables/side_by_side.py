"""The table of several analyses of one question."""

from typing import Any

import pandas as pd

from ...exceptions import Note
from ...inference.methods.running import strongest_first
from ..wording import footnotes, reference, text
from ..wording.paragraphs import USUAL_FDR
from ..wording.table_facts import TableFacts
from .render import Manuscript, Report
from .section import Row, Section, names_of
from .summaries import estimate_columns, left_out, row_limit


def side_by_side(
    analyses: list[tuple[str, pd.DataFrame, TableFacts]], top: Any, exp: bool
) -> Report:
    """Tabulate named tables of tests, numbering their columns."""
    evidence = pd.concat([table for _, table, _ in analyses])
    order = strongest_first(evidence).index.unique()
    shown = order[: row_limit(top, [len(order)])]
    names = names_of(*(about for _, _, about in analyses))
    notes: list[Note] = []
    header, facts, columns, flags = [], {}, [], []
    for number, (name, table, about) in enumerate(analyses, 1):
        rows, mark, method = table.reindex(shown), f"({number})", about.method
        estimates = f"{method.fold_change}, {about.questions[0].basis}"
        described = {
            **about.test_facts,
            "Null": about.null_for_readers(exp),
            "Estimates": estimates,
        }
        facts[f"{mark} {name}".strip()] = "; ".join(f"{k}: {v}" for k, v in described.items())
        own = reference.moved_notes(about, USUAL_FDR) + footnotes.cautions(table, about, USUAL_FDR)
        own += footnotes.drop_notes(about)
        notes += [Note(f"{mark} {finding}", advice) for finding, advice in own]
        # Every analysis has four columns, with or without intervals.
        number_as = text.fold if exp else text.number
        ends = [("lower", method.ends[0], number_as), ("upper", method.ends[1], number_as)]
        wanted = [estimate_columns(exp, method)[0], *ends]
        for key, title, write in [*wanted, ("qvalue", "q", text.pvalue)]:
            header.append(f"{mark} {title}" if key == "estimate" else title)
            words = footnotes.only_in(rows, about) if key == "estimate" else [""] * len(rows)
            columns.append([k or write(value) for k, value in zip(words, rows[key], strict=True)])
        flags.append([f"{mark} {flag}" if flag else "" for flag in rows["flag"].fillna("")])
    lines = [
        Row(names(t), [c[i] for c in columns], ", ".join(f[i] for f in flags if f[i]))
        for i, t in enumerate(shown)
    ]
    notes += dict.fromkeys(note for _, _, each in analyses for note in each.method.notes)
    scale = "fold changes" if exp else "natural logs of fold changes"
    notes.append(
        Note(f"Estimates are {scale}, as described above. Blank cells were not estimated.")
    )
    intervals: dict[Note, list[str]] = {}
    for number, (_, _, about) in enumerate(analyses, 1):
        intervals.setdefault(footnotes.interval_note(about.method), []).append(f"({number})")
    notes += [Note(" ".join([*marks, n.finding]), n.advice) for n, marks in intervals.items()]
    notes += footnotes.flag_notes(evidence["flag"])
    heading = " / ".join(dict.fromkeys(about.title for _, _, about in analyses))
    section = Section(heading, header, lines, left_out(len(shown), len(order)), run=4)
    return Report(
        "Sensitivity analysis",
        facts,
        [section],
        notes,
        (),
        Manuscript("sensitivity analysis", facts),
    )
