"""What the figures of tests share: their titles, their names for taxa, and their fold axis."""

import re
import textwrap
from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd

from ...errors import InputError, count_of, one_line, require_probability
from ...tested import strongest_first
from .. import reference
from ..account import Account
from ..notes import ABSURD, only_in
from ..summaries import row_limit
from ..text import shorten
from . import style

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# Points above the axes for each line of the marks that name the two sides.
_LINE = 8.5
_SIDE_SHARE = 0.25
_FOLDS = ["estimate", "lower", "upper"]
# The longest name in characters, and how many taxa are shown as leads.
NAME_WIDTH, LEADS = 44, 10


def require_estimates(table: pd.DataFrame) -> None:
    """Refuse a joint test."""
    if (table["df"] > 1).any():
        raise InputError(
            "A joint test has no fold change to plot. Use plot_qq, or test a contrast."
        )


def significant(table: pd.DataFrame, fdr: float) -> np.ndarray:
    """Say which rows are discoveries."""
    require_probability("fdr", fdr)
    return (table["qvalue"] <= fdr).to_numpy()


def colours(table: pd.DataFrame, about: Account) -> np.ndarray:
    """Colour each row by the side of the null on which its estimate lies."""
    null = about.answers[0].value[0] if about.answers[0].value else table["null_value"]
    return np.where(table["estimate"] < null, style.LOWER, style.HIGHER)


def figure_names(about: Account, width: int) -> dict[Hashable, str]:
    """Fit names to a width, with a catalogue's ID only where it keeps them distinct."""
    return shorten(about.names, width, brief=True)


def name_rows(ax: "Axes", taxa: Sequence[Hashable], about: Account) -> None:
    """Put the taxa's names along the y axis, from 0 on."""
    names = figure_names(about, NAME_WIDTH)
    ax.set_yticks(range(len(taxa)), [names[t] for t in taxa], parse_math=False, size=style.SMALL)
    ax.tick_params(axis="y", length=0)
    for label, taxon in zip(ax.get_yticklabels(), taxa, strict=True):
        label.set_fontstyle(font_style(names[taxon], taxon, about))


def font_style(name: str, taxon: Hashable, about: Account) -> Literal["italic", "normal"]:
    """Choose italics for a name that starts with a genus. A label can have only one style."""
    first = re.findall(r"[^\s\[\]_/]+", name)[:1]
    return "italic" if first and first[0] in about.latin_words(taxon) else "normal"


def leading(table: pd.DataFrame, fdr: float, top: int | None) -> tuple[pd.DataFrame, str]:
    """Return the strongest discoveries, or failing any the leads, and say which they are."""
    found = strongest_first(table[significant(table, fdr)])
    if found.empty:
        leads = strongest_first(table[table["pvalue"].notna()]).iloc[: min(LEADS, top or LEADS)]
        return leads, f"none has q \u2264 {fdr:g}, so these are only leads"
    taxa = found.index.get_level_values(-1).unique()
    shown = taxa[: row_limit(top, [len(taxa)])]
    cut = f", the strongest {len(shown)} shown" if len(shown) < len(taxa) else ""
    kept = found[found.index.get_level_values(-1).isin(shown)]
    return kept, f"{count_of(len(taxa), 'taxon')} with q \u2264 {fdr:g}{cut}"


def clipped(table: pd.DataFrame, about: Account) -> pd.DataFrame:
    """Bring what the data do not set to the edge of what they do. Ends beyond it become open."""
    values = table[_FOLDS].to_numpy(copy=True)
    free = np.array(only_in(table, about)) != ""
    known = np.isfinite(values) & (np.abs(values) < ABSURD)
    known[free, 0] = False
    low, high = np.min(values[known], initial=0), np.max(values[known], initial=0)
    room = max(0.15 * (high - low), 0.5)
    unset = free | (np.abs(values[:, 0]) >= ABSURD)
    if about.method.typical or np.abs(values[:, 0]).max(initial=0) >= ABSURD:
        values[unset, 0] = np.clip(values[unset, 0], low - room, high + room)
        beyond = np.abs(values[:, 1:]) >= ABSURD
        inner = np.clip(values[:, 1:], low - room, high + room)
        values[:, 1:] = np.where(beyond & (values[:, 1:] * [-1, 1] > 0), [-np.inf, np.inf], inner)
    # An end far beyond all the estimates would squash the other rows, so an arrow stands for it.
    estimates = values[np.isfinite(values[:, 0]), 0]
    reach = np.ptp(np.r_[0, estimates]) + np.log(20)
    outer = [estimates.min(initial=0) - reach, estimates.max(initial=0) + reach]
    values[values[:, 1] < outer[0], 1], values[values[:, 2] > outer[1], 2] = -np.inf, np.inf
    return table.assign(**dict(zip(_FOLDS, values.T, strict=True)))


