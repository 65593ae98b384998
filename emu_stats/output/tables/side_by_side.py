"""The table of several analyses of one question."""

from typing import Any

import pandas as pd

from ...exceptions import Note
from ..wording import footnotes, text
from ..wording.table_facts import TableFacts
from .render import Report
from .section import Row, Section, names_of
from .summaries import USUAL_FDR, estimate_columns, left_out, row_limit


def side_by_side(
    analyses: list[tuple[str, pd.DataFrame, TableFacts]], top: Any, exp: bool
) -> Report:
    """Tabulate named tables of tests, numbering their columns."""
    evidence = pd.concat([table["pvalue"] for _, table, _ in analyses], axis=1).min(axis=1)
    shown = evidence.sort_values(kind="stable").index[: row_limit(top, [len(evidence)])]
    names = names_of({k: v for _, _, each in analyses[::-1] for k, v in each.names.items()})
    cautions: list[Note] = []
    header, facts, notes, columns, flags = [], {}, [], [], []
    for number, (name, table, about) in enumerate(analyses, 1):
        rows = table.reindex(shown)
        mark = f"({number})"
        described = {**about.test_facts, "Null": about.null}
        facts[f"{mark} {name}".strip()] = "; ".join(f"{k}: {v}" for k, v in described.items())
        own = footnotes.cautions(table, about, USUAL_FDR) + footnotes.drop_notes(about)
        cautions += [Note(f"{mark} {finding}", advice) for finding, advice in own]
        wanted = [column for column in estimate_columns(exp, 0.05) if column[0] != "se"]
        for key, title, write in [*wanted, ("qvalue", "q", text.pvalue)]:
            header.append(f"{mark} {title}" if key == "estimate" else title)
            columns.append([write(value) for value in rows[key]])
        flags.append([f"{mark} {flag}" if flag else "" for flag in rows["flag"].fillna("")])
    lines = [
        Row(names[t], [c[i] for c in columns], ", ".join(f[i] for f in flags if f[i]))
        for i, t in enumerate(shown)
    ]
    notes.append(
        f"Estimates are {'fold changes' if exp else 'natural logs of fold changes'} relative to "
        "each analysis's constraint, with 95% Wald intervals. Blank cells were not estimated."
    )
    cautions += dict.fromkeys(note for _, _, each in analyses for note in each.method.notes)
    explained = footnotes.flag_notes(flag for _, table, _ in analyses for flag in table["flag"])
    heading = " / ".join(dict.fromkeys(about.title for _, _, about in analyses))
    section = Section(heading, header, lines, left_out(len(shown), len(evidence)), run=4)
    return Report(
        "Sensitivity analysis", facts, [section], [*cautions, *map(Note, notes), *explained]
    )
