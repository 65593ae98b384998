"""The report: one HTML page with its figures inside, which needs no other file and no network."""

import base64
import io
import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from html import escape
from importlib.resources import files
from typing import Any

import pandas as pd

from ..errors import count_of, optional_import, require_probability
from ..io.atomic import atomic_write
from ..study.lineages import ALL_RANKS
from ..tested import strongest_first
from . import methods_section, reference, text
from .account import Account
from .cautions import cautions_on, standing_doubts
from .figure_data import NotKeptError
from .notes import (
    bound_notes,
    by_comparison,
    flag_notes,
    interval_note,
    meaning_notes,
    only_in,
    row_marks,
    written_pvalues,
)
from .plots import common, community, forest, heatmap, scatter, style, taxon, tree
from .sentences import community_findings, finding
from .summaries import summarise_tests

# Drawn at twice the size shown, for dense screens.
DOTS_PER_INCH, PIXELS_PER_INCH = 220, 115
MOST_COMPARISONS, FOREST_ROWS, MOST_DRAWN, LEADS_DRAWN = 10, 25, 12, 6
# In inches.
PAGE, HEIGHT = 9.2, 4.3


def overview(table: pd.DataFrame, about: Account, fdr: float) -> str:
    """Draw each comparison's forest and volcano, and then the figures of the whole table."""
    rows, several = [], len(about.answers) > 1
    single = [piece for piece in by_comparison(table, about) if piece[1].answers[0].df == 1]
    if len(single) > MOST_COMPARISONS:
        single.sort(key=lambda piece: -int((piece[0]["qvalue"] <= fdr).sum()))
    if 1 < len(single) <= forest.MOST_COMPARISONS and forest.is_one_effect(about):
        drawn = forest.draw_side_by_side(table, about, _styled, fdr, FOREST_ROWS)
        rows.append(_alone(drawn, f"Forest plot, side by side: {about.title}"))
    for part, own in single[:MOST_COMPARISONS]:
        trees: Callable[..., Any] = partial(forest.draw_leads, part, own, fdr=fdr)
        if found := (part["qvalue"] <= fdr).any():
            trees = partial(forest.draw, part, own, fdr=fdr, top=FOREST_ROWS)
        volcano = partial(scatter.volcano, part, own, fdr=fdr, labels=scatter.LABELS)
        both: dict[str, Any] = {
            f"Forest plot: {own.title}": trees,
            f"Volcano plot: {own.title}": volcano,
        }
        rows.append(_row(both, max(HEIGHT, forest.size(part, own, fdr, FOREST_ROWS)[1])))
        if found and len(about.provenance.ranks) > 1:
            drawn = tree.draw(part, own, _styled, fdr, FOREST_ROWS)
            rows.append(_alone(drawn, f"The discoveries on the taxonomy: {own.title}"))
    if len(single) > MOST_COMPARISONS:
        rows.append(f"<p>Only the {MOST_COMPARISONS} with the most discoveries are drawn.</p>")
    if table["pvalue"].notna().any() and (several or about.discoveries[-1].layout):
        with suppress(NotKeptError):
            rows.append(_alone(heatmap.draw(table, about, _styled, fdr, FOREST_ROWS), "Heatmap"))
    last = {"QQ plot": partial(scatter.qq, table, about, fdr=fdr)}
    if len(single) == 1:
        against = partial(scatter.prevalence, *single[0], fdr=fdr)
        last = {"Intervals against prevalence": against, **last}
    return "\n".join([*rows, _row(last, HEIGHT)])


def ordinations(about: Account) -> str:
    """Draw the samples once for each variable that was tested."""
    images: dict[Any, str] = {}
    for answer in about.answers:
        data = (own := about.only(answer)).discoveries[-1]
        if not data.permuted or data.layout is None or len(images) == MOST_COMPARISONS:
            continue
        along = (about.family.all_levels or data.layout).along
        key = along.name, tuple(along.levels or ())
        if key not in images and data.ordination is not None:
            drawn = community.draw(own, _blank(community.SIZE), len(about.answers) == 1)
            images[key] = _alone(drawn, f"Ordination of the samples: {own.title}")
    return "\n".join(images.values())


def forest_alone(table: pd.DataFrame, about: Account, fdr: float) -> str:
    """Draw one comparison's discoveries."""
    blank = _blank((style.WIDE, forest.size(table, about, fdr, FOREST_ROWS)[1]))
    description = f"Forest plot: {about.title}, {about.brief_basis}"
    return _alone(forest.draw(table, about, blank, fdr, FOREST_ROWS), description)


def _alone(figure: Any, description: str) -> str:
    return f'<div class="alone">{_image(figure, description)}</div>'


