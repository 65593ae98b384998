"""One taxon's abundance in each sample."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ...arrays import Array
from ...errors import InputError, one_line, optional_import
from ..figure_data import Abundance
from ..layout import Layout, spoken_levels
from ..text import shorten
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE, PANELS_IN_A_ROW = (3.0, 3.0), 5
# In levels: how far points spread to each side, and how far the bar of the mean does.
SPREAD, BAR = 0.22, 0.34
# With more levels than this, their names are turned, and their zeros are not counted.
FEW_LEVELS = 5
FEWEST_IN_A_BOX = 5
# A course has a median at each of up to this many visits. Otherwise its samples are binned.
MOST_VISITS, SAMPLES_IN_A_BIN, MOST_BINS = 40, 10, 12
_GOLDEN = (np.sqrt(5) - 1) / 2


def draw(
    data: Abundance, name: str, remark: str, ax: "Axes | None", font: Any = "normal"
) -> "Figure":
    """Draw the samples on a log scale that gives way to a band for the zeros."""
    figure, ax = style.axes(ax, SIZE)
    _panel(ax, data, [data])
    style.label(ax, "y", data.scale)
    style.legend_below(ax)
    style.settle(ax)
    detail = "; ".join(filter(None, [remark, _zeros(data), _key(data)]))
    style.title(ax, shorten({0: name}, 80)[0], detail)
    ax.title.set_fontstyle(font)
    return figure


def draw_panels(
    panels: dict[str, Abundance], name: str, remark: str, ax: "Axes | None"
) -> "Figure":
    """Draw the samples of each study or site in a panel of its own, all on one scale."""
    if ax is not None:
        raise InputError("within= draws several panels in a new figure, so leave out ax.")
    rows = -(-len(panels) // PANELS_IN_A_ROW)
    columns, everything = -(-len(panels) // rows), list(panels.values())
    figure, grid = style.pyplot().subplots(
        rows,
        columns,
        figsize=(max(SIZE[0], 0.6 + 1.6 * columns), 0.5 + 2.3 * rows),
        dpi=150,
        layout="constrained",
        squeeze=False,
    )
    for spare in grid.flat[len(panels) :]:
        spare.remove()
    for k, (own, (title, data)) in enumerate(zip(grid.flat, panels.items(), strict=False)):
        _panel(style.axes(own, SIZE)[1], data, everything)
        style.title(own, one_line(title), _zeros(data), 2)
        style.label(own, "y", (data.scale if k % columns == 0 else ""))
        own.tick_params(labelleft=k % columns == 0)
    style.legend_below(grid.flat[len(panels) - 1])
    heading = shorten({0: name}, 80)[0] + "\n" + "; ".join(filter(None, [remark, _key(data)]))
    figure.suptitle(heading, fontsize=style.TITLE, parse_math=False)
    return figure


def _zeros(data: Abundance) -> str:
    """Count the zeros, unless each level's name does."""
    along, arms, _ = data.layout
    counted = along.levels is not None and len(along.levels) <= FEW_LEVELS and arms is None
    return f"{(data.values == 0).sum():,} of {len(data.values):,} are zero" if not counted else ""


def _key(data: Abundance) -> str:
    if data.means is not None:
        return "black: fitted mean" + ("" if data.band is None else ", with its 95% band")
    return "thick lines: medians" + ("; boxes: quartiles" if _has_boxes(data) else "")


def _cells(data: Abundance) -> pd.Series:
    """Index the values by their arm and their position."""
    along, arms, _ = data.layout
    arm = np.zeros(len(data.values)) if arms is None else arms.positions
    return pd.Series(data.values, [arm.astype(int), along.positions])


def _has_boxes(data: Abundance) -> bool:
    sizes = _cells(data).groupby(level=[0, 1]).size()
    return data.layout.along.levels is not None and bool(sizes.max() >= FEWEST_IN_A_BOX)


