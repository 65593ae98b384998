"""Forest plots: the discoveries of one comparison, or of several side by side."""

import textwrap
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...errors import count_of
from ...tested import strongest_first
from .. import text
from ..account import Account
from ..notes import by_comparison, only_in
from ..summaries import row_limit
from . import common, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In characters: the longest name that leaves room in one column.
NARROW_NAMES = 14
ROW_INCHES, MARGIN_INCHES = 0.135, 1.35
# Points from the axes to the right edge of each column of numbers.
_COLUMNS = (("qvalue", "q", text.pvalue, 31), ("prevalence", "seen in", "{:.0%}".format, 66))


def _shown(table: pd.DataFrame, fdr: float, top: int | None) -> pd.DataFrame:
    found = strongest_first(table[common.significant(table, fdr)])
    return found.iloc[: row_limit(top, [len(found)])].sort_values("estimate")


def size(table: pd.DataFrame, about: Account, fdr: float, top: int | None) -> tuple[float, float]:
    """Return a width of one column, or one and a half if the names are long, and a height."""
    return _size(_shown(table, fdr, top), about)


def _size(shown: pd.DataFrame, about: Account) -> tuple[float, float]:
    narrow = all(len(about.names[taxon]) <= NARROW_NAMES for taxon in shown.index)
    margin = MARGIN_INCHES if about.method.intervals_hold else MARGIN_INCHES + 0.15
    return style.COLUMN if narrow else style.WIDE, max(2.2, margin + ROW_INCHES * len(shown))


def draw(
    table: pd.DataFrame, about: Account, ax: "Axes | None", fdr: float, top: int | None
) -> "Figure":
    """Draw the significant taxa."""
    shown, found = _shown(table, fdr, top), int(common.significant(table, fdr).sum())
    common.require_estimates(table)
    cut = f", the strongest {len(shown)} shown" if len(shown) < found else ""
    return _draw(shown, about, ax, fdr, f"{count_of(found, 'taxon')} with q \u2264 {fdr:g}{cut}")


def draw_leads(table: pd.DataFrame, about: Account, ax: "Axes | None", fdr: float) -> "Figure":
    """Draw the strongest taxa of a comparison with no discovery."""
    leads, detail = common.leading(table, fdr, None)
    return _draw(leads[::-1], about, ax, fdr, detail)


def draw_chosen(table: pd.DataFrame, about: Account, ax: "Axes | None", fdr: float) -> "Figure":
    """Draw every row, from the top down."""
    common.require_estimates(table)
    return _draw(table[::-1], about, ax, fdr, f"chosen taxa, in grey where q > {fdr:g}")


def _draw(
    shown: pd.DataFrame, about: Account, ax: "Axes | None", fdr: float, detail: str
) -> "Figure":
    figure, ax = style.axes(ax, _size(shown, about))
    positions, absences = np.arange(len(shown)), only_in(shown, about)
    shown = common.clipped(shown, about)
    common.name_rows(ax, list(shown.index), about)
    ax.spines["left"].set_visible(False)
    colours = np.where(common.significant(shown, fdr), common.colours(shown, about), style.MUTED)
    if shown.empty:
        message, box = f"No taxon has q \u2264 {fdr:g}", {"facecolor": "white", "linewidth": 0}
        ax.text(0.5, 0.5, message, ha="center", size=style.TEXT, transform=ax.transAxes, bbox=box)
        ax.set_xlim(-np.log(5), np.log(5))
    else:
        common.cover(ax, "x", shown)
        _columns(ax, shown)
    style.settle(ax)
    pad = common.fold_axis(ax, "x", about)
    common.intervals(ax, "x", positions, shown, colours, lw=1)
    _estimates(ax, shown, colours, absences)
    style.legend_below(ax)
    common.title(ax, about, "; ".join(filter(None, [detail, common.interval_words(about)])), pad)
    return figure


def _estimates(ax: "Axes", shown: pd.DataFrame, colours: np.ndarray, absences: list[str]) -> None:
    """Mark each estimate, or for a separated taxon write where it was seen, clear of its line."""
    positions, marked = np.arange(len(shown)), np.array(absences) == ""
    box = {"facecolor": "white", "linewidth": 0, "pad": 0.5}
    for k in np.flatnonzero(~marked).tolist():
        rising = bool(shown["estimate"].iloc[k] > 0)
        ax.text(
            0.01 if rising else 0.99,
            k,
            textwrap.shorten(absences[k], 40, placeholder="..."),
            transform=ax.get_yaxis_transform(),
            ha="left" if rising else "right",
            va="center",
            size=style.SMALL - 0.5,
            color=colours[k],
            parse_math=False,
            bbox=box,
            zorder=1.5,
        )
    for flag in sorted(set(shown["flag"][marked])):
        rows = (shown["flag"] == flag).to_numpy() & marked
        ax.scatter(
            shown["estimate"][rows],
            positions[rows],
            16,
            "white" if flag else colours[rows],
            marker=style.marker(flag),
            edgecolors=colours[rows],
            linewidths=0.8,
            zorder=3,
            label=flag.replace("_", " ") or None,
        )


