"""The forest plot of several comparisons, such as one in each cohort."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from ..account import Account
from ..notes import by_comparison, only_in
from . import common, style

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_COMPARISONS = 12
# The most intervals that are drawn unasked, which then fit a page.
MOST_INTERVALS = 96
INTERVAL_INCHES, GAP_INCHES, MARGIN_INCHES = 0.065, 0.06, 1.7
# The share of its band that a taxon's intervals spread over.
_SPREAD = 0.8


def draw(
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
    height = MARGIN_INCHES + len(taxa) * (count * INTERVAL_INCHES + GAP_INCHES)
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
