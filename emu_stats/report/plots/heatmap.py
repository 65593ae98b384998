"""The discoveries in each sample, or in each comparison."""

import textwrap
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import InputError, one_line, optional_import
from ..account import Account
from ..layout import Layout, Variable, spoken_levels
from ..notes import ABSURD
from . import common, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In inches: two columns of a journal, a row, and the room above and below the rows.
DOUBLE, ROW_INCHES, MARGIN_INCHES = 7.0, 0.135, 1.3
MOST_COMPARISONS = 40
# A row's colours span this central share of its log abundances, so that one sample cannot fade it.
SPANNED = (0.02, 0.98)


def draw(
    table: pd.DataFrame, about: Account, axes: style.AxesMaker, fdr: float, top: int | None
) -> "Figure":
    """Draw on the ``axes`` that are made for the size that the table needs."""
    shown, detail = common.leading(table, fdr, top)
    if shown.empty:
        raise InputError("No taxon has a p-value, so there is none to draw.")
    if len(about.answers) > 1:
        return _by_comparison(table, shown, about, axes=axes, fdr=fdr, detail=detail)
    shown = shown.droplevel(0) if shown.index.nlevels > 1 else shown
    return _by_sample(shown.sort_values("estimate", kind="stable"), about, axes, detail)


def _by_sample(shown: pd.DataFrame, about: Account, axes: style.AxesMaker, detail: str) -> "Figure":
    found = {
        data.taxon: data
        for part in about.discoveries
        if len(own := shown.index[shown.index.isin(part.tested)])
        for data in part.of(list(own))
    }
    layout = found[shown.index[0]].layout
    keys = [layout.units, layout.along.positions, layout.arms and layout.arms.positions]
    order = np.lexsort([each for each in keys if each is not None])
    shades = np.array([_shades(found[taxon].values[order]) for taxon in shown.index])
    width = style.WIDE if len(order) <= 30 else DOUBLE
    figure, ax = axes((width, max(2.6, MARGIN_INCHES + ROW_INCHES * len(shown))))
    colours = optional_import("matplotlib", "plot", "Plotting").colormaps["YlGnBu"]
    image = ax.imshow(
        shades,
        colours.with_extremes(bad="white"),
        vmin=-0.15,
        vmax=1,
        aspect="auto",
        origin="lower",
        interpolation="nearest",
    )
    common.name_rows(ax, list(shown.index), about)
    ax.spines[:].set(visible=True, linewidth=0.4)
    bar = style.colour_bar(ax, image, "Log abundance in the row; white: not seen")
    bar.set_ticks([0, 1], labels=["low", "high"])
    _mark_groups(ax, layout, order)
    common.title(ax, about, "; ".join(filter(None, [detail, about.discoveries[0].shown])), 12)
    return figure


def _shades(values: Array) -> Array:
    """Put a taxon's log abundances between 0 and 1, with NaN for its zeros."""
    logs = np.log(np.where(values > 0, values, np.nan))
    if np.isnan(logs).all():
        return logs
    low, high = np.nanquantile(logs, SPANNED)
    return np.clip((logs - low) / (high - low), 0, 1) if high > low else logs * 0 + 1


