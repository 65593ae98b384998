"""The report's figures, as images inside the page, whose size no number of taxa can swell."""

import base64
import io
from collections.abc import Callable, Mapping
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from ...exceptions import optional_import
from ...inference.diagnostics.discovery_data import MOST_DRAWN
from ...inference.methods.running import strongest_first
from ..plots import forest, scatter, style, taxon
from ..wording import footnotes, text
from ..wording.table_facts import TableFacts

# Drawn at twice the size shown, for dense screens.
DOTS_PER_INCH, PIXELS_PER_INCH = 220, 115
MOST_COMPARISONS, FOREST_ROWS = 10, 25
# In inches.
PAGE, HEIGHT = 9.2, 4.3


def overview(table: pd.DataFrame, about: TableFacts, fdr: float) -> str:
    """Draw each comparison's forest and volcano, and the QQ plot of all, in rows that are full."""
    rows, spare = [], []
    single = [piece for piece in footnotes.parts(table, about) if piece[1].questions[0].df == 1]
    if len(single) > MOST_COMPARISONS:
        single.sort(key=lambda piece: -int((piece[0]["qvalue"] <= fdr).sum()))
    for part, own in single[:MOST_COMPARISONS]:
        volcano = partial(scatter.volcano, part, own, fdr=fdr, labels=scatter.LABELS)
        if (part["qvalue"] <= fdr).any():
            height = max(HEIGHT, forest.size(part, own, fdr, FOREST_ROWS)[1])
            trees = partial(forest.draw, part, own, fdr=fdr, top=FOREST_ROWS)
            both = {f"Forest plot: {own.title}": trees, f"Volcano plot: {own.title}": volcano}
            rows.append(_row(both, height))
        else:
            spare.append((f"Volcano plot: {own.title}", volcano))
    if len(single) == 1 and not spare:
        spare.append(
            ("Intervals against prevalence", partial(scatter.prevalence, *single[0], fdr=fdr))
        )
    spare.append(("QQ plot", partial(scatter.qq, table, about, fdr=fdr)))
    rows += [_row(dict(spare[k : k + 2]), HEIGHT) for k in range(0, len(spare), 2)]
    cut = f"<p>Only the {MOST_COMPARISONS} comparisons with the most discoveries are drawn.</p>"
    return "\n".join(rows) + cut * (len(single) > MOST_COMPARISONS)


def _row(drawings: Mapping[str, Callable[..., Any]], height: float) -> str:
    """Draw one or two figures that share the page's width."""
    widths = (style.WIDE, PAGE - style.WIDE) if len(drawings) == 2 else (PAGE,)
    images = [
        _image(draw(ax=_blank((width, height))), description)
        for (description, draw), width in zip(drawings.items(), widths, strict=True)
    ]
    return f'<div class="pair">{"".join(images)}</div>'


def discoveries(table: pd.DataFrame, about: TableFacts, fdr: float) -> str:
    """Draw the samples of the strongest discoveries."""
    found = strongest_first(table[table["qvalue"] <= fdr])
    if found.empty:
        return ""
    kept = {
        (each.label, data.taxon): data for each in about.discoveries for data in each.abundances
    }
    shown = {each.label: each.shown for each in about.discoveries}
    subjects = {question.label: question.words.subject for question in about.questions}
    several = table.index.nlevels > 1
    images: dict[Any, str] = {}
    for key, qvalue in found["qvalue"].items():
        label, name = key if several else (about.questions[0].label, key)
        if (label, name) in kept and name not in images and len(images) < MOST_DRAWN:
            remark = f"{subjects[label]}, " * several + f"q = {text.pvalue(qvalue)}"
            remark += f"; {shown[label]}" * bool(shown[label])
            drawn = taxon.draw(kept[label, name], about.names[name], remark, _blank(taxon.SIZE))
            images[name] = _image(drawn, f"Abundance of {about.names[name]} in each sample")
    if not images:
        return "<p>The test is not of a single covariate, so there is none to draw against.</p>"
    how = (
        "scaled to a common effective depth. Black marks the medians"
        if about.method.typical
        else "corrected for its sample effect. Black marks the fitted means, which a few large "
        "values can pull above most points"
    )
    how += "".join(f". The panels have {escape(each)}" for each in {*shown.values()} - {""})
    gallery = "\n".join(images.values())
    return f'<p>Each point is a sample, {how}.</p><div class="gallery">\n{gallery}\n</div>'


def _blank(size: tuple[float, float]) -> Any:
    # A figure that pyplot never hears of cannot turn up in a notebook, or need a screen.
    module = optional_import("matplotlib.figure", "plot", "The report")
    return module.Figure(size, layout="constrained").subplots()


def _image(figure: Any, description: str) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=DOTS_PER_INCH, metadata={"Software": None})
    data, width = base64.b64encode(stream.getvalue()).decode(), figure.get_figwidth()
    return (
        f'<img alt="{escape(description)}" width="{width * PIXELS_PER_INCH:.0f}" '
        f'style="flex-grow:{width:.2f}" src="data:image/png;base64,{data}">'
    )
