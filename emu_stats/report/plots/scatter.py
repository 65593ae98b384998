"""Figures with a point for every taxon: the volcano, prevalence, QQ and calibration plots."""

import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ...arrays import Array, Mask
from ...errors import InputError, count_of
from ...tested import at_least_pvalue, strongest_first
from ..account import Account
from . import common, style

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LABELS, LABEL_WIDTH = 6, 32
VOLCANO = (style.COLUMN, 4.3)
LEGEND_WIDTH = 34
# Beyond this many, grey points become one image in a PDF or an SVG.
RASTER_POINTS = 3000


def volcano(
    table: pd.DataFrame, about: Account, ax: "Axes | None", fdr: float, labels: int
) -> "Figure":
    """Draw the evidence against the fold change, and name the strongest discoveries."""
    common.require_estimates(table)
    if not isinstance(labels, int | np.integer) or labels < 0:
        raise InputError(f"labels must be a number of taxa, not {labels!r}.")
    tested = common.clipped(strongest_first(table[table["pvalue"].notna()]), about)
    figure, ax = style.axes(ax, VOLCANO)
    points = np.column_stack([tested["estimate"], style.evidence(tested["pvalue"])])
    _points(ax, tested, about, x=points[:, 0], y=points[:, 1], fdr=fdr)
    _ceiling(ax, tested)
    named = np.flatnonzero(common.significant(tested, fdr))[:labels]
    top = points[:, 1].max(initial=1)
    ax.set_ylim(0, 1.14 * top)
    style.label(ax, "y", style.EVIDENCE)
    common.title(ax, about, _untested(table), common.fold_axis(ax, "x", about))
    style.legend_below(ax)
    names = common.figure_names(about, LABEL_WIDTH)
    words = [(names[t], common.font_style(names[t], t, about)) for t in tested.index[named]]
    label_points(ax, points[named], words, points)
    return figure


def prevalence(table: pd.DataFrame, about: Account, ax: "Axes | None", fdr: float) -> "Figure":
    """Draw the intervals against prevalence, but for those that say nothing."""
    common.require_estimates(table)
    table, found = common.clipped(table, about), common.significant(table, fdr)
    figure, ax = style.axes(ax, (style.WIDE, 4))
    colours = np.where(found, common.colours(table, about), style.OTHER)
    common.cover(ax, "y", table)
    pad = common.fold_axis(ax, "y", about)
    endless = ~found & np.isinf(table[["lower", "upper"]].to_numpy()).any(axis=1)
    for rows, alpha in ((~found & ~endless, 0.3), (found, 0.8)):
        part, line = table[rows], {"alpha": alpha, "lw": 0.6, "zorder": 2 + alpha}
        common.intervals(ax, "y", part["prevalence"], part, colours[rows], **line)
    _points(ax, table, about, x=table["prevalence"], y=table["estimate"], fdr=fdr)
    ax.set_xlim(-0.02, 1.02)
    style.label(ax, "x", "Prevalence (share of samples)")
    style.legend_below(ax)
    detail = common.interval_words(about)
    if endless.any():
        detail += f", but for {endless.sum():,} that have no end and are not significant"
    common.title(ax, about, detail, pad)
    return figure


def qq(table: pd.DataFrame, about: Account, ax: "Axes | None", fdr: float) -> "Figure":
    """Draw the p-values against uniform order statistics."""
    tested = table[table["pvalue"].notna()].sort_values("pvalue")
    figure, ax = style.axes(ax, (style.COLUMN, 4))
    rank, total = np.arange(1, len(tested) + 1), len(tested) + 1
    expected = style.expected_evidence(len(tested))
    low, high = (style.evidence(special.betaincinv(rank, total - rank, q)) for q in (0.025, 0.975))
    ax.fill_between(expected, low, high, color="#e8e8e8", lw=0, label="95% band, independent nulls")
    ax.axline((0, 0), slope=1, color=style.GUIDE, lw=0.6)
    _points(ax, tested, None, x=expected, y=style.evidence(tested["pvalue"]), fdr=fdr)
    _ceiling(ax, tested)
    style.qq_labels(ax)
    style.legend_below(ax)
    common.title(ax, about, _untested(table))
    return figure


