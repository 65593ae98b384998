"""Figures of tests. Only this module uses matplotlib, and only when called."""

import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from ...exceptions import InputError, count_of, optional_import, require_probability
from ..context import Context
from ..tables import text
from ..tables.summaries import row_limit

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# From the Okabe-Ito palette, and told apart by lightness too.
SIGNIFICANT, OTHER, GUIDE = "#003f6b", "#56b4e9", "#666666"


def forest(
    table: pd.DataFrame, context: Context, ax: "Axes | None", fdr: float, top: int | None
) -> "Figure":
    """Draw the significant taxa, coloured by prevalence."""
    _require_estimates(table)
    found = table[_significant(table, fdr)]
    shown = found.sort_values("pvalue").iloc[: row_limit(top, [len(found)])].sort_values("estimate")
    figure, ax = _axes(ax, (9, max(3.2, 1.8 + 0.22 * len(shown))))
    cut = f"; the {len(shown)} strongest are shown" if len(shown) < len(found) else ""
    _title(ax, context, f"{count_of(len(found), 'taxon')} with q \u2264 {fdr:g}{cut}")
    _fold_axis(ax, "x", context)
    short = text.shorten(context.taxa, text.MEDIUM_NAME)
    ax.set_yticks(range(len(shown)), [short[t] for t in shown.index], parse_math=False, fontsize=8)
    if shown.empty:
        message, box = f"No taxon has q \u2264 {fdr:g}", {"facecolor": "white", "linewidth": 0}
        ax.text(0.5, 0.5, message, ha="center", va="center", transform=ax.transAxes, bbox=box)
        ax.set_xlim(-np.log(5), np.log(5))
        return figure
    colours = _pyplot().cm.ScalarMappable(_pyplot().Normalize(0, 1), "viridis")
    shown = shown.assign(position=np.arange(len(shown)))
    ax.hlines(
        shown["position"], shown["lower"], shown["upper"], colours.to_rgba(shown["prevalence"])
    )
    for flag, rows in shown.groupby("flag"):
        ax.scatter(
            rows["estimate"], rows["position"], c=colours.to_rgba(rows["prevalence"]), zorder=3,
            marker="^" if flag else "o", edgecolors="black", linewidths=0.5, label=flag or None,
        )  # fmt: skip
    ax.set_ylim(-1, len(shown))
    figure.colorbar(colours, ax=ax, label="Prevalence (share of samples)")
    _legend(ax)
    return figure


def prevalence(table: pd.DataFrame, context: Context, ax: "Axes | None", fdr: float) -> "Figure":
    """Draw every interval against prevalence."""
    _require_estimates(table)
    significant = _significant(table, fdr)
    figure, ax = _axes(ax, (8, 5))
    for rows, colour, alpha in ((~significant, OTHER, 0.4), (significant, SIGNIFICANT, 1.0)):
        part = table[rows]
        ax.vlines(part["prevalence"], part["lower"], part["upper"], colour, alpha=alpha, lw=1)
    _points(ax, table, table["prevalence"], table["estimate"], fdr)
    ax.set(xlabel="Prevalence (share of samples)", xlim=(-0.02, 1.02))
    _fold_axis(ax, "y", context)
    _title(ax, context, "95% Wald intervals")
    return figure


def volcano(table: pd.DataFrame, context: Context, ax: "Axes | None", fdr: float) -> "Figure":
    """Draw the evidence against the fold change."""
    _require_estimates(table)
    tested = table[table["pvalue"].notna()]
    figure, ax = _axes(ax, (6.5, 5))
    _points(ax, tested, tested["estimate"], _evidence(tested["pvalue"]), fdr)
    ax.set_ylabel("\u2212log\u2081\u2080 p")
    _fold_axis(ax, "x", context)
    _title(ax, context, _untested(table))
    return figure


def qq(table: pd.DataFrame, context: Context, ax: "Axes | None", fdr: float) -> "Figure":
    """Draw the p-values against uniform order statistics."""
    tested = table[table["pvalue"].notna()].sort_values("pvalue")
    figure, ax = _axes(ax, (5.5, 5.5))
    rank, total = np.arange(1, len(tested) + 1), len(tested) + 1
    expected = _evidence(rank / total)
    low, high = (_evidence(special.betaincinv(rank, total - rank, q)) for q in (0.025, 0.975))
    ax.fill_between(expected, low, high, color="#e3e3e3", label="95% band, independent nulls")
    ax.axline((0, 0), slope=1, color=GUIDE, lw=0.8)
    _points(ax, tested, expected, _evidence(tested["pvalue"]), fdr)
    ax.set(xlabel="Expected \u2212log\u2081\u2080 p", ylabel="Observed \u2212log\u2081\u2080 p")
    _title(ax, context, _untested(table))
    return figure


