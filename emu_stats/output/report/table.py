"""The report's table. Each number carries its exact value, by which the script sorts."""

import math
from html import escape

import pandas as pd

from ...inference.methods.running import strongest_first
from ...inputs.taxonomy.lineages import ALL_RANKS
from ..wording import footnotes, text
from ..wording.table_facts import TableFacts

# Later rows start hidden, so that the page opens at once however many there are.
FIRST_ROWS = 50
# These give way on a narrow screen, so that the q-value stays in view.
_NARROW = dict.fromkeys(("pvalue", "prevalence"), ' class="spare"')


def results_table(table: pd.DataFrame, about: TableFacts, fdr: float) -> str:
    """Return the controls and every row, strongest evidence first."""
    table, several, method = strongest_first(table), table.index.nlevels > 1, about.method
    columns = {"estimate": method.fold_change.capitalize()}
    columns |= {} if method.alpha is None else {"lower": method.ends[0], "upper": method.ends[1]}
    if about.moved and method.typical:
        columns["share_estimate"] = "As a share"
    columns = columns if table["estimate"].notna().any() else {}
    written = {name: list(map(text.fold, table[name])) for name in columns}
    if columns:
        absences = zip(footnotes.only_in(table, about), written["estimate"], strict=True)
        written["estimate"] = [where or number for where, number in absences]
    columns |= {"pvalue": "p", "qvalue": "q", "prevalence": "Prevalence"}
    written["pvalue"] = footnotes.written_pvalues(table, about)
    written["qvalue"] = list(map(text.pvalue, table["qvalue"]))
    written["prevalence"] = list(map("{:.0%}".format, table["prevalence"]))
    for name in (name for name in ("rank", "samples") if name in table):
        columns[name], written[name] = name.capitalize(), list(map(str, table[name]))
    subjects = {question.label: question.words.title for question in about.questions}
    titles = {"taxon": "Taxon", **({"test": "Test"} if several else {}), **columns, "flag": "Flag"}
    rows: list[str] = []
    flags = footnotes.marks(table, about, fdr)
    for k, (key, row) in enumerate(zip(table.index, table.to_dict("records"), strict=True)):
        taxon, found = key[1] if several else key, row["qvalue"] <= fdr
        cells = [f'<td title="{escape(str(taxon))}">{escape(about.names[taxon])}</td>']
        cells += [f"<td>{escape(subjects[key[0]])}</td>"] if several else []
        for name in columns:
            # The script reads "Infinity" as a number, and "inf" as none.
            value = ALL_RANKS.index(row[name]) if row[name] in ALL_RANKS else row[name]
            plain = isinstance(value, str) or math.isnan(value)
            exact = "" if plain else f"{value:.8g}".replace("inf", "Infinity")
            shown, kind = escape(written[name][k]), _NARROW.get(name, "")
            cells.append(f'<td data-value="{exact}"{kind}>{shown}</td>')
        hint = ""
        if found and row["one_sample"]:
            hint = f' title="one_sample: {escape(row["driven_by"])}"'
        cells.append(f"<td{hint}>{escape(flags[k])}</td>")
        marks = ' class="found"' if found else ""
        if k >= FIRST_ROWS:
            marks += " hidden"
        rows.append(f"<tr{marks}>{''.join(cells)}</tr>")
    header = "".join(
        f'<th scope="col"{_NARROW.get(name, "")}><button type="button">{title}</button></th>'
        for name, title in titles.items()
    )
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
            "<p>Significant taxa are in bold.</p>",
        ]
    )