def _row(drawings: Mapping[str, Callable[..., Any]], height: float) -> str:
    """Draw one or two figures that share the page's width."""
    widths = (style.WIDE, PAGE - style.WIDE) if len(drawings) == 2 else (PAGE,)
    images = [
        _image(draw(ax=_blank((width, height))), description)
        for (description, draw), width in zip(drawings.items(), widths, strict=True)
    ]
    return f'<div class="pair">{"".join(images)}</div>'


def discoveries(table: pd.DataFrame, about: Account, fdr: float) -> str:
    """Draw the samples of the strongest discoveries, or failing any, of the leads."""
    found, several = common.leading(table, fdr, None)[0], table.index.nlevels > 1
    kept = {
        (each.label, data.taxon): data for each in about.discoveries for data in each.abundances
    }
    shown = {each.label: each.shown for each in about.discoveries}
    subjects = {answer.label: answer.words.subject for answer in about.answers}
    images: dict[Any, str] = {}
    most = MOST_DRAWN if (found["qvalue"] <= fdr).any() else LEADS_DRAWN
    for key, qvalue in found["qvalue"].items():
        label, name = key if several else (about.answers[0].label, key)
        if (label, name) in kept and name not in images and len(images) < most:
            remark = f"q = {text.pvalue(qvalue)}"
            if several:
                remark = f"{subjects[label]}, {remark}"
            if shown[label]:
                remark += f"; {shown[label]}"
            font = common.font_style(about.names[name], name, about)
            drawn = taxon.draw(
                kept[label, name], about.names[name], remark, _blank(taxon.SIZE), font
            )
            images[name] = _image(drawn, f"Abundance of {about.names[name]} in each sample")
    if not images:
        return ""
    how = "on the scale of its test"
    if not about.method.typical:
        how = (
            "corrected for its sample effect. A few large values can pull a mean above most points"
        )
    how += "".join(f". The panels have {escape(each)}" for each in {*shown.values()} - {""})
    gallery = "\n".join(images.values())
    return f'<p>Each point is a sample, {how}.</p><div class="gallery">\n{gallery}\n</div>'


def _blank(size: tuple[float, float]) -> Any:
    # A figure that pyplot never hears of cannot turn up in a notebook, or need a screen.
    module = optional_import("matplotlib.figure", "plot", "The report")
    return module.Figure(size, layout="constrained").subplots()


def _styled(size: tuple[float, float]) -> tuple[Any, Any]:
    return style.axes(_blank(size), size)


def _image(figure: Any, description: str) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    data, width = base64.b64encode(stream.getvalue()).decode(), figure.get_figwidth()
    return (
        f'<img alt="{escape(description)}" width="{width * PIXELS_PER_INCH:.0f}" '
        f'style="flex-grow:{width:.2f}" src="data:image/png;base64,{data}">'
    )


_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def write_report(
    path: str | os.PathLike[str],
    table: pd.DataFrame,
    about: Account,
    fdr: float,
    title: str | None,
) -> None:
    """Write the page."""
    require_probability("fdr", fdr)
    heading = escape(title or about.title)
    # What was done to the data on request is no caution, and stands in the methods.
    requested = [note for note in about.provenance.notes if not note.advice]
    doubts = standing_doubts(about.method) + cautions_on(table, about, fdr)
    cautions = [note.finding for note in doubts if note not in requested]
    key = meaning_notes(about, exp=True)
    if (table["df"] == 1).any():
        note = interval_note(about.method, table)
        if about.method.intervals_hold:
            key.append(note)
        else:
            cautions.append(str(note))
    key += bound_notes(table, about) + flag_notes(table)
    key += reference.mark_notes(table, about, fdr)
    pieces = by_comparison(table, about)
    findings = []
    if len(pieces) > 1:
        findings = [finding(*piece, fdr, whole=False) for piece in pieces]
    facts = "".join(
        f"<dt>{escape(name)}</dt><dd>{escape(fact)}</dd>" for name, fact in about.facts.items()
    )
    subject = "top discoveries" if (table["qvalue"] <= fdr).any() else "leads"
    sections = {
        "Cautions": _items(cautions),
        "The whole community": _items(community_findings(about)) + ordinations(about),
        "Figures": overview(table, about, fdr),
        "Results": results_table(table, about, fdr) + _items([note.finding for note in key]),
        f"The data behind the {subject}": discoveries(table, about, fdr),
        "The other answer": _other_answer(about, fdr),
        "What was dropped": _dropped(about),
        "Methods": f"<p>{escape(methods_section.methods(about))}</p>"
        f"{_items([note.finding for note in about.method.notes])}<dl>{facts}</dl>",
    }
    assets = files(__package__)
    page = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{heading}</title><style>{(assets / 'report.css').read_text('utf-8')}</style>",
        f"</head><body><main><h1>{heading}</h1>",
        f'<p class="finding">{escape(finding(table, about, fdr))}</p>{_items(findings)}',
        *(f"<section><h2>{name}</h2>\n{body}</section>" for name, body in sections.items() if body),
        f"</main><script>{(assets / 'report.js').read_text('utf-8')}</script></body></html>\n",
    ]
    with atomic_write(path) as stream:
        stream.write("\n".join(page).encode(errors="replace"))