def _pyplot() -> Any:
    return optional_import("matplotlib.pyplot", "plot", "Plotting")


def _axes(ax: "Axes | None", size: tuple[float, float]) -> "tuple[Figure, Axes]":
    chosen: Any = _pyplot().subplots(figsize=size, layout="constrained")[1] if ax is None else ax
    return chosen.figure.figure, chosen


def _require_estimates(table: pd.DataFrame) -> None:
    if (table["df"] > 1).any():
        raise InputError(
            "A joint test has no fold change to plot. Use plot_qq, or test a contrast."
        )


def _significant(table: pd.DataFrame, fdr: float) -> np.ndarray:
    require_probability("fdr", fdr)
    return (table["qvalue"] <= fdr).to_numpy()


def _evidence(pvalues: Any) -> np.ndarray:
    return -np.log10(np.maximum(np.asarray(pvalues), 1e-300))


def _untested(table: pd.DataFrame) -> str:
    untested = int(table["pvalue"].isna().sum())
    return f"{count_of(untested, 'taxon')} without a p-value not shown" if untested else ""


def _points(ax: "Axes", table: pd.DataFrame, x: Any, y: Any, fdr: float) -> None:
    significant, flags = _significant(table, fdr), table["flag"].to_numpy()
    x, y = np.asarray(x), np.asarray(y)
    for flag in sorted(set(flags)):
        marker = {"": "o", "separated": "^"}.get(flag, "s")
        for passed, colour in ((False, OTHER), (True, SIGNIFICANT)):
            if (rows := (flags == flag) & (significant == passed)).any():
                relation = "\u2264" if passed else ">"
                label = f"q {relation} {fdr:g}" + f", {flag}" * bool(flag)
                ax.scatter(
                    x[rows], y[rows], 30 if flag else 14, colour, marker=marker, zorder=3 + passed,
                    edgecolors="black" if flag else "none", linewidths=0.6,
                    label=f"{flag if marker == 's' else label} ({rows.sum():,})",
                )  # fmt: skip
    _legend(ax)


def _legend(ax: "Axes") -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=8)


def _title(ax: "Axes", context: Context, detail: str) -> None:
    label = context.questions[0].label if len(context.questions) == 1 else "Pairwise comparisons"
    second = context.method.name + f"; {detail}" * bool(detail)
    second += "; FIT NOT CONVERGED" * (not context.converged)
    ax.set_title(f"{textwrap.fill(label, 60)}\n{second}", fontsize=10, parse_math=False)


def _fold_axis(ax: "Axes", which: str, context: Context) -> None:
    """Label an axis of log fold changes with the fold changes, which could overflow as data."""
    ticker = optional_import("matplotlib.ticker", "plot", "Plotting")

    class FoldLocator(ticker.Locator):  # type: ignore[name-defined]
        def __call__(self) -> np.ndarray:
            return _fold_ticks(*sorted(self.axis.get_view_interval()))

    axis = ax.xaxis if which == "x" else ax.yaxis
    axis.set_major_locator(FoldLocator())
    axis.set_major_formatter(ticker.FuncFormatter(_fold_label))
    (ax.axvline if which == "x" else ax.axhline)(0, color=GUIDE, lw=0.8, ls="--")
    label = "Fold change, relative to\n" + textwrap.fill(context.questions[0].reference, 55)
    axis.set_label_text(label, parse_math=False)


def _fold_ticks(low: float, high: float) -> np.ndarray:
    decades = (high - low) / np.log(10)
    if decades < 0.9:
        locator = optional_import("matplotlib.ticker", "plot", "Plotting").MaxNLocator(6)
        folds = locator.tick_values(np.exp(max(low, -700)), np.exp(min(high, 700)))
        return np.log(folds[folds > 0])
    stride = np.ceil(decades / 8)
    powers = np.arange(np.floor(low / np.log(10) / stride), high / np.log(10) / stride + 1) * stride
    return np.add.outer(powers * np.log(10), np.log([1, 2, 5] if decades < 3 else [1])).ravel()


def _fold_label(log_value: float, _: int) -> str:
    return f"{np.exp(log_value):.6g}" if abs(log_value) < 10 else f"1e{log_value / np.log(10):.0f}"
