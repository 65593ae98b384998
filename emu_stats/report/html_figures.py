"""The report's figures, as images inside the page, whose size no number of taxa can swell."""

import base64
import io
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from html import escape
from typing import Any

import pandas as pd

from ..errors import optional_import
from . import text
from .account import Account
from .figure_data import NotKeptError
from .notes import by_comparison
from .plots import common, community, forest, heatmap, scatter, side_by_side, style, taxon, tree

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
    if 1 < len(single) <= side_by_side.MOST_COMPARISONS and side_by_side.is_one_effect(about):
        drawn = side_by_side.draw(table, about, _styled, fdr, FOREST_ROWS)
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
