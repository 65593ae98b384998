"""The report's table. Each number carries its exact value, by which the script sorts."""

import math
from collections.abc import Callable
from html import escape

import pandas as pd

from ...inference.methods.running import strongest_first
from ..wording import footnotes, text
from ..wording.table_facts import TableFacts

# Later rows start hidden, so that the page opens at once however many there are.
FIRST_ROWS = 50
_ESTIMATES = (
    ("estimate", "Fold change", text.fold),
    ("lower", "2.5%", text.fold),
    ("upper", "97.5%", text.fold),
)
_EVIDENCE: tuple[tuple[str, str, Callable[[float], str]], ...] = (
    ("pvalue", "p", text.pvalue),
    ("qvalue", "q", text.pvalue),
    ("prevalence", "Prevalence", "{:.0%}".format),
)


def results_table(table: pd.DataFrame, about: TableFacts, fdr: float) -> str:
    """Return the controls and every row, strongest evidence first."""
    table, several = strongest_first(table), table.index.nlevels > 1
    columns = [*_ESTIMATES * bool(table["estimate"].notna().any()), *_EVIDENCE]
    subjects = {question.label: question.words.subject for question in about.questions}
    titles = ["Taxon", *["Test"] * several, *(title for _, title, _ in columns), "Flag"]
    drivers, unit = footnotes.driven_by(table, about), footnotes.unit_name(about)
    rows: list[str] = []
    for key, row, driver in zip(table.index, table.to_dict("records"), drivers, strict=True):
        taxon, found = key[1] if several else key, row["qvalue"] <= fdr
        cells = [f'<td title="{escape(str(taxon))}">{escape(about.names[taxon])}</td>']
        cells += [f"<td>{escape(subjects[key[0]])}</td>"] if several else []
        for name, _, write in columns:
            exact = "" if math.isnan(row[name]) else f"{row[name]:.8g}"
            cells.append(f'<td data-value="{exact}">{escape(write(row[name]))}</td>')
        flags = [row["flag"], f"one_{unit} ({driver})" * bool(driver and found)]
        cells.append(f"<td>{escape(', '.join(filter(None, flags)))}</td>")
        marks = ' class="found"' * found + " hidden" * (len(rows) >= FIRST_ROWS)
        rows.append(f"<tr{marks}>{''.join(cells)}</tr>")
    header = "".join(f'<th scope="col"><button type="button">{t}</button></th>' for t in titles)
    return "\n".join(
        [
            '<p class="controls"><input id="filter" type="search" aria-label="Filter the table" '
            'placeholder="Filter by name, label or flag"> <label><input id="found" '
            f'type="checkbox"> only q \u2264 {fdr:g}</label></p>',
            "<noscript><style>tr[hidden] { display: table-row }</style></noscript>",
            f'<div class="scroll"><table id="results" data-page="{FIRST_ROWS}">',
            f"<thead><tr>{header}</tr></thead><tbody>{''.join(rows)}</tbody></table></div>",
            '<p class="controls"><span id="count" role="status"></span> '
            '<button id="more" type="button" hidden>Show more</button></p>',
            "<p>Significant taxa are in bold. 2.5% and 97.5% end the 95% Wald interval.</p>",
        ]
    )
