"""The sections of the report, in order."""

import os
from html import escape
from importlib.resources import files

import pandas as pd

from ...exceptions import count_of, require_probability
from ...runtime.atomic import atomic_write
from ..wording import footnotes, methods_section, paragraphs, reference
from ..wording.table_facts import TableFacts
from . import figures
from .table import results_table

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def write_report(
    path: str | os.PathLike[str],
    table: pd.DataFrame,
    about: TableFacts,
    fdr: float,
    title: str | None,
) -> None:
    """Write the page."""
    require_probability("fdr", fdr)
    heading = escape(title or about.title)
    # What was done to the data on request is no caution, and stands in the methods.
    requested = [note for note in about.provenance.data_notes if not note.advice]
    cautions = [n.finding for n in footnotes.cautions(table, about, fdr) if n not in requested]
    key = footnotes.meaning_notes(about, exp=True)
    if (table["df"] == 1).any():
        note = footnotes.interval_note(about.method, table)
        if about.method.intervals_hold:
            key.append(note)
        else:
            cautions.append(str(note))
    key += footnotes.bound_notes(table, about) + footnotes.flag_notes(table["flag"])
    key += reference.mark_notes(table, about, fdr)
    pieces = footnotes.parts(table, about)
    findings = []
    if len(pieces) > 1:
        findings = [paragraphs.finding(*piece, fdr, whole=False) for piece in pieces]
    facts = "".join(
        f"<dt>{escape(name)}</dt><dd>{escape(fact)}</dd>" for name, fact in about.test_facts.items()
    )
    subject = "top discoveries" if (table["qvalue"] <= fdr).any() else "leads"
    sections = {
        "Cautions": _items(cautions),
        "The whole community": _items(paragraphs.community_findings(about))
        + figures.ordinations(about),
        "Figures": figures.overview(table, about, fdr),
        "Results": results_table(table, about, fdr) + _items([note.finding for note in key]),
        f"The data behind the {subject}": figures.discoveries(table, about, fdr),
        "What was dropped": _dropped(about),
        "Methods": f"<p>{escape(methods_section.methods(table, about))}</p>"
        f"{_items([note.finding for note in about.method.notes])}<dl>{facts}</dl>",
    }
    assets = files(__package__)
    page = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{heading}</title><style>{(assets / 'report.css').read_text('utf-8')}</style>",
        f"</head><body><main><h1>{heading}</h1>",
        f'<p class="finding">{escape(paragraphs.finding(table, about, fdr))}</p>{_items(findings)}',
        *(f"<section><h2>{name}</h2>\n{body}</section>" for name, body in sections.items() if body),
        f"</main><script>{(assets / 'report.js').read_text('utf-8')}</script></body></html>\n",
    ]
    with atomic_write(path) as stream:
        stream.write("\n".join(page).encode(errors="replace"))


def _items(lines: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>" if lines else ""


def _dropped(about: TableFacts) -> str:
    groups = [
        f"<details><summary>{count_of(len(labels), noun)}: {escape(reason)}</summary>"
        f"{_items([*map(str, labels)])}</details>"
        for noun, reason, labels in about.provenance.dropped
    ]
    return "\n".join(groups) or "<p>Nothing: every sample and taxon was used.</p>"