def _panel(ax: "Axes", data: Abundance, on_one_scale: list[Abundance]) -> None:
    (along, arms, units), y, paired = data.layout, data.values, _paired(data.layout)
    cells, count, zero = _cells(data), len(arms.levels or ()) if arms else 1, data.values == 0
    x, arm = along.positions, cells.index.get_level_values(0).to_numpy()
    if along.levels is not None:
        # An even sequence spreads the points alike in every run, and keeps a pair's line level.
        order = units if paired and units is not None else np.arange(len(x))
        x = _dodged(x, arm, count) + SPREAD / count * (2 * (order * _GOLDEN % 1) - 1)
    by_level = along.levels is not None and arms is None and data.means is None
    colours = np.array([style.group_colour(int(k)) for k in (along.positions if by_level else arm)])
    for rows in paired:
        line = colours[rows[0]] if arms else style.OTHER
        ax.plot(x[rows], y[rows], color=line, lw=0.4, alpha=0.3 if arms else 0.7, zorder=2)
    ax.scatter(
        x[~zero],
        y[~zero],
        9 if len(x) > 20 else 18,
        colours[~zero],
        alpha=0.6,
        linewidths=0,
        zorder=3,
    )
    edges = colours[zero] if arms else style.GUIDE
    ax.scatter(x[zero], y[zero], 8, "none", edgecolors=edges, linewidths=0.4, zorder=3)
    if data.means is not None and along.levels is None:
        ax.plot(*data.means, color="black", lw=1.4, zorder=4)
        if data.band is not None:
            ax.fill_between(
                data.means[0], *data.band, color="black", alpha=0.18, lw=0, zorder=3.5, gid="band"
            )
    elif data.means is not None:
        at, means = data.means
        ax.hlines(means, at - BAR, at + BAR, "black", lw=1.6, zorder=4)
    elif along.levels is None:
        for k, own in cells.groupby(level=0):
            colour = style.group_colour(k) if arms else "black"
            ax.plot(*_course(own.droplevel(0)), color=colour, lw=1.6, zorder=4, gid="course")
    else:
        _boxes(ax, cells, count)
    if along.levels is not None:
        _level_ticks(ax, data, along.levels)
    for k, name in enumerate(spoken_levels(arms) if arms else ()):
        ax.plot([], "o", ms=3, color=style.group_colour(k), label=style.legend_label(name))
    everything = [np.r_[d.values, [] if d.means is None else d.means[1]] for d in on_one_scale]
    _log_scale_with_zeros(ax, np.concatenate(everything))
    style.label(ax, "x", along.name)


def _dodged(position: Any, arm: Any, count: int) -> Any:
    """Set the arms side by side within a level."""
    return position + 2.4 * BAR * ((arm + 0.5) / count - 0.5)


def _boxes(ax: "Axes", cells: pd.Series, count: int) -> None:
    for (arm, position), values in cells.groupby(level=[0, 1]):
        left, right = _dodged(position, arm, count) + np.array([-BAR, BAR]) / count
        low, median, high = np.quantile(values, [0.25, 0.5, 0.75])
        if len(values) >= FEWEST_IN_A_BOX:
            outline = [left, right, right, left, left], [low, low, high, high, low]
            ax.plot(*outline, color="black", lw=0.6, zorder=4, gid="box")
        ax.plot(
            [left, right], [median] * 2, "k", lw=1.6, solid_capstyle="butt", zorder=4, gid="median"
        )


def _course(values: pd.Series) -> tuple[Array, Array]:
    """Return the median at each position that samples share, or else in bins of their order."""
    x = values.index.to_numpy()
    keys = x
    if len(x) < 2 * values.index.nunique() or values.index.nunique() > MOST_VISITS:
        bins = int(np.clip(len(x) // SAMPLES_IN_A_BIN, 2, MOST_BINS))
        keys = np.searchsorted(np.quantile(x, np.arange(1, bins) / bins), x)
    medians = pd.DataFrame({"x": x, "y": values.to_numpy()}).groupby(keys).median()
    return medians["x"].to_numpy(), medians["y"].to_numpy()


def _paired(layout: Layout) -> list[np.ndarray]:
    """List the samples of each unit that has one at each of several positions, in order."""
    if layout.units is None:
        return []
    units = [np.flatnonzero(layout.units == unit) for unit in np.unique(layout.units)]
    positions = layout.along.positions
    return [
        rows[positions[rows].argsort()]
        for rows in units
        if 1 < len(rows) == len(np.unique(positions[rows]))
    ]


def _level_ticks(ax: "Axes", data: Abundance, levels: list[str]) -> None:
    labels, few = [one_line(level) for level in levels], len(levels) <= FEW_LEVELS
    for k, label in enumerate(labels if few else []):
        own = data.values[data.layout.along.positions == k]
        parts = [label] + (
            [f"{(own == 0).sum():,}/{len(own):,} zero"] if data.layout.arms is None else []
        )
        width = max(8, style.characters(ax, style.TEXT) // len(levels))
        labels[k] = "\n".join(textwrap.fill(part, width, max_lines=3) for part in parts)
    ax.set_xticks(range(len(levels)), labels, parse_math=False, rotation=0 if few else 90)
    ax.set_xlim(-0.55, len(levels) - 0.45)


def _log_scale_with_zeros(ax: "Axes", values: Array) -> None:
    ticker = optional_import("matplotlib.ticker", "plot", "Plotting")
    seen = values[(values > 0) & np.isfinite(values)]
    positive = np.log10(seen if len(seen) else [1.0])
    low, high = np.floor(positive.min()), positive.max()
    span, least = max(high - low, 1), 10.0**low
    ax.set_yscale("symlog", linthresh=least, linscale=0.16 * span)
    ax.set_ylim(-0.35 * least, 10 ** (low + 1.05 * span))
    ax.axhspan(-0.35 * least, 0.35 * least, color="#eeeeee", lw=0, zorder=0)
    ticks = [0, *10.0 ** np.arange(low, low + 1.05 * span, np.ceil(span / 7))]
    ax.set_yticks(ticks, [f"{tick:,.0f}" if 1 <= tick < 1e7 else f"{tick:g}" for tick in ticks])
    ax.yaxis.set_minor_locator(ticker.NullLocator())