def _mark_groups(ax: "Axes", layout: Layout, order: np.ndarray) -> None:
    """Rule off the groups and name them below, and put a strip of their colours on top."""
    along, arms, _ = layout
    keys = np.column_stack(
        [each.positions[order] for each in (arms, along) if each and each.levels] or [0 * order]
    )
    edges = np.r_[0, np.flatnonzero((keys[1:] != keys[:-1]).any(axis=1)) + 1, len(order)]
    strip = ax.inset_axes(
        (0, 1.005, 1, 0.06 / (ax.get_position().height * ax.figure.bbox.height / ax.figure.dpi))
    )
    strip.set(xlim=ax.get_xlim(), ylim=(0, 1))
    strip.set_axis_off()
    labels = []
    for start, stop in pairwise(edges):
        rows = order[start:stop]
        strip.axvspan(start - 0.5, stop - 0.5, color=style.group_colour(int(keys[start, 0])), lw=0)
        room = max(8, style.characters(ax, style.SMALL) * len(rows) // len(order))
        names = [_named(each, rows) for each in (arms, along) if each]
        labels.append("\n".join(textwrap.fill(one_line(k), room, max_lines=3) for k in names))
    for edge in edges[1:-1]:
        ax.axvline(edge - 0.5, color="black", lw=0.7)
    ax.set_xticks((edges[1:] + edges[:-1] - 1) / 2, labels, parse_math=False, size=style.SMALL)
    ax.tick_params(axis="x", length=0, labelrotation=(90 if len(labels) > 8 else 0))
    style.label(ax, "x", f"{len(order):,} samples")


def _named(variable: Variable, rows: np.ndarray) -> str:
    positions = variable.positions[rows]
    if variable.levels is not None:
        return spoken_levels(variable)[int(positions[0])]
    return f"{variable.name} {positions[0]:.4g} \u2192 {positions[-1]:.4g}"


def _by_comparison(
    table: pd.DataFrame,
    shown: pd.DataFrame,
    about: Account,
    axes: style.AxesMaker,
    fdr: float,
    detail: str,
) -> "Figure":
    taxa, found = shown.index.get_level_values(-1).unique(), shown.index.get_level_values(0)
    kept = sorted(about.answers, key=lambda each: -int((found == each.label).sum()))
    answers = [each for each in about.answers if each in kept[:MOST_COMPARISONS]]
    if len(answers) < len(kept):
        detail += f"; {len(answers)} of {len(kept):,} comparisons"
    cells = pd.MultiIndex.from_product([[each.label for each in answers], taxa])
    estimates, qvalues = (
        table[name].reindex(cells).to_numpy().reshape(len(answers), -1).T
        for name in ("estimate", "qvalue")
    )
    signs = np.nan_to_num(np.sign(estimates)) * (qvalues <= fdr)
    order = np.lexsort([np.nansum(np.tanh(estimates), axis=1), *signs.T[::-1]])
    width = float(np.clip(3.2 + 0.22 * len(answers), style.WIDE - 1, DOUBLE))
    height = MARGIN_INCHES + 0.9 + ROW_INCHES * max(len(taxa), 6)
    figure, ax = axes((width, height))
    known = np.abs(estimates[np.isfinite(estimates)])
    limit = float(np.clip(np.quantile(np.r_[known[known < ABSURD], 0], 0.95), 0.01, None))
    image = ax.imshow(
        estimates[order],
        _diverging(),
        vmin=-limit,
        vmax=limit,
        aspect="auto",
        origin="lower",
        interpolation="nearest",
    )
    rows, columns = np.nonzero(qvalues[order] <= fdr)
    ax.scatter(columns, rows, 7, "black", edgecolors="white", linewidths=0.4)
    common.name_rows(ax, list(taxa[order]), about)
    titles = [textwrap.fill(one_line(each.words.title), 36, max_lines=2) for each in answers]
    turned: dict[str, Any] = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
    ax.set_xticks(range(len(titles)), titles, parse_math=False, size=style.SMALL, **turned)
    ax.spines[:].set(visible=True, linewidth=0.4)
    style.fold_ticks(style.colour_bar(ax, image, about.method.fold_change.capitalize()).ax.yaxis)
    blank = "; grey: no estimate" if np.isnan(estimates).any() else ""
    if about.switched:
        detail += f"; changes are {about.brief_basis}"
    common.title(ax, about, f"{detail}; dots: q \u2264 {fdr:g}{blank}")
    return figure


def _diverging() -> Any:
    colours = optional_import("matplotlib.colors", "plot", "Plotting")
    scale = colours.LinearSegmentedColormap.from_list("", [style.LOWER, "white", style.HIGHER])
    return scale.with_extremes(bad="#dddddd")