def _items(lines: list[str]) -> str:
    return f"<ul>{''.join(f'<li>{escape(line)}</li>' for line in lines)}</ul>" if lines else ""


def _other_answer(about: Account, fdr: float) -> str:
    """List and draw the discoveries of the answer that was not chosen, where a reference moved."""
    if (other := about.other) is None:
        return ""
    sections = []
    for part, own in by_comparison(other.whole, other):
        answer, found = own.answers[0], strongest_first(part[part["qvalue"] <= fdr])
        sections.append(f"<h3>{escape(answer.words.title)}, {escape(answer.brief_basis)}</h3>")
        sections.append(f"<p>{escape(finding(part, own, fdr, whole=False))}</p>")
        if len(found):
            listed = summarise_tests(found, own, None, True, fdr, None)
            sections += [
                forest_alone(part, own, fdr) if answer.df == 1 else "",
                f'<div class="scroll">{listed.as_html(notes=False)}</div>',
            ]
    return "\n".join(sections)


def _dropped(about: Account) -> str:
    groups = [
        f"<details><summary>{count_of(len(labels), noun)}: {escape(reason)}</summary>"
        f"{_items([*map(str, labels)])}</details>"
        for noun, reason, labels in about.provenance.dropped
    ]
    return "\n".join(groups) or "<p>Nothing: every sample and taxon was used.</p>"


# Later rows start hidden, so that the page opens at once however many there are.
FIRST_ROWS = 50
# These give way on a narrow screen, so that the q-value stays in view.
_NARROW = dict.fromkeys(("pvalue", "prevalence"), "spare")


def results_table(table: pd.DataFrame, about: Account, fdr: float) -> str:
    """Return the controls and every row, strongest evidence first."""
    table, several, method = strongest_first(table), table.index.nlevels > 1, about.method
    columns = {"estimate": method.fold_change.capitalize()}
    columns |= {} if method.alpha is None else {"lower": method.ends[0], "upper": method.ends[1]}
    if about.moved and method.typical:
        columns["share_estimate"] = "As a share"
    columns = columns if table["estimate"].notna().any() else {}
    written = {name: list(map(text.fold, table[name])) for name in columns}
    if columns:
        absences = zip(only_in(table, about), written["estimate"], strict=True)
        written["estimate"] = [where or number for where, number in absences]
    columns |= {"pvalue": "p", "qvalue": "q", "prevalence": "Prevalence"}
    written["pvalue"] = written_pvalues(table, about)
    written["qvalue"] = list(map(text.pvalue, table["qvalue"]))
    written["prevalence"] = list(map("{:.0%}".format, table["prevalence"]))
    for name in (name for name in ("rank", "samples") if name in table):
        columns[name], written[name] = name.capitalize(), list(map(str, table[name]))
    subjects = {answer.label: answer.words.title for answer in about.answers}
    titles = {"taxon": "Taxon", **({"test": "Test"} if several else {}), **columns, "flag": "Flag"}
    rows: list[str] = []
    flags = row_marks(table, about, fdr)
    for k, (key, row) in enumerate(zip(table.index, table.to_dict("records"), strict=True)):
        taxon, found = key[1] if several else key, row["qvalue"] <= fdr
        cells = [text.html_cell(about.names[taxon], title=str(taxon))]
        cells += [text.html_cell(subjects[key[0]])] if several else []
        for name in columns:
            # The script reads "Infinity" as a number, and "inf" as none.
            value = ALL_RANKS.index(row[name]) if row[name] in ALL_RANKS else row[name]
            plain = isinstance(value, str) or math.isnan(value)
            exact = "" if plain else f"{value:.8g}".replace("inf", "Infinity")
            kind = _NARROW.get(name)
            cells.append(text.html_cell(written[name][k], data_value=exact, class_=kind))
        hint = f"one_sample: {row['driven_by']}" if found and row["one_sample"] else None
        cells.append(text.html_cell(flags[k], title=hint))
        classes = ' class="found"' if found else ""
        if k >= FIRST_ROWS:
            classes += " hidden"
        rows.append(f"<tr{classes}>{''.join(cells)}</tr>")
    narrow = {name: f' class="{kind}"' for name, kind in _NARROW.items()}
    header = "".join(
        f'<th scope="col"{narrow.get(name, "")}><button type="button">{title}</button></th>'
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
