"""The forest plot: the discoveries, their intervals and their q-values."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ...exceptions import count_of
from ...inference.methods.running import strongest_first
from ..tables.summaries import row_limit
from ..wording import text
from ..wording.table_facts import TableFacts
from . import common, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# In characters: the longest name, and the longest that leaves room in one column.
NAME_WIDTH, NARROW_NAMES = 40, 14
ROW_INCHES, MARGIN_INCHES = 0.135, 1.35
# Points from the axes to the right edge of each column of numbers.
_COLUMNS = (("qvalue", "q", text.pvalue, 31), ("prevalence", "seen in", "{:.0%}".format, 66))


def _shown(table: pd.DataFrame, fdr: float, top: int | None) -> pd.DataFrame:
    found = strongest_first(table[common.significant(table, fdr)])
    return found.iloc[: row_limit(top, [len(found)])].sort_values("estimate")


def size(
    table: pd.DataFrame, about: TableFacts, fdr: float, top: int | None
) -> tuple[float, float]:
    """Return a width of one column, or one and a half if the names are long, and a height."""
    shown = _shown(table, fdr, top).index
    narrow = all(len(about.names[taxon]) <= NARROW_NAMES for taxon in shown)
    return style.COLUMN if narrow else style.WIDE, max(2.2, MARGIN_INCHES + ROW_INCHES * len(shown))


def draw(
    table: pd.DataFrame, about: TableFacts, ax: "Axes | None", fdr: float, top: int | None
) -> "Figure":
    """Draw the significant taxa."""
    common.require_estimates(table)
    shown, found = _shown(table, fdr, top), int(common.significant(table, fdr).sum())
    figure, ax = style.axes(ax, size(table, about, fdr, top))
    names, positions = common.figure_names(about, NAME_WIDTH), np.arange(len(shown))
    ax.set_yticks(positions, [names[t] for t in shown.index], parse_math=False, size=style.SMALL)
    ax.tick_params(axis="y", length=0)
    ax.spines["left"].set_visible(False)
    if shown.empty:
        message, box = f"No taxon has q \u2264 {fdr:g}", {"facecolor": "white", "linewidth": 0}
        ax.text(0.5, 0.5, message, ha="center", size=style.TEXT, transform=ax.transAxes, bbox=box)
        ax.set_xlim(-np.log(5), np.log(5))
    else:
        _rows(ax, shown, common.colours(shown, about))
    style.settle(ax)
    cut = f", the strongest {len(shown)} shown" * (len(shown) < found)
    pad = common.fold_axis(ax, "x", about)
    common.title(ax, about, f"{count_of(found, 'taxon')} with q \u2264 {fdr:g}{cut}", pad)
    return figure


def _rows(ax: "Axes", shown: pd.DataFrame, colours: np.ndarray) -> None:
    positions = np.arange(len(shown))
    ax.hlines(positions, shown["lower"], shown["upper"], list(colours), lw=1)
    for flag in sorted(set(shown["flag"])):
        rows = (shown["flag"] == flag).to_numpy()
        ax.scatter(
            shown["estimate"][rows], positions[rows], 16, "white" if flag else colours[rows],
            marker=style.marker(flag), edgecolors=colours[rows], linewidths=0.8, zorder=3,
            label=flag.replace("_", " ") or None,
        )  # fmt: skip
    ax.set_ylim(-0.7, len(shown) - 0.3)
    options = {"textcoords": "offset points", "ha": "right", "fontsize": style.SMALL}
    for key, title, write, offset in _COLUMNS:
        ax.annotate(title, (1, 1), (offset, 2), "axes fraction", weight="bold", **options)  # type: ignore[arg-type]
        for position, value in zip(positions, shown[key], strict=True):
            where = ("axes fraction", "data")
            ax.annotate(write(value), (1, position), (offset, 0), where, va="center", **options)  # type: ignore[arg-type]
    style.legend(ax)
