"""One taxon's abundance in each sample."""

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from ...core.algebra.arrays import Array
from ...exceptions import optional_import
from ...inference.diagnostics.abundance import Abundance
from ..wording import text
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

SIZE = (3.0, 3.0)
# In levels: how far points spread to each side, and how far the bar of the mean does.
SPREAD, BAR = 0.22, 0.34
# With more levels than this, their names are turned, and their zeros are not counted.
FEW_LEVELS = 5
_GOLDEN = (np.sqrt(5) - 1) / 2


def draw(data: Abundance, name: str, remark: str, ax: "Axes | None") -> "Figure":
    """Draw the samples on a log scale that gives way to a band for the zeros."""
    figure, ax = style.axes(ax, SIZE)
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
    _log_scale_with_zeros(ax, np.concatenate([y, data.fitted]))
    style.label(ax, "x", data.variable)
    style.label(ax, "y", "Corrected count")
    counted = f"{zero.sum():,} of {len(y):,} are zero" * (data.levels is None)
    detail = "; ".join(filter(None, [remark, counted, "black: fitted mean"]))
    style.title(ax, text.shorten({0: name}, 80)[0], detail)
    return figure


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