def _ceiling(ax: "Axes", table: pd.DataFrame) -> None:
    """Mark the least p-value that the permutations could show, if any taxon has it."""
    if len(least := table.loc[at_least_pvalue(table), "pvalue"]):
        words = f"least possible p ({len(least):,})"
        ax.axhline(-np.log10(least.min()), color=style.GUIDE, lw=0.6, ls=":", label=words)


def _untested(table: pd.DataFrame) -> str:
    untested = int(table["pvalue"].isna().sum())
    return f"{count_of(untested, 'taxon')} without a p-value not shown" if untested else ""


def _points(
    ax: "Axes", table: pd.DataFrame, about: Account | None, x: Any, y: Any, fdr: float
) -> None:
    """Colour the discoveries, by their side if ``about`` is given, and give flags their shapes."""
    found, flags = common.significant(table, fdr), table["flag"].to_numpy()
    sides = "black" if about is None else common.colours(table, about)
    colours, x, y = np.where(found, sides, style.OTHER), np.asarray(x), np.asarray(y)
    for flag in sorted(set(flags)):
        for colour in (style.OTHER, style.LOWER, style.HIGHER, "black"):
            if (rows := (flags == flag) & (colours == colour)).any():
                ax.scatter(
                    x[rows],
                    y[rows],
                    12 if flag else 8,
                    "none" if flag else colour,
                    marker=style.marker(flag),
                    edgecolors=colour,
                    linewidths=0.6 if flag else 0,
                    zorder=3 + (colour != style.OTHER),
                    rasterized=rows.sum() > RASTER_POINTS,
                )
    lower, higher = ("", "") if about is None else _directions(about)
    for colour, side in ((style.HIGHER, higher), (style.LOWER, lower), ("black", "")):
        if count := int((colours == colour).sum()):
            label = textwrap.fill(f"{side}q\u00a0\u2264\u00a0{fdr:g} ({count:,})", LEGEND_WIDTH)
            ax.plot([], "o", ms=2.5, color=colour, label=label.replace("\u00a0", " "))
    for flag in sorted(set(flags) - {""}):
        label = f"{flag.replace('_', ' ')} ({(flags == flag).sum():,})"
        ax.plot([], style.marker(flag), ms=3.5, mfc="none", mew=0.6, color=style.GUIDE, label=label)


def _directions(about: Account) -> tuple[str, str]:
    answer = about.answers[0]
    sides = answer.words.sides if not any(answer.value) else None
    lower, higher = sides or ("below the null", "above the null")
    return f"{lower}, ", f"{higher}, "


def calibration(pvalues: Array, about: Account, ax: "Axes | None") -> "Figure":
    """Draw each replicate's p-values (replicates, J), and all of them pooled."""
    figure, ax = style.axes(ax, style.SQUARE)
    pooled = np.sort(pvalues[~np.isnan(pvalues)])
    for k, row in enumerate(pvalues):
        row = np.sort(row[~np.isnan(row)])
        ax.plot(
            style.expected_evidence(len(row)),
            style.evidence(row),
            color=style.LOWER,
            lw=0.6,
            alpha=0.4,
            label=None if k else "one replicate",
        )
    expected = style.expected_evidence(len(pooled))
    ax.plot(expected, style.evidence(pooled), color="black", lw=1.3, label="all replicates")
    ax.axline((0, 0), slope=1, color=style.HIGHER, lw=0.9, ls="--", label="limit of a valid test")
    style.qq_labels(ax)
    style.legend(ax)
    style.title(ax, "With shuffled labels", about.method.name)
    return figure


