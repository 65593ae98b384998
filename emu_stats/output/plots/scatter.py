"""Figures with a point for every taxon: the volcano, prevalence, QQ and calibration plots."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ...core.algebra.arrays import Array
from ...exceptions import InputError, count_of
from ...inference.methods.running import strongest_first
from ..wording.table_facts import TableFacts
from . import common, style
from .labels import label_points

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

LABELS, LABEL_WIDTH = 6, 32
# Beyond this many, grey points become one image in a PDF or an SVG.
RASTER_POINTS = 3000


def volcano(
    table: pd.DataFrame, about: TableFacts, ax: "Axes | None", fdr: float, labels: int
) -> "Figure":
    """Draw the evidence against the fold change, and name the strongest discoveries."""
    common.require_estimates(table)
    if not isinstance(labels, int | np.integer) or labels < 0:
        raise InputError(f"labels must be a number of taxa, not {labels!r}.")
    tested = strongest_first(table[table["pvalue"].notna()])
    figure, ax = style.axes(ax, style.SQUARE)
    points = np.column_stack([tested["estimate"], style.evidence(tested["pvalue"])])
    _points(ax, tested, about, points[:, 0], points[:, 1], fdr)
    named = np.flatnonzero(common.significant(tested, fdr))[:labels]
    # Headroom for the names.
    ax.set_ylim(0, points[:, 1].max(initial=1) * (1.05 + 0.04 * min(len(named), 8)))
    style.label(ax, "y", style.EVIDENCE)
    common.title(ax, about, _untested(table), common.fold_axis(ax, "x", about))
    style.legend_below(ax)
    names = common.figure_names(about, LABEL_WIDTH)
    label_points(ax, points, {int(k): names[tested.index[k]] for k in named})
    return figure


def prevalence(table: pd.DataFrame, about: TableFacts, ax: "Axes | None", fdr: float) -> "Figure":
    """Draw every interval against prevalence."""
    common.require_estimates(table)
    found = common.significant(table, fdr)
    figure, ax = style.axes(ax, (style.WIDE, style.COLUMN))
    colours = np.where(found, common.colours(table, about), style.OTHER)
    for rows, alpha in ((~found, 0.35), (found, 0.8)):
        part = table[rows]
        ends = part["prevalence"], part["lower"], part["upper"]
        ax.vlines(*ends, list(colours[rows]), alpha=alpha, lw=0.6, zorder=2 + alpha)
    _points(ax, table, about, table["prevalence"], table["estimate"], fdr)
    ax.set_xlim(-0.02, 1.02)
    style.label(ax, "x", "Prevalence (share of samples)")
    style.legend(ax)
    common.title(ax, about, "95% Wald intervals", common.fold_axis(ax, "y", about))
    return figure


def qq(table: pd.DataFrame, about: TableFacts, ax: "Axes | None", fdr: float) -> "Figure":
    """Draw the p-values against uniform order statistics."""
    tested = table[table["pvalue"].notna()].sort_values("pvalue")
    figure, ax = style.axes(ax, style.SQUARE)
    rank, total = np.arange(1, len(tested) + 1), len(tested) + 1
    expected = style.expected_evidence(len(tested))
    low, high = (style.evidence(special.betaincinv(rank, total - rank, q)) for q in (0.025, 0.975))
    ax.fill_between(expected, low, high, color="#e8e8e8", lw=0, label="95% band, independent nulls")
    ax.axline((0, 0), slope=1, color=style.GUIDE, lw=0.6)
    _points(ax, tested, None, expected, style.evidence(tested["pvalue"]), fdr)
    style.qq_labels(ax)
    style.legend(ax, loc="upper left")
    common.title(ax, about, _untested(table))
    return figure


def _untested(table: pd.DataFrame) -> str:
    untested = int(table["pvalue"].isna().sum())
    return f"{count_of(untested, 'taxon')} without a p-value not shown" if untested else ""


def _points(
    ax: "Axes", table: pd.DataFrame, about: TableFacts | None, x: Any, y: Any, fdr: float
) -> None:
    """Colour the discoveries, by their side if ``about`` is given, and give flags their shapes."""
    found, flags = common.significant(table, fdr), table["flag"].to_numpy()
    sides = "black" if about is None else common.colours(table, about)
    colours, x, y = np.where(found, sides, style.OTHER), np.asarray(x), np.asarray(y)
    for flag in sorted(set(flags)):
        for colour in (style.OTHER, style.LOWER, style.HIGHER, "black"):
            if (rows := (flags == flag) & (colours == colour)).any():
                ax.scatter(
                    x[rows], y[rows], 12 if flag else 8, "none" if flag else colour,
                    marker=style.marker(flag), edgecolors=colour, linewidths=0.6 * bool(flag),
                    zorder=3 + (colour != style.OTHER), rasterized=rows.sum() > RASTER_POINTS,
                )  # fmt: skip
    for colour in (style.HIGHER, style.LOWER, "black"):
        if count := int((colours == colour).sum()):
            ax.plot([], "o", ms=2.5, color=colour, label=f"q \u2264 {fdr:g} ({count:,})")
    for flag in sorted(set(flags) - {""}):
        label = f"{flag.replace('_', ' ')} ({(flags == flag).sum():,})"
        ax.plot([], style.marker(flag), ms=3.5, mfc="none", mew=0.6, color=style.GUIDE, label=label)


def calibration(pvalues: Array, about: TableFacts, ax: "Axes | None") -> "Figure":
    """Draw each replicate's p-values (replicates, J), and all of them pooled."""
    figure, ax = style.axes(ax, style.SQUARE)
    pooled = np.sort(pvalues[~np.isnan(pvalues)])
    for k, row in enumerate(pvalues):
        row = np.sort(row[~np.isnan(row)])
        ax.plot(
            style.expected_evidence(len(row)), style.evidence(row), color=style.LOWER, lw=0.6,
            alpha=0.4, label=None if k else "one replicate",
        )  # fmt: skip
    expected = style.expected_evidence(len(pooled))
    ax.plot(expected, style.evidence(pooled), color="black", lw=1.3, label="all replicates")
    ax.axline((0, 0), slope=1, color=style.HIGHER, lw=0.9, ls="--", label="limit of a valid test")
    style.qq_labels(ax)
    style.legend(ax)
    style.title(ax, "With shuffled labels", about.method.name)
    return figure
