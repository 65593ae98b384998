"""One taxon's abundance in each sample."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from ...core.algebra.arrays import Array
from ...exceptions import optional_import
from ...inference.diagnostics.abundance import Abundance
from ..wording import text
from ..wording.names import shorten
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE, PANELS_IN_A_ROW = (3.0, 3.0), 5
# In levels: how far points spread to each side, and how far the bar of the mean does.
SPREAD, BAR = 0.22, 0.34
# With more levels than this, their names are turned, and their zeros are not counted.
FEW_LEVELS = 5
_GOLDEN = (np.sqrt(5) - 1) / 2


def draw(data: Abundance, name: str, remark: str, ax: "Axes | None") -> "Figure":
    """Draw the samples on a log scale that gives way to a band for the zeros."""
    figure, ax = style.axes(ax, SIZE)
    _panel(ax, data, [data])
    style.label(ax, "y", "Corrected count")
    style.settle(ax)
    counted = _zeros(data) if data.levels is None else ""
    style.title(
        ax, shorten({0: name}, 80)[0], "; ".join(filter(None, [remark, counted, _key(data)]))
    )
    return figure


def draw_panels(panels: dict[str, Abundance], name: str, remark: str) -> "Figure":
    """Draw the samples of each study or site in a panel of its own, all on one scale."""
    rows = -(-len(panels) // PANELS_IN_A_ROW)
    columns, everything = -(-len(panels) // rows), list(panels.values())
    figure, grid = style.pyplot().subplots(
        rows, columns, figsize=(max(SIZE[0], 0.6 + 1.6 * columns), 0.5 + 2.3 * rows), dpi=150,
        layout="constrained", squeeze=False,
    )  # fmt: skip
    for ax in grid.flat[len(panels) :]:
        ax.remove()
    for k, (ax, (title, data)) in enumerate(zip(grid.flat, panels.items(), strict=False)):
        _panel(style.axes(ax, SIZE)[1], data, everything)
        style.title(ax, text.one_line(title), _zeros(data) if data.levels is None else "", 2)
        style.label(ax, "y", "Corrected count" * (k % columns == 0))
        ax.tick_params(labelleft=k % columns == 0)
    heading = shorten({0: name}, 80)[0] + "\n" + "; ".join(filter(None, [remark, _key(data)]))
    figure.suptitle(heading, fontsize=style.TITLE, parse_math=False)
    return figure


def _zeros(data: Abundance) -> str:
    return f"{(data.values == 0).sum():,} of {len(data.values):,} are zero"


def _key(data: Abundance) -> str:
    return f"black: {'median' if data.medians else 'fitted mean'}"


def _panel(ax: "Axes", data: Abundance, on_one_scale: list[Abundance]) -> None:
    x, y, zero = data.positions, data.values, data.values == 0
    paired = _paired(data)
    if data.levels is not None:
        # An even sequence spreads the points alike in every run, and keeps a pair's line level.
        order = data.units if paired and data.units is not None else np.arange(len(x))
        x = x + SPREAD * (2 * (order * _GOLDEN % 1) - 1)
    for rows in paired:
        ax.plot(x[rows], y[rows], color=style.OTHER, lw=0.4, alpha=0.7, zorder=2)
    ax.scatter(x[~zero], y[~zero], 9, style.LOWER, alpha=0.65, linewidths=0, zorder=3)
    ax.scatter(x[zero], y[zero], 8, "none", edgecolors=style.GUIDE, linewidths=0.4, zorder=3)
    if data.levels is None:
        ax.plot(data.fitted_at, data.fitted, color="black", lw=1.4, zorder=4)
    else:
        ax.hlines(
            data.fitted, data.fitted_at - BAR, data.fitted_at + BAR, "black", lw=1.6, zorder=4
        )
        _level_ticks(ax, data, data.levels)
    _log_scale_with_zeros(ax, np.concatenate([np.r_[d.values, d.fitted] for d in on_one_scale]))
    style.label(ax, "x", data.variable)


def _paired(data: Abundance) -> list[np.ndarray]:
    """List the samples of each cluster that has one at each of several positions, in order."""
    if data.units is None:
        return []
    clusters = [np.flatnonzero(data.units == unit) for unit in np.unique(data.units)]
    return [
        rows[data.positions[rows].argsort()]
        for rows in clusters
        if 1 < len(rows) == len(np.unique(data.positions[rows]))
    ]


def _level_ticks(ax: "Axes", data: Abundance, levels: list[str]) -> None:
    labels, few = [text.one_line(level) for level in levels], len(levels) <= FEW_LEVELS
    for k, label in enumerate(labels if few else []):
        own = data.values[data.positions == k]
        zeros = f"{(own == 0).sum():,}/{len(own):,} zero"
        width = max(8, style.characters(ax, style.TEXT) // len(levels))
        labels[k] = "\n".join(textwrap.fill(part, width, max_lines=3) for part in (label, zeros))
    ax.set_xticks(range(len(levels)), labels, parse_math=False, rotation=0 if few else 90)
    ax.set_xlim(-0.55, len(levels) - 0.45)


def _log_scale_with_zeros(ax: "Axes", values: Array) -> None:
    ticker = optional_import("matplotlib.ticker", "plot", "Plotting")
    positive = np.log10(values[(values > 0) & np.isfinite(values)])
    low, high = np.floor(positive.min()), positive.max()
    span, least = max(high - low, 1), 10.0**low
    ax.set_yscale("symlog", linthresh=least, linscale=0.16 * span)
    ax.set_ylim(-0.35 * least, 10 ** (low + 1.05 * span))
    ax.axhspan(-0.35 * least, 0.35 * least, color="#eeeeee", lw=0, zorder=0)
    ticks = [0, *10.0 ** np.arange(low, low + 1.05 * span, np.ceil(span / 7))]
    ax.set_yticks(ticks, [f"{tick:,.0f}" if 1 <= tick < 1e7 else f"{tick:g}" for tick in ticks])
    ax.yaxis.set_minor_locator(ticker.NullLocator())