def interval_words(about: Account) -> str:
    """Name the intervals, and warn of Wald's."""
    if about.method.alpha is None:
        return ""
    if about.method.intervals_hold:
        return f"{about.method.interval}s"
    return f"{about.method.interval}s, often too narrow"


def intervals(
    ax: "Axes", which: str, across: Any, table: pd.DataFrame, colours: np.ndarray, **line: Any
) -> None:
    """Draw intervals along the axis ``which``, once its limits are set. Arrows end open ones."""
    limits, across = getattr(ax, f"get_{which}lim")(), np.asarray(across)
    getattr(ax, f"set_{which}lim")(limits)
    ends = table[["lower", "upper"]].to_numpy().T
    edges = limits[0] + np.array([0.015, 0.985]) * np.ptp(limits)
    shown = np.where(np.isinf(ends), edges[:, None], ends)
    (ax.hlines if which == "x" else ax.vlines)(across, shown[0], shown[1], list(colours), **line)
    for end, at, arrow in zip(ends, shown, "<>" if which == "x" else "v^", strict=True):
        if (rows := np.isinf(end)).any():
            x, y = (at[rows], across[rows])[:: 1 if which == "x" else -1]
            size, alpha = 14 * line["lw"], line.get("alpha")
            ax.scatter(x, y, size, colours[rows], marker=arrow, lw=0, alpha=alpha, gid="open end")


def cover(ax: "Axes", which: str, table: pd.DataFrame) -> None:
    """Set an axis to hold the estimates and the finite ends, with room for any arrows."""
    values = table[["estimate", "lower", "upper"]].to_numpy()
    known = np.r_[0, values[np.isfinite(values)]]
    rooms = [max(np.ptp(known), 0.01) * (0.05 + 0.1 * np.isinf(values[:, k]).any()) for k in (1, 2)]
    getattr(ax, f"set_{which}lim")(known.min() - rooms[0], known.max() + rooms[1])


def title(ax: "Axes", about: Account, detail: str, pad: float = 5) -> None:
    """Name the comparison and the test."""
    parts = [about.method.name, detail, "" if about.provenance.converged else "FIT NOT CONVERGED"]
    style.title(ax, about.title, "; ".join(filter(None, parts)), pad)


def fold_axis(ax: "Axes", which: str, about: Account) -> float:
    """Label the axis of fold changes and name its two sides; return the room taken on top."""
    answer = about.answers[0]
    basis = about.brief_basis
    if about.moved and (share := answer.reference) and len(about.answers) == 1 and not share.absent:
        basis += f", whose share {reference.share_change(share.estimate * share.span)}"
    elif about.moved:
        basis += "; the reference itself moved"
    style.fold_axis(ax, which, f"{about.method.fold_change.capitalize()}, {basis}")
    sides = answer.words.sides
    if sides is None or any(each.words.sides != sides for each in about.answers):
        return 5
    # Each side keeps some room, or its mark would stand over the other's points.
    start, stop = getattr(ax, f"get_{which}lim")()
    least = _SIDE_SHARE * (stop - start)
    getattr(ax, f"set_{which}lim")(min(start, -least), max(stop, least))
    width = max(10, style.characters(ax, style.SMALL, int(which == "y")) // 2 - 3)
    low, high = (textwrap.fill(one_line(side), width, max_lines=3) for side in sides)
    marks = ((f"\u2190 {low}", 0, style.LOWER), (f"{high} \u2192", 1, style.HIGHER))
    for words, end, colour in marks:
        place: dict[str, Any] = {
            "xy": (end, 1),
            "xytext": (0, 2),
            "ha": ("left", "right")[end],
            "va": "bottom",
        }
        if which == "y":
            place = {"xy": (1, end), "xytext": (2, 0), "rotation": 90, "va": ("bottom", "top")[end]}
        ax.annotate(
            words,
            xycoords="axes fraction",
            textcoords="offset points",
            color=colour,
            fontsize=style.SMALL,
            parse_math=False,
            **place,
        )
    lines = 1 + max(low.count("\n"), high.count("\n"))
    return 5 + _LINE * lines if which == "x" else 5
