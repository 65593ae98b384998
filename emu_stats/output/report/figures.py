"""The report's figures, as images inside the page, whose size no number of taxa can swell."""

import base64
import io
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
MOST_COMPARISONS, FOREST_ROWS = 10, 30


def overview(table: pd.DataFrame, about: TableFacts, fdr: float) -> str:
    """Draw each comparison's volcano and forest, and the QQ plot of all."""
    images = []
    single = [piece for piece in footnotes.parts(table, about) if piece[1].questions[0].df == 1]
    for part, own in single[:MOST_COMPARISONS]:
        if (part["qvalue"] <= fdr).any():
            size = forest.size(part, own, fdr, FOREST_ROWS)
            drawn = forest.draw(part, own, _blank(size), fdr, FOREST_ROWS)
            images.append(_image(drawn, f"Forest plot: {own.title}"))
        drawn = scatter.volcano(part, own, _blank(style.SQUARE), fdr, scatter.LABELS)
        images.append(_image(drawn, f"Volcano plot: {own.title}"))
    images.append(_image(scatter.qq(table, about, _blank(style.SQUARE), fdr), "QQ plot"))
    cut = f"<p>Only the first {MOST_COMPARISONS} comparisons are drawn.</p>"
    return _gallery(images) + cut * (len(single) > MOST_COMPARISONS)


def discoveries(table: pd.DataFrame, about: TableFacts, fdr: float) -> str:
    """Draw the samples of the strongest discoveries."""
    found = strongest_first(table[table["qvalue"] <= fdr])
    if found.empty:
        return ""
    kept = {
        (each.label, data.taxon): data for each in about.discoveries for data in each.abundances
    }
    subjects = {question.label: question.words.subject for question in about.questions}
    several = table.index.nlevels > 1
    images: dict[Any, str] = {}
    for key, qvalue in found["qvalue"].items():
        label, name = key if several else (about.questions[0].label, key)
        if (label, name) in kept and name not in images and len(images) < MOST_DRAWN:
            remark = f"{subjects[label]}, " * several + f"q = {text.pvalue(qvalue)}"
            drawn = taxon.draw(kept[label, name], about.names[name], remark, _blank(taxon.SIZE))
            images[name] = _image(drawn, f"Abundance of {about.names[name]} in each sample")
    if not images:
        return "<p>The test is not of a single covariate, so there is none to draw against.</p>"
    return (
        "<p>Each point is a sample, corrected for its sample effect. Black marks the fitted means, "
        f"which a few large values can pull above most points.</p>{_gallery([*images.values()])}"
    )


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
        f'src="data:image/png;base64,{data}">'
    )


def _gallery(images: list[str]) -> str:
    return '<div class="gallery">\n' + "\n".join(images) + "\n</div>"