def _columns(ax: "Axes", shown: pd.DataFrame) -> None:
    ax.set_ylim(-0.7, len(shown) - 0.3)
    options = {"textcoords": "offset points", "ha": "right", "fontsize": style.SMALL}
    for key, title, write, offset in _COLUMNS:
        ax.annotate(title, (1, 1), (offset, 2), "axes fraction", weight="bold", **options)  # type: ignore[arg-type]
        for position, value in enumerate(shown[key]):
            where = ("axes fraction", "data")
            ax.annotate(write(value), (1, position), (offset, 0), where, va="center", **options)  # type: ignore[arg-type]


MOST_COMPARISONS = 12
# The most intervals that are drawn unasked, which then fit a page.
MOST_INTERVALS = 96
INTERVAL_INCHES, GAP_INCHES, LEGEND_INCHES = 0.065, 0.06, 0.35
# The share of its band that a taxon's intervals spread over.
_SPREAD = 0.8


def draw_side_by_side(
    table: pd.DataFrame,
    about: Account,
    axes: style.AxesMaker,
    fdr: float,
    top: int | None,
    taxa: list[Hashable] | None = None,
) -> "Figure":
    """Draw the chosen ``taxa``, or else those with the strongest evidence in any comparison."""
    common.require_estimates(table)
    count, detail = len(about.answers), "chosen taxa"
    if taxa is None:
        most = None if top is None else min(top, MOST_INTERVALS // count)
        leading, detail = common.leading(table, fdr, most)
        taxa = list(leading.index.get_level_values(-1).unique())
    shown = table[table.index.get_level_values(-1).isin(taxa)]
    # The penalty sets the estimate of a taxon that one side lacks, so only its interval is drawn.
    shown = shown.assign(unbounded=np.array(only_in(shown, about)) != "")
    shown = common.clipped(shown, about)
    height = MARGIN_INCHES + LEGEND_INCHES + len(taxa) * (count * INTERVAL_INCHES + GAP_INCHES)
    figure, ax = axes((style.WIDE, max(2.6, height)))
    common.name_rows(ax, taxa, about)
    ax.set_ylim(max(len(taxa), 1) - 0.5, -0.5)
    ax.spines["left"].set_visible(False)
    for band in range(0, len(taxa), 2):
        ax.axhspan(band - 0.5, band + 0.5, color="#f3f3f3", lw=0, zorder=0)
    common.cover(ax, "x", shown)
    style.settle(ax)
    pad = common.fold_axis(ax, "x", about)

    bands, names = {taxon: k for k, taxon in enumerate(taxa)}, _legend_names(about)
    for k, (part, _) in enumerate(by_comparison(shown, about)):
        colour, marker = style.group_colour(k), style.group_marker(k)
        y = np.array([bands[taxon] for taxon in part.index]) + _SPREAD * ((k + 0.5) / count - 0.5)
        common.intervals(ax, "x", y, part, np.full(len(part), colour), lw=0.7)
        marked = ~part["unbounded"].to_numpy()
        faces = [colour if found else "white" for found in common.significant(part[marked], fdr)]
        dots = {"marker": marker, "edgecolors": colour, "linewidths": 0.6, "zorder": 3}
        ax.scatter(part["estimate"][marked], y[marked], 10, facecolors=faces, **dots)  # type: ignore[arg-type]
        ax.plot([], marker, ms=3, color=colour, label=style.legend_label(names[k]))
    style.legend_below(ax)
    details = [detail, f"filled where q \u2264 {fdr:g}", common.interval_words(about)]
    common.title(ax, about, "; ".join(filter(None, details)), pad)
    return figure


def is_one_effect(about: Account) -> bool:
    """Say whether the comparisons are of one effect, at several values of another variable."""
    words = [answer.words for answer in about.answers]
    return len({each.where for each in words}) > len({each.subject for each in words}) == 1


def _legend_names(about: Account) -> list[str]:
    if is_one_effect(about):
        return [answer.words.where for answer in about.answers]
    return [answer.words.title for answer in about.answers]