# In points: the spacing of the places that are tried, and the room kept around a name.
GRID, CLEARANCE = 2.0, 2.0
# In points: the room between two names, across and up.
BETWEEN = np.array([6, 0.5])
# A leader is tested for crossings at this many points, and only so many points are avoided.
LEADER_POINTS, MOST_AVOIDED = 40, 1000


def label_points(
    ax: "Axes", points: Array, names: Sequence[tuple[str, str]], others: Array
) -> None:
    """Write ``names``, each with its font style, for points (k, 2), as far as there is room.

    No name covers another, a leader or any of the ``others``, and no leader crosses a name or
    another leader.
    """
    style.settle(ax)
    scale = 72 / ax.figure.dpi
    size, origin = np.array(ax.bbox.size) * scale, np.array(ax.bbox.p0) * scale
    anchors, others = (ax.transData.transform(each) * scale - origin for each in (points, others))
    avoided = np.unique(others[np.isfinite(others).all(axis=1)].round(), axis=0)
    avoided = avoided[np.argsort(-avoided[:, 1])[:MOST_AVOIDED]]
    grid = np.stack(np.meshgrid(*(np.arange(0, end, GRID) for end in size)), axis=2).reshape(-1, 2)
    boxes: list[tuple[Array, Array]] = []
    leaders: list[tuple[Array, Array]] = []
    for anchor, (name, font) in zip(anchors, names, strict=True):
        text = ax.text(0, 0, name, size=style.SMALL - 0.5, ha="center", va="center", style=font)
        text.set(parse_math=False, in_layout=False, transform=ax.transAxes)
        half = np.array(text.get_window_extent().size) * scale / 2
        places = grid[((grid > half + 1) & (grid < size - half - 1)).all(axis=1)]
        ends = np.clip(anchor, places - half - 1, places + half + 1)
        free = ~_covers(places, half + CLEARANCE, avoided)
        places, ends, free = places[free], ends[free], free[free]
        for middle, extent in boxes:
            free &= ~_covers(places, half + extent + BETWEEN, middle[None])
            free &= ~_covers(middle[None], extent + 0.5, _along(anchor, ends))
        for start, end in leaders:
            free &= ~_covers(places, half + 1, _along(start, end[None])[0])
            free &= ~_crossing(anchor, ends, start, end)
        if not free.any():
            text.remove()
            continue
        best = np.flatnonzero(free)[np.linalg.norm(ends[free] - anchor, axis=1).argmin()]
        text.set_position(tuple(places[best] / size))
        boxes.append((places[best], half))
        leaders.append((anchor, ends[best]))
        line = ax.transData.inverted().transform((np.array(leaders[-1]) + origin) / scale)
        ax.plot(*line.T, c=style.MUTED, lw=0.35, scalex=False, scaley=False, gid="leader")


def _along(start: Array, ends: Array) -> Array:
    """Return points (k, LEADER_POINTS, 2) on the lines to ``ends`` (k, 2)."""
    return start + np.linspace(0, 1, LEADER_POINTS)[:, None] * (ends - start)[:, None]


def _covers(middles: Array, half: Array, points: Array) -> Mask:
    """Say which boxes (k,) hold any of the points (m, 2), or of their own (k, m, 2)."""
    x, y = (np.abs(middles[:, None, k] - points[..., k]) < half[k] for k in (0, 1))
    return (x & y).any(axis=1)


def _crossing(start: Array, ends: Array, first: Array, second: Array) -> Mask:
    """Say which lines from ``start`` to ``ends`` (k, 2) cross that between two points."""

    def turn(a: Array, b: Array, c: Array) -> Array:
        return (b - a)[..., 0] * (c - a)[..., 1] - (b - a)[..., 1] * (c - a)[..., 0]

    apart = turn(start, ends, first) * turn(start, ends, second) < 0
    return apart & (turn(first, second, start) * turn(first, second, ends) < 0)
