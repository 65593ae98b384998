"""A supplementary workbook: the results, a key to their columns, and the methods."""

import math
import os
from collections.abc import Iterable
from typing import Any

import pandas as pd

from ..exceptions import InputError, optional_import
from ..runtime.atomic import atomic_write
from .tables.summaries import USUAL_FDR
from .wording import footnotes, paragraphs
from .wording.table_facts import TableFacts
from .wording.text import one_line

MOST_ROWS, WIDEST_COLUMN, PROSE_COLUMN = 1_048_575, 60, 110
KEY = {
    "comparison": "The two levels compared, as the first less the second.",
    "term": "The term of the model that was tested.",
    "taxon": "The taxon's label in the table of counts.",
    "name": "A short name for the taxon, from its lineage.",
    "estimate": "The natural log of the fold change in mean true abundance, relative to the "
    "reference named in the methods. It is blank for a joint test.",
    "fold_change": "The exponential of the estimate.",
    "se": "The estimate's standard error.",
    "lower": "The lower end of the estimate's 95% Wald interval.",
    "upper": "The upper end of the estimate's 95% Wald interval.",
    "statistic": "The test statistic.",
    "df": "The number of coefficients or contrasts tested together.",
    "pvalue": "The p-value. It is blank where the flag says that there is none.",
    "qvalue": "The p-value adjusted for multiple testing, as the methods say.",
    "prevalence": "The share of samples in which the taxon was seen.",
    "flag": "A reason for care, explained below.",
    "converged": "Whether the fit under the null hypothesis succeeded.",
    "loglike_drop": "The fall in the working log-likelihood under the null hypothesis.",
    "permutations": "The number of permutations used for this taxon.",
    "driven_by": "The sample or cluster without which the log fold change at least halves. It is "
    "looked for where the p-value is at most 0.1.",
}


def _full_table(table: pd.DataFrame, about: TableFacts) -> pd.DataFrame:
    """Add each taxon's name, if it has one, and the sample or cluster that drives its estimate."""
    frame = table.assign(driven_by=footnotes.driven_by(table, about))
    if about.renamed:
        frame.insert(0, "name", [about.names[t] for t in table.index.get_level_values(-1)])
    return frame


def write_workbook(path: str | os.PathLike[str], table: pd.DataFrame, about: TableFacts) -> None:
    """Write the sheets Results, Key and Methods, and Dropped if anything was."""
    openpyxl = optional_import("openpyxl", "excel", "Writing .xlsx")
    if len(table) > MOST_ROWS:
        raise InputError(f"A worksheet cannot hold {len(table):,} rows. Use table.to_csv(path).")
    frame = _full_table(table, about).reset_index()
    frame["taxon"] = frame["taxon"].map(str)
    folds = [math.exp(value) if value < 700 else value * math.inf for value in frame["estimate"]]
    frame.insert(frame.columns.get_loc("estimate") + 1, "fold_change", folds)
    flags = [
        (f"flag: {flag}", f"{note[0].upper()}{note[1:]}.")
        for flag, note in footnotes.FLAG_NOTES.items()
    ]
    notes = footnotes.cautions(table, about, USUAL_FDR) + about.method.notes
    dropped = [
        (kind, str(label), reason)
        for kind, reason, labels in about.provenance.dropped
        for label in labels
    ]
    # The file is opened first, so that a bad path leaves no half-written sheets behind.
    with atomic_write(path) as stream:
        book = openpyxl.Workbook(write_only=True)
        _sheet(book, "Results", list(frame), frame.to_numpy(object).tolist())
        key = [(name, KEY[name]) for name in frame if name in KEY]
        _sheet(book, "Key", ["column", "meaning"], [*key, *flags], wrap=True)
        account = [
            ("Finding", paragraphs.finding(table, about, USUAL_FDR)),
            ("Methods", paragraphs.methods(table, about)),
            *about.test_facts.items(),
            *(("Note", note.finding) for note in notes),
        ]
        _sheet(book, "Methods", ["item", "text"], account, wrap=True)
        if dropped:
            _sheet(book, "Dropped", ["kind", "label", "reason"], dropped)
        book.save(stream)


def _sheet(
    book: Any, title: str, header: list[str], rows: Iterable[Any], wrap: bool = False
) -> None:
    openpyxl = optional_import("openpyxl", "excel", "Writing .xlsx")
    sheet, listed = book.create_sheet(title), list(rows)
    sheet.freeze_panes = "A2"
    for k, column in enumerate(zip(header, *listed[:1000], strict=True), 1):
        width = max(len(cell) if isinstance(cell, str) else 10 for cell in column) + 3
        widest = PROSE_COLUMN if wrap else WIDEST_COLUMN
        sheet.column_dimensions[openpyxl.utils.get_column_letter(k)].width = min(width, widest)
    if not wrap:
        sheet.auto_filter.ref = (
            f"A1:{openpyxl.utils.get_column_letter(len(header))}{len(listed) + 1}"
        )

    def cell(value: Any, bold: bool = False) -> Any:
        if isinstance(value, float) and not math.isfinite(value):
            value = "" if math.isnan(value) else str(value)
        if not isinstance(value, str) or not value:
            return None if value == "" else value
        made = openpyxl.cell.WriteOnlyCell(sheet, one_line(value))
        # The type stops a formula now, and the format stops a date or a number after an edit.
        made.data_type, made.number_format = "s", "@" if len(value) < 256 else "General"
        made.quotePrefix = value.startswith(tuple("=+-@"))
        if bold:
            made.font = openpyxl.styles.Font(bold=True)
        if wrap:
            made.alignment = openpyxl.styles.Alignment(wrap_text=True, vertical="top")
        return made

    sheet.append([cell(name, bold=True) for name in header])
    for row in listed:
        sheet.append([cell(value) for value in row])
